"""``method="gibbs"``: the independence sampler of Gonçalves, Dutra and Silva, their (16) and (17).

A trajectory is proposed one candidate at a time. At each, staying and every (form, start) are
weighed by their prior and by the likelihood of the next interval alone; c_l is the sum of those
weights. The proposal is accepted with probability min(1, ∏c*_l / ∏c_l).

That falls as the window grows, so the window is cut into blocks that are accepted separately. The
paper cuts at current jumps, which favours states with many. Here the cuts depend on the candidates
alone, and the whole visit that covers each cut is held fixed. One sweep in ten has no cut, so that
no visit is held for ever. A sweep costs O(starts × (events + candidates)).
"""

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp

from coxjax.numerics._arrays import Index, Numeric, add_up, pick, running_total, select
from coxjax.numerics._random import uniform
from coxjax.switching._forms import Chosen, Constant
from coxjax.switching._intervals import Chunks, Intervals, Spans
from coxjax.switching._jump_chain import ChainModel
from coxjax.switching._trajectory import Trajectory
from coxjax.switching.sweep._candidates import (
    Candidates,
    Marks,
    Update,
    constant_weights,
    draw_level,
)

_UNCUT_SHARE = 0.1


def propose_trajectory(
    key: jax.Array,
    model: ChainModel,
    candidates: Candidates,
    blocks: Index = 1,
    heat: Numeric = 1.0,
) -> tuple[Trajectory, Update]:
    """Make the paper's move on the candidates, under a model with no free parameters.

    Parameters
    ----------
    blocks
        One more than the number of cuts.
    heat
        A power on the likelihood, for warm-up.
    """
    model = model._at({})
    intervals, current, capacity = candidates.intervals, candidates.current, candidates.visit.size
    edges, count = intervals.edges, len(model.forms)
    cut_key, start_key, uniform_key = jax.random.split(key, 3)
    uniforms = uniform(uniform_key, (capacity, 3))
    is_held = _held(cut_key, candidates, blocks)
    virtual = candidates.virtual_rates
    decay = jnp.diff(edges)[:, None] * (model.rates + virtual)[None, :]
    fresh, choices, starts = _fresh_visits(start_key, uniforms[:, 0], model, intervals, heat)
    log_jumps = jnp.log(model.rates[:, None] * model.transitions)
    bounds = [
        running_total(add_up(1 * candidates.mask[p.owner], p.owner, capacity))
        for p in intervals.parts
    ]

    def advance(
        carry: tuple[jax.Array, ...], inputs: tuple[jax.Array, Marks, jax.Array, jax.Array]
    ) -> tuple[tuple[jax.Array, ...], tuple[Marks, jax.Array, jax.Array]]:
        """Cross one interval in two lanes: the current trajectory and the proposal."""
        (forms, _, start, origin), (index, now, held, must_jump) = carry, inputs
        chosen = Chosen(model.forms, forms[None])
        terms = _interval_terms(intervals, bounds, index, chosen, start[None], origin[None])
        staying = jnp.where(must_jump, -jnp.inf, jnp.log(virtual[forms]) + heat * terms)
        odds = jnp.where(index == 0, jnp.log(model.initial)[None], log_jumps[forms])
        jumping = odds + (fresh[index] - decay[index])[None]
        weights = jnp.concatenate([jumping, (staying - decay[index, forms])[:, None]], axis=1)
        is_nonfinite = jnp.isnan(weights)
        weights = jnp.where(is_nonfinite, -jnp.inf, weights)
        new = pick(uniforms[index, 1], weights[1])
        drawn = (new, choices[index, new], starts[index, new], edges[index])
        proposed = select(new < count, drawn, tuple(x[1] for x in carry))
        actual = (*now[1:], jnp.where(now.is_jump, edges[index], origin[0]))
        proposed = select(held, actual, proposed)
        # A block's last visit must end in a jump to the held form.
        factor = jnp.where(
            held, jnp.where(now.is_jump, odds[:, now.forms], 0.0), logsumexp(weights, axis=1)
        )
        marks = Marks(jnp.where(held, now.is_jump, new < count), *proposed[:3])
        lanes = tuple(jnp.stack(pair) for pair in zip(actual, proposed, strict=True))
        return lanes, (marks, factor, is_nonfinite.any())

    must_jump = jnp.append(True, is_held[:-1])
    lanes: tuple[jax.Array, ...] = (
        jnp.zeros(2, int),
        jnp.zeros(2, int),
        jnp.zeros(2),
        jnp.zeros(2),
    )
    inputs = (jnp.arange(capacity), current, is_held, must_jump)
    proposal, factors, is_nonfinite = jax.lax.scan(advance, lanes, inputs)[1]

    block = running_total(1 * (is_held & current.is_jump))[:-1]
    old, new = add_up(jnp.where(candidates.mask[:, None], factors, 0.0), block, capacity).T
    chance = jnp.where(new > -jnp.inf, jnp.exp(jnp.minimum(new - old, 0.0)), 0.0)
    is_block = add_up(1 * (candidates.mask & ~is_held), block, capacity) > 0
    rate = jnp.where(is_block.any(), (chance * is_block).sum() / is_block.sum(), 1.0)
    marks = select((uniforms[:, 2] < chance)[block], proposal, current)
    info = Update(rate, is_held.any(), (is_nonfinite & candidates.mask).any())
    return candidates.trajectory(marks), info


