"""A path: the diffusion at some knots, from which the rest of it is drawn exactly.

Every event is a knot. So, given the knots, the pieces between them are independent Brownian
bridges tilted by exp(-∫φ), whether the path came from a posterior, a forecast or a simulation.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from coxjax.core._priors import Params
from coxjax.data._windows import piece_at
from coxjax.diffusion import _killing, _thinning
from coxjax.diffusion._base import DiffusionModel, Path
from coxjax.diffusion._links import Cdf, Exp
from coxjax.diffusion._processes import OU, Brownian, is_gaussian
from coxjax.numerics import _random
from coxjax.numerics._arrays import Numeric, add_up, compact, select
from coxjax.numerics._gauss_markov import recurrence

_STEPS_A_QUERY = 4096
_QUERIES_A_LANE, _MOST_LANES = 256, 32  # by trial: beyond that a CPU's steps cost no less a lane
_MEMORIES = 500  # in the window, from which a path needs thousands of knots
_NODES = 3  # of Gauss's rule, in at most a third of a cycle


def with_knots(path: Path, times: jax.Array, values: jax.Array) -> Path:
    """Return the path with further knots, given in any order."""
    times, values = jax.lax.sort(
        (jnp.append(path.times, times), jnp.append(path.values, values)), num_keys=1
    )
    return Path(times, values, path.exposure[piece_at(path.times, times[:-1])], path.is_valid)


def piece_attempt(
    model: DiffusionModel, path: Path, piece: jax.Array, drawn: Numeric
) -> _thinning.Attempt:
    """Open an attempt at one piece of a path."""
    length = path.times[piece + 1] - path.times[piece]
    ends = path.values[piece], path.values[piece + 1]
    return _thinning.attempt(model, path.times[piece], length, *ends, path.exposure[piece], drawn)


class _Lane(NamedTuple):
    """An attempt at the queries of one piece, which is the `task`-th of those that have any."""

    attempt: _thinning.Attempt
    is_open: jax.Array
    task: jax.Array
    cursor: jax.Array


class _Interpolation(NamedTuple):
    """Lanes work side by side, and one that is done takes the next of the tasks not yet `taken`."""

    lanes: _Lane
    taken: jax.Array
    values: jax.Array
    is_violation: jax.Array


def interpolate(key: jax.Array, model: DiffusionModel, path: Path, times: jax.Array) -> jax.Array:
    """Draw X at sorted `times`; NaN outside the path, or if a bound or the work limit failed.

    Entries that coincide with knots may stand anywhere in the order, if the path has an exposure.
    """
    if not times.size:
        return jnp.zeros(0)
    if path.exposure is None:
        return _bridged(key, cast(OU | Brownian, model.diffusion), path, times)
    size = times.size
    knot = jnp.clip(jnp.searchsorted(path.times, times, side="right") - 1, 0, path.times.size - 1)
    is_inside = (times >= path.times[0]) & (times <= path.times[-1])
    order, count = compact(is_inside & (times > path.times[knot]), size)
    pieces = jnp.minimum(knot[order], path.exposure.size - 1)
    offsets = times[order] - path.times[pieces]
    rank, width = jnp.arange(size), int(np.clip(size // _QUERIES_A_LANE, 1, _MOST_LANES))
    firsts, tasks = compact((rank < count) & (jnp.diff(pieces, prepend=-1) != 0), size)

    def advance(lane: _Lane, noise: _thinning.Noise) -> tuple[_Lane, _thinning.Outcome]:
        first = firsts[lane.task].astype(int)
        piece, cursor = pieces[first], jnp.where(lane.is_open, lane.cursor, first)
        now = select(lane.is_open, lane.attempt, piece_attempt(model, path, piece, 0.0))
        stop = jnp.where((cursor < count) & (pieces[cursor] == piece), offsets[cursor], jnp.inf)
        now, outcome = _thinning.reveal(model, now, path.exposure[piece], 0.0, noise, stop)
        outcome = jax.tree.map(lambda flag: flag & (lane.task < tasks), outcome)
        is_open = ~(outcome.is_end | outcome.is_kill)
        return _Lane(now, is_open, lane.task, cursor + outcome.is_stop), outcome

    def step(state: _Interpolation, noise: _thinning.Noise) -> _Interpolation:
        lanes, outcome = jax.vmap(advance)(state.lanes, noise)
        slots, done = jnp.where(outcome.is_stop, lanes.cursor - 1, size), outcome.is_end.cumsum()
        return _Interpolation(
            lanes._replace(task=jnp.where(outcome.is_end, state.taken + done - 1, lanes.task)),
            state.taken + done[-1],
            state.values.at[slots].set(lanes.attempt.value, mode="drop"),
            state.is_violation | outcome.is_violation.any(),
        )

    def is_running(state: _Interpolation) -> jax.Array:
        return state.lanes.task.min() < tasks

    blank = _thinning.Attempt._make(jnp.ones((len(_thinning.Attempt._fields), width)))
    lanes = _Lane(blank, jnp.zeros(width, bool), jnp.arange(width), jnp.zeros(width, int))
    state = _Interpolation(lanes, jnp.full((), width, int), times * 0, jnp.asarray(False))
    most_steps = _STEPS_A_QUERY * (size + 64)
    state = _thinning.run(key, step, state, is_running, most_steps, (width,))
    settled = jnp.where(is_running(state), firsts[state.lanes.task.min()], count)
    drawn = jnp.where((rank < settled) & ~state.is_violation, state.values, jnp.nan)
    values = jnp.where(is_inside, path.values[knot], jnp.nan)
    return values.at[jnp.where(rank < count, order, size)].set(drawn, mode="drop")


def _bridged(key: jax.Array, process: OU | Brownian, path: Path, times: jax.Array) -> jax.Array:
    """Draw each of sorted `times` given the one before it, or a knot, and the knot after it."""
    piece, rho = piece_at(path.times, times), process._reversion
    follows = jnp.pad((jnp.diff(piece) == 0) & (times[:-1] >= path.times[0]), (1, 0))
    since = times - jnp.where(follows, jnp.roll(times, 1), path.times[piece])
    until = path.times[piece + 1] - times
    before, after, whole = (-jnp.expm1(-2 * rho * x) for x in (since, until, since + until))
    share = jnp.where(whole > 0, after / whole, 1.0)
    left = jnp.exp(-rho * since) * share
    right = jnp.exp(-rho * until) * jnp.where(whole > 0, before / whole, 0.0)
    noise = jnp.sqrt(jnp.maximum(before * share, 0.0) / (2 * rho)) * _random.normal(
        key, times.shape
    )
    known = right * path.values[piece + 1] + jnp.where(follows, 0.0, left * path.values[piece])
    is_inside = (times >= path.times[0]) & (times <= path.times[-1])
    values = recurrence(
        jnp.where(follows & is_inside, left, 0.0), jnp.where(is_inside, known + noise, 0.0)
    )
    return jnp.where(is_inside, values, jnp.nan)


def continued(key: jax.Array, process: OU | Brownian, path: Path, times: jax.Array) -> Path:
    """Return the path from its end on, with knots at sorted later `times`."""
    times, rho = jnp.append(path.times[-1], times), process._reversion
    change = jnp.expm1(-rho * jnp.diff(times))
    steps = jnp.sqrt(-change * (2 + change) / (2 * rho)) * _random.normal(key, change.shape)
    values = recurrence(jnp.append(0.0, 1 + change), jnp.append(path.values[-1], steps))
    return Path(times, values, jnp.zeros(change.size), path.is_valid)


def revealed(
    key: jax.Array, model: DiffusionModel, path: Path, times: jax.Array, is_ahead: bool
) -> tuple[Path, jax.Array]:
    """Draw a Gaussian X at sorted times after a path or in its gaps; return the path and rates."""
    process = cast(OU | Brownian, model.diffusion)
    if is_ahead:
        path = continued(key, process, path, times)
        values = path.values[1:]
    else:
        values = _bridged(key, process, path, times)
        path = with_knots(path, times, values)
    return path, _killing.rate(model, values, model._log_factor_at(times) if model.terms else None)


def speeds(model: DiffusionModel, draws: Params) -> np.ndarray | None:
    """Return how fast the rate forgets its value, if the process has Gaussian steps."""
    process = model.diffusion
    if not is_gaussian(process) or type(model.link) not in (Exp, Cdf):
        return None
    rho = draws.get("rho", process._reversion) if type(process) is OU else 0.0
    return np.asarray(rho + np.asarray(draws.get("sigma", process.sigma)) ** 2 / 2)


def is_forgetful(model: DiffusionModel, draws: Params, duration: float) -> bool:
    """Say whether the rate forgets its value very often in the window, and `endings` can serve."""
    found = speeds(model, draws) if draws and model._is_plain else None
    return found is not None and type(model.link) is Exp and np.median(found) * duration > _MEMORIES


def endings(model: DiffusionModel, draws: Params, rates: np.ndarray, end: float) -> Path:
    """Return paths of one instant that have these rates, for draws along one axis; on the host."""
    level = draws.get("level", cast(Exp, model.link).level)
    values = (np.log(rates) - level) / draws.get("sigma", model.diffusion.sigma)
    columns = np.full((rates.size, 1), end), values[:, None], np.zeros((rates.size, 0))
    return Path._make([*columns, np.full(rates.size, True)])


def _log_mean_factor(model: DiffusionModel, cuts: jax.Array) -> jax.Array:
    """Average the terms' factor between sorted `cuts`, by Gauss's rule in the terms' panels."""
    panels = model._cuts(cuts, model._panels)
    places, weights = np.polynomial.legendre.leggauss(1 if model._is_stepwise else _NODES)
    widths = jnp.diff(panels)
    nodes = panels[None, :-1] + jnp.outer((places + 1) / 2, widths)
    # Without the barrier, XLA works out the sines and cosines again for every draw of a batch.
    designs = jax.lax.optimization_barrier(model._designs(model._known_frame().bins(nodes.ravel())))
    factors = jnp.exp(jnp.broadcast_to(model._log_factor_of(designs), (nodes.size,)))
    means = sum(w / 2 * row for w, row in zip(weights, factors.reshape(nodes.shape), strict=True))
    areas = add_up(
        jnp.where(widths > 0, widths * means, 0.0), piece_at(cuts, panels[:-1]), cuts.size - 1
    )
    return jnp.log(areas / jnp.diff(cuts))


