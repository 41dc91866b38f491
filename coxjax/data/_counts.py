"""Counts of events in bins, some of which may be missing."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.typing import ArrayLike

from coxjax.data._alignment import Target, covariate_steps, exposure_steps
from coxjax.data._axis import Axis
from coxjax.data._bins import LABELS, Bins, read_bins
from coxjax.data._calendar import calendar_of
from coxjax.data._categories import decoded, united
from coxjax.data._columns import categories_in
from coxjax.data._future import last_exposure
from coxjax.data._intervals import is_inside, merge_gaps, read_gaps
from coxjax.data._padding import pad, round_up
from coxjax.data._steps import Steps, continued, through_gaps
from coxjax.data._text import DAY
from coxjax.data._times import as_column, columns_of, day_order, is_foreign, is_nested
from coxjax.data._tracing import arrays_for, in_place_of, refuse_traced, with_columns
from coxjax.data._units import DAYS, chosen_unit, in_units
from coxjax.data._windows import Observations, caution

_MOST_FUTURE_BINS = 1_000_000
_ONE_SERIES = (
    "Give one count for each bin. For trials of one rate, use "
    "cx.pooled([cx.Counts(counts, edges) for counts in trials])."
)


class Counts(Observations):
    """Numbers of events in consecutive bins.

    The count in a bin is Poisson with mean ``exposure`` times the rate's integral over the bin.

    Parameters
    ----------
    counts : (n,)
        Whole numbers; NaN marks a missing bin.
    edges
        The n + 1 edges; or n periods, intervals, or evenly spaced times in any order (calendar
        months and local days count as even, and an absent bin is missing). By default the index
        of `counts`.
    gaps
        Pairs ``(start, end)`` in which nothing was recorded; their bins must hold 0 or NaN. A gap
        that covers one end of a bin splits it, and the count goes to the observed part.
    exposure
        A factor on the rate, such as the population at risk: a number or a column, 1 by default.
        Zero exposure is a gap. Rows go by the index of `counts` if they share it, in order if they
        have no labels, and otherwise by time, with labels read as those of the counts are. A bin
        then takes their mean.
    covariates
        A table or a dict of numbers or categories, aligned as `exposure` is. Of rows by time, a
        bin takes the one at its middle.
    unit
        What datetimes and durations count in; see `Events`.
    label
        ``"start"``, ``"middle"`` or ``"end"``: where in its bin each of n times lies. A date that
        ends a bin belongs to it. By default the start, unless all are the ends of months.

    Attributes
    ----------
    counts, edges, window, gaps
        As given, on the user's axis; counts are NaN in missing bins.
    values, exposure, is_observed, weekday : (capacity,)
        The counts with 0 in missing bins; the exposure as given; which bins are observed; and the
        day of the week at each bin's middle (Monday is 0; -1 without dates). Padding is unobserved.
    edge_clock : (capacity + 1,)
        The edges, as times since the first, then padded with `duration`.
    size : ()
        The number of bins.
    duration : ()
        The window's length.

    Examples
    --------
    >>> Counts([3, float("nan"), 5], edges=[0, 1, 2]).gaps
    [(1.0, 2.0)]
    """

    _leaves = (
        "values",
        "exposure",
        "is_observed",
        "weekday",
        "edge_clock",
        "size",
        "duration",
        "_covariates",
        "_label",
        "_axis",
    )
    values: Any
    exposure: Any
    is_observed: Any
    weekday: Any
    edge_clock: Any
    size: Any
    _covariates: dict[str, Any]
    _label: Any = np.int64(0)
    """The place in `LABELS` of the argument `label`, by which a forecast reads its rows too."""

    def __init__(
        self,
        counts: object,
        edges: object = None,
        gaps: object = (),
        exposure: object = None,
        unit: str = DAYS,
        *,
        covariates: object = None,
        label: str | None = None,
    ) -> None:
        refuse_traced("Counts", counts=counts, edges=edges, gaps=gaps)
        refuse_traced("Counts", exposure=exposure, covariates=covariates)
        counts = _only_column(counts, "counts")
        edges = _index_of(counts) if edges is None else edges
        is_indexed = isinstance(counts, pd.Series) and edges is counts.index
        values = _read_counts(counts)
        indices = tuple(x.index for x in (counts, edges) if isinstance(x, pd.Series))
        unit, seconds = chosen_unit(unit, edges=edges)
        edges = in_units(edges, seconds, "edges")
        bins = read_bins(edges, values.size, label, unit)
        axis, clock = bins.axis.counting(seconds), bins.clock
        indices = tuple(index for index in indices if len(index) == values.size)
        target = Target(axis, 0.0, clock[-1], bins, label, indices, is_indexed)
        steps = covariate_steps(covariates, target) or Steps(np.zeros(1), None, {})
        factors = _exposure(exposure, target, values)
        is_absent = np.bincount(bins.places, minlength=factors.size) == 0
        values = pd.Series(values, bins.places).reindex(range(factors.size)).to_numpy()
        day_first = day_order(as_column(edges, "edges"), "edges")
        gap_clock = merge_gaps(axis.snapped(read_gaps(gaps, axis, clock[-1], day_first), clock))
        is_absent &= ~is_inside((clock[1:] + clock[:-1]) / 2, gap_clock)
        doubts = bins.doubt, _absence(is_absent, bins), _periodic_totals(values, bins)
        values, clock, factors = _cut_out(gap_clock, values, clock, factors, axis)
        columns = steps.at((clock[1:] + clock[:-1]) / 2).covariates
        self.__dict__.update(self._on_axis(values, clock, axis, factors, columns).__dict__)
        self._label = np.int64(LABELS.index(label))
        self._categories = categories_in(covariates, axis)
        Steps(clock[:-1], None, columns).check(axis, self._gap_array(), clock[-1])
        for doubt in filter(None, doubts):
            caution(doubt)

    @classmethod
    def _on_axis(
        cls,
        counts: np.ndarray,
        clock: np.ndarray,
        axis: Axis,
        exposure: np.ndarray | None = None,
        covariates: dict[str, np.ndarray] | None = None,
    ) -> Self:
        middles = (clock[1:] + clock[:-1]) / 2
        weekday = axis.dates(middles).day_of_week if axis.is_dated else np.full(counts.size, -1)
        return cls._from_leaves(
            values=np.nan_to_num(counts).astype(np.float64),
            exposure=np.ones(counts.size) if exposure is None else exposure,
            is_observed=~np.isnan(counts),
            weekday=np.asarray(weekday, dtype=np.int64),
            edge_clock=clock - clock[0],
            size=np.int64(counts.size),
            duration=clock[-1] - clock[0],
            _covariates=covariates or {},
            _axis=dataclasses.replace(axis, origin=axis.origin + clock[0]),
        )

    def replace(
        self,
        *,
        values: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        covariates: Mapping[str, ArrayLike] | None = None,
    ) -> Self:
        """Return a copy with other arrays. Traceable, so their values are not checked.

        Each has a value for each bin, or one for all; `covariates` is a dict of such, for some of
        the covariates. Missing bins stay missing.

        Examples
        --------
        >>> Counts([0, float("nan"), 0], edges=[0, 1, 2]).replace(values=[4, 5, 6]).counts
        array([ 4., nan,  6.])
        """
        data = self._replace(
            _covariates=with_columns(self._covariates, covariates, self._categories)
        )
        if values is not None:
            values = in_place_of(self.values, values, "values")
            data = data._replace(values=arrays_for(self, values).where(self.is_observed, values, 0))
        if exposure is not None:
            data = data._replace(exposure=in_place_of(self.exposure, exposure, "exposure"))
        return data

    def __len__(self) -> int:
        return int(self._on_host().size)

    def __repr__(self) -> str:
        if not self._is_plain():
            return "Counts(...)"
        return self._describe(f"{self._on_host().total:.0f} events in {len(self)} bins")

    @property
    def counts(self) -> np.ndarray:
        """The count in each bin, NaN where it is missing."""
        data = self.trimmed()
        return np.where(data.is_observed, data.values, np.nan)

    @property
    def edges(self) -> np.ndarray | pd.DatetimeIndex:
        """The bins' edges on the user's axis."""
        return self._axis.from_clock(self.trimmed().edge_clock)

    @property
    def covariates(self) -> pd.DataFrame:
        """The covariates in each bin, by the bin's start."""
        return pd.DataFrame(decoded(self.trimmed()._covariates, self._categories), self.edges[:-1])

    @property
    def _covariate_names(self) -> tuple[str, ...]:
        return tuple(self._covariates)

    def _rows(self) -> Steps:
        data = self.trimmed()
        return Steps(data.edge_clock[:-1], data.exposure, data._covariates)

    @property
    def total(self) -> Any:
        """The number of events. Traceable."""
        return self.values.sum(axis=-1)

    @property
    def _has_gaps(self) -> Any:
        is_bin = self.edge_clock[..., 1:] > self.edge_clock[..., :-1]
        return (is_bin & ~(self.is_observed & (self.exposure > 0))).any()

    def _pieces(self) -> tuple[jax.Array, jax.Array]:
        """Return the bins, with exposure 0 in missing ones; see `Observations._pieces`."""
        return jnp.asarray(self.edge_clock), jnp.where(self.is_observed, self.exposure, 0.0)

    def _with_counts(self, values: ArrayLike) -> Self:
        """Put other counts in these bins; missing bins stay missing. Traceable."""
        return self._replace(values=jnp.where(self.is_observed, values, 0).astype(jnp.float64))

    def _with_events(self, clock: jax.Array, size: ArrayLike) -> Self:
        """Put the counts of other events in these bins: the first `size` of `clock`. Traceable."""
        index = jnp.clip(jnp.searchsorted(self.edge_clock, clock, side="right"), 1, self.size) - 1
        is_event = jnp.arange(clock.size) < size
        return self._with_counts(jnp.zeros(self.values.size).at[index].add(is_event * 1.0))

    def _capacities(self) -> tuple[int, ...]:
        """Return the size that `padded` uses by default, for bins."""
        return (round_up(len(self), 32),)

    def padded(self, capacities: tuple[int, ...] | None = None) -> Self:
        """Pad to the capacity given, or to one that similar data sets share."""
        (bins,) = capacities or self._capacities()
        data = self.trimmed()
        return data._replace(
            edge_clock=pad(data.edge_clock, bins + 1, data.duration),
            _covariates={name: pad(x, bins, x[-1]) for name, x in data._covariates.items()},
            **{name: pad(getattr(data, name), bins, 0) for name in self._leaves[:4]},
        )

    def trimmed(self) -> Self:
        """Remove all padding, and hold NumPy arrays."""
        data = self._on_host()
        return data._replace(
            edge_clock=data.edge_clock[: data.size + 1],
            _covariates={name: x[: data.size] for name, x in data._covariates.items()},
            **{name: getattr(data, name)[: data.size] for name in self._leaves[:4]},
        )

    def _gap_array(self) -> np.ndarray:
        data = self.trimmed()
        bins = np.stack([data.edge_clock[:-1], data.edge_clock[1:]], axis=1)
        return merge_gaps(bins[~data.is_observed | (data.exposure == 0)])

    def _following(self, end: object, exposure: object = None, covariates: object = None) -> Self:
        """Return these bins as missing, then empty ones up to `end`, the last cut short there.

        New bins keep the spacing of the last ones and, by default, the last observed exposure.
        """
        data, stop = self.trimmed(), self._clock_after(end)
        width = np.median(np.diff(data.edge_clock)[-3:])
        number = (stop - data.duration) / width
        if number > _MOST_FUTURE_BINS:
            raise ValueError(f"end={end!r} is {number:.3g} bins ahead. Choose an earlier end.")
        steps = np.arange(1, int(1.2 * number) + 3)
        future = _next_edges(data.edge_clock, data._axis, steps)
        future = data.duration + width * steps if future is None else future
        future = np.append(future[future < stop - 1e-9 * width], stop)
        if exposure is None:
            exposure = last_exposure(data)
        counts, edges = np.zeros(future.size), np.append(data.duration, future)
        bins = Bins(data._axis, edges, np.arange(counts.size))
        target = Target(data._axis, edges[0], stop, bins, LABELS[data._label])
        later = covariate_steps(covariates, target)
        rows = continued(Steps(data.edge_clock[:-1], None, data._covariates), later, data.duration)
        middles = np.append(data.edge_clock[:-1], (edges[1:] + edges[:-1]) / 2)
        return self._on_axis(
            np.concatenate([np.full(len(data), np.nan), counts]),
            np.concatenate([data.edge_clock, future]),
            data._axis,
            np.concatenate([data.exposure, _exposure(exposure, target, counts)]),
            rows.at(middles).covariates,
        )._replace(_categories=united([data._categories, categories_in(covariates, data._axis)]))

    def _block_edges(self, number: int) -> np.ndarray:
        """Return the edges, from 0 to the window's end, of even runs of the observed bins."""
        data = self.trimmed()
        if number > (seen := np.flatnonzero(data.is_observed)).size:
            raise ValueError(f"blocks={number}, but {seen.size} bins are observed. Give fewer.")
        return data.edge_clock[[0, *(run[0] for run in np.array_split(seen, number)[1:]), -1]]

    def _without_blocks(self, number: int) -> list[Self]:
        """Return the data with each of those blocks as missing."""
        data = self.trimmed()
        owners = np.searchsorted(self._block_edges(number), data.edge_clock[:-1], "right") - 1
        masks = (owners != block for block in range(number))
        return [
            data._replace(values=data.values * x, is_observed=data.is_observed & x) for x in masks
        ]

    def _complement(self) -> Self:
        """Return empty counts in these bins that observe only the gaps."""
        data = self.trimmed()
        return data._replace(
            values=np.zeros(len(data)),
            exposure=through_gaps(data.exposure),
            is_observed=~data.is_observed | (data.exposure == 0),
        )


