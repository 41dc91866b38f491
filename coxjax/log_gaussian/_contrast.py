"""Minimum contrast for σ² and β (van Lieshout, section 7.1).

Two counts a time d apart, each divided by its mean, have a product with expectation
exp(σ² exp(-βd)). Equation (13) matches that, by least squares over the first lags, to the average
product of the pairs in which both bins are observed.
"""

import dataclasses
import numbers
import warnings
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from coxjax.data import Counts

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_UNEVEN = 0.15  # lets calendar months pass as even


@dataclasses.dataclass(frozen=True, eq=False)
class Contrast:
    """The result of `minimum_contrast`.

    Attributes
    ----------
    sigma2, beta
        The estimates; `beta` is per unit of time.
    distances, pair_correlation : (lags,)
        The time between the bins of a pair, and the pairs' average product.
    """

    sigma2: float
    beta: float
    distances: np.ndarray = dataclasses.field(repr=False)
    pair_correlation: np.ndarray = dataclasses.field(repr=False)

    @property
    def params(self) -> dict[str, float]:
        """The estimates by name, as `LogGaussian.fix` takes them."""
        return {"sigma2": self.sigma2, "beta": self.beta}

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the pair correlation and the fitted curve; return the Matplotlib axes."""
        if ax is None:
            try:
                import matplotlib.pyplot as plt
            except ImportError as error:
                raise ImportError("Plots need Matplotlib: pip install 'coxjax[plot]'.") from error
            _, ax = plt.subplots(layout="constrained")
        distances = np.linspace(0, self.distances[-1], 200)
        label = f"σ² = {self.sigma2:.3g}, β = {self.beta:.3g}"
        ax.axhline(1, color="0.8", linewidth=1)
        ax.plot(distances, _curve(distances, self.sigma2, self.beta), label=label)
        ax.plot(self.distances, self.pair_correlation, "o", color="0.2", label="Observed pairs")
        ax.set(xlabel="Lag", ylabel="Pair correlation")
        ax.legend(frameon=False)
        return ax


def _curve(distances: np.ndarray, sigma2: float, beta: float) -> np.ndarray:
    return np.exp(sigma2 * np.exp(-beta * distances))


def _pairs(data: Counts, mean: ArrayLike, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean distance and product of the observed pairs, at each lag that has any."""
    mean, widths = np.asarray(mean, dtype=np.float64), np.diff(data.edge_clock)
    is_seen = data.is_observed & (data.exposure > 0)
    if mean.shape != widths.shape or not np.all(mean[is_seen] > 0):
        raise ValueError(
            f"mean has shape {mean.shape}, or is not positive. Give the mean count of each of the "
            f"{len(data)} bins, such as regression(model, data).mean."
        )
    usual = np.median(widths)
    if np.any(np.abs(widths / usual - 1) > _UNEVEN):
        raise ValueError(
            f"The bins' widths run from {widths.min():.4g} to {widths.max():.4g}, but lags need "
            "even bins. Make the gaps whole bins, or use cx.fit, which takes any."
        )
    ratios = data.values / np.where(is_seen, mean, 1.0)
    times, rows = data.edge_clock[:-1] + widths / 2, []
    for lag in range(1, min(lags, len(data)) + 1):
        first = np.flatnonzero(is_seen[lag:] & is_seen[:-lag])
        if first.size:
            products = ratios[first] * ratios[first + lag]
            rows.append(((times[first + lag] - times[first]).mean(), products.mean()))
    if len(rows) < 2:
        raise ValueError(f"{data} has observed pairs at under two lags. Give more bins or lags.")
    distances, correlation = np.transpose(rows)
    return distances, correlation


def minimum_contrast(data: Counts, mean: ArrayLike, lags: int = 14) -> Contrast:
    """Estimate σ² and β from the pair correlation of the observed counts; on the host.

    Parameters
    ----------
    data
        Counts in even bins.
    mean : (bins,)
        The mean count in each bin, such as ``regression(model, data).mean``.
    lags
        The lags used are 1 to this many bins.
    """
    if not isinstance(data, Counts):
        raise TypeError(f"The data has type {type(data).__name__}. Give cx.Counts(counts, edges).")
    if not isinstance(lags, numbers.Integral) or lags < 2:
        raise ValueError(f"lags={lags!r}. Give a whole number of bins, 2 or more.")
    from scipy.optimize import least_squares  # It is slow to load, and a fit needs none of it.

    distances, correlation = _pairs(data.trimmed(), mean, lags)
    steps = distances / distances[0]

    # The unknowns are the log correlation at the first lag, and its fall from each lag to the next.
    def residuals(x: np.ndarray) -> np.ndarray:
        return np.exp(x[0] * x[1] ** (steps - 1)) - correlation

    first = max(np.log(max(correlation[0], 1.0)), 1e-3)
    tight = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-14)
    fits = [
        least_squares(residuals, [first, fall], bounds=([0, 0], [np.inf, 1]), **tight)
        for fall in (0.1, 0.6, 0.95)
    ]
    height, fall = min(fits, key=lambda fit: fit.cost).x
    if height < 1e-6 * first or not 1e-4 < fall < 1 - 1e-6:
        warnings.warn(
            f"The pair correlation, {correlation[0]:.4g} at the first lag and {correlation[1]:.4g} "
            "at the next, shows no decay that fixes sigma2 and beta, so they lie on a boundary. "
            "Change the number of lags, or use cx.fit.",
            stacklevel=2,
        )
    beta = -np.log(fall) / distances[0]
    return Contrast(float(height / fall), float(beta), distances, correlation)
