"""Terms as an exposure, for families that can take any exposure in steps.

The events' density is that under the exposure e × m, so a term that changes in steps is absorbed
exactly, as is any term on counts. A smooth term on events becomes two steps in each of some short
cells, which have its integral and its first moment there. That is Magnus's expansion without its
commutator, whose error falls as the fourth power of the cells' length; the events themselves take
the exact m. Simulation thins under a bound on m, and needs no such cells.

Each function takes a model that has the data's frame and, but for `regressed`, no free parameter.
"""

from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from coxjax.core._coordinates import Coordinates
from coxjax.core._priors import Params, middle
from coxjax.data import Counts, Data, Events
from coxjax.data._windows import merged, piece_at
from coxjax.numerics._arrays import Flag, add_up, compact, safe_log
from coxjax.numerics._matrices import inverse
from coxjax.numerics._optimise import typical_scale
from coxjax.numerics._random import uniform
from coxjax.terms._frame import Bins
from coxjax.terms._model import TermModel

TOLERANCE = 0.01
"""The error in a log-likelihood above which a fit warns."""
_SCORING_STEPS = 8


def known(bins: Bins) -> Bins:
    """Put a typical value for the covariates that gaps lack, as 0 could overflow the factor."""

    def filled(values: jax.Array) -> jax.Array:
        return jnp.where(jnp.isnan(values), jnp.nan_to_num(jnp.nanmean(values)), values)

    return bins._replace(covariates=jax.tree.map(filled, dict(bins.covariates)))


def steps(model: TermModel, data: Data) -> tuple[jax.Array, jax.Array]:
    """Return the data's pieces and their exposure, cut also wherever a term may jump."""
    edges, exposure = data._pieces()
    if not model.terms or isinstance(data, Counts):
        return edges, exposure
    cuts = model._cuts(edges, 0)
    return cuts, exposure[piece_at(edges, cuts[:-1])]


def factors(model: TermModel, low: jax.Array, high: jax.Array, places: np.ndarray) -> jax.Array:
    """Return m at `places`, from -1 to 1, of pieces that hold no break: ``(places, pieces)``."""
    bins = known(model._known_frame().bins((low + high) / 2))
    if model._is_stepwise:
        return jnp.broadcast_to(jnp.exp(model._log_factor(bins)), (places.size, low.size))
    times = bins.time[None] + jnp.outer(places, (high - low) / 2)
    return jnp.exp(jax.vmap(lambda time: model._log_factor(bins._replace(time=time)))(times))


def seen_from(data: Data, times: jax.Array) -> jax.Array:
    """Move times at the start of a gap just before it, so that they take the observed row."""
    held = jax.lax.stop_gradient(times)  # nextafter has no derivative
    return jnp.where(data._exposure_at(times) > 0, times, times - held + jnp.nextafter(held, 0))


def log_at_events(model: TermModel, data: Data) -> jax.Array:
    """Return Σ log(exposure × m) over the events; 0 for counts."""
    if isinstance(data, Counts) or not (model.terms or data._has_exposure):
        return jnp.zeros(())
    times = seen_from(data, jnp.asarray(data.clock))
    logs = model._log_factor_at(times) + safe_log(data._exposure_from(times))
    return jnp.where(data.mask, logs, 0.0).sum()


def absorbed(model: TermModel, data: Data, refine: int = 1) -> Data:
    """Return the data with m in their exposure; `refine` shortens the cells of a smooth m."""
    if not model.terms:
        return data
    if isinstance(data, Counts):
        factor = jnp.exp(model._log_factor(known(Bins.of(data))))
        return data._replace(exposure=data.exposure * factor)
    cuts = model._cuts(jnp.stack([0.0, data.duration]), 2 * refine * model._panels)
    if model._is_stepwise:
        factor = factors(model, cuts[:-1], cuts[1:], np.zeros(1))[0]
        return data._with_exposure(cuts, data._exposure_from(cuts[:-1]) * factor)
    cuts = merged(merged(cuts, data.clock), jnp.ravel(data.gap_clock))
    places, weights = np.polynomial.legendre.leggauss(3)
    values = factors(model, cuts[:-1], cuts[1:], places) * data._exposure_from(cuts[:-1])[None]
    mean = weights / 2 @ values
    tilt = jnp.clip(weights * places @ values, -0.99 * mean, 0.99 * mean)
    starts = jnp.stack([cuts[:-1], (cuts[:-1] + cuts[1:]) / 2], axis=1).ravel()
    halves = jnp.stack([mean - tilt, mean + tilt], axis=1).ravel()
    return data._with_exposure(jnp.append(starts, data.duration), halves)


def complaints(error: np.ndarray | float, tolerance: float = TOLERANCE) -> list[str]:
    """Return a warning if the terms were integrated with more than this error."""
    if np.max(error) <= tolerance:
        return []
    return [
        f"The log-likelihood may be off by {np.max(error):.2g}, as the rate has more detail than "
        "its quadrature resolves. Name where a term jumps in its sharp_times, or bin the events."
    ]


