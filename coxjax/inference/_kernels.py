"""Between BlackJAX and the samplers: binding an algorithm, and stepping a user's own."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm

from coxjax.core._method import Info, State
from coxjax.core._priors import Params
from coxjax.numerics._random import as_threefry

_State = TypeVar("_State", bound=State)


def as_algorithm(
    init: Callable[[jax.Array, Params], _State],
    step: Callable[[jax.Array, _State], tuple[_State, Info]],
) -> SamplingAlgorithm:
    """Give ``init(key, position)`` and `step` BlackJAX's signatures, where the key is optional."""

    def init_fn(position: Params, rng_key: jax.Array | None = None) -> _State:
        position = {name: jnp.asarray(value, dtype=jnp.float64) for name, value in position.items()}
        return init(jax.random.key(0) if rng_key is None else rng_key, position)

    def step_fn(rng_key: jax.Array, state: _State) -> tuple[_State, Info]:
        return step(rng_key, state)

    return SamplingAlgorithm(init_fn, step_fn)


def one_step(
    key: jax.Array, algorithm: SamplingAlgorithm, position: jax.Array
) -> tuple[Any, Any, jax.Array]:
    """Start an algorithm at `position` and step once; return its state, info and acceptance rate.

    Some algorithms need a key to start, and some report no rate.
    """
    init_key, step_key = jax.random.split(as_threefry(key))
    state, info = algorithm.step(step_key, algorithm.init(position, init_key))
    return state, info, jnp.asarray(getattr(info, "acceptance_rate", 1.0), dtype=jnp.float64)
