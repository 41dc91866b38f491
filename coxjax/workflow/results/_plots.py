"""Plots of a fit. Each returns Matplotlib's axes, and none shows or saves its figure."""

import importlib
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from coxjax.core._model import require
from coxjax.core._priors import Params
from coxjax.core._protocols import periods
from coxjax.data import Counts, Data, Events
from coxjax.data._axis import Axis
from coxjax.numerics._compilation import program
from coxjax.numerics._threads import in_background
from coxjax.terms import Term
from coxjax.terms._frame import Bins
from coxjax.terms._model import TermModel
from coxjax.terms._profile import Profile
from coxjax.workflow.results._bands import Smooths, smoothed_band
from coxjax.workflow.results._canvas import (
    date_ticks,
    draw_band,
    legend,
    literal,
    new_axes,
    quantiles,
    rug,
    time_axis,
)
from coxjax.workflow.results._cells import Revelation
from coxjax.workflow.results._diagnostics import scalars
from coxjax.workflow.results._paths import PathDraws, flattened
from coxjax.workflow.results._posterior import Posterior
from coxjax.workflow.results._prediction import Prediction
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
_LOG_REACH = 30
"""Predicted counts, and censored draws, are shown up to this many times the highest rate."""
_MOST_LETTERS = 60  # of labels that fit side by side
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
    if kind != "intensity" and (impute or (forecast is not None and kind not in curves)):
        shown = "an imputation" if impute else "a forecast"
        raise ValueError(f"kind={kind!r} cannot show {shown}. Leave it out.")
    if log and (kind in ("trace", "residuals") or (kind in curves and curves[kind].names)):
        raise ValueError(f"kind={kind!r} has no log scale. Leave log out.")
    tails(prob)
    if kind == "trace":
        return _traces(fit, ax)
    if kind == "intensity":
        require(fit.model, "intensity", "intensity" + "".join(f", but kind={x!r}" for x in curves))
    # Matplotlib loads, and a band from paths at hand compiles, while the forecast does.
    loading = in_background(lambda: importlib.import_module("matplotlib.figure"))
    is_early = kind == "intensity" and forecast is not None and fit._kept is not None
    early = in_background(lambda: _fitted(fit, prob)) if is_early else None
    ahead = None if forecast is None else _prediction(fit, forecast, "forecast")
    filled = _prediction(fit, impute, "impute") if impute else None
    fitted = early.result() if early else _fitted(fit, prob) if kind == "intensity" else None
    loading.exception()
    ax = cast("Axes", new_axes()[0, 0] if ax is None else ax)
    if log:
        ax.set_yscale("log")
    term = fit.model._term_of(kind) if isinstance(fit.model, TermModel) else None
    if fitted is not None:
        _intensity(ax, fit, fitted, ahead, filled, prob)
    elif kind == "residuals":
        _residuals(ax, fit, prob)
    elif term and (profile := term._profile(fit.data)):
        if ahead is not None:
            raise ValueError(f"kind={kind!r} is not drawn over the window. Leave the forecast out.")
        _profile(ax, fit, term, profile, prob)
        ax.set_ylabel(literal(curves[kind].label))
    else:
        _curve(ax, fit, kind, ahead, prob)
    legend(ax)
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
    clock = np.union1d(np.linspace(start, end, size), more[(more > start) & (more < end)])
    if isinstance(fit.model, TermModel) and isinstance(data, Events):
        for time in fit.model._sharp_times:  # A pole would dwarf all else.
            clock = clock[np.abs(clock - time) > (end - start) / (2 * size)]
    return clock


