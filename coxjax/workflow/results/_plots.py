"""Plots of a fit. Each returns Matplotlib's axes, and none shows or saves its figure."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias, cast

import numpy as np
import pandas as pd

from coxjax.data import Counts, Data
from coxjax.data._axis import Axis
from coxjax.workflow.results._diagnostics import scalars
from coxjax.workflow.results._posterior import Posterior
from coxjax.workflow.results._prediction import Prediction
from coxjax.workflow.results._residuals import Residuals
from coxjax.workflow.running._messages import tails

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_Times: TypeAlias = np.ndarray | pd.DatetimeIndex
_POINTS = 512
_MOST_RUG_MARKS = 2000
_MOST_TRACES = 24


def new_axes(rows: int = 1, columns: int = 1, size: tuple[float, float] = (8, 4)) -> np.ndarray:
    """Return a new figure's axes as an array ``(rows, columns)``."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need Matplotlib. Install it with: pip install matplotlib"
        ) from error
    return pyplot.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)[1]


def plot_fit(
    fit: Posterior,
    kind: str,
    forecast: object,
    impute: object,
    prob: float,
    ax: "Axes | np.ndarray | None",
) -> "Axes | np.ndarray":
    """Draw one kind of plot; see `Fit.plot`."""
    kinds = ["intensity", "trace", "residuals", *fit.model.curves()]
    if kind not in kinds:
        raise ValueError(f"kind={kind!r} is not a plot. Choose from {', '.join(map(repr, kinds))}.")
    if kind != "intensity" and (forecast is not None or impute):
        raise ValueError(f"kind={kind!r} cannot show a forecast or an imputation. Leave it out.")
    tails(prob)
    if kind == "trace":
        return _traces(fit, ax)
    ax = cast("Axes", new_axes()[0, 0] if ax is None else ax)
    if kind == "residuals":
        _residuals(ax, fit, prob)
    elif kind == "intensity":
        _intensity(ax, fit, forecast, impute, prob)
    else:
        _curve(ax, fit, kind, prob)
    ax.legend(loc="best", edgecolor="none", fontsize="small")
    return ax


def _quantiles(draws: np.ndarray, prob: float) -> np.ndarray:
    """Return the band and the median. A censored draw, NaN, counts as above all the others."""
    draws = draws.reshape(-1, draws.shape[-1])
    low, high = tails(prob)
    ordered = np.where(np.isnan(draws), np.inf, draws)
    return np.quantile(ordered, [low, 0.5, high], axis=0, method="inverted_cdf")


def _band(ax: "Axes", x: _Times, band: np.ndarray, colour: str, label: str, prob: float) -> None:
    ax.fill_between(x, band[0], band[2], color=colour, alpha=0.25, linewidth=0)
    ax.plot(x, band[1], color=colour, label=f"{label}: median, {100 * prob:g}% band")