def integrate(key: jax.Array, model: DiffusionModel, path: Path, edges: jax.Array) -> jax.Array:
    """Estimate the intensity's integral between sorted `edges`, without bias.

    The knots and edges cut time into strata, and each gets one uniform point: equation (16) of the
    diffusion paper, stratified. Free bridges may span many cycles of the terms. They take the
    terms' mean factor in each stratum, as its value at one point would be mostly noise.
    """
    place_key, value_key = jax.random.split(key)
    cuts = jnp.sort(jnp.concatenate([jnp.clip(path.times, edges[0], edges[-1]), edges]))
    widths = jnp.diff(cuts)
    times = cuts[:-1] + widths * _random.uniform(place_key, widths.shape)
    is_asked = (widths > 0) | (path.exposure is None)
    values = interpolate(value_key, model, path, jnp.where(is_asked, times, path.times[0]))
    interval = jnp.searchsorted(edges, cuts[:-1], side="right") - 1
    log_factor = None
    if model.terms:
        is_free = path.exposure is None
        log_factor = _log_mean_factor(model, cuts) if is_free else model._log_factor_at(times)
    areas = _killing.exposed(widths, _killing.rate(model, values, log_factor))
    return jnp.zeros(edges.size - 1).at[interval].add(areas, mode="drop")