def _held(key: jax.Array, candidates: Candidates, blocks: Index) -> jax.Array:
    """Spread cuts evenly over the intervals, from a random offset; mark the visits they fall in."""
    offset, chance = uniform(key, (2,))
    capacity, cuts = candidates.visit.size, (blocks - 1) * (chance > _UNCUT_SHARE)
    passed = jnp.floor(jnp.arange(capacity + 1) * cuts / candidates.size + offset)
    is_cut = candidates.mask & (jnp.diff(passed) > 0)
    return candidates.mask & (add_up(1 * is_cut, candidates.visit, capacity)[candidates.visit] > 0)


def _fresh_visits(
    key: jax.Array, uniforms: jax.Array, model: ChainModel, intervals: Intervals, heat: Numeric
) -> tuple[jax.Array, ...]:
    """For each interval and form, weigh a visit that begins there, and draw its start."""
    total, exposed = intervals.totals() * heat, intervals.exposed() * heat
    columns = []
    for index, form in enumerate(model.forms):
        values, log_weights = form._options()
        if type(form) is Constant:
            table = constant_weights(form, total, exposed)
        else:
            table = log_weights[None] + heat * intervals.terms(form, values, intervals.edges[:-1])
        choice = pick(uniforms, table)
        start = values[choice]
        if form._gamma is not None:
            shape, rate = form._gamma[0] + total, form._gamma[1] + exposed
            start = draw_level(jax.random.fold_in(key, index), shape, rate)
        columns.append((logsumexp(table, axis=1), choice, start))
    return tuple(jnp.stack(values, axis=1) for values in zip(*columns, strict=True))


def _interval_terms(
    intervals: Intervals,
    bounds: list[jax.Array],
    interval: jax.Array,
    form: Chosen,
    start: jax.Array,
    origin: jax.Array,
) -> jax.Array:
    """Return the log-likelihood of one interval in each lane, reading only its own data."""

    def total(part: Spans | Chunks, first: jax.Array, stop: jax.Array) -> jax.Array:
        width = min(part.owner.size // (intervals.edges.size - 1), 64)

        def add(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            index = carry[0] + jnp.arange(width)
            window = jax.tree.map(lambda x: jnp.take(x, index, axis=-1, mode="clip"), part)
            terms = jnp.where((index < stop)[:, None], window.terms(form, start, origin), 0.0)
            return carry[0] + width, carry[1] + terms.sum(axis=0)

        return jax.lax.while_loop(lambda carry: carry[0] < stop, add, (first, jnp.zeros(2)))[1]

    terms = sum(
        total(part, ends[interval], ends[interval + 1])
        for part, ends in zip(intervals.parts, bounds, strict=True)
    )
    return jnp.where(
        form.lowest(start, intervals.edges[interval + 1] - origin)[0] < 0, -jnp.inf, terms
    )