def _intensity(ax: "Axes", fit: Posterior, forecast: object, impute: object, prob: float) -> None:
    data, axis, end = fit.data, fit.data._axis, float(fit.data.duration)
    clock = np.linspace(0, end, _POINTS)
    band = _quantiles(fit._queries.intensity(clock), prob)
    _band(ax, axis.from_clock(clock), band, "C0", "Rate", prob)
    top = max(band[2][np.isfinite(band[2])].max(initial=0), _observations(ax, data))
    if impute:
        filled = _checked(fit.impute() if impute is True else impute, fit, "impute")
        top = max(top, _predicted(ax, filled, "C2", "Imputed", prob))
    if forecast is not None:
        ahead = forecast if isinstance(forecast, Prediction) else fit.forecast(forecast)
        clock = np.linspace(*_checked(ahead, fit, "forecast")._paths.reach[1:3], _POINTS // 2)
        band = _quantiles(ahead._paths.intensity(clock), prob)
        highest = max(band[2].max(), _predicted(ax, ahead, "C1", "Forecast", prob))
        # A band that explodes runs off the top, so that the fit stays legible.
        top, end = min(max(top, highest), 4 * top), clock[-1]
        _band(ax, axis.from_clock(clock), np.minimum(band, 2 * top), "C1", "Forecast", prob)
    _time_axis(ax, data, end)
    is_exposed = (data.exposure != 1).any()
    ax.set_ylabel(f"Events per {axis.unit_name}" + " and unit of exposure" * bool(is_exposed))
    ax.set_ylim(0, 1.05 * top or 1)


def _checked(prediction: object, fit: Posterior, operation: str) -> Prediction:
    start = float(fit.data.duration) if operation == "forecast" else 0.0
    if not isinstance(prediction, Prediction) or prediction._paths.reach.low != start:
        raise ValueError(f"{operation}={prediction!r} is not a result of this fit's {operation}().")
    return prediction


def _rates(ax: "Axes", axis: Axis, edges: np.ndarray, rates: np.ndarray) -> float:
    middles = axis.from_clock((edges[1:] + edges[:-1]) / 2)
    size = np.clip(60 / np.sqrt(rates.size), 1.5, 6)
    ax.plot(middles, rates, ".", color="0.2", markersize=size, label="Observed", zorder=1.5)
    return float(rates[np.isfinite(rates)].max(initial=0))


def _rug(ax: "Axes", times: _Times, colour: str, label: str) -> None:
    heights = np.full(len(times), 0.025)
    ax.plot(
        times,
        heights,
        "|",
        transform=ax.get_xaxis_transform(),
        label=label,
        color=colour,
        markersize=9,
        markeredgewidth=0.7,
        alpha=0.7,
    )


def _per(counts: np.ndarray, exposed: np.ndarray) -> np.ndarray:
    return counts / np.where(exposed > 0, exposed, np.nan)


def _exposed(data: Counts) -> np.ndarray:
    return data.is_observed * data.exposure * np.diff(data.edge_clock)


def _observations(ax: "Axes", data: Data) -> float:
    """Draw a rug, or rates in bins; return the highest rate."""
    if isinstance(data, Counts):
        return _rates(ax, data._axis, data.edge_clock, _per(data.values, _exposed(data)))
    if len(data) <= _MOST_RUG_MARKS:
        _rug(ax, data.times, "0.2", "Events")
        return 0.0
    edges = np.linspace(0, float(data.duration), 201)
    hidden = np.diff(np.clip(edges[:, None], *data.gap_clock.T).sum(axis=1))
    exposed = np.where(hidden < 0.9 * edges[1], edges[1] - hidden, 0.0)
    return _rates(ax, data._axis, edges, _per(np.histogram(data.clock, edges)[0], exposed))


def _predicted(ax: "Axes", prediction: Prediction, colour: str, label: str, prob: float) -> float:
    """Draw intervals for the bins, or the events of a typical draw; return the highest rate."""
    like, first = prediction._like, prediction._first_bin
    if isinstance(like, Counts):
        low, _, high = _per(_quantiles(prediction.binned, prob), _exposed(like)[first:])
        middles = like._axis.from_clock((like.edge_clock[1:] + like.edge_clock[:-1])[first:] / 2)
        label = f"{label} counts: {100 * prob:g}%"
        ax.vlines(middles, low, high, color=colour, linewidth=0.8, alpha=0.7, label=label)
        return float(high[np.isfinite(high)].max(initial=0))
    typical = np.argsort(prediction.counts, axis=None)[prediction.counts.size // 2]
    if prediction._clocks is not None and prediction.counts.flat[typical] <= _MOST_RUG_MARKS:
        _rug(ax, like._axis.from_clock(prediction._clocks[typical]), colour, f"{label}: one draw")
    return 0.0


def _time_axis(ax: "Axes", data: Data, end: float) -> None:
    """Shade the gaps, and label the user's own axis."""
    from matplotlib import dates

    for index, gap in enumerate(data.gaps):
        ax.axvspan(*gap, color="0.88", linewidth=0, zorder=0, label=None if index else "Gap")
    ends = data._axis.from_clock([0.0, end])
    ax.set_xlim(*ends)
    if not data._axis.is_dated:
        ax.set_xlabel("Time")
        return
    locator = dates.AutoDateLocator(tz=ends.tz)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=ends.tz))
    ax.set_xlabel("Date" if data._axis.zone is None else f"Date ({data._axis.zone})")


def _curve(ax: "Axes", fit: Posterior, name: str, prob: float) -> None:
    curve, end = fit.model.curves()[name], float(fit.data.duration)
    clock = np.linspace(0, end, _POINTS)
    times, draws = fit.data._axis.from_clock(clock), fit._queries.curve(name, clock)
    if draws.ndim == 3:
        _band(ax, times, _quantiles(draws, prob), "C0", "Posterior", prob)
    else:
        for means, label in zip(draws.mean(axis=(0, 1)).T, curve.names, strict=True):
            ax.plot(times, means, label=label)
        ax.set_ylim(-0.03, 1.03)
    if not isinstance(fit.data, Counts) and len(fit.data) <= _MOST_RUG_MARKS:
        _rug(ax, fit.data.times, "0.2", "Events")
    _time_axis(ax, fit.data, end)
    ax.set_ylabel(curve.label)


