"""Direct moves of the jump times.

With many events a jump is known so precisely that a virtual jump rarely lands near enough to
replace it. These random-walk moves draw their scale afresh each time, log-uniformly from the gap
between events up to the length of a visit, so they suit sharp and gentle changes without tuning.

`shift_jumps` moves every second jump at once, each accepted on its own: it changes only the visits
on either side. `shift_form` delays all visits to one form together with the parameters. A line
that starts later from further along is the same line, so these are tied along a narrow ridge.
"""

import jax
import jax.numpy as jnp

from coxjax.data import Counts, Data
from coxjax.numerics._arrays import Numeric, rank, select
from coxjax.numerics._random import to_normal, uniform
from coxjax.switching._intervals import Intervals, visit_terms
from coxjax.switching._jump_chain import ChainModel
from coxjax.switching._trajectory import Tally, Trajectory, restarted
from coxjax.switching.sweep._parameters import Smooth

_DELAYS = 2  # for each form in a step


def shift_jumps(
    key: jax.Array,
    model: ChainModel,
    path: Trajectory,
    data: Data,
    rounds: int = 4,
    heat: Numeric = 1.0,
) -> tuple[Trajectory, jax.Array]:
    """Move odd and even jumps in turn; return the path and its log-likelihood up to a constant.

    `model` has no free parameters, and `heat` is a power on the likelihood, for warm-up.
    """
    model = model._at({})
    path, capacity = restarted(model, path), path.forms.size
    index, leaving = jnp.arange(capacity), model.rates[path.forms]

    def advance(turn: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        """Turn 0 moves nothing, and only evaluates the start."""
        edges, terms = carry
        uniforms = uniform(jax.random.fold_in(key, turn), (capacity, 3))
        before, now, after = edges[jnp.maximum(index - 1, 0)], edges[:-1], edges[1:]
        longest = (after - before) / 3
        shortest = jnp.minimum(data.duration / (data.total + 1), longest / 2)
        moved = now + _step(uniforms[:, 0], uniforms[:, 1], shortest, longest)
        is_moved = path.mask & (index > 0) & (index % 2 == turn % 2) & (turn > 0)
        is_moved &= (before < moved) & (moved < after)
        if isinstance(data, Counts):
            # The bin of the jump before belongs to another pair of visits, so it is left alone.
            limits = jnp.asarray(data.edge_clock)
            is_moved &= limits[rank(limits, before, "left")] <= jnp.minimum(now, moved)
        proposal = path._replace(edges=edges.at[:-1].set(jnp.where(is_moved, moved, now)))
        new = visit_terms(model, proposal, data, Intervals.of(data, proposal.edges))
        gain = heat * (new - terms) - leaving * (jnp.diff(proposal.edges) - jnp.diff(edges))
        is_taken = is_moved & (jnp.log(uniforms[:, 2]) < gain + jnp.roll(gain, 1))
        is_changed = is_taken | jnp.roll(is_taken, -1) | (turn == 0)
        return edges.at[:-1].set(jnp.where(is_taken, moved, now)), jnp.where(is_changed, new, terms)

    edges, terms = jax.lax.fori_loop(0, rounds + 1, advance, (path.edges, jnp.zeros(capacity)))
    return path._replace(edges=edges), terms.sum()


def shift_form(
    key: jax.Array,
    smooth: Smooth,
    vector: jax.Array,
    path: Trajectory,
    log_likelihood: jax.Array,
    data: Data,
    forms: list[int],
    compensation: jax.Array,
    heat: Numeric,
) -> tuple[jax.Array, Trajectory]:
    """Delay each of `forms` in turn, with the vector following its row of `compensation`."""
    count, turns = compensation.shape[0], jnp.tile(jnp.array(forms), _DELAYS)
    uniforms, longest = uniform(key, (turns.size, 3)), data.duration / (4 * path.size)
    delays = _step(uniforms[:, 0], uniforms[:, 1], longest / (data.total + 4) ** 0.25, longest)

    def log_prior(vector: jax.Array, path: Trajectory) -> tuple[ChainModel, jax.Array]:
        model, value = smooth.at(vector)
        return model, value + Tally.of(path, count).log_density(model)

    def advance(turn: jax.Array, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        (vector, edges, old), form = carry, turns[turn]
        is_moved = path.mask & (path.forms == form) & (edges[:-1] > 0)
        moved = edges.at[:-1].add(is_moved * delays[turn])
        is_ordered = jnp.all((jnp.diff(moved) > 0) | ~path.mask)
        proposal = path._replace(edges=jnp.where(is_ordered, moved, edges))
        vector = vector + delays[turn] * compensation[form]
        model, new = log_prior(vector, proposal)
        intervals = Intervals.of(data, proposal.edges)
        new += heat * visit_terms(model, restarted(model, proposal), data, intervals).sum()
        is_taken = is_ordered & (jnp.log(uniforms[turn, 2]) < new - old)
        return select(is_taken, (vector, proposal.edges, new), carry)

    start = (vector, path.edges, log_prior(vector, path)[1] + heat * log_likelihood)
    vector, edges, _ = jax.lax.fori_loop(0, turns.size, advance, start)
    return vector, path._replace(edges=edges)


def _step(size: jax.Array, direction: jax.Array, shortest: Numeric, longest: Numeric) -> jax.Array:
    return shortest * (longest / shortest) ** size * to_normal(direction)
