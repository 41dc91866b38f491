"""Moves that let sorted forms pass one another, and take their visits with them.

Without them a form that the data do not need stays on its side of one that they pin.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from coxjax.core._priors import Params
from coxjax.numerics._arrays import Index, select
from coxjax.numerics._random import uniform
from coxjax.switching._jump_chain import ChainModel
from coxjax.switching._trajectory import Trajectory

_MOVES = 8

_Labelled = tuple[Params, jax.Array, jax.Array]


def relabel(
    key: jax.Array,
    model: ChainModel,
    position: Params,
    path: Trajectory,
    logdensity_fn: Callable[[Params, Trajectory], jax.Array],
) -> tuple[Params, Trajectory]:
    """Make a few Metropolis-Hastings moves by `ChainModel._relabelled`, if the model has it."""
    if not model.free or type(model)._relabelled is ChainModel._relabelled:
        return position, path

    def advance(turn: Index, old: _Labelled) -> _Labelled:
        """Turn 0 only evaluates the start, with the loop's one copy of the density."""
        move_key, accept_key = jax.random.split(jax.random.fold_in(key, turn))
        params, log_ratio, order = model._relabelled(move_key, old[0])
        forms = jnp.argsort(order)[old[1]].astype(old[1].dtype)
        params, forms = select(turn > 0, (params, forms), old[:2])
        value = logdensity_fn(params, path._replace(forms=forms))
        is_accepted = jnp.log(uniform(accept_key, ())) < value - old[2] + log_ratio
        return select(is_accepted, (params, forms, value), old)

    start = position, path.forms, jnp.full((), -jnp.inf, float)
    position, forms, _ = jax.lax.fori_loop(0, _MOVES + 1, advance, start)
    return position, path._replace(forms=forms)
