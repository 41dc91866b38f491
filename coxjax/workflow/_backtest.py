"""`backtest`: forecasts from past origins, against what then happened."""

import numbers
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from coxjax.core import Model
from coxjax.core._model import require
from coxjax.data import Counts, Data
from coxjax.data._axis import Axis
from coxjax.data._calendar import Calendar
from coxjax.data._events import _positive_length
from coxjax.data._stacks import check_data
from coxjax.data._times import wall_clock
from coxjax.numerics._precision import in_float64
from coxjax.workflow._fit import fit
from coxjax.workflow._records import after, until
from coxjax.workflow.running._messages import check_model, collecting, tails, warn, whole

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ROUNDING = 1e-9  # of the window, by which a time may miss an edge


class Backtest(pd.DataFrame):
    """The table that `backtest` returns. Tables made from it are plain ones."""

    def plot(self, ax: "Axes | None" = None, *, log: bool = False) -> "Axes":
        """Draw each forecast's median and interval, and the count that was observed."""
        from coxjax.workflow.results._plots import plot_backtest

        return plot_backtest(self, ax, log)


@in_float64
def backtest(
    model: Model,
    data: Data,
    horizon: object,
    origins: object = 5,
    prob: float = 0.9,
    **options: Any,
) -> Backtest:
    """Fit the data before each of some origins, and score the forecast of the count that followed.

    Nothing after an origin reaches its forecast or its default priors, but for the exposure, the
    gaps and the covariates.

    Parameters
    ----------
    model, data
        As for `fit`.
    horizon
        How far each forecast runs: a number of units, a timedelta, or a string such as ``"1W"``.
        For counts it must hold whole bins.
    origins
        The times from which to forecast; or a number of them, a horizon apart, of which the last
        forecast ends with the data.
    prob
        The probability from ``lower`` to ``upper``.
    options
        Further arguments of `fit`, such as ``seed`` and ``method``.

    Returns
    -------
    DataFrame
        By origin: the ``observed`` count; the forecast's ``median``, ``lower`` and ``upper``;
        ``tail``, its probability of a count at least as large as that; and ``crps``, the continuous
        ranked probability score, in events, of which lower is better. ``.plot()`` draws it.

    Examples
    --------
    >>> import coxjax as cx
    >>> cx.backtest(cx.DiffusionCox(), cx.datasets.coal(), 10).observed.sum()  # doctest: +SKIP
    41
    """
    check_model(model)
    check_data(data)
    require(model, "forecast", "forecast")
    data, levels = data.trimmed(), (0.5, *tails(prob))
    spans = _spans(data, _positive_length(horizon, data._axis, "horizon"), origins)
    rows, doubts = [], []
    for start, end in spans:
        past, whole_span, messages = until(data, start), until(data, end), list[str]()
        with collecting(messages):
            counts = fit(model, past, **options)._predict(after(whole_span, start)).counts.ravel()
        doubts += [f"At the origin {data._axis.show(start)}: {text}" for text in messages]
        observed = int(whole_span.total - past.total)
        quantiles = np.quantile(counts, levels, method="inverted_cdf")
        rows.append((observed, *quantiles, np.mean(counts >= observed), crps(counts, observed)))
    if doubts:
        warn("\n".join(doubts))
    index = pd.Index(data._axis.from_clock(spans[:, 0]), name="origin")
    table = Backtest(rows, index, ["observed", "median", "lower", "upper", "tail", "crps"])
    table.attrs["prob"] = prob
    return table


def crps(draws: np.ndarray, observed: float) -> float:
    """Integrate the square of the draws' distribution function less a step at what was observed."""
    ordered, shares = np.sort(draws).astype(float), (np.arange(draws.size) + 0.5) / draws.size
    return float(2 * np.mean((ordered - observed) * ((ordered > observed) - shares)))


def _moved(axis: Axis, clock: float, length: float, sign: int) -> float:
    """Add a length to a time, or take it away. Whole days and months follow the calendar."""
    if axis.is_dated:
        calendar = Calendar.stepping(wall_clock(axis.dates(clock))[0], length * float(axis.seconds))
        if calendar is not None:
            return float(axis.local_to_clock(calendar.at(np.array([sign])))[0])
    return clock + sign * length


def _spans(data: Data, horizon: float, origins: object) -> np.ndarray:
    """Return the start and the end of each forecast, on the clock."""
    axis, slack = data._axis, _ROUNDING * float(data.duration)
    edges = data.edge_clock if isinstance(data, Counts) else np.array([0.0, data.duration])
    if isinstance(origins, numbers.Real):
        last = _moved(axis, float(data.duration), horizon, -1)
        if isinstance(data, Counts) and last > 0:  # The last bin may have been cut short.
            last = edges[edges <= last + slack][-1]
        starts = [last]
        while len(starts) < whole("origins", origins, 1) and starts[-1] > slack:
            starts.append(_moved(axis, starts[-1], horizon, -1))
    else:
        starts = axis.to_clock(origins, "origins").tolist()
    if not starts:
        raise ValueError("origins is empty. Give a number of origins, or their times.")
    spans = np.array([(start, _moved(axis, start, horizon, 1)) for start in sorted(starts)])
    nearest = edges[np.searchsorted((edges[1:] + edges[:-1]) / 2, spans)]
    spans = np.where(np.abs(spans - nearest) <= slack, nearest, spans)
    for start, end in spans:
        span = f"The forecast from {axis.show(start)} to {axis.show(end)}"
        if not 0 < start < end <= data.duration:
            raise ValueError(
                f"{span} must start after the window does, and end within it: ({axis.show(0)}, "
                f"{axis.show(data.duration)}). Give a shorter horizon, or fewer or other origins."
            )
        if isinstance(data, Counts) and not np.isin([start, end], edges).all():
            raise ValueError(
                f"{span} splits a bin. Give origins among data.edges, and a horizon of whole bins."
            )
    return cast(np.ndarray, spans)
