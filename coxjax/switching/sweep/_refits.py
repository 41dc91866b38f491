"""Joint moves: edit the trajectory, and carry the parameters to where the edited one wants them.

Given the trajectory the parameters are pinned, and given the parameters so is the trajectory. So
updates in turn never let two forms trade roles, rarely bring an idle form into use, and creep
along ridges such as that of a short visit's length and level.

These moves hold the *whitened* vector fixed: the parameters keep their place within Laplace's
approximation (`_laplace`) while the trajectory is edited (`_edits`), so the ratio has that map's
Jacobian. Conjugate parameters are integrated out, and must be drawn afresh afterwards. `Varying`
starts are proposed anew for each visit from the likelihood of its cells, which all but integrates
them out too. The ratio uses the exact likelihood.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import gamma

from coxjax.data import Data
from coxjax.numerics._arrays import Index, Numeric, pick, select
from coxjax.numerics._random import to_normal, uniform
from coxjax.switching._forms import Varying
from coxjax.switching._intervals import log_likelihood
from coxjax.switching._jump_chain import ChainModel
from coxjax.switching._trajectory import Tally, Trajectory, log_start_density, restarted
from coxjax.switching.sweep._archive import Archive
from coxjax.switching.sweep._candidates import draw_level
from coxjax.switching.sweep._cells import Cells
from coxjax.switching.sweep._edits import NONE, UNIFORMS, edit, exchanged
from coxjax.switching.sweep._laplace import Laplace, approximate
from coxjax.switching.sweep._parameters import Smooth, log_chain_density

# The odds of each kind of edit, with none for a swap alone; then of a nudge of the parameters.
_ODDS = (0.2, 0.1, 0.2, 0.2, 0.1, 0.2)
_RECALL_ODDS, _NUDGE_ODDS = 0.6, 0.4
_RECALL, _NUDGE = NONE + 1, NONE + 2
_SWAP_SHARE = 0.2
_SHORTEST_RUN = 8  # of moves, since weighing the start costs as much as one

_Carry = tuple[Trajectory, Laplace, jax.Array, jax.Array]
"""A trajectory, its approximation, the whitened vector, and their log weight."""


def first_visits(path: Trajectory) -> Trajectory:
    """Keep as many visits as a trajectory usually has; most of a capacity is for virtual jumps."""
    room = max(path.forms.size // 2 - 32, path.forms.size // 4, 1)
    return Trajectory(path.edges[: room + 1], *(values[:room] for values in path[1:]))


def refit_moves(
    key: jax.Array,
    model: ChainModel,
    smooth: Smooth,
    vector: jax.Array,
    path: Trajectory,
    data: Data,
    reference: jax.Array,
    scale: jax.Array,
    archive: Archive,
    number: Index,
    heat: Numeric,
) -> tuple[jax.Array, Trajectory]:
    """Make `number` moves, on average if they are few; return the vector and the trajectory.

    They stay among the trajectories that fit in a part of the capacity, and leave others alone.
    """
    key, coin_key = jax.random.split(key)
    short, flags, cells_of = first_visits(path), model._self_jumps, Cells.counter(data, heat)
    pairs = np.array(list(itertools.combinations(range(len(flags)), 2)) or [(0, 0)])
    orders = jnp.array([smooth.exchange(*pair) for pair in pairs])
    # HMC holds the starts, so it needs help wherever they vary.
    has_varying = any(isinstance(form.start, Varying) for form in model.forms)
    log_odds = jnp.log(jnp.array([*_ODDS, _RECALL_ODDS, _NUDGE_ODDS * has_varying]))

    def advance(turn: jax.Array, carry: _Carry) -> _Carry:
        """Turn 0 moves nothing, and only evaluates the start."""
        old, old_fit, white, old_weight = carry
        move_key, recall_key, start_key = jax.random.split(jax.random.fold_in(key, turn), 3)
        uniforms, is_first = uniform(move_key, (7 + UNIFORMS,)), turn == 0
        choice = jnp.where(is_first, NONE, pick(uniforms[0], log_odds))
        new, log_ratio = jax.lax.cond(
            choice == _RECALL,
            lambda: archive.proposal(recall_key, old),
            lambda: edit(jnp.minimum(choice, NONE), uniforms[7:], old, flags, data.total),
        )
        is_swap = ~is_first & ((choice == NONE) | ((choice < NONE) & (uniforms[1] < _SWAP_SHARE)))
        pair = (uniforms[2] * len(pairs)).astype(int)
        swapped = exchanged(new.forms, *jnp.asarray(pairs)[pair])
        new = new._replace(forms=jnp.where(is_swap, swapped, new.forms))
        is_nudged = (choice == _NUDGE) & (
            jnp.arange(white.size) == jnp.floor(uniforms[3] * white.size)
        )
        nudge = 4 * 0.1 ** uniforms[4] * to_normal(uniforms[5])
        white = jnp.where(is_swap, white[orders[pair]], white) + is_nudged * nudge
        tally = Tally.of(new, len(flags))

        def attempted() -> _Carry:
            cells = cells_of(new.edges)
            fit = jax.lax.cond(
                choice == _NUDGE,
                lambda: old_fit,
                lambda: approximate(smooth, reference, scale, new, cells, frees_starts=True),
            )
            place = jnp.where(is_first, fit.white(vector), white)
            fixed, log_prior = smooth.at(fit.vector(place))
            proposal, log_chance = _propose_starts(start_key, fixed, new, cells, is_first)
            weight = log_prior + log_chain_density(model, fixed, tally)
            weight += heat * log_likelihood(fixed, proposal, data)
            weight += log_start_density(fixed, proposal) - log_chance + fit.log_volume
            weight = jnp.where(jnp.isfinite(weight), weight, -jnp.inf)
            is_taken = is_first | (jnp.log(uniforms[6]) < weight - old_weight + log_ratio)
            return select(is_taken, (proposal, fit, place, weight), carry)

        is_allowed = jnp.diag(tally.jumps) @ (1.0 - np.array(flags)) == 0
        return jax.lax.cond(
            is_first | (is_allowed & (log_ratio > -jnp.inf)), attempted, lambda: carry
        )

    start = (short, Laplace(vector, jnp.eye(vector.size)), 0 * vector, jnp.zeros(()))
    is_due = (path.size <= short.forms.size) & (_SHORTEST_RUN * uniform(coin_key, ()) < number)
    turns = jnp.where(is_due, jnp.maximum(number, _SHORTEST_RUN) + 1, 0)
    short, fit, white, _ = jax.lax.fori_loop(0, turns, advance, start)
    moved = Trajectory(
        *(whole.at[: part.size].set(part) for whole, part in zip(path, short, strict=True))
    )
    return fit.vector(white), moved


def _propose_starts(
    key: jax.Array, model: ChainModel, path: Trajectory, cells: Cells, keeps: jax.Array
) -> tuple[Trajectory, jax.Array]:
    """Draw the `Varying` starts, unless it `keeps` them; return too their log chance."""
    choices, starts = jnp.zeros_like(path.choices), path.starts
    counts, log_chances = cells.counts * cells.is_whole, jnp.zeros(starts.size)
    for index, form in enumerate(model.forms):
        if not isinstance(form.start, Varying):
            continue
        own_key, is_own = jax.random.fold_in(key, index), path.mask & (path.forms == index)
        if form._gamma is None:
            values, log_weights = form._options()
            table = log_weights[None]
            for cell in np.flatnonzero(cells.is_whole):  # As one kernel, with the starts innermost.
                begin, end = cells.cuts[:, cell, None], cells.cuts[:, cell + 1, None]
                masses = cells.exposure[:, cell, None] * form.integral(values[None], begin, end)
                # Single precision will do for a proposal, and its logs vectorise.
                ratios = jnp.clip(masses / jnp.maximum(counts[:, cell, None], 1), 1e-30, 1e30)
                table += counts[:, cell, None] * jnp.log(ratios.astype(jnp.float32)) - masses
            is_valid = form.lowest(values[None], cells.cuts[:, -1:]) >= 0
            table = jnp.where(is_valid, table, -jnp.inf)
            drawn = jnp.where(keeps, path.choices, pick(uniform(own_key, starts.shape), table))
            chances = jax.nn.log_softmax(table, axis=1)[jnp.arange(starts.size), drawn]
            choices = jnp.where(is_own, drawn, choices)
        else:
            shape = form._gamma[0] + counts.sum(axis=1)
            rate = form._gamma[1] + (cells.exposure * jnp.diff(cells.cuts) * cells.is_whole).sum(1)
            drawn = jnp.where(keeps, path.starts, draw_level(own_key, shape, rate))
            chances = gamma.logpdf(drawn, shape, scale=1 / rate)
            starts = jnp.where(is_own, drawn, starts)
        log_chances = jnp.where(is_own, chances, log_chances)
    return restarted(model, path._replace(choices=choices, starts=starts)), log_chances.sum()