def regressed(model: TermModel, data: Data) -> Params:
    """Return the terms' parameters in a Poisson regression with their priors, to start from."""
    names = model._coefficients
    if not names:
        return {}
    alone = model._centred()._on(data)
    alone = alone._mapped(lambda s: 1.0 if s.is_free and s.name not in names else s.value)
    coordinates = Coordinates(alone)
    start = coordinates.to_vector({name: middle(prior) for name, prior in alone.priors.items()})
    scale = typical_scale(lambda vector: coordinates.from_vector(vector)[1], start)

    if isinstance(data, Counts):
        cuts, counts, times = data.edge_clock, data.values, jnp.zeros(0)
    else:
        cuts, times = alone._cuts(data._pieces()[0], 2 * alone._panels), jnp.asarray(data.clock)
        counts = jnp.append(jnp.zeros(cuts.size - 1), data.mask)
    exposed = jnp.pad(data._exposure_at(cuts[:-1]) * jnp.diff(cuts), (0, times.size))
    bins = known(alone._known_frame().bins(jnp.append((cuts[1:] + cuts[:-1]) / 2, times)))

    def predicted(offsets: jax.Array) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
        params, log_prior = coordinates.from_vector(start + scale * offsets)
        logs = alone._at(params)._log_factor(bins)
        return (logs, log_prior), logs

    def scored(_: int, offsets: jax.Array) -> jax.Array:
        """Take a step of Fisher's scoring, with the level at its best."""
        (slopes, pull), logs = jax.jacfwd(predicted, has_aux=True)(offsets)
        shares = exposed * jnp.exp(logs - logs.max())
        shares /= shares.sum() + 1e-300
        slopes -= (shares @ slopes)[None]
        information = data.total * slopes.T @ (shares[:, None] * slopes) + jnp.eye(start.size)
        step = jnp.nan_to_num(inverse(information) @ (counts @ slopes + pull))
        return offsets + step / jnp.maximum(jnp.abs(step).max(), 1.0)

    offsets = jax.lax.fori_loop(0, _SCORING_STEPS, scored, 0 * start)
    return coordinates.from_vector(start + scale * offsets)[0]


def as_regressed(model: TermModel, data: Data) -> tuple[Params, Data]:
    """Return `regressed`, and the data with those terms absorbed."""
    params = regressed(model, data)
    return params, absorbed(model._centred()._on(data)._terms_at(params), data)


def observed(
    key: jax.Array,
    model: TermModel,
    like: Data,
    draw: Callable[[jax.Array, Data], tuple[Data, Flag]],
) -> tuple[Data, Flag]:
    """Draw what `like` observes, given ``draw(key, like)`` for the family's own rate."""
    if not model.terms:
        return draw(key, like)
    if isinstance(like, Counts) or model._is_stepwise:
        drawn, overflow = draw(key, absorbed(model, like))
        if isinstance(drawn, Counts):
            return cast(Counts, like)._with_counts(drawn.values), overflow
        return like._with_events(drawn.clock, drawn.size), overflow
    draw_key, thinning_key = jax.random.split(key)
    cuts = model._cuts(jnp.stack([0.0, like.duration]), 8 * model._panels)
    bins = known(model._known_frame().bins((cuts[1:] + cuts[:-1]) / 2))
    ceiling = model._log_factor_range(model._designs(bins), jnp.diff(cuts) / 2)[1]
    exposure = like._exposure_from(cuts[:-1]) * jnp.exp(ceiling)
    drawn, overflow = draw(draw_key, like._with_exposure(cuts, exposure))
    assert isinstance(drawn, Events)
    chance = jnp.exp(model._log_factor_at(drawn.clock) - ceiling[piece_at(cuts, drawn.clock)])
    order, size = compact(drawn.mask & (uniform(thinning_key, chance.shape) < chance), chance.size)
    # A term of the user's that passes its guessed bound gives NaN, and no wrong draw.
    is_bounded = jnp.all(~drawn.mask | (chance < 1 + 1e-9))
    return like._with_events(jnp.where(is_bounded, drawn.clock[order], jnp.nan), size), overflow


def integrated(
    model: TermModel,
    edges: jax.Array,
    corners: jax.Array,
    rate: Callable[[jax.Array], jax.Array],
    integral: Callable[[jax.Array], jax.Array],
) -> jax.Array:
    """Integrate m times a `rate` between `edges`.

    The rate is smooth but at the sorted `corners`, and `integral` is its own between sorted cuts.
    On each piece that is multiplied by the mean of m, weighted by the rate at Gauss's nodes.
    """
    if not model.terms:
        return integral(edges)
    cuts = model._cuts(edges, 2 * model._panels)
    if model._is_stepwise:
        means = jnp.exp(model._log_factor_at((cuts[1:] + cuts[:-1]) / 2))
    else:
        cuts = merged(cuts, jnp.clip(corners, edges[0], edges[-1]))
        places, weights = np.polynomial.legendre.leggauss(4)
        times = cuts[:-1, None] + jnp.diff(cuts)[:, None] * (places[None] + 1) / 2
        weighted = weights[None] * (rate(times.ravel()).reshape(times.shape) + 1e-300)
        values = jnp.exp(model._log_factor_at(times.ravel())).reshape(times.shape)
        means = (weighted * values).sum(axis=1) / weighted.sum(axis=1)
    areas = jnp.where(jnp.diff(cuts) > 0, integral(cuts) * means, 0.0)
    return add_up(areas, piece_at(edges, cuts[:-1]), edges.size - 1)