def _some(paths: PathDraws, data: Data, clock: np.ndarray) -> PathDraws:
    """Thin the paths to what a band needs. A gap may lack its covariates, and stays blank."""
    paths = paths.thinned(_MOST_VALUES // max(clock.size, _POINTS))
    return paths.allowing_nan() if data._covariate_names and data.gaps else paths


def _highest(values: np.ndarray) -> float:
    return float(values[np.isfinite(values)].max(initial=0))


def _fitted(fit: Posterior, prob: float) -> tuple[np.ndarray, np.ndarray]:
    """Return times in the window, and the band of the rate there."""
    data = fit.data
    clock = _times(fit, 0.0, float(data.duration), periods(fit.model, data))
    if isinstance(fit.model, Smooths) and fit.model._has_smoother(data, fit.plan):
        return clock, smoothed_band(fit.model, data, fit.plan, fit.posterior, clock, prob)
    return clock, quantiles(
        _some(fit._some_queries(_FEW_PATHS), data, clock).intensity(clock), prob
    )


def _ceiling(ax: "Axes", top: float, band: np.ndarray) -> float:
    """Return how high to show a forecast. On a linear scale the rest must stay legible."""
    if ax.get_yscale() == "log":
        return max(_highest(band), top) * _LOG_REACH
    return float(np.clip(band[1].max(), 1.3 * top, 2 * top))


def _intensity(
    ax: "Axes",
    fit: Posterior,
    fitted: tuple[np.ndarray, np.ndarray],
    ahead: Prediction | None,
    filled: Prediction | None,
    prob: float,
) -> None:
    data, axis, (clock, band) = fit.data, fit.data._axis, fitted
    # Limits that another plot has set, on these axes or on shared ones, are only widened.
    limits = [] if ax.get_autoscaley_on() else [*ax.get_ylim()]
    label = "Rate" + ", approximate" * (fit.plan.method == "laplace")
    draw_band(ax, axis.from_clock(clock), band, "C0", label, prob)
    rates = _observations(ax, data)
    top, shown = max(_highest(band[2]), _highest(rates)), np.append(band[:2], rates)
    lowest = 1e-6 * top
    if filled is not None:
        most = np.inf if ax.get_yscale() == "log" else 1.5 * top
        top = max(top, _predicted(ax, filled, "C2", "Imputed", prob, most))
    if ahead is not None:
        clock, band = _ahead(fit, ahead, prob)
        most = _ceiling(ax, top, band)
        highest = max(min(band[2].max(), most), _predicted(ax, ahead, "C1", "Forecast", prob, most))
        top, shown = max(top, highest), np.append(shown, band[:2])
        lowest = band[band > 0].min(initial=lowest)
        draw_band(ax, axis.from_clock(clock), band, "C1", "Forecast", prob, most)
    time_axis(ax, data, clock[-1])
    is_exposed = (data.exposure != 1).any()
    ax.set_ylabel(f"Events per {axis.unit_name}" + " and unit of exposure" * bool(is_exposed))
    if ax.get_yscale() == "log":
        limits += max(shown[shown > 0].min(initial=top or 1), lowest) / 1.5, 1.5 * top or 10
    else:
        limits += 0, 1.05 * top or 1
    ax.set_ylim(min(limits), max(limits))


def _ahead(fit: Posterior, ahead: Prediction, prob: float) -> tuple[np.ndarray, np.ndarray]:
    """Return times and the band of a forecast's rate; from its cells, if they cover it."""
    latent, (start, end) = ahead._latent, ahead._source.reach[1:3]
    clock = _times(fit, start, end, periods(fit.model, fit.data))
    if isinstance(latent, Revelation):
        cells = latent.cells
        if np.isclose(np.sum(cells.highs - cells.lows), end - start, atol=0):
            columns = np.searchsorted(cells.highs[:-1], clock, "right")
            return clock, quantiles(latent.rates(columns, _MOST_VALUES // clock.size), prob)
    return clock, quantiles(_some(ahead._paths, fit.data, clock).intensity(clock), prob)


def _prediction(fit: Posterior, given: object, operation: str) -> Prediction:
    """Check a forecast or an imputation, or make it."""
    if operation == "forecast" and not isinstance(given, Prediction):
        return fit.forecast(given)
    given = fit.impute() if given is True else given
    start = float(fit.data.duration) if operation == "forecast" else 0.0
    if not isinstance(given, Prediction) or given._source.reach.low != start:
        raise ValueError(f"{operation}={given!r} is not a result of this fit's {operation}().")
    return given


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


def _predicted(
    ax: "Axes", prediction: Prediction, colour: str, label: str, prob: float, top: float
) -> float:
    """Draw intervals for the bins up to `top`, or a typical draw's events; return the highest."""
    like, first = prediction._like, prediction._first_bin
    if isinstance(like, Counts):
        rates = _per(quantiles(prediction.binned, prob), _exposed(like)[first:])
        low, _, high = np.minimum(rates, top)
        middles = like._axis.from_clock((like.edge_clock[1:] + like.edge_clock[:-1])[first:] / 2)
        label = f"{label} counts: {100 * prob:g}%"
        ax.vlines(middles, low, high, color=colour, linewidth=0.8, alpha=0.7, label=label)
        return _highest(high)
    typical = np.argsort(prediction.counts, axis=None)[prediction.counts.size // 2]
    rug(ax, like._axis, prediction._clock(typical), colour, f"{label}: one draw")
    return 0.0


def _curve(ax: "Axes", fit: Posterior, name: str, ahead: Prediction | None, prob: float) -> None:
    """Draw a curve over the window, or a periodic one over its first two cycles."""
    data, curve, own = fit.data, fit.model.curves()[name], periods(fit.model, fit.data, name)
    if own and ahead is not None:
        raise ValueError(f"kind={name!r} is a cycle, which has no forecast. Leave it out.")

    def along(paths: PathDraws, start: float, end: float) -> tuple[np.ndarray, np.ndarray]:
        clock = _times(fit, start, end, own)
        return data._axis.from_clock(clock), _some(paths, data, clock).curve(name, clock)

    end = min(2 * max(own, default=np.inf), float(data.duration))
    parts = [along(fit._queries, 0.0, end)]
    if ahead is not None:
        parts.append(along(ahead._paths, end, end := ahead._source.reach.high))
    times, draws = parts[0]
    if draws.ndim == 3:
        band = quantiles(draws, prob)
        usual, top = np.quantile(np.nan_to_num(band[2], posinf=0.0), 0.95), np.inf
        if ax.get_yscale() != "log" and 0 < _POLE * usual < _highest(band[2]):
            ax.set_ylim(min(band[0].min(), 0), top := 3 * usual)
        draw_band(ax, times, band, "C0", "Posterior", prob, top)
        sure = zip(curve.signs, (band[2] < 0, band[0] > 0), ("C3", "C2"), strict=False)
        for sign, is_sure, colour in (row for row in sure if row[1].any()):
            shade: dict[str, Any] = {"color": colour, "alpha": 0.15, "linewidth": 0, "label": sign}
            ax.fill_between(times, 0, 1, is_sure, transform=ax.get_xaxis_transform(), **shade)
        if curve.signs:
            ax.axhline(0, color="0.4", linewidth=0.8)
        for times, draws in parts[1:]:
            later = quantiles(draws, prob)
            top = _ceiling(ax, _highest(band), later) if np.nanmin(band) >= 0 else np.inf
            draw_band(ax, times, later, "C1", "Forecast", prob, top)
    else:
        for (times, draws), style in zip(parts, ("-", "--"), strict=False):
            for index, means in enumerate(draws.mean(axis=(0, 1)).T):
                label = literal(curve.names[index]) if style == "-" else None
                ax.plot(times, means, style, color=f"C{index}", label=label)
        ax.set_ylim(-0.03, 1.03)
        ax.set_yticks(np.linspace(0, 1, 6))
    if not (isinstance(data, Counts) or own):
        rug(ax, data._axis, data._as_given().clock, "0.2", "Events")
    time_axis(ax, data, end)
    ax.set_ylabel(literal(curve.label))


@program(is_brief=True)
def _factors(term: Term, draws: Params, bins: Bins) -> jax.Array:
    return term._at_each(draws, lambda fixed: jnp.exp(fixed.effect(bins)))[None]


def _profile(ax: "Axes", fit: Posterior, term: Term, profile: Profile, prob: float) -> None:
    """Draw a term's factor against its covariate, or over its cycle in each category."""
    draws = flattened({x.name: fit.posterior[x.name] for x in term._slots() if x.is_free})
    places = profile.places if profile.axis else fit.data._axis.from_clock(profile.places)
    for number, (label, bins) in enumerate(profile.lines.items()):
        low, middle, high = band = quantiles(np.asarray(_factors(term, draws, bins)), prob)
        if profile.categories:
            label = f"Median, {100 * prob:g}% interval"
            ax.errorbar(places, middle, [middle - low, high - middle], fmt="o", label=label)
            ticks = [literal(category) for category in profile.categories]
            ax.set_xticks(places, ticks, rotation=90 * (len("".join(ticks)) > _MOST_LETTERS))
        else:
            draw_band(ax, places, band, f"C{number}", literal(label), prob)
    if profile.axis:
        ax.set_xlabel(literal(profile.axis))
    else:
        time_axis(ax, fit.data, profile.places[-1])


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
        ax.plot(*np.array([[0, 1 - width], [width, 1]])[::sign], "--", color="0.4", label=label)
    ax.set(xlim=(0, 1), ylim=(0, 1), yticks=np.linspace(0, 1, 6), xlabel="Uniform quantile")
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


def plot_backtest(table: pd.DataFrame, ax: "Axes | None", log: bool) -> "Axes":
    """Draw the forecasts of a backtest by their origins, and mark the counts that fell outside."""
    ax = cast("Axes", new_axes()[0, 0] if ax is None else ax)
    origins, label = table.index, f"Forecast: median, {100 * table.attrs['prob']:g}% interval"
    reach = table["median"] - table["lower"], table["upper"] - table["median"]
    ax.errorbar(origins, table["median"], reach, fmt="_", color="C1", markersize=14, label=label)
    is_inside = table["observed"].between(table["lower"], table["upper"]).to_numpy()
    for rows, colour, name in (
        (is_inside, "0.2", "Observed"),
        (~is_inside, "C3", "Observed outside"),
    ):
        if rows.any():
            ax.plot(origins[rows], table["observed"][rows], "o", color=colour, label=name)
    if isinstance(origins, pd.DatetimeIndex):
        date_ticks(ax, origins.tz)
    ax.set(
        xlabel="Origin", ylabel="Events within the horizon", yscale="symlog" if log else "linear"
    )
    ax.set_ylim(bottom=0)
    legend(ax)
    return ax
