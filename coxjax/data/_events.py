"""Event times in a window with gaps."""

import warnings
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from coxjax.data._axis import Axis, read_times, unit_seconds, zone_name
from coxjax.data._counts import Counts, read_edges
from coxjax.data._lattice import many_ties
from coxjax.data._padding import pad, round_up
from coxjax.data._rounding import Rounding, cells, inferred_resolution, place_in_cell, spread
from coxjax.data._windows import (
    DataWarning,
    Observations,
    is_inside,
    merge_gaps,
    read_gaps,
    read_pair,
)


class Events(Observations):
    """Event times, observed in a window that may have gaps.

    Parameters
    ----------
    times
        Numbers, datetimes (Python, NumPy, pandas or Polars) or ISO strings, in any order.
    window
        ``(start, end)`` of the observation. Left out, it is first to last event, with a warning.
    gaps
        Pairs ``(start, end)`` in which nothing was recorded; they may touch or overlap. An event
        on the edge of a gap or of the window is observed.
    unit
        What datetimes are measured in, and so what rates are per: ``"Y"``, ``"M"``, ``"W"``,
        ``"D"``, ``"h"``, ``"min"``, ``"s"``, ``"ms"``, ``"us"``, ``"ns"``, or ``"10D"`` etc.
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

    _leaves = ("clock", "size", "duration", "gap_clock", "is_window_inferred", "_rounding", "_axis")
    clock: Any
    size: Any
    gap_clock: Any
    is_window_inferred: Any
    _rounding: Rounding

    def __init__(
        self,
        times: Any,
        window: Any = None,
        gaps: Any = (),
        unit: str = "D",
        *,
        resolution: object = None,
    ) -> None:
        times = read_times(times, "times")
        ends = _extent(times) if window is None else read_pair(window, "window")
        axis = Axis.starting(ends, unit, zone_name(times if len(times) else ends))
        duration = axis.to_clock(ends, "window")[1]
        if not duration > 0:
            raise ValueError(
                f"window=({ends[0]}, {ends[1]}) is empty. Put its end after its start."
            )
        if len(times) and type(times) is not type(ends):
            raise ValueError(
                f"window starts at {ends[0]}, but the first time is {times[0]}. "
                "Use numbers for both, or datetimes for both."
            )
        clock = axis.to_clock(times)
        outside = (clock < 0) | (clock > duration)
        if outside.any():
            raise ValueError(
                f"Event time {times[outside][0]} is outside window=({ends[0]}, {ends[1]}). "
                "Widen the window or remove the event."
            )
        gap_clock = merge_gaps(read_gaps(gaps, axis, duration), keep=clock)
        hidden = is_inside(clock, gap_clock)
        if hidden.any():
            start, end = gap_clock[np.searchsorted(gap_clock[:, 1], clock[hidden][0])]
            raise ValueError(
                f"Event time {times[hidden][0]} is inside the gap ({axis.show(start)}, "
                f"{axis.show(end)}). Shorten the gap or remove the event."
            )
        given = np.sort(clock)
        if resolution is not None:
            step = _as_length(resolution, axis, allow_zero=True)
        else:
            step = inferred_resolution(times, axis) if many_ties(given) else 0.0
        place = 0.0
        if step:
            place = 0.0 if window is None else place_in_cell(given, step, duration, axis)
            starts, stops = cells(given, step, place, axis)
            duration = stops[-1] if window is None else duration
        self.clock = spread(starts, stops, gap_clock, duration, given) if step else given
        self._rounding = Rounding(
            given, np.float64(step), np.float64(place), np.bool_(resolution is not None)
        )
        self.size = np.int64(clock.size)
        self.duration = duration
        self.gap_clock = gap_clock
        self.is_window_inferred = np.bool_(window is None and not step)
        self._axis = axis
        if window is None:
            warnings.warn(
                f"No window was given, so it runs from the first event to the last, {axis.show(0)} "
                f"to {axis.show(duration)}, which overstates the rate. Pass window=(start, end).",
                DataWarning,
                stacklevel=2,
            )
        if ties := self._many_ties():
            warnings.warn(
                f"{ties} of {clock.size} events are ties with an earlier one, which a model reads "
                "as bursts. If the times are rounded, pass resolution=step, or use "
                "data.binned(edges) or data.jittered(step); if the ties are real, pass "
                "resolution=0; if they are counts, use cx.Counts.",
                DataWarning,
                stacklevel=2,
            )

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

    def _replace(self, **leaves: Any) -> Self:
        """Return a copy with other leaves. A new `clock` holds exact times, unless told so."""
        if "clock" in leaves:
            leaves.setdefault("_rounding", Rounding(leaves["clock"]))
        return super()._replace(**leaves)

    def __len__(self) -> int:
        return int(self._on_host().size)

    def __repr__(self) -> str:
        return self._describe(f"{len(self)} events") if self._is_plain() else "Events(...)"

    @property
    def times(self) -> Any:
        """The events on the user's axis, as given but sorted."""
        return self._axis.from_clock(self.trimmed()._rounding.given_clock)

    @property
    def resolution(self) -> float:
        """The step to which the times are taken to be rounded, in units; 0 if they are exact."""
        return float(self._on_host()._rounding.resolution)

    def _notes(self) -> list[str]:
        return [self._rounding.in_words(self._axis)] if self.resolution else []

    @property
    def total(self) -> Any:
        """The number of events. Traceable."""
        return self.size

    @property
    def mask(self) -> jax.Array:
        """Which entries of `clock` are events and not padding. Traceable."""
        return jnp.arange(self.clock.shape[-1]) < self.size

    def _pieces(self) -> tuple[jax.Array, jax.Array]:
        """Cut the window into observed pieces and gaps, in turn; see `Observations._pieces`."""
        edges = jnp.concatenate(
            [jnp.zeros(1), jnp.ravel(self.gap_clock), jnp.atleast_1d(self.duration)]
        )
        return edges, 1.0 - jnp.arange(edges.size - 1) % 2

    def _with_events(self, clock: Any, size: Any) -> Self:
        """Put other events in this window: the first `size` of `clock`, sorted. Traceable."""
        size = jnp.minimum(size, clock.size).astype(jnp.int64)
        clock = jnp.where(jnp.arange(clock.size) < size, clock, self.duration)
        return self._replace(clock=clock, size=size, is_window_inferred=jnp.asarray(False))

    def _capacities(self) -> tuple[int, ...]:
        """Return the sizes that `padded` uses by default, for events and for gaps."""
        gaps = len(self._gap_array())
        return round_up(len(self), 64), round_up(gaps, 1) if gaps else 0

    def padded(self, capacities: tuple[int, ...] | None = None) -> Self:
        """Pad to the capacities given, or to those that similar data sets share."""
        events, gaps = capacities or self._capacities()
        data = self.trimmed()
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
            clock=data.clock[: data.size], gap_clock=data._gap_array(), _rounding=rounding
        )

    def _as_given(self) -> Self:
        """Return the trimmed data with the times as given on the clock."""
        data = self.trimmed()
        return data._replace(clock=data._rounding.given_clock)

    def _many_ties(self) -> int:
        """Return the number of ties on the clock; 0 if they are few, or declared to be real."""
        data = self.trimmed()
        return 0 if data._rounding.is_stated and not data.resolution else many_ties(data.clock)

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

    def _following(self, end: Any) -> Self:
        """Return an empty data set on this clock that observes only the time up to `end`."""
        return self._emptied(self._clock_after(end), np.array([[0.0, self.duration]]))

    def _complement(self) -> Self:
        """Return an empty data set on this clock that observes only the gaps."""
        edges = np.concatenate([[0.0], self._gap_array().ravel(), [self.duration]])
        return self._emptied(self.duration, edges.reshape(-1, 2))

    def binned(self, edges: Any) -> Counts:
        """Count the events between `edges`, which must lie in the window and hold every event.

        A bin holds its left edge, and the last one its right edge too. The ends of gaps become
        further edges.
        """
        data = self._as_given()
        cuts = data._axis.to_clock(read_edges(edges), "edges")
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
        return Counts._on_axis(counts, cuts, data._axis)

    def jittered(self, resolution: Any, seed: int = 0) -> Self:
        """Break ties: spread each event evenly over the `resolution` that follows its time.

        That undoes rounding down, as of a time to its date. `resolution` is a number of units, a
        timedelta or a unit such as ``"D"``. Events stay in observed time: one too close to the end
        of the window, or to a gap, is spread over the last `resolution` before it.
        """
        data = self._as_given()
        width = _as_length(resolution, data._axis)
        edges = np.concatenate([[0.0], data.gap_clock.ravel(), [data.duration]])
        starts, ends = edges[::2], edges[1::2]
        piece = np.searchsorted(starts, data.clock, "right") - 1
        high = np.minimum(data.clock + width, ends[piece])
        low = np.maximum(high - width, starts[piece])
        clock = np.sort(np.random.default_rng(seed).uniform(low, high))
        return data._replace(clock=clock, is_window_inferred=np.bool_(False))


def _extent(times: Any) -> Any:
    if len(times) == 0 or times.min() == times.max():
        raise ValueError(
            f"{len(times)} events at no two distinct times imply no window. "
            "Pass window=(start, end)."
        )
    return times[[times.argmin(), times.argmax()]]


def _as_length(length: Any, axis: Axis, allow_zero: bool = False) -> float:
    if isinstance(length, str):
        seconds = unit_seconds(length)
    elif isinstance(length, np.timedelta64):
        seconds = float(length / np.timedelta64(1, "s"))
    elif hasattr(length, "total_seconds"):
        seconds = length.total_seconds()
    else:
        seconds = None
    if seconds is not None and not axis.is_dated:
        raise ValueError(f"resolution={length!r}, but the times are numbers. Give a number.")
    width = float(length) if seconds is None else seconds / float(axis.seconds)
    if not (0 < width < np.inf or (allow_zero and width == 0)):
        raise ValueError(f"resolution={length!r} is not a positive length. Give the rounding step.")
    return width