def _next_edges(clock: np.ndarray, axis: Axis, steps: np.ndarray) -> np.ndarray | None:
    """Return later edges by the calendar that the last ones follow, or None if there is none."""
    if not axis.is_dated:
        return None
    # A gap may have split an earlier bin, and the window's end may have cut the last one short.
    for edges in (clock, clock[-4:], clock[-5:-1]):
        is_enough = edges.size >= min(clock.size, 3)
        found = calendar_of(axis.dates(edges)) if is_enough else None
        if found is not None and found[1][-1] == edges.size - 1:
            later = axis.local_to_clock(found[0].at(found[1][-1] + np.append(steps, steps[-1] + 1)))
            return np.unique(later[later > clock[-1] * (1 + 1e-12)])
    return None


def _only_column(values: object, what: str) -> object:
    columns = columns_of(values)
    if columns is not None and len(columns) != 1:
        raise ValueError(
            f"{what} is a table of {len(columns)} columns. Pass a single column, as in "
            "cx.Counts(table['count'], table['date']); for trials of one rate, see cx.pooled."
        )
    if columns is None:
        return values
    return columns[0].to_numpy() if is_foreign(values) else columns[0]


def _index_of(counts: object) -> pd.Index:
    if isinstance(counts, pd.Series):
        index = counts.index
        is_rows = isinstance(index, pd.RangeIndex) and (index.start, index.name) == (0, None)
        if not (isinstance(index, pd.MultiIndex) or (is_rows and index.step == 1)):
            return index
    raise ValueError(
        "The counts have no times of their own. Give edges, or a pandas Series with the bins' "
        "times as its index; for bins of width 1, edges=range(len(counts) + 1)."
    )


