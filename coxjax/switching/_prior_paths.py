"""Trajectories drawn from the jump chain, conditioned on an intensity that is never negative.

The condition is met by rejection, which stops an attempt at its first negative visit. After
`MOST_ATTEMPTS` failures the start values are NaN and the overflow flag is set.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from coxjax.numerics._arrays import Numeric, Tree, bisect, pick
from coxjax.numerics._random import as_splitmix, uniform
from coxjax.switching._forms import Chosen
from coxjax.switching._trajectory import Law, Trajectory

MOST_ATTEMPTS = 100_000


class PriorDraw(NamedTuple):
    """A trajectory drawn up to `time` in `size` visits, and the log odds of its next form."""

    path: Trajectory
    size: jax.Array
    time: jax.Array
    log_odds: jax.Array
    is_valid: jax.Array

    @property
    def overflow(self) -> jax.Array:
        """Whether it ran out of room, or of attempts."""
        return ~self.is_valid | (self.time < self.path.edges[-1])


def attempt(
    key: jax.Array, model: Law, end: Numeric, capacity: int, shorten: bool = False
) -> PriorDraw:
    """Draw once from time 0. With `shorten`, end a visit before it would turn negative."""
    path = Trajectory._empty(end, capacity)
    start = PriorDraw(
        path, jnp.zeros((), int), jnp.zeros(()), jnp.log(model.initial), jnp.array(True)
    )
    return _extended(key, model, start, shorten)


def attempt_after(
    key: jax.Array, model: Law, past: Trajectory, end: Numeric, capacity: int
) -> PriorDraw:
    """Draw once from the end of `past`, whose last visit goes on and keeps its origin."""
    origin, form, choice, start = (values[past.size - 1] for values in past)
    now, rate = past.edges[-1], model.rates[form]
    # Rejection would rarely end a visit that is about to reach zero, so its wait is cut there.
    reach = _reach(Chosen(model.forms, form), start, end - origin) - (now - origin)
    share = jnp.where(reach < jnp.inf, -jnp.expm1(-rate * reach), 1.0)
    wait_key, rest_key = jax.random.split(as_splitmix(key))
    wait = -jnp.log1p(-uniform(wait_key, ()) * share) / rate
    path = Trajectory._empty(end, capacity)._with_visit(0, origin, form, choice, start)
    first = PriorDraw(
        path, jnp.ones((), int), now + wait, jnp.log(model.transitions[form]), wait >= 0
    )
    return _extended(rest_key, model, first, False)


def until_valid(
    key: jax.Array, draw: Callable[[jax.Array], tuple[Tree, PriorDraw]]
) -> tuple[Tree, Trajectory, jax.Array]:
    """Repeat `draw` until its attempt is valid; return its other result, the path and a flag."""
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(draw, key))
    _, (other, last) = jax.lax.while_loop(
        lambda carry: ~carry[1][1].is_valid & (carry[0] < MOST_ATTEMPTS),
        lambda carry: (carry[0] + 1, draw(jax.random.fold_in(key, carry[0]))),
        (0, blank),
    )
    path = last.path._replace(starts=jnp.where(last.is_valid, last.path.starts, jnp.nan))
    return other, path, last.overflow


def _extended(key: jax.Array, model: Law, first: PriorDraw, shorten: bool) -> PriorDraw:
    key, end, capacity = as_splitmix(key), first.path.edges[-1], first.path.forms.size

    def add_visit(so_far: PriorDraw) -> PriorDraw:
        uniform_key, gamma_key = jax.random.split(jax.random.fold_in(key, so_far.size))
        uniforms = uniform(uniform_key, (3,))
        form = pick(uniforms[0], so_far.log_odds)
        choice, start = _draw_start(gamma_key, uniforms[1], model, form)
        chosen, wait = Chosen(model.forms, form), -jnp.log(uniforms[2]) / model.rates[form]
        if shorten:
            wait = jnp.minimum(wait, jnp.maximum(0.9 * _reach(chosen, start, end), 1e-9 * end))
        return PriorDraw(
            so_far.path._with_visit(so_far.size, so_far.time, form, choice, start),
            so_far.size + 1,
            so_far.time + wait,
            jnp.log(model.transitions[form]),
            shorten | (chosen.lowest(start, jnp.minimum(wait, end - so_far.time)) >= 0),
        )

    return jax.lax.while_loop(
        lambda so_far: so_far.is_valid & (so_far.time < end) & (so_far.size < capacity),
        add_visit,
        first,
    )


def _draw_start(
    key: jax.Array, share: jax.Array, model: Law, which: jax.Array
) -> tuple[jax.Array, jax.Array]:
    choices, starts = [], []
    for form in model.forms:
        values, log_weights = form._options()
        choices.append(pick(share, log_weights))
        if form._gamma is None:
            starts.append(values[choices[-1]])
        else:
            starts.append(
                jnp.maximum(jax.random.gamma(key, form._gamma[0]), 1e-300) / form._gamma[1]
            )
    return jnp.stack(choices)[which], jnp.stack(starts)[which]


def _reach(form: Chosen, start: jax.Array, longest: Numeric) -> jax.Array:
    """Return how long a visit stays non-negative; inf if it does so for `longest`."""
    longest = jnp.asarray(longest)
    crossing = bisect(lambda elapsed: form.lowest(start, elapsed) >= 0, jnp.zeros(()), longest)
    return jnp.where(form.lowest(start, longest) >= 0, jnp.inf, crossing)
