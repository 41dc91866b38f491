"""Checks of a fit against its own data.

If the model is right, the data and one posterior draw of the intensity are a draw from their joint
law. Given that intensity, its integrals between events are independent and Exponential(1) (time
rescaling), and counts are Poisson. So each check is made draw by draw; a check of the posterior
mean, which has been fitted to the same data, would find them too regular. The p-value is posterior
predictive: a small one is evidence of misfit, but a flexible path can absorb much.

*Causal* residuals leave it nothing to absorb with. Given the parameters, the same holds of the
filter's rate, and each count's place in its law given the earlier ones is uniform. They too are
independent, so their order is tested as well as their law.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import special

from coxjax.core import Model, Plan
from coxjax.core._priors import Params
from coxjax.core._protocols import dispersions
from coxjax.data import Counts, Data, Events
from coxjax.data._padding import round_up
from coxjax.workflow.results._bands import at_draws, filter_plan, padded_times, spread_draws
from coxjax.workflow.results._paths import PathDraws
from coxjax.workflow.running._seeds import Seed, generator

_MOST_DRAWS, _FEWEST_DRAWS, _MOST_NUMBERS = 500, 20, 2**20
_DESCRIBED = 32  # draws, of a causal check, and of any check's tails and autocorrelation
_FEWEST_FILTERED = 4  # draws; on a series so long, the parameters hardly move a residual
_MOST_LAGS = 400  # which reach a year of days
_TESTED_LAGS, _RESIDUALS_A_LAG = 24, 5  # The chi-squared law of Ljung and Box needs few lags.
_CELLS_AN_EVENT, _MOST_CELLS = 4, 2**13  # in which events are counted, to look for cycles
_LEAST_TAIL = 1e-12


@dataclasses.dataclass(frozen=True, repr=False)
class Residuals:
    """A time-rescaling check for events, or a dispersion check for counts.

    Attributes
    ----------
    kind
        ``"time-rescaling"`` or ``"dispersion"``.
    times : (n,)
        The events that end the intervals, or the middles of the observed bins, on the user's axis.
    draws : (draw, n)
        The intensity's integral over the observed time between events, or the Pearson residuals
        (count - mean) / sd, under each of a thinned set of posterior draws. Causal residuals of
        counts are the normal quantiles of their places in their laws, with ties broken at random.
    statistic
        The median over draws of the Kolmogorov-Smirnov distance from Exponential(1), or of the mean
        squared residual, which is near 1 under the model.
    pvalue
        The posterior probability that data from the model would give a larger statistic. If causal
        it joins three tests: that one, one of the autocorrelation, and one for a cycle.
    tail : (n,)
        The probability of a wait, or a count, at least as large as the one seen.
    autocorrelation : (lags,)
        That of the residuals, from lag 0. Lags count bins, missing ones too, or waits.
    is_causal
        Whether each residual is given only the data before it, and the parameters.
    """

    kind: str
    times: np.ndarray | pd.DatetimeIndex
    draws: np.ndarray
    statistic: float
    pvalue: float
    tail: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0))
    autocorrelation: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0))
    is_causal: bool = False

    @property
    def values(self) -> np.ndarray:
        """The residuals' posterior means, ``(n,)``."""
        return self.draws.mean(axis=0)

    def __repr__(self) -> str:
        name, unit = ("dispersion", "bins") if self.kind == "dispersion" else ("KS", "intervals")
        return (
            f"Residuals({'causal ' * self.is_causal}{self.kind} check of {self.draws.shape[1]:,} "
            f"{unit}: {name} = {self.statistic:.3g}, p = {self.pvalue:.2g})"
        )


