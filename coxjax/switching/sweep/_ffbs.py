"""``method="ffbs"``: an exact draw of the trajectory given the candidate times.

The intensity remembers the last real jump, so the form alone is no Markov state and the paper
rules out filtering. A whole visit is one: its weight (see `_candidates`) depends only on its two
ends, its form and its start. Messages pass backward over the candidates, and visits are then drawn
forward.

Only visits of at most `band` intervals are weighed. A longer one in the current trajectory is held
fixed, with both its ends, and splits the window into independent blocks. No draw can make or change
a long visit, so all trajectories that it can reach hold the same ones, and the draw is a Gibbs step
within that class. New candidates change the class: under the prior, a visit is too long with
probability about 2^-band. The cost is O(band × starts × (events + candidates)), with bins in place
of events for counts, and no term in either for a `Constant`.
"""

import math

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp

from coxjax.numerics._arrays import Numeric, add_up, pick, running_total, select
from coxjax.numerics._random import uniform
from coxjax.switching._forms import Constant, Form
from coxjax.switching._intervals import Intervals
from coxjax.switching._jump_chain import ChainModel
from coxjax.switching._trajectory import Trajectory
from coxjax.switching.sweep._candidates import (
    Candidates,
    Marks,
    Update,
    constant_weights,
    draw_level,
)

_Arrays = tuple[jax.Array, ...]


def draw_trajectory(
    key: jax.Array, model: ChainModel, candidates: Candidates, band: int = 16, heat: Numeric = 1.0
) -> tuple[Trajectory, Update]:
    """Draw a trajectory on the candidates, under a model with no free parameters.

    Parameters
    ----------
    band
        The most intervals in a visit that is drawn afresh.
    heat
        A power on the likelihood, for warm-up.
    """
    model = model._at({})
    intervals, current, capacity = candidates.intervals, candidates.current, candidates.visit.size
    origin = jnp.arange(capacity)
    stop = jnp.minimum(origin[None, :] + jnp.arange(1, band + 1)[:, None], capacity)

    def over_visits(values: jax.Array) -> jax.Array:
        total = running_total(values)
        return total[stop] - total[None, :-1]

    lengths = add_up(1 * candidates.mask, candidates.visit, capacity)[candidates.visit]
    is_held = candidates.mask & (lengths > band)
    is_free = over_visits(1 * (candidates.mask & ~is_held)) == jnp.arange(1, band + 1)[:, None]
    total, exposed = (over_visits(x) * heat for x in (intervals.totals(), intervals.exposed()))
    tables = [
        constant_weights(form, total, exposed)
        if type(form) is Constant
        else _start_weights(form, intervals, band, heat)
        for form in model.forms
    ]
    virtual = candidates.virtual_rates[:, None, None]
    weights = (
        jnp.stack([logsumexp(table, axis=-1) for table in tables])
        - (model.rates[:, None, None] + virtual)
        * (intervals.edges[stop] - intervals.edges[None, :-1])[None]
        + jnp.arange(band)[None, :, None] * jnp.log(virtual)
    )
    is_nonfinite = jnp.isnan(weights) & is_free[None]
    weights = jnp.where(is_free[None] & ~is_nonfinite, weights, -jnp.inf).transpose(2, 0, 1)

    uniform_key, gamma_key = jax.random.split(key)
    uniforms = uniform(uniform_key, (capacity, 3))
    scores, entering = _backward(model, weights, is_held, current.forms, candidates.size)
    lags = jnp.where(is_held[:, None], lengths[:, None] - 1, pick(uniforms[:, :1], scores))
    is_jump, forms, lag, is_possible = _forward(model, uniforms[:, 1], entering, lags)

    choices, starts = jnp.zeros(capacity, int), jnp.zeros(capacity)
    for index, (form, table) in enumerate(zip(model.forms, tables, strict=True)):
        choice = pick(uniforms[:, 2], table[lag, origin])
        if form._gamma is None:
            start = form._options()[0][choice]
        else:
            shape, rate = form._gamma[0] + total[lag, origin], form._gamma[1] + exposed[lag, origin]
            start = draw_level(jax.random.fold_in(gamma_key, index), shape, rate)
        choices, starts = select(forms == index, (choice, start), (choices, starts))
    # From a state of zero density, the candidates may allow no trajectory at all.
    is_drawn = jnp.all(is_possible | ~is_jump | ~candidates.mask)
    marks = select(is_held | ~is_drawn, current, Marks(is_jump, forms, choices, starts))
    return candidates.trajectory(marks), Update(1.0 * is_drawn, is_held.any(), is_nonfinite.any())


