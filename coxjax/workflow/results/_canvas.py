"""What plots are drawn with: axes, bands, the time axis, and a rug of events below it."""

import datetime
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from coxjax.data import Data
from coxjax.data._axis import Axis
from coxjax.workflow.running._messages import tails

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Times: TypeAlias = np.ndarray | pd.DatetimeIndex
_MOST_MARKS, _RUG_BINS = 300, 200
_RUG_DEPTH = 9.0  # points
_MOST_COLUMNS, _MOST_ARROWS = 3, 12
_LEGEND_MARGIN = 1.3  # for axes that shrink when the figure is laid out


def new_axes(rows: int = 1, columns: int = 1, size: tuple[float, float] = (8, 4)) -> np.ndarray:
    """Return a new figure's axes as an array ``(rows, columns)``."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need Matplotlib. Install it with: pip install matplotlib"
        ) from error
    return pyplot.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)[1]


def literal(name: object) -> str:
    """Return a user's name as a label, in which Matplotlib then finds no mathematics."""
    return str(name).replace("$", r"\$")


def quantiles(draws: np.ndarray, prob: float) -> np.ndarray:
    """Return the band and the median. A censored draw, NaN, counts as above all the others."""
    draws = draws.reshape(-1, draws.shape[-1])
    low, high = tails(prob)
    ordered = np.where(np.isnan(draws), np.inf, draws)
    return np.quantile(ordered, [low, 0.5, high], axis=0, method="inverted_cdf")


def draw_band(
    ax: "Axes",
    x: Times,
    band: np.ndarray,
    colour: str,
    label: str,
    prob: float,
    top: float = np.inf,
) -> None:
    """Draw a median and its band up to `top`, with arrows where the band goes higher."""
    ax.fill_between(x, *np.minimum(band[::2], top), color=colour, alpha=0.25, linewidth=0)
    median = np.where(band[1] > top, np.nan, band[1])
    ax.plot(x, median, color=colour, label=f"{label}: median, {100 * prob:g}% band")
    if (cut := np.flatnonzero(band[2] > top)).size:
        cut = cut[:: len(x) // _MOST_ARROWS + 1]
        ax.plot(x[cut], np.full(cut.size, top), "^", color=colour, alpha=0.5, markersize=3)


def rug(ax: "Axes", axis: Axis, clock: np.ndarray, colour: str, label: str) -> None:
    """Mark events below the axis, where they hide nothing; if they are dense, shade bins."""
    from matplotlib import collections, colors, transforms

    shift = transforms.ScaledTranslation(0, -(_RUG_DEPTH / 2 + 1) / 72, ax.figure.dpi_scale_trans)
    style: dict[str, Any] = {"clip_on": False, "label": label}
    style["transform"] = ax.get_xaxis_transform() + shift
    ax.tick_params(axis="x", pad=_RUG_DEPTH + 3, direction="in")
    if clock.size <= _MOST_MARKS:
        style |= {"markersize": _RUG_DEPTH, "markeredgewidth": 0.7, "alpha": 0.7, "color": colour}
        ax.plot(axis.from_clock(clock), np.zeros(clock.size), "|", **style)
        return
    counts, edges = np.histogram(clock, _RUG_BINS)
    ends = np.stack([ax.convert_xunits(axis.from_clock(edges)), 0 * edges], axis=1)
    shades = colors.to_rgba_array(colour, np.sqrt(counts / counts.max()))
    strip = collections.LineCollection(
        list(np.stack([ends[:-1], ends[1:]], axis=1)), colors=shades, linewidths=_RUG_DEPTH, **style
    )
    strip.set_label("_" + label)
    ax.add_collection(strip, autolim=False)
    ax.plot([], [], color=colour, alpha=0.6, linewidth=6, label=f"{label}: darker is more")


def legend(ax: "Axes") -> None:
    """Put the legend along the top, and raise the upper limit until it covers nothing."""
    style: dict[str, Any] = {"frameon": False, "fontsize": "small", "borderaxespad": 0.1}
    for columns in range(min(len(ax.get_legend_handles_labels()[1]), _MOST_COLUMNS), 0, -1):
        box = ax.legend(loc="upper left", ncols=columns, **style).get_window_extent()
        if box.width < ax.bbox.width:
            break
    (low, high), scale = ax.get_ylim(), ax.yaxis.get_transform()
    bottom, top = scale.transform(np.array([low, np.clip(ax.dataLim.y1, low, high)]))
    share = min(_LEGEND_MARGIN * box.height / ax.bbox.height, 0.7)
    raised = scale.inverted().transform(np.array([bottom + (top - bottom) / (1 - share)]))
    ax.set_ylim(low, max(high, raised[0]))


def date_ticks(ax: "Axes", zone: datetime.tzinfo | None) -> None:
    """Label the horizontal axis with dates, briefly."""
    from matplotlib import dates

    locator = dates.AutoDateLocator(tz=zone)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=zone))


def time_axis(ax: "Axes", data: Data, end: float) -> None:
    """Shade the gaps, and label the user's own axis."""
    for index, gap in enumerate(data.gaps):
        ax.axvspan(*gap, color="0.9", linewidth=0, zorder=0, label=None if index else "Gap")
    ends = data._axis.from_clock([0.0, end])
    ax.set_xlim(*ends)
    label = "Time"
    if data._axis.is_dated:
        date_ticks(ax, ends.tz)
        label = "Date" if data._axis.zone is None else f"Date ({data._axis.zone})"
    if ax.get_xticklabels():  # The upper ones of shared axes have none.
        ax.set_xlabel(label)