def _absence(is_absent: np.ndarray, bins: Bins) -> str | None:
    if not is_absent.any():
        return None
    return (
        f"{is_absent.sum()} of {is_absent.size} bins are absent, the first from "
        f"{bins.axis.show(bins.clock[is_absent.argmax()])}. They are read as missing, not as zero. "
        "If nothing happened in them, add them with a count of 0; if nothing was recorded, add "
        "them with NaN or declare them as gaps."
    )


def _periodic_totals(counts: np.ndarray, bins: Bins) -> str | None:
    """Warn of a run of counts at even spacings, with nothing but zeros between them."""
    reports = np.flatnonzero(counts != 0)  # A missing bin breaks a run.
    spacings = np.diff(reports)
    spacings = np.where((spacings >= 28) & (spacings <= 31), 30, spacings)
    breaks = np.flatnonzero(np.diff(spacings, prepend=-1, append=-1))
    is_long = (np.diff(breaks) >= 3) & (spacings[breaks[:-1]] >= 3)
    for first, last in zip(breaks[:-1][is_long], breaks[1:][is_long], strict=True):
        run, period = reports[first : last + 1], spacings[first]
        least = 2 if run.size >= 8 else 5 if run[-1] - run[0] > counts.size / 5 else np.inf
        if np.median(counts[run]) >= least:
            seconds = (bins.clock[1] - bins.clock[0]) * bins.axis.seconds or DAY
            names = {7: "weekly ", 30: "monthly "} if abs(seconds / DAY - 1) < 0.05 else {}
            return (
                f"From {bins.axis.show(bins.clock[run[0]])}, one bin in {period} holds all the "
                f"events, so the counts look like {names.get(period, '')}totals, and a model will "
                "read them as bursts. If they are totals, give them bins as wide as the time "
                "that each one covers."
            )
    return None