def _start_weights(form: Form, intervals: Intervals, band: int, heat: Numeric) -> jax.Array:
    """Return log(prior × likelihood) by a visit's further intervals, first interval and start."""
    values, log_weights = form._options()
    index = jnp.arange(intervals.edges.size - 1)

    def lengthen(weights: jax.Array, lag: jax.Array) -> tuple[jax.Array, jax.Array]:
        terms = intervals.terms(form, values, intervals.edges[jnp.maximum(index - lag, 0)])
        weights += heat * terms[jnp.minimum(index + lag, index.size - 1)]
        return weights, weights

    prior = jnp.broadcast_to(log_weights, (index.size, values.size))
    return jax.lax.scan(lengthen, prior, jnp.arange(band))[1]


def _backward(
    model: ChainModel, weights: jax.Array, is_held: jax.Array, forms: jax.Array, size: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Weigh all that follows a jump: by candidate, new form and length, and summed over length."""
    capacity, count, band = weights.shape
    log_jumps = jnp.log(model.rates[:, None] * model.transitions)

    def retreat(leaving: jax.Array, inputs: _Arrays) -> tuple[jax.Array, _Arrays]:
        weight, held, form, is_past_end = inputs
        scores = weight + leaving
        forced = jnp.where(jnp.arange(count) == form, 0.0, -jnp.inf)
        entering = jnp.where(held, forced, logsumexp(scores, axis=1))
        here = jnp.where(is_past_end, 0.0, logsumexp(log_jumps + entering[None, :], axis=1))
        return jnp.concatenate([here[:, None], leaving[:, :-1]], axis=1), (scores, entering)

    def run(leaving: jax.Array, block: _Arrays) -> tuple[jax.Array, _Arrays]:
        return jax.lax.scan(retreat, leaving, block, reverse=True)

    def unless_padding(leaving: jax.Array, block: _Arrays) -> tuple[jax.Array, _Arrays]:
        skipped = leaving, (block[0], block[0][..., 0])
        return jax.lax.cond(block[3][0], lambda: skipped, lambda: run(leaving, block))

    # Most of the capacity is spare, so the pass goes in blocks that can be skipped.
    inputs = (weights, is_held, forms, jnp.arange(capacity) >= size)
    blocks = jax.tree.map(lambda x: x.reshape(-1, math.gcd(capacity, 8), *x.shape[1:]), inputs)
    results = jax.lax.scan(unless_padding, jnp.zeros((count, band)), blocks, reverse=True)[1]
    return jax.tree.map(lambda x: x.reshape(capacity, *x.shape[2:]), results)


def _forward(
    model: ChainModel, uniforms: jax.Array, entering: jax.Array, lags: jax.Array
) -> tuple[jax.Array, ...]:
    """Draw the next form for every candidate and previous form, then follow the draws."""
    is_first = (jnp.arange(uniforms.size) == 0)[:, None, None]
    odds = jnp.where(is_first, jnp.log(model.initial)[None, None], jnp.log(model.transitions)[None])
    odds += entering[:, None, :]
    following = pick(uniforms[:, None], odds)

    def advance(carry: _Arrays, inputs: _Arrays) -> tuple[_Arrays, _Arrays]:
        (previous, left), (successor, lag, is_possible) = carry, inputs
        form = jnp.where(left == 0, successor[previous], previous)
        still = jnp.where(left == 0, lag[form], left - 1)
        return (form, still), (left == 0, form, lag[form], is_possible[previous])

    start: _Arrays = (jnp.zeros((), int), jnp.zeros((), int))
    inputs: _Arrays = (following, lags, odds.max(axis=-1) > -jnp.inf)
    return jax.lax.scan(advance, start, inputs)[1]