def _traces(fit: Posterior, axes: "Axes | np.ndarray | None") -> np.ndarray:
    columns = {name: x for name, x in scalars(fit.posterior).items() if np.ptp(x) > 0}
    columns = columns or {"log density": fit.stats["logdensity"]}
    # Of very many entries, those that mix worst are the ones to see.
    ess = dict(zip(fit._convergence.names, fit._convergence.ess_bulk, strict=True))
    worst = sorted(columns, key=lambda name: ess.get(name, 0))[:_MOST_TRACES]
    names = [name for name in columns if name in worst]
    if axes is None:
        axes = new_axes(len(names), 2, (9, 0.5 + 1.5 * len(names)))
    axes = np.asarray(axes)
    if axes.size != 2 * len(names):
        raise ValueError(f"ax has {np.size(axes)} axes. Give {len(names)} rows of 2, or none.")
    axes = np.reshape(axes, (len(names), 2))
    for name, (trace, density) in zip(names, axes, strict=True):
        draws = columns[name]
        bins = np.histogram_bin_edges(draws[np.isfinite(draws)], 40)
        for chain in draws:
            trace.plot(chain, linewidth=0.4, alpha=0.7)
            density.stairs(np.histogram(chain, bins)[0], bins)
        trace.set(xlabel="Draw", ylabel=name, xlim=(0, draws.shape[1]))
        density.set(xlabel=name, ylabel="Draws")
    return axes


def _residuals(ax: "Axes", fit: Posterior, prob: float) -> None:
    check = fit.residuals()
    draw: Callable[..., None] = _pearson if isinstance(fit.data, Counts) else _probabilities
    draw(ax, fit.data, check, prob)
    name = "Dispersion" if isinstance(fit.data, Counts) else "KS distance"
    text = f"{name} {check.statistic:.3g}, p = {check.pvalue:.2g}"
    ax.text(0.02, 0.97, text, transform=ax.transAxes, va="top")


def _pearson(ax: "Axes", data: Data, check: Residuals, prob: float) -> None:
    from scipy.stats import norm

    ax.plot(check.times, check.values, ".", color="C0", label="Posterior mean")
    for sign, label in ((1, f"{100 * prob:g}% of normal residuals"), (-1, None)):
        ax.axhline(sign * norm.ppf(tails(prob)[1]), color="0.4", linestyle="--", label=label)
    _time_axis(ax, data, float(data.duration))
    ax.set_ylabel("Pearson residual")


def _probabilities(ax: "Axes", data: Data, check: Residuals, prob: float) -> None:
    from scipy.stats import kstwo

    size = check.draws.shape[1]
    expected, width = (np.arange(size) + 0.5) / size, kstwo.ppf(prob, size)
    shown = np.unique(np.linspace(0, size - 1, _POINTS).astype(int))
    uniforms = np.sort(-np.expm1(-check.draws), axis=1)[:, shown]
    _band(ax, expected[shown], _quantiles(uniforms, prob), "C0", "Intervals", prob)
    ax.plot([0, 1], [0, 1], color="0.4", linewidth=0.8)
    for sign, label in ((1, f"{100 * prob:g}% limits under the model"), (-1, None)):
        ax.plot([0, 1], [sign * width, 1 + sign * width], "--", color="0.4", label=label)
    ax.set(xlim=(0, 1), ylim=(0, 1), xlabel="Uniform quantile")
    ax.set_ylabel("1 − exp(−rescaled interval)")


def plot_ranks(
    ranks: Mapping[str, np.ndarray],
    max_rank: int,
    pvalues: Mapping[str, float],
    axes: "Sequence[Axes] | np.ndarray | None",
) -> np.ndarray:
    """Draw histograms of ranks, over the range that holds a uniform bin 99 times in 100."""
    from scipy.stats import binom

    if axes is None:
        columns = min(len(ranks), 4)
        rows = -(-len(ranks) // columns)
        axes = new_axes(rows, columns, (1 + 2.6 * columns, 2.6 * rows)).ravel()
        for spare in axes[len(ranks) :]:
            spare.remove()
    elif np.asarray(axes).size != len(ranks):
        raise ValueError(f"ax has {np.asarray(axes).size} axes. Give {len(ranks)}, or none.")
    axes = np.asarray(axes).ravel()[: len(ranks)]
    edges = np.unique(np.linspace(0, max_rank + 1, 11).round())
    for ax, (name, values) in zip(axes, ranks.items(), strict=True):
        low, high = binom.interval(0.99, values.size, np.diff(edges) / (max_rank + 1))
        ax.stairs(high, edges, baseline=low, fill=True, color="0.88")
        ax.stairs(np.histogram(values, edges)[0], edges, color="C0", linewidth=1.5)
        ax.set(xlabel=f"Rank of {name}", ylabel="Replicates", xlim=(0, max_rank + 1))
        ax.set_title(f"p = {pvalues[name]:.2g}", fontsize="medium")
    return axes