def _read_numbers(values: object, what: str) -> np.ndarray:
    array: np.ma.MaskedArray = np.ma.asarray(values)
    if array.dtype.kind not in "biufO":
        raise ValueError(f"{what} holds {array.dtype} values. Give numbers.")
    try:
        return np.where(pd.isna(array.data) | array.mask, np.nan, array.data).astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{what} holds something else than numbers: {error}.") from error


def _read_counts(given: object) -> np.ndarray:
    if isinstance(given, list | tuple) and any(map(is_nested, given)):
        raise ValueError(f"counts holds {len(given)} series, not one. {_ONE_SERIES}")
    counts = _read_numbers(given, "counts")
    counts = counts[:, 0] if counts.shape[1:] == (1,) else counts
    if counts.ndim != 1 or counts.size == 0:
        raise ValueError(f"counts has shape {counts.shape}. {_ONE_SERIES}")
    bad = np.flatnonzero((counts < 0) | np.isinf(counts) | (np.floor(counts) < counts))
    if bad.size:
        raise ValueError(
            f"The count {counts[bad[0]]:.15g} in bin {bad[0]} is negative or not a whole number. "
            "Correct it, or use NaN for a missing bin; for event times use cx.Events."
        )
    return counts


def _exposure(given: object, target: Target, counts: np.ndarray) -> np.ndarray:
    """Return the mean exposure in each bin; an absent one that has none is like the one before."""
    assert target.bins is not None
    edges, places, show = target.bins.clock, target.bins.places, target.axis.show
    steps = exposure_steps(given, target) or Steps(np.zeros(1), None, {})
    means = steps.averaged(edges)
    exposure = means[places]
    for row in np.flatnonzero(np.isnan(exposure))[:1]:
        raise ValueError(
            f"The exposure has no value for the bin from {show(edges[places[row]])}. Check the "
            "index of its rows, and give it for missing bins too."
        )
    for row in np.flatnonzero((exposure == 0) & (counts > 0))[:1]:
        raise ValueError(
            f"The exposure in bin {row} is 0, with a count of {counts[row]:g}. Give a positive "
            "exposure wherever there are events."
        )
    return pd.Series(means).ffill().to_numpy()


