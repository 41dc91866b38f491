"""Event times in a window with gaps."""

from collections.abc import Iterator, Mapping
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.typing import ArrayLike

from coxjax.data._alignment import Target, covariate_steps, exposure_steps
from coxjax.data._axis import Axis
from coxjax.data._bins import MOST_BINS, check_increasing
from coxjax.data._calendar import edges_of_width
from coxjax.data._categories import decoded, united
from coxjax.data._columns import categories_in
from coxjax.data._counts import Counts
from coxjax.data._future import last_exposure
from coxjax.data._intervals import (
    between,
    is_inside,
    merge_gaps,
    on_clock,
    read_gaps,
    read_pair,
    read_pairs,
)
from coxjax.data._lattice import many_ties
from coxjax.data._padding import pad, round_up
from coxjax.data._rounding import (
    Rounding,
    cells,
    inferred_resolution,
    offsets,
    place_in_cell,
    spread,
    within_rows,
)
from coxjax.data._steps import Steps, continued, settled, through_gaps, unexposed
from coxjax.data._text import in_words, seconds_of, unit_seconds
from coxjax.data._times import (
    Times,
    as_column,
    day_order,
    is_dated,
    is_foreign,
    is_nested,
    read_times,
)
from coxjax.data._tracing import arrays_for, in_place_of, refuse_traced, with_columns
from coxjax.data._units import DAYS, carried, chosen_unit, in_units
from coxjax.data._windows import Observations, caution, merged, piece_at


