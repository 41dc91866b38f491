"""Checks of a fit against its own data.

If the model is right, the data and one posterior draw of the intensity are a draw from their joint
law. Given that intensity, its integrals between events are independent and Exponential(1) (time
rescaling), and counts are Poisson. So each check is made draw by draw; a check of the posterior
mean, which has been fitted to the same data, would find them too regular. The p-value is posterior
predictive: a small one is evidence of misfit, but a flexible model can absorb much.
"""

import dataclasses

import numpy as np
import pandas as pd

from coxjax.core._protocols import dispersions
from coxjax.data import Counts, Data, Events
from coxjax.workflow.results._paths import PathDraws
from coxjax.workflow.running._seeds import generator

_MOST_DRAWS, _FEWEST_DRAWS, _MOST_NUMBERS = 500, 20, 10**7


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
        (count - mean) / sd, under each of a thinned set of posterior draws.
    statistic
        The median over draws of the Kolmogorov-Smirnov distance from Exponential(1), or of the mean
        squared Pearson residual, which is near 1 for Poisson counts.
    pvalue
        The posterior probability that data from the model would give a larger statistic.
    """

    kind: str
    times: np.ndarray | pd.DatetimeIndex
    draws: np.ndarray
    statistic: float
    pvalue: float

    @property
    def values(self) -> np.ndarray:
        """The residuals' posterior means, ``(n,)``."""
        return self.draws.mean(axis=0)

    def __repr__(self) -> str:
        name, unit = ("dispersion", "bins") if self.kind == "dispersion" else ("KS", "intervals")
        return (
            f"Residuals({self.kind} check of {self.draws.shape[1]:,} {unit}: "
            f"{name} = {self.statistic:.3g}, p = {self.pvalue:.2g})"
        )


def residuals(paths: PathDraws, data: Data) -> Residuals:
    """Check `data` against a thinned set of the paths."""
    number = np.clip(_MOST_NUMBERS // max(len(data), 1), _FEWEST_DRAWS, _MOST_DRAWS)
    paths = paths.thinned(int(number))
    return _dispersion(paths, data) if isinstance(data, Counts) else _rescaling(paths, data)


def _rescaling(paths: PathDraws, data: Events) -> Residuals:
    from scipy.stats import kstwo  # Slow to import, and a fit does not need it.

    # A window taken from the events starts at the first, which then ends no interval.
    clock = data.clock[int(data.is_window_inferred) :]
    if clock.size == 0:
        raise ValueError(
            "There are no events, so no intervals to rescale. Compare fit.integrated(), the "
            "expected number, with 0 instead."
        )
    rows = data._observed_rows()
    edges = np.union1d(np.append(clock, 0.0), rows.clock[rows.clock < clock[-1]])
    exposure = np.asarray(rows.at(edges[:-1]).exposure)
    masses = paths.allowing_nan().between(edges)[0]  # A gap may lack its covariates.
    totals = np.cumsum(np.where(exposure > 0, exposure * masses, 0.0), axis=1)
    totals = np.pad(totals, ((0, 0), (1, 0)))
    intervals = np.diff(totals[:, np.searchsorted(edges, clock)], axis=1, prepend=0.0)
    uniforms, steps = np.sort(-np.expm1(-intervals), axis=1), np.linspace(0, 1, clock.size + 1)
    distances = np.maximum(steps[1:] - uniforms, uniforms - steps[:-1]).max(axis=1)
    pvalue = float(kstwo.sf(distances, clock.size).mean())
    times = data._axis.from_clock(clock)
    return Residuals("time-rescaling", times, intervals, float(np.median(distances)), pvalue)


def _dispersion(paths: PathDraws, data: Counts) -> Residuals:
    is_used = data.is_observed & (data.exposure > 0)
    if not is_used.any():
        raise ValueError("No bin was observed, so there is nothing to check. Fit observed counts.")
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
    pvalue = float((larger + 1) / (scatters.size + 1))
    times = data._axis.from_clock(((data.edge_clock[1:] + data.edge_clock[:-1]) / 2)[is_used])
    return Residuals("dispersion", times, pearson, float(np.median(scatters)), pvalue)
