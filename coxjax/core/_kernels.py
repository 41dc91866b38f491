"""A BlackJAX kernel that the user swaps in."""

from collections.abc import Callable
from typing import Any, TypeAlias

import blackjax
import jax
import jax.numpy as jnp

Kernel: TypeAlias = Callable[
    [Callable[[jax.Array], jax.Array], int], blackjax.base.SamplingAlgorithm
]
"""``kernel(logdensity_fn, dimension)``: a BlackJAX algorithm on a flat vector of unit scale."""


def one_step(key: jax.Array, algorithm: Any, position: jax.Array) -> tuple[Any, Any, jax.Array]:
    """Start an algorithm at `position` and step once; return its state, info and acceptance rate.

    Some algorithms need a key to start, and some report no rate.
    """
    init_key, step_key = jax.random.split(key)
    state, info = algorithm.step(step_key, algorithm.init(position, init_key))
    return state, info, jnp.asarray(getattr(info, "acceptance_rate", 1.0), dtype=jnp.float64)