class Events(Observations):
    """Event times, observed in a window that may have gaps.

    Parameters
    ----------
    times
        Numbers, datetimes, durations or periods (Python, NumPy, pandas, Polars or pyarrow), dates
        as text, or an array with a unit (neo, astropy, pint), in any order.
    window
        ``(start, end)`` of the observation. Left out, it is first to last event, with a warning.
    gaps
        Pairs ``(start, end)`` in which nothing was recorded; they may touch or overlap. An event
        on the edge of a gap or of the window is observed.
    unit
        What datetimes and durations count in, and rates are per: ``"Y"``, ``"M"``, ``"W"``,
        ``"D"``, ``"h"``, ``"min"``, ``"s"``, ``"ms"``, ``"us"``, ``"ns"``, or ``"10D"`` etc.
        Left out, it is the unit that the times carry, if they carry one.
    watched
        Pairs ``(start, end)`` in which events were recorded, in place of `window` and `gaps`.
    exposure
        A factor on the rate: one number, or a Series indexed by time. A row holds from its time
        until the next. Zero exposure is a gap.
    covariates
        Numbers or categories: a DataFrame indexed by time, a table of Polars or pyarrow with
        a column of times, or a dict of constants.
    resolution
        The step to which the times were rounded: a number of units, or for datetimes a timedelta
        or a string such as ``"5min"``. Models then see each time spread evenly over its step.
        0 means that ties are real. Left out, an evident step is inferred where ties are many.

    Attributes
    ----------
    times, window, gaps
        As given, on the user's axis, sorted.
    clock : (capacity,)
        Times since the window's start, spread if they were rounded, sorted, then padded with
        `duration`.
    size : ()
        The number of events.
    duration : ()
        The window's length.
    gap_clock : (gap capacity, 2)
        The gaps on the clock, sorted, then padded with empty gaps at `duration`.
    is_window_inferred : ()
        Whether the window was taken from the events.

    Examples
    --------
    >>> Events(["2020-03-09", "2020-03-02"], window=("2020-03-01", "2020-04-01")).clock
    array([1., 8.])
    """

    _leaves = (
        "clock",
        "size",
        "duration",
        "gap_clock",
        "is_window_inferred",
        "_rounding",
        "_steps",
        "_axis",
    )
    clock: Any
    size: Any
    gap_clock: Any
    is_window_inferred: Any
    _rounding: Rounding
    _steps: Steps | None = None

    def __init__(
        self,
        times: object,
        window: object = None,
        gaps: object = (),
        unit: str = DAYS,
        *,
        watched: object = None,
        exposure: object = None,
        covariates: object = None,
        resolution: object = None,
    ) -> None:
        refuse_traced("Events", times=times, window=window, gaps=gaps, watched=watched)
        refuse_traced("Events", exposure=exposure, covariates=covariates)
        unit, seconds = chosen_unit(unit, times=times, window=window, watched=watched)
        is_converted = carried(times, "times") not in (0, seconds) and not carried(window, "window")
        window, watched = in_units(window, seconds, "window"), in_units(watched, seconds, "watched")
        column = as_column(in_units(times, seconds, "times"), "times")
        read, day_first = read_times(column, "times"), day_order(column, "times")
        is_inferred = window is None and watched is None
        if watched is None:
            ends = _extent(read) if is_inferred else read_pair(window, "window", day_first)
            axis, duration = _window(read, ends, unit, is_converted)
            axis = axis.counting(seconds)
            gap_clock = read_gaps(gaps, axis, duration, day_first)
        elif window is not None or read_pairs(gaps, "gaps", day_first):
            raise ValueError("watched stands in for window and gaps. Give it, or them.")
        else:
            axis, duration, gap_clock = _watched(
                read, read_pairs(watched, "watched", day_first), unit
            )
            axis = axis.counting(seconds)
        target = Target(axis, 0.0, duration)
        steps = exposure_steps(exposure, target)
        _check_exposed(read, axis, steps)
        gap_clock = np.concatenate([gap_clock, unexposed(steps, duration)])
        given, gap_clock = _placed(read, axis, duration, gap_clock, watched is not None)
        steps = Steps.joined(steps, covariate_steps(covariates, target))
        if steps is not None:
            steps.check(axis, gap_clock, duration)
        self._steps, self._categories = settled(steps), categories_in(covariates, axis)

        if resolution is None and isinstance(column, pd.PeriodIndex) and seconds_of(column.freq):
            resolution = column.freq
        if resolution is None:
            step = inferred_resolution(read, axis) if many_ties(given) else 0.0
        elif not 0 <= (step := axis.length(resolution, "resolution")) < np.inf:
            raise ValueError(
                f"resolution={resolution!r} is not a positive length. Give the step to which the "
                "times were rounded, or 0 if they are exact."
            )
        self.clock, place = given, 0.0
        if step:
            place = 0.0 if is_inferred else place_in_cell(given, step, duration, axis)
            starts, stops = cells(given, step, place, axis)
            duration = stops[-1] if is_inferred else duration
            if steps is not None:
                starts, stops = within_rows(starts, stops, given, steps.clock)
            self.clock = spread(starts, stops, gap_clock, duration, given, offsets(given.size))
        self.size = np.int64(given.size)
        self.duration = np.float64(duration)
        self.gap_clock = gap_clock
        self.is_window_inferred = np.bool_(is_inferred and not step)
        self._rounding = Rounding(
            given, np.float64(step), np.float64(place), np.bool_(resolution is not None)
        )
        self._axis = axis
        if is_inferred:
            caution(
                f"No window was given, so it runs from the first event to the last, {axis.show(0)} "
                f"to {axis.show(duration)}, which overstates the rate. Pass window=(start, end)."
            )
        self._caution_of_ties()

    @classmethod
    def _within(cls, like: Observations) -> "Events":
        """Return `like` if it holds events, or else its window with none in it. Traceable."""
        if isinstance(like, Events):
            return like
        return cls._from_leaves(
            clock=np.zeros(0),
            size=np.int64(0),
            duration=like.duration,
            gap_clock=np.zeros((0, 2)),
            is_window_inferred=np.False_,
            _rounding=Rounding(np.zeros(0)),
            _axis=like._axis,
        )

    def _replace(self, **leaves: object) -> Self:
        """Return a copy with other leaves. A new `clock` holds exact times, unless told so."""
        if "clock" in leaves:
            leaves.setdefault("_rounding", Rounding(cast(np.ndarray, leaves["clock"])))
        return super()._replace(**leaves)

    def replace(
        self,
        *,
        clock: ArrayLike | None = None,
        size: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        covariates: Mapping[str, ArrayLike] | None = None,
    ) -> Self:
        """Return a copy with other arrays. Traceable, so their values are not checked.

        Parameters
        ----------
        clock : (capacity,)
            Sorted times since the window's start, none in a gap. Another capacity needs `size`.
        size : ()
            How many of them are events; the rest become padding.
        exposure, covariates
            A value for each row of ``data.exposure``, or one for all; and a dict of such, for some
            of the covariates. The exposure must be positive.

        Examples
        --------
        >>> Events([], window=(10, 20)).replace(clock=[1.0, 2.5, 0.0], size=2).times
        array([11. , 12.5])
        """
        data = self
        if clock is not None or size is not None:
            xp = arrays_for(self, clock, size)
            clock = xp.asarray(self.clock if clock is None else clock, dtype=np.float64)
            shapes = np.shape(clock), self.clock.shape
            is_alike = len(shapes[0]) == len(shapes[1]) and shapes[0][:-1] == shapes[1][:-1]
            if not is_alike or (size is None and shapes[0] != shapes[1]):
                raise ValueError(
                    f"clock has shape {shapes[0]}, and that of the data is {shapes[1]}. Give that "
                    "shape, or for another length give the number of events too, as size=."
                )
            size = self.size if size is None else in_place_of(self.size, size, "size")
            is_event = np.arange(shapes[0][-1]) < xp.expand_dims(size, -1)
            clock = xp.where(is_event, clock, xp.expand_dims(self.duration, -1))
            exact = Rounding(clock, 0 * self._rounding.resolution, *self._rounding[2:])
            data = data._replace(clock=clock, size=size, _rounding=exact)
        if exposure is None and covariates is None:
            return data
        steps = self._steps or Steps(np.zeros((*np.shape(self.size), 1)), None, {})
        if exposure is not None:
            steps = steps._replace(exposure=in_place_of(steps.clock, exposure, "exposure"))
        columns = with_columns(steps.covariates, covariates, self._categories)
        return data._replace(_steps=steps._replace(covariates=columns))

    def __len__(self) -> int:
        return int(self._on_host().size)

    def __repr__(self) -> str:
        return self._describe(f"{len(self)} events") if self._is_plain() else "Events(...)"

    @property
    def times(self) -> np.ndarray | pd.DatetimeIndex:
        """The events on the user's axis, as given but sorted."""
        return self._axis.from_clock(self.trimmed()._rounding.given_clock)

    @property
    def resolution(self) -> float:
        """The step to which the times are taken to be rounded, in units; 0 if they are exact."""
        return float(self._on_host()._rounding.resolution)

    @property
    def exposure(self) -> pd.Series:
        """The exposure from each time on. Gaps are not marked in it."""
        clock, exposure, _ = self._rows()
        return pd.Series(1.0 if exposure is None else exposure, self._axis.from_clock(clock))

    @property
    def covariates(self) -> pd.DataFrame:
        """The covariates from each time on."""
        clock, _, columns = self._rows()
        return pd.DataFrame(decoded(columns, self._categories), self._axis.from_clock(clock))

    @property
    def _covariate_names(self) -> tuple[str, ...]:
        return () if self._steps is None else tuple(self._steps.covariates)

    @property
    def _has_exposure(self) -> bool:
        return self._steps is not None and self._steps.exposure is not None

    def _rows(self) -> Steps:
        return self.trimmed()._steps or Steps(np.zeros(1), None, {})

    def _exposed_between(self, edges: np.ndarray) -> np.ndarray:
        """Integrate the exposure over the observed time between sorted `edges`, on the host."""
        return self._observed_rows().exposed(edges)

    def _exposure_from(self, clock: ArrayLike) -> jax.Array:
        """Return the exposure of the row that holds at each time, gap or not. Traceable."""
        if self._steps is None or self._steps.exposure is None:
            return jnp.ones(jnp.shape(clock))
        edges = jnp.append(self._steps.clock, self.duration)
        return jnp.asarray(self._steps.exposure)[piece_at(edges, clock)]

    def _notes(self) -> list[str]:
        data = self.trimmed()
        return super()._notes() + data._rounding.notes(data._axis, data.duration)

    @property
    def total(self) -> Any:
        """The number of events. Traceable."""
        return self.size

    @property
    def mask(self) -> jax.Array:
        """Which entries of `clock` are events and not padding. Traceable."""
        return jnp.arange(self.clock.shape[-1]) < self.size

    @property
    def _has_gaps(self) -> Any:
        return (self.gap_clock[..., 1] > self.gap_clock[..., 0]).any()

    def _pieces(self) -> tuple[jax.Array, jax.Array]:
        """Cut the window into observed pieces and gaps in turn, and those at steps of exposure."""
        edges = jnp.concatenate(
            [jnp.zeros(1), jnp.ravel(self.gap_clock), jnp.atleast_1d(self.duration)]
        )
        is_seen = 1.0 - jnp.arange(edges.size - 1) % 2
        if self._steps is None or self._steps.exposure is None:
            return edges, is_seen
        if not self.gap_clock.size:
            return jnp.append(self._steps.clock, self.duration), jnp.asarray(self._steps.exposure)
        cuts = merged(edges, jnp.asarray(self._steps.clock))
        return cuts, is_seen[piece_at(edges, cuts[:-1])] * self._exposure_from(cuts[:-1])

    def _with_exposure(self, edges: jax.Array, exposure: jax.Array) -> Self:
        """Replace the rows by this exposure between `edges`, with no covariates. Traceable."""
        return self._replace(
            _steps=Steps(cast(np.ndarray, edges[:-1]), cast(np.ndarray, exposure), {}),
            _categories=(),
        )

    def _with_events(self, clock: jax.Array, size: ArrayLike) -> Self:
        """Put other events in this window: the first `size` of `clock`, sorted. Traceable."""
        size = jnp.minimum(size, clock.size).astype(jnp.int64)
        clock = jnp.where(jnp.arange(clock.size) < size, clock, self.duration)
        return self._replace(clock=clock, size=size, is_window_inferred=jnp.asarray(False))

    def _capacities(self) -> tuple[int, ...]:
        """Return the sizes that `padded` uses by default, for events, gaps and any steps."""
        gaps = len(self._gap_array())
        steps = () if self._steps is None else (round_up(self._rows().clock.size, 1),)
        return round_up(len(self), 64), round_up(gaps, 1) if gaps else 0, *steps

    def padded(self, capacities: tuple[int, ...] | None = None) -> Self:
        """Pad to the capacities given, or to those that similar data sets share."""
        events, gaps, *rows = capacities or self._capacities()
        data = self.trimmed()
        if data._steps is not None:
            size = rows[0] if rows else self._capacities()[2]
            data = data._replace(_steps=data._steps.padded(size, data.duration))
        given = pad(data._rounding.given_clock, events, data.duration)
        return data._replace(
            clock=pad(data.clock, events, data.duration),
            _rounding=data._rounding._replace(given_clock=given),
            gap_clock=pad(data.gap_clock, gaps, data.duration),
        )

    def trimmed(self) -> Self:
        """Remove all padding, and hold NumPy arrays."""
        data = self._on_host()
        rounding = data._rounding._replace(given_clock=data._rounding.given_clock[: data.size])
        return data._replace(
            clock=data.clock[: data.size],
            gap_clock=data._gap_array(),
            _rounding=rounding,
            _steps=data._steps and data._steps.trimmed(data.duration),
        )

    def _as_given(self) -> Self:
        """Return the trimmed data with the times as given on the clock."""
        data = self.trimmed()
        return data._replace(clock=data._rounding.given_clock)

    def _many_ties(self) -> int:
        """Return the number of ties on the clock; 0 if they are few, or declared to be real."""
        data = self.trimmed()
        return 0 if data._rounding.is_stated and not data.resolution else many_ties(data.clock)

    def _caution_of_ties(self) -> None:
        if ties := self._many_ties():
            caution(
                f"{ties} of {len(self)} events are ties with an earlier one, which a model reads "
                "as bursts. If the times are rounded, pass resolution=step, or use "
                "data.binned(edges) or data.jittered(step); if the ties are real, pass "
                "resolution=0; if they are counts, use cx.Counts."
            )

    def _gap_array(self) -> np.ndarray:
        gaps = self._on_host().gap_clock
        return gaps[gaps[:, 1] > gaps[:, 0]]

    def _emptied(self, duration: float, gaps: np.ndarray) -> Self:
        return self.trimmed()._replace(
            clock=np.zeros(0),
            size=np.int64(0),
            duration=np.float64(duration),
            gap_clock=merge_gaps(gaps),
            is_window_inferred=np.bool_(False),
        )

    def _following(self, end: object, exposure: object = None, covariates: object = None) -> Self:
        """Return an empty data set on this clock that observes only the time up to `end`."""
        stop, past, axis = self._clock_after(end), np.array([[0.0, self.duration]]), self._axis
        if exposure is None and self._has_exposure:
            exposure = last_exposure(self)
        target = Target(axis, float(self.duration), stop)
        future = Steps.joined(exposure_steps(exposure, target), covariate_steps(covariates, target))
        steps = continued(self._rows(), future, float(self.duration))
        steps._replace(covariates={}).check(axis, past, stop)
        like = self._emptied(stop, np.concatenate([past, unexposed(steps, stop)]))
        is_plain = steps.exposure is None and not steps.covariates
        categories = united([self._categories, categories_in(covariates, axis)])
        return like._replace(_steps=None if is_plain else settled(steps), _categories=categories)

    def _complement(self) -> Self:
        """Return an empty data set on this clock that observes only the gaps."""
        edges = np.concatenate([[0.0], self._gap_array().ravel(), [self.duration]])
        like = self._emptied(self.duration, edges.reshape(-1, 2))
        if (steps := like._steps) is None or steps.exposure is None:
            return like
        return like._replace(_steps=steps._replace(exposure=through_gaps(steps.exposure)))

    def _block_edges(self, number: int) -> np.ndarray:
        """Return the edges, from 0 to the window's end, of equal blocks of the observed time."""
        edges = np.concatenate([[0.0], self._gap_array().ravel(), [self.duration]])
        seen = np.append(0.0, np.cumsum(np.diff(edges) * (1 - np.arange(edges.size - 1) % 2)))
        inner = np.interp(np.linspace(0, seen[-1], number + 1)[1:-1], seen, edges)
        return np.concatenate([[0.0], inner, [self.duration]])

    def _without_blocks(self, number: int) -> list[Self]:
        """Return the data with each of those blocks as a gap."""
        data, cuts = self.trimmed(), self._block_edges(number)
        # An event that opens an inferred window is taken as given, and so is in no block.
        owners = np.searchsorted(cuts[1:-1], data.clock, "right")
        owners[: int(data.is_window_inferred)] = -1
        return [
            data._replace(
                clock=(kept := data.clock[owners != block]),
                size=np.int64(kept.size),
                gap_clock=merge_gaps(
                    np.vstack([data.gap_clock, cuts[block : block + 2]]), keep=kept
                ),
            )
            for block in range(number)
        ]

    def binned(self, edges: object) -> Counts:
        """Count the events between `edges`, which must lie in the window and hold every event.

        A width, such as ``5`` or ``"1W"``, stands for edges that far apart from the window's start.
        A bin holds its left edge, and the last one its right edge too. The ends of gaps become
        further edges. Rounded times count as they were given. A bin takes the mean exposure, and
        the covariates at its middle.
        """
        data = self._as_given()
        cuts = _cuts(edges, data._axis, data.duration)
        data = data._replace(
            clock=data._axis.snapped(data.clock, cuts),
            gap_clock=data._axis.snapped(data.gap_clock, cuts),
        )
        show = data._axis.show
        if cuts[0] < 0 or cuts[-1] > data.duration:
            raise ValueError(
                f"The edges run from {show(cuts[0])} to {show(cuts[-1])}, beyond the window "
                f"({show(0)}, {show(data.duration)}). Keep them inside it."
            )
        outside = (data.clock < cuts[0]) | (data.clock > cuts[-1])
        if outside.any():
            raise ValueError(
                f"Event time {show(data.clock[outside][0])} is in no bin. Extend the edges."
            )
        cuts = np.union1d(cuts, data.gap_clock.clip(cuts[0], cuts[-1]))
        observed = ~is_inside((cuts[1:] + cuts[:-1]) / 2, data.gap_clock)
        index = np.minimum(np.searchsorted(cuts, data.clock, "right") - 1, observed.size - 1)
        # An event at the start of a gap was observed, so it belongs to the bin before.
        index = np.where(observed[index], index, np.maximum(index - 1, 0))
        stranded = ~observed[index] | (data.clock > cuts[index + 1])
        if stranded.any():
            raise ValueError(
                f"Event time {show(data.clock[stranded][0])} has no observed time beside it, so "
                "no bin can hold it. Shorten the gap or remove the event."
            )
        counts = np.where(observed, np.bincount(index, minlength=observed.size), np.nan)
        rows = data._rows()
        exposure = None if rows.exposure is None else rows.averaged(cuts)
        covariates = rows.at((cuts[1:] + cuts[:-1]) / 2).covariates
        binned = Counts._on_axis(counts, cuts, data._axis, exposure, covariates)
        return binned._replace(_categories=data._categories)

    def jittered(self, resolution: object, seed: int = 0) -> Self:
        """Break ties: spread each event evenly over the `resolution` that follows its time.

        That undoes rounding down, as of a time to its date. `resolution` is a number of units, a
        timedelta or a unit such as ``"D"``. Events stay in observed time: one too close to the end
        of the window, or to a gap, is spread over the last `resolution` before it.
        """
        data = self._as_given()
        width = _positive_length(resolution, data._axis, "resolution")
        edges = np.concatenate([[0.0], data.gap_clock.ravel(), [data.duration]])
        starts, ends = edges[::2], edges[1::2]
        piece = np.searchsorted(starts, data.clock, "right") - 1
        high = np.minimum(data.clock + width, ends[piece])
        low = np.maximum(high - width, starts[piece])
        clock = np.sort(np.random.default_rng(seed).uniform(low, high))
        return data._replace(clock=clock, is_window_inferred=np.bool_(False))


