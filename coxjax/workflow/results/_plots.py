"""Plots of a fit. Each returns Matplotlib's axes, and none shows or saves its figure."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, cast

import numpy as np

from coxjax.core._model import require
from coxjax.core._protocols import periods
from coxjax.data import Counts, Data
from coxjax.data._axis import Axis
from coxjax.workflow.results._bands import Smooths, smoothed_band
from coxjax.workflow.results._canvas import draw_band, literal, new_axes, quantiles, rug, time_axis
from coxjax.workflow.results._diagnostics import scalars
from coxjax.workflow.results._paths import PathDraws
from coxjax.workflow.results._posterior import Posterior
from coxjax.workflow.results._prediction import Prediction, predict_ahead
from coxjax.workflow.results._residuals import Residuals
from coxjax.workflow.running._messages import tails

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS, _MOST_POINTS, _POINTS_A_CYCLE = 512, 2048, 12
_MOST_VALUES = 2**19
"""Of draws times points, in one band."""
_FEW_PATHS = 512  # that are drawn for a band, by a fit that holds none
_MANY_EVENTS = 2000
_MOST_TRACES = 24
_POLE = 1000
"""A curve that rises to this many times its usual height runs off the top."""


def plot_fit(
    fit: Posterior,
    kind: str,
    forecast: object,
    impute: object,
    prob: float,
    ax: "Axes | np.ndarray | None",
    log: bool,
) -> "Axes | np.ndarray":
    """Draw one kind of plot; see `Fit.plot`."""
    curves = fit.model.curves()
    kinds = ["intensity", "trace", "residuals", *curves]
    if kind not in kinds:
        raise ValueError(f"kind={kind!r} is not a plot. Choose from {', '.join(map(repr, kinds))}.")
    if kind != "intensity" and (forecast is not None or impute):
        raise ValueError(f"kind={kind!r} cannot show a forecast or an imputation. Leave it out.")
    if log and (kind in ("trace", "residuals") or (kind in curves and curves[kind].names)):
        raise ValueError(f"kind={kind!r} has no log scale. Leave log out.")
    tails(prob)
    if kind == "trace":
        return _traces(fit, ax)
    if kind == "intensity":
        require(fit.model, "intensity", "intensity" + "".join(f", but kind={x!r}" for x in curves))
    ax = cast("Axes", new_axes()[0, 0] if ax is None else ax)
    if log:
        ax.set_yscale("log")
    if kind == "residuals":
        _residuals(ax, fit, prob)
    elif kind == "intensity":
        _intensity(ax, fit, forecast, impute, prob)
    else:
        _curve(ax, fit, kind, prob)
    ax.legend(loc="best", edgecolor="none", fontsize="small")
    return ax


def _times(fit: Posterior, start: float, end: float, lengths: list[float]) -> np.ndarray:
    """Return even times that follow any cycle, and more where events crowd or counts peak."""
    data, cycles = fit.data, (end - start) / min(lengths, default=np.inf)
    size = int(np.clip(_POINTS_A_CYCLE * cycles, 0.75 * _POINTS, _MOST_POINTS - _POINTS // 4))
    if isinstance(data, Counts):
        peaks = np.argsort(-data.values)[: _POINTS // 4]
        more = (data.edge_clock[peaks] + data.edge_clock[peaks + 1]) / 2
    else:
        more = data.clock[:: len(data) // (_POINTS // 4) + 1]
    return np.union1d(np.linspace(start, end, size), more[(more > start) & (more < end)])


def _some(paths: PathDraws, data: Data, clock: np.ndarray) -> PathDraws:
    """Thin the paths to what a band needs. A gap may lack its covariates, and stays blank."""
    paths = paths.thinned(_MOST_VALUES // max(clock.size, _POINTS))
    return paths.allowing_nan() if data._covariate_names and data.gaps else paths


def _highest(values: np.ndarray) -> float:
    return float(values[np.isfinite(values)].max(initial=0))


def _intensity(ax: "Axes", fit: Posterior, forecast: object, impute: object, prob: float) -> None:
    data, axis, end = fit.data, fit.data._axis, float(fit.data.duration)
    cycles = periods(fit.model, data)
    # Limits that another plot has set, on these axes or on shared ones, are only widened.
    limits = [] if ax.get_autoscaley_on() else [*ax.get_ylim()]
    clock = _times(fit, 0.0, end, cycles)
    if isinstance(fit.model, Smooths) and fit.model._has_smoother(data, fit.plan):
        band = smoothed_band(fit.model, data, fit.plan, fit.posterior, clock, prob)
    else:
        paths = fit._queries if forecast is not None or impute else fit._some_queries(_FEW_PATHS)
        band = quantiles(_some(paths, data, clock).intensity(clock), prob)
    draw_band(
        ax,
        axis.from_clock(clock),
        band,
        "C0",
        "Rate" + ", approximate" * (fit.plan.method == "laplace"),
        prob,
    )
    rates = _observations(ax, data)
    top, shown = max(_highest(band[2]), _highest(rates)), np.append(band[:2], rates)
    if impute:
        filled = _checked(fit.impute() if impute is True else impute, fit, "impute")
        top = max(top, min(_predicted(ax, filled, "C2", "Imputed", prob), 1.5 * top))
    if forecast is not None:
        if not isinstance(forecast, Prediction):
            require(fit.model, "forecast", "forecast")
            few = fit._queries.thinned(_MOST_VALUES // _POINTS)
            forecast = predict_ahead(few, data, forecast)
        ahead = _checked(forecast, fit, "forecast")
        clock = _times(fit, *ahead._paths.reach[1:3], cycles)
        band, end = quantiles(_some(ahead._paths, data, clock).intensity(clock), prob), clock[-1]
        highest = max(band[2].max(), _predicted(ax, ahead, "C1", "Forecast", prob))
        # A wide band runs off the top, so that the data stay legible.
        most = 30 * top if ax.get_yscale() == "log" else np.clip(band[1].max(), 1.3 * top, 2 * top)
        top, shown = max(top, min(highest, most)), np.append(shown, band[1])
        draw_band(ax, axis.from_clock(clock), np.minimum(band, 10 * top), "C1", "Forecast", prob)
    time_axis(ax, data, end)
    is_exposed = (data.exposure != 1).any()
    ax.set_ylabel(f"Events per {axis.unit_name}" + " and unit of exposure" * bool(is_exposed))
    if ax.get_yscale() == "log":
        limits += max(shown[shown > 0].min(initial=top or 1), 1e-6 * top) / 1.5, 1.5 * top or 10
    else:
        limits += 0, 1.05 * top or 1
    ax.set_ylim(min(limits), max(limits))


def _checked(prediction: object, fit: Posterior, operation: str) -> Prediction:
    start = float(fit.data.duration) if operation == "forecast" else 0.0
    if not isinstance(prediction, Prediction) or prediction._paths.reach.low != start:
        raise ValueError(f"{operation}={prediction!r} is not a result of this fit's {operation}().")
    return prediction


def _rates(ax: "Axes", axis: Axis, edges: np.ndarray, rates: np.ndarray) -> np.ndarray:
    middles = axis.from_clock((edges[1:] + edges[:-1]) / 2)
    style = {"color": "0.2", "markersize": np.clip(60 / np.sqrt(rates.size), 1.5, 6), "zorder": 1.5}
    is_hidden = (rates == 0) & (ax.get_yscale() == "log")
    ax.plot(middles, np.where(is_hidden, np.nan, rates), ".", label="Observed", **style)
    if is_hidden.any():
        style |= {"transform": ax.get_xaxis_transform(), "markersize": 3}
        ax.plot(
            middles[is_hidden], np.full(is_hidden.sum(), 0.012), "v", label="Observed 0", **style
        )
    return rates


def _per(counts: np.ndarray, exposed: np.ndarray) -> np.ndarray:
    return counts / np.where(exposed > 0, exposed, np.nan)


def _exposed(data: Counts) -> np.ndarray:
    return data.is_observed * data.exposure * np.diff(data.edge_clock)


def _observations(ax: "Axes", data: Data) -> np.ndarray:
    """Draw a rug of events, and rates in bins for counts or very many events; return the rates."""
    if isinstance(data, Counts):
        return _rates(ax, data._axis, data.edge_clock, _per(data.values, _exposed(data)))
    rug(ax, data._axis, data._as_given().clock, "0.2", "Events")
    if len(data) <= _MANY_EVENTS:
        return np.zeros(0)
    edges = np.linspace(0, float(data.duration), 201)
    hidden = np.diff(np.clip(edges[:, None], *data.gap_clock.T).sum(axis=1))
    exposed = np.where(hidden < 0.9 * edges[1], data._exposed_between(edges), 0.0)
    return _rates(ax, data._axis, edges, _per(np.histogram(data.clock, edges)[0], exposed))


def _predicted(ax: "Axes", prediction: Prediction, colour: str, label: str, prob: float) -> float:
    """Draw intervals for the bins, or the events of a typical draw; return the highest rate."""
    like, first = prediction._like, prediction._first_bin
    if isinstance(like, Counts):
        low, _, high = _per(quantiles(prediction.binned, prob), _exposed(like)[first:])
        middles = like._axis.from_clock((like.edge_clock[1:] + like.edge_clock[:-1])[first:] / 2)
        label = f"{label} counts: {100 * prob:g}%"
        ax.vlines(middles, low, high, color=colour, linewidth=0.8, alpha=0.7, label=label)
        return _highest(high)
    typical = np.argsort(prediction.counts, axis=None)[prediction.counts.size // 2]
    if prediction._clocks is not None:
        rug(ax, like._axis, prediction._clocks[typical], colour, f"{label}: one draw")
    return 0.0


def _curve(ax: "Axes", fit: Posterior, name: str, prob: float) -> None:
    """Draw a curve over the window, or a periodic one over its first two cycles."""
    data, curve, own = fit.data, fit.model.curves()[name], periods(fit.model, fit.data, name)
    end = min(2 * max(own, default=np.inf), float(data.duration))
    clock = _times(fit, 0.0, end, own)
    times, draws = data._axis.from_clock(clock), _some(fit._queries, data, clock).curve(name, clock)
    if draws.ndim == 3:
        band = quantiles(draws, prob)
        draw_band(ax, times, band, "C0", "Posterior", prob)
        usual = np.quantile(np.nan_to_num(band[2], posinf=0.0), 0.95)
        if ax.get_yscale() != "log" and 0 < _POLE * usual < _highest(band[2]):
            ax.set_ylim(min(band[0].min(), 0), 3 * usual)
    else:
        for means, label in zip(draws.mean(axis=(0, 1)).T, curve.names, strict=True):
            ax.plot(times, means, label=literal(label))
        ax.set_ylim(-0.03, 1.03)
    if not (isinstance(data, Counts) or own):
        rug(ax, data._axis, data._as_given().clock, "0.2", "Events")
    time_axis(ax, data, end)
    ax.set_ylabel(literal(curve.label))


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
        trace.set(xlabel="Draw", ylabel=literal(name), xlim=(0, draws.shape[1]))
        density.set(xlabel=literal(name), ylabel="Draws")
    return axes


def _residuals(ax: "Axes", fit: Posterior, prob: float) -> None:
    check = fit.residuals()
    draw: Callable[..., None] = _pearson if isinstance(fit.data, Counts) else _probabilities
    draw(ax, fit.data, check, prob)
    name = "Dispersion" if isinstance(fit.data, Counts) else "KS distance"
    text = f"{name} {check.statistic:.3g}, p = {check.pvalue:.2g}"
    ax.set_title(text, loc="left", fontsize="medium")


def _pearson(ax: "Axes", data: Data, check: Residuals, prob: float) -> None:
    from scipy.stats import norm

    # The bounds are for one draw of the rate. A flexible model shrinks the draws' mean to nothing.
    typical = np.argsort((check.draws**2).sum(axis=1))[len(check.draws) // 2]
    ax.plot(check.times, check.draws[typical], ".", color="C0", label="Under one typical draw")
    for sign, label in ((1, f"{100 * prob:g}% of normal residuals"), (-1, None)):
        ax.axhline(sign * norm.ppf(tails(prob)[1]), color="0.4", linestyle="--", label=label)
    time_axis(ax, data, float(data.duration))
    ax.set_ylabel("Pearson residual")


def _probabilities(ax: "Axes", data: Data, check: Residuals, prob: float) -> None:
    from scipy.stats import kstwo

    size = check.draws.shape[1]
    expected, width = (np.arange(size) + 0.5) / size, kstwo.ppf(prob, size)
    shown = np.unique(np.linspace(0, size - 1, _POINTS).astype(int))
    uniforms = np.sort(-np.expm1(-check.draws), axis=1)[:, shown]
    draw_band(ax, expected[shown], quantiles(uniforms, prob), "C0", "Intervals", prob)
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
        ax.set(xlabel=f"Rank of {literal(name)}", ylabel="Replicates", xlim=(0, max_rank + 1))
        ax.set_title(f"p = {pvalues[name]:.2g}", fontsize="medium")
    return axes
