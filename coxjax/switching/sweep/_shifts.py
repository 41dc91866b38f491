"""Direct moves of the jump times.

With many events a jump is known so precisely that a virtual jump rarely lands near enough to
replace it. These random-walk moves draw their scale afresh each time, log-uniformly from the gap
between events up to the length of a visit, so they suit sharp and gentle changes without tuning.

Every second jump moves at once, each accepted on its own: it changes only the visits on either
side.
"""

import jax
import jax.numpy as jnp

from coxjax.data import Counts, Data
from coxjax.numerics._arrays import Numeric, rank
from coxjax.numerics._random import to_normal, uniform
from coxjax.switching._intervals import Intervals, visit_terms
from coxjax.switching._jump_chain import ChainModel
from coxjax.switching._trajectory import Trajectory, restarted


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
        moved = now + shortest * (longest / shortest) ** uniforms[:, 0] * to_normal(uniforms[:, 1])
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