def _extent(times: Times) -> Times:
    if len(times) == 0 or times.min() == times.max():
        raise ValueError(
            f"{len(times)} events at no two distinct times imply no window. "
            "Pass window=(start, end)."
        )
    return times[[times.argmin(), times.argmax()]]


def _window(times: Times, ends: Times, unit: str, is_converted: bool = False) -> tuple[Axis, float]:
    """Return the axis that starts at the first of two `ends`, and the second on its clock."""
    if len(times) and is_dated(times) != is_dated(ends):
        raise ValueError(
            f"window starts at {ends[0]}, but the first time is {times[0]}. "
            "Use numbers for both, or datetimes for both."
        )
    axis = Axis.starting(ends, unit, times)
    duration = axis.to_clock(ends, "window")[1]
    if not duration > 0:
        raise ValueError(f"window=({ends[0]}, {ends[1]}) is empty. Put its end after its start.")
    is_in_days = isinstance(times, pd.TimedeltaIndex) and unit == "D"
    is_mixed = (is_in_days or is_converted) and isinstance(ends, np.ndarray)
    if is_mixed and len(times) and (last := axis.to_clock(times).max()) < duration / 20:
        name = in_words(unit_seconds(unit)).removeprefix("1 ").removesuffix("s")
        caution(
            f"The times are durations, up to {axis.show(last)} {name}s, and window=({ends[0]}, "
            f"{ends[1]}) is read in {name}s. If it is in another unit, pass that as unit=, or give "
            "it as durations."
        )
    return axis, duration