def _cut_out(
    gaps: np.ndarray, counts: np.ndarray, clock: np.ndarray, exposure: np.ndarray, axis: Axis
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Turn gaps into missing bins, splitting the bins that they cover in part."""
    # A gap's end that misses an edge only by rounding means that edge.
    nearest = clock[np.rint(np.interp(gaps, clock, np.arange(clock.size))).astype(int)]
    gaps = np.where(np.abs(gaps - nearest) < 1e-9 * np.diff(clock).min(), nearest, gaps)
    cuts = np.union1d(clock, gaps)
    source = np.searchsorted(clock, cuts[:-1], "right") - 1
    observed = ~is_inside((cuts[1:] + cuts[:-1]) / 2, gaps)
    parts = np.bincount(source[observed], minlength=counts.size)
    for index in np.flatnonzero((parts != 1) & (counts > 0))[:1]:
        where = f"The bin from {axis.show(clock[index])} to {axis.show(clock[index + 1])}"
        raise ValueError(
            f"{where} has a count of {counts[index]:g} but lies inside a gap. "
            "Set the count to NaN, or shorten the gap."
            if parts[index] == 0
            else f"{where} has a gap in its middle, so its count of {counts[index]:g} cannot be "
            "placed. Split the bin, or leave out the gap and lower the bin's exposure."
        )
    return np.where(observed, counts[source], np.nan), cuts, exposure[source]
