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


class _Interpolation(NamedTuple):
    """Queries before `settled` are final; those from there to `cursor` belong to this attempt."""

    attempt: _thinning.Attempt
    is_open: jax.Array
    settled: jax.Array
    cursor: jax.Array
    values: jax.Array
    is_violation: jax.Array


def interpolate(key: jax.Array, model: DiffusionModel, path: Path, times: jax.Array) -> jax.Array:
    """Draw X at sorted `times`; NaN outside the path, or if a bound or the work limit failed.

    Entries that coincide with knots may stand anywhere in the order, if the path has an exposure.
    """
    if path.exposure is None:
        return _bridged(key, cast(OU | Brownian, model.diffusion), path, times)
    size = times.size
    knot = jnp.clip(jnp.searchsorted(path.times, times, side="right") - 1, 0, path.times.size - 1)
    is_inside = (times >= path.times[0]) & (times <= path.times[-1])
    order, count = compact(is_inside & (times > path.times[knot]), size)
    pieces = jnp.minimum(knot[order], path.exposure.size - 1)
    offsets = times[order] - path.times[pieces]

    def step(state: _Interpolation, noise: _thinning.Noise) -> _Interpolation:
        piece = pieces[state.settled]
        now = select(state.is_open, state.attempt, piece_attempt(model, path, piece, 0.0))
        is_due = (state.cursor < count) & (pieces[state.cursor] == piece)
        stop = jnp.where(is_due, offsets[state.cursor], jnp.inf)
        now, outcome = _thinning.reveal(model, now, path.exposure[piece], 0.0, noise, stop)
        slot = jnp.where(outcome.is_stop, state.cursor, size)
        return _Interpolation(
            attempt=now,
            is_open=~(outcome.is_end | outcome.is_kill),
            settled=jnp.where(outcome.is_end, state.cursor, state.settled),
            cursor=jnp.where(outcome.is_kill, state.settled, state.cursor + outcome.is_stop),
            values=state.values.at[slot].set(now.value, mode="drop"),
            is_violation=state.is_violation | outcome.is_violation,
        )

    zero, no = jnp.zeros((), dtype=int), jnp.asarray(False)
    state = _Interpolation(piece_attempt(model, path, zero, 0.0), no, zero, zero, times * 0, no)
    state = _thinning.run(
        key, step, state, lambda s: s.settled < count, _STEPS_A_QUERY * (size + 64)
    )
    rank = jnp.arange(size)
    drawn = jnp.where((rank < state.settled) & ~state.is_violation, state.values, jnp.nan)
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