def _watched(times: Times, pairs: list[Times], unit: str) -> tuple[Axis, float, np.ndarray]:
    """Return the axis, the duration and the gaps of a window that just holds some intervals."""
    if not pairs:
        raise ValueError("watched is empty. Give at least one interval: watched=[(start, end)].")
    what = "watched interval"
    starts, ends = on_clock(pairs, Axis.starting(pairs[0], unit, times), what).T
    for index in np.flatnonzero(starts == ends):
        raise ValueError(f"The {what} at {pairs[index][0]} is empty. Remove it, or move its end.")
    axis, _ = _window(times, pairs[starts.argmin()], unit)
    intervals = on_clock(pairs, axis, what)
    return axis, intervals.max(), between(intervals)


def _placed(
    times: Times, axis: Axis, duration: float, gaps: np.ndarray, is_watched: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the sorted times on the clock and the merged gaps; raise if a time is not observed."""
    clock = axis.snapped(axis.to_clock(times), np.union1d([0.0, duration], gaps))
    gaps = merge_gaps(gaps, keep=clock)
    is_outside, is_hidden = (clock < 0) | (clock > duration), is_inside(clock, gaps)
    for index in np.flatnonzero(is_outside | is_hidden):
        if is_watched:
            problem = "in no watched interval. Widen one"
        elif is_outside[index]:
            problem = f"outside window=({axis.show(0)}, {axis.show(duration)}). Widen the window"
        else:
            start, end = gaps[np.searchsorted(gaps[:, 1], clock[index])]
            problem = f"inside the gap ({axis.show(start)}, {axis.show(end)}). Shorten the gap"
        raise ValueError(f"Event time {times[index]} is {problem} or remove the event.")
    return np.sort(clock), gaps


def _check_exposed(times: Times, axis: Axis, steps: Steps | None) -> None:
    if steps is None:
        return
    clock = np.maximum(axis.to_clock(times), 0)
    for index in np.flatnonzero(steps.at(clock).exposure == 0)[:1]:
        raise ValueError(
            f"Event time {times[index]} has an exposure of 0, so it could not have been seen. "
            "Correct the exposure or remove the event."
        )


def _positive_length(length: object, axis: Axis, what: str) -> float:
    width = axis.length(length, what)
    if not 0 < width < np.inf:
        raise ValueError(f"{what}={length!r} is not a positive length. Give one above 0.")
    return width


def _cuts(edges: object, axis: Axis, duration: float) -> np.ndarray:
    """Return the edges of bins on the clock, from the edges themselves or from one width."""
    if not (is_nested(edges) or is_foreign(edges) or isinstance(edges, Iterator)):
        width = _positive_length(edges, axis, "width")
        if getattr(edges, "freqstr", "").partition("-")[2] not in ("", "JAN", "DEC"):
            raise ValueError(
                f"width={edges!r} is tied to a weekday or a month, but bins of a width are laid "
                "from the window's start. Give edges from pandas.date_range."
            )
        if duration / width > MOST_BINS:
            raise ValueError(f"width={edges!r} makes {duration / width:.3g} bins. Widen them.")
        return edges_of_width(width, axis, duration)
    column = as_column(
        axis.plain(edges, "edges"), "edges", "Pass a single column of edges, or one width."
    )
    cuts = axis.to_clock(check_increasing(read_times(column, "edges")), "edges")
    if isinstance(column, pd.PeriodIndex):
        cuts = np.union1d(cuts, axis.to_clock(column, "end"))
    if cuts.size < 2:
        raise ValueError(f"edges has {cuts.size} entries. Give a bin's start and its end.")
    return axis.snapped(cuts, [0.0, duration])