def residuals(paths: PathDraws, data: Data) -> Residuals:
    """Check `data` against a thinned set of the paths."""
    number = np.clip(_MOST_NUMBERS // max(len(data), 1), _FEWEST_DRAWS, _MOST_DRAWS)
    paths = paths.thinned(int(number))
    return _dispersion(paths, data) if isinstance(data, Counts) else _rescaling(paths, data)


def causal_residuals(
    model: Model, data: Data, plan: Plan, posterior: Params, seed: Seed
) -> Residuals:
    """Check `data` against the filter, under a thinned set of the parameters."""
    plan = filter_plan(model, data, plan)
    if isinstance(data, Counts):
        return _causal_counts(model, data, plan, posterior, seed)
    return _causal_events(model, data, plan, posterior)


def _filtered(model: Any, data: Data, times: jax.Array, plan: Plan) -> tuple[tuple, jax.Array]:
    (_, _, expected, totals), _, tails, error = model._filter(data, times, plan, None)
    return (expected, totals, tails), jnp.where(
        jnp.isfinite(expected + totals).all(), error, np.inf
    )


def _some(rows: np.ndarray) -> np.ndarray:
    return rows[:: -(-len(rows) // _DESCRIBED)]


# Events


def _ends(data: Events) -> np.ndarray:
    """A window taken from the events starts at the first, which then ends no interval."""
    if (clock := data.clock[int(data.is_window_inferred) :]).size == 0:
        raise ValueError(
            "There are no events, so no intervals to rescale. Compare fit.integrated(), the "
            "expected number, with 0 instead."
        )
    return clock


def _rescaling(paths: PathDraws, data: Events) -> Residuals:
    clock, rows = _ends(data), data._observed_rows()
    edges = np.union1d(np.append(clock, 0.0), rows.clock[rows.clock < clock[-1]])
    exposure = np.asarray(rows.at(edges[:-1]).exposure)
    masses = paths.allowing_nan().between(edges)[0]  # A gap may lack its covariates.
    totals = np.cumsum(np.where(exposure > 0, exposure * masses, 0.0), axis=1)
    totals = np.pad(totals, ((0, 0), (1, 0)))
    return _of_waits(data, totals[:, np.searchsorted(edges, clock)])


def _causal_events(model: Model, data: Events, plan: Plan, posterior: Params) -> Residuals:
    clock, cells = _ends(data), min(round_up(_CELLS_AN_EVENT * len(data)), _MOST_CELLS)
    edges = np.linspace(0, float(data.duration), cells + 1)
    times = np.union1d(clock, edges)
    draws = spread_draws(model, data, posterior, times.size, _FEWEST_FILTERED, _DESCRIBED)
    totals = at_draws(_filtered, model, data, plan, draws, padded_times(times))[0]
    surplus = np.histogram(clock, edges)[0] - np.diff(totals[:, np.searchsorted(times, edges)])
    cycles = _cycle_pvalues(surplus, np.full(len(totals), clock.size))
    return _of_waits(data, totals[:, np.searchsorted(times, clock)], cycles)


def _of_waits(data: Events, totals: np.ndarray, cycles: np.ndarray | None = None) -> Residuals:
    """Take the rate's integral up to each event, and for a causal check `_cycle_pvalues`."""
    from scipy.stats import kstwo  # Slow to import, and a fit does not need it.

    intervals, size = np.maximum(np.diff(totals, axis=1, prepend=0.0), 0.0), totals.shape[1]
    uniforms, steps = np.sort(-np.expm1(-intervals), axis=1), np.linspace(0, 1, size + 1)
    distances = np.maximum(steps[1:] - uniforms, uniforms - steps[:-1]).max(axis=1)
    pvalues, tails = kstwo.sf(distances, size), np.exp(-intervals)
    correlations = _autocorrelations(_scores(_some(tails) if cycles is None else tails))
    if cycles is not None:
        pvalues = _least_of(pvalues, _lag_pvalues(correlations, np.ones(size)), cycles)
    return Residuals(
        "time-rescaling",
        data._axis.from_clock(_ends(data)),
        intervals,
        float(np.median(distances)),
        float(pvalues.mean()),
        tails.mean(axis=0),
        correlations.mean(axis=0),
        cycles is not None,
    )


# Counts


def _used(data: Counts) -> tuple[np.ndarray, np.ndarray | pd.DatetimeIndex]:
    """Return which bins were observed, and their middles."""
    is_used = data.is_observed & (data.exposure > 0)
    if not is_used.any():
        raise ValueError("No bin was observed, so there is nothing to check. Fit observed counts.")
    middles = (data.edge_clock[1:] + data.edge_clock[:-1]) / 2
    return is_used, data._axis.from_clock(middles[is_used])


def _in_place(values: np.ndarray, is_used: np.ndarray) -> np.ndarray:
    """Centre residuals, and put 0 in the missing bins between them."""
    rows = np.zeros((len(values), is_used.size))
    rows[:, is_used] = values - values.mean(axis=1, keepdims=True)
    return rows


def _count_tails(counts: np.ndarray, means: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
    """Return the probability of at least each count, which is Poisson or negative binomial."""
    least, excess = np.maximum(counts, 1), np.maximum(dispersion, 1e-30)
    if dispersion.any():
        tails = special.betainc(least, 1 / excess, excess * means / (1 + excess * means))
    else:
        tails = special.gammainc(least, means)
    return np.where(counts > 0, tails, 1.0)


def _dispersion(paths: PathDraws, data: Counts) -> Residuals:
    is_used, times = _used(data)
    means = (paths.allowing_nan().between(data.edge_clock)[0] * data.exposure)[:, is_used]
    dispersion = dispersions(paths.model, paths.params).reshape(-1, 1)
    random = generator(paths.seed)
    spread = np.sqrt(np.maximum(means + dispersion * means**2, 1e-100))
    shape = 1 / np.maximum(dispersion, 1e-30)
    mixed = random.gamma(shape, means / shape) if dispersion.any() else means
    pearson = (data.values[is_used] - means) / spread
    replicated = (random.poisson(mixed) - means) / spread
    scatters = (pearson**2).mean(axis=1)
    larger = np.sum((replicated**2).mean(axis=1) >= scatters)
    return Residuals(
        "dispersion",
        times,
        pearson,
        float(np.median(scatters)),
        float((larger + 1) / (scatters.size + 1)),
        _count_tails(data.values[is_used], _some(means), _some(dispersion)).mean(axis=0),
        _autocorrelations(_in_place(_some(pearson), is_used)).mean(axis=0),
    )


def _causal_counts(
    model: Model, data: Counts, plan: Plan, posterior: Params, seed: Seed
) -> Residuals:
    (is_used, times), bins = _used(data), len(data)
    draws = spread_draws(model, data, posterior, 0, _FEWEST_FILTERED, _DESCRIBED)
    edges = padded_times(data.edge_clock)
    expected, totals, tails = at_draws(_filtered, model, data, plan, draws, edges)
    if tails is None:
        dispersion = dispersions(model, draws).reshape(-1, 1)
        tails = _count_tails(data.values, np.diff(expected)[:, :bins], dispersion)
    tails, chances = (x[:, :bins][:, is_used] for x in (tails, np.exp(np.diff(totals))))
    # Few draws are repeated, so that the breaking of ties averages out.
    rows = np.arange(len(tails) * -(-_DESCRIBED // len(tails))) % len(tails)
    scores = _scores(tails[rows] - generator(seed).random(tails[rows].shape) * chances[rows])
    squares, placed = (scores**2).sum(axis=1), _in_place(scores, is_used)
    scatter = special.chdtr(is_used.sum(), squares), special.chdtrc(is_used.sum(), squares)
    correlations = _autocorrelations(placed)
    pvalues = _least_of(
        2 * np.minimum(*scatter),
        _lag_pvalues(correlations, is_used),
        _cycle_pvalues(placed, (placed**2).sum(axis=1)),
    )
    statistic, pvalue = float(np.median(squares) / is_used.sum()), float(pvalues.mean())
    described = tails.mean(axis=0), correlations.mean(axis=0)
    return Residuals("dispersion", times, scores, statistic, pvalue, *described, True)


# Tests of order, for each draw


def _scores(tails: np.ndarray) -> np.ndarray:
    """Return the normal values that have these upper tails."""
    return -special.ndtri(np.clip(tails, _LEAST_TAIL, 1 - _LEAST_TAIL))


def _power(rows: np.ndarray) -> np.ndarray:
    """Return the periodogram at twice the usual frequencies, so that no lag wraps around."""
    return np.abs(np.fft.rfft(rows, 2 * rows.shape[-1])) ** 2


def _autocorrelations(rows: np.ndarray) -> np.ndarray:
    lags = min(rows.shape[1] // 2, _MOST_LAGS)
    sums = np.fft.irfft(_power(rows - rows.mean(axis=1, keepdims=True)))[:, : lags + 1]
    return (sums + 1e-300) / (sums[:, :1] + 1e-300)


def _lag_pvalues(correlations: np.ndarray, is_used: np.ndarray) -> np.ndarray:
    """Test the first lags together (Ljung and Box 1978), each by the pairs that it has."""
    size = int(is_used.sum())
    lags = min(size // _RESIDUALS_A_LAG, _TESTED_LAGS)
    pairs = np.rint(np.fft.irfft(_power(1.0 * is_used)))[1 : lags + 1]
    if not pairs.any():
        return np.ones(len(correlations))
    squares = correlations[:, 1 : lags + 1][:, pairs > 0] ** 2 / pairs[pairs > 0]
    return special.chdtrc(np.count_nonzero(pairs), size * (size + 2) * squares.sum(axis=1))


def _cycle_pvalues(rows: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Test the periodogram's peak; over the variance of a row's sum, each ordinate is Exp(1)."""
    ordinates = _power(rows)[:, 1:-1] / np.maximum(variances, 1e-300)[:, None]
    return 1 - (-np.expm1(-ordinates.max(axis=1, initial=0.0))) ** max(ordinates.shape[1], 1)


def _least_of(*pvalues: np.ndarray) -> np.ndarray:
    """Return the chance that the least of so many independent p-values is as small (Šidák)."""
    return 1 - (1 - np.min(pvalues, axis=0)) ** len(pvalues)
