"""Configurations of points, and the gaps that the missing ones lie in.

A configuration is a sorted array of times on the clock, padded with infinity. Gaps are a sorted
``(gaps, 2)`` array, in which some may be empty.
"""

from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from coxjax.core import Model, Part
from coxjax.core._priors import is_traced
from coxjax.data import Events
from coxjax.numerics import _arrays
from coxjax.numerics._arrays import Index, Numeric
from coxjax.numerics._precision import require_float64


class Hereditary(Protocol):
    """A point process on (0, duration) in which removing a point never makes the density zero."""

    def log_papangelou(self, time: jax.Array, points: jax.Array, duration: Numeric) -> jax.Array:
        """Return log f(points with `time` inserted) − log f(points), for one `time`."""


class Bounded(Hereditary, Protocol):
    """A hereditary process with local bounds."""

    def log_bounds(
        self, points: jax.Array, low: jax.Array, high: jax.Array, duration: Numeric
    ) -> jax.Array:
        """Bound `log_papangelou` on each ``[low[i], high[i]]``, between neighbouring points."""


_Process = TypeVar("_Process", bound=Hereditary)


class MissingState(NamedTuple):
    """The state of `metropolis` and `birth_death`; arrays are sorted and padded with infinity.

    Attributes
    ----------
    position : (capacity,)
        The missing points, on the data's clock.
    size : ()
        Their number.
    points : (events + capacity,)
        The observed and the missing points together.
    """

    position: jax.Array
    size: jax.Array
    points: jax.Array

    def changed(self, time: jax.Array, change: jax.Array) -> "MissingState":
        """Insert `time` if `change` is 1, remove it if -1, and do nothing if 0."""
        position, points = edited(self.position, time, change), edited(self.points, time, change)
        return MissingState(position, self.size + change, points)


class MoveInfo(NamedTuple):
    """What a run of updates of the missing points did.

    Attributes
    ----------
    acceptance_rate
        The share of proposals that were accepted.
    is_nonfinite
        Whether a proposal was rejected because its density was NaN.
    overflow
        Whether the points outgrew the capacity. Repeat the run, with the same key and more room.
    """

    acceptance_rate: jax.Array
    is_nonfinite: jax.Array
    overflow: jax.Array

    @classmethod
    def idle(cls) -> "MoveInfo":
        """Return the info of a move that had nothing to do."""
        return cls(jnp.ones(()), jnp.asarray(False), jnp.asarray(False))

    def pooled(self) -> "MoveInfo":
        """Summarise infos that are stacked along any axes."""
        rate = jnp.mean(self.acceptance_rate, dtype=jnp.float64)
        return MoveInfo(rate, jnp.any(self.is_nonfinite), jnp.any(self.overflow))


def edited(points: jax.Array, time: jax.Array, change: Index) -> jax.Array:
    """Insert `time` if `change` is 1, remove it if -1, and do nothing if 0."""
    previous, following = shifted(points)
    inserted = jnp.maximum(previous, jnp.minimum(points, time))
    removed = jnp.where(points < time, points, following)
    return jnp.where(change > 0, inserted, jnp.where(change < 0, removed, points))


def shifted(points: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the point before each point, or 0, and the point after it, or infinity."""
    return jnp.append(0.0, points)[:-1], jnp.append(points, jnp.inf)[1:]


def count(points: jax.Array) -> jax.Array:
    """Return the number of points in a configuration."""
    return jnp.isfinite(points).sum(dtype=jnp.int64)


def observed(data: Events) -> jax.Array:
    """Return the events as a configuration."""
    return jnp.where(data.mask, data.clock, jnp.inf)


def merged(first: jax.Array, second: jax.Array) -> jax.Array:
    """Return the union of two configurations."""
    return jnp.sort(jnp.concatenate([first, second])) if second.size else first


def resized(points: jax.Array, capacity: int) -> jax.Array:
    """Cut or pad a configuration to `capacity`; the caller reports an overflow."""
    return jnp.append(points, jnp.full(max(capacity - points.size, 0), jnp.inf))[:capacity]


def has_gaps(data: Events) -> bool:
    """Say whether the data has room for gaps, which is known even when it is traced."""
    return data.gap_clock.shape[-2] > 0


def gaps_of(data: Events) -> jax.Array:
    """Return the gaps; if there are none, one empty gap at the end."""
    return jnp.asarray(data.gap_clock) if has_gaps(data) else jnp.full((1, 2), data.duration)


def rank(ordered: jax.Array, values: Numeric, side: str = "left") -> jax.Array:
    """Return `jnp.searchsorted`, without its loop."""
    return _arrays.rank(ordered, values, side, "scan_unrolled")


def gap_index(gaps: jax.Array, times: jax.Array) -> jax.Array:
    """Return the index of the last gap that starts before each time, or 0."""
    return jnp.maximum(rank(gaps[:, 0], times) - 1, 0)


def is_missing(gaps: jax.Array, times: jax.Array) -> jax.Array:
    """Say which times lie strictly inside a gap."""
    index = gap_index(gaps, times)
    return (times > gaps[index, 0]) & (times < gaps[index, 1])


def inside(times: jax.Array, start: jax.Array, end: jax.Array) -> jax.Array:
    """Move times that rounding put on the edge of a gap, where they would count as observed."""
    return jnp.clip(
        times, jnp.maximum(jnp.nextafter(start, end), 1e-300), jnp.nextafter(end, start)
    )


def gap_length(gaps: jax.Array) -> jax.Array:
    """Return the total length of the gaps."""
    return (gaps[:, 1] - gaps[:, 0]).sum()


def to_gap_time(gaps: jax.Array, times: jax.Array) -> jax.Array:
    """Return the length of gap that precedes each time."""
    lengths, index = gaps[:, 1] - gaps[:, 0], gap_index(gaps, times)
    earlier = jnp.append(0.0, jnp.cumsum(lengths))
    return earlier[index] + jnp.clip(times - gaps[index, 0], 0, lengths[index])


def from_gap_time(gaps: jax.Array, amounts: jax.Array, side: str = "right") -> jax.Array:
    """Invert `to_gap_time`; between two gaps, choose the one on `side`."""
    earlier = jnp.append(0.0, jnp.cumsum(gaps[:, 1] - gaps[:, 0]))
    index = jnp.minimum(rank(earlier[1:], amounts, side), len(gaps) - 1)
    return inside(gaps[index, 0] + (amounts - earlier[index]), gaps[index, 0], gaps[index, 1])


def start_state(position: ArrayLike | None, events: jax.Array, capacity: int) -> MissingState:
    """Return the state with the missing points `position`, which None leaves empty."""
    position = jnp.sort(jnp.ravel(jnp.asarray(() if position is None else position, jnp.float64)))
    if position.size > capacity:
        raise ValueError(
            f"The position has {position.size} entries, but capacity={capacity}. Raise it."
        )
    position = resized(position, capacity)
    return MissingState(position, count(position), merged(events, position))


def kernel_inputs(model: _Process, data: object, capacity: int) -> _Process:
    """Check the arguments that both public kernels take, and return the model ready to call."""
    require_float64()
    if not isinstance(data, Events):
        raise TypeError(
            f"The data has type {type(data).__name__}. Give cx.Events, with their gaps."
        )
    if not hasattr(model, "log_papangelou"):
        raise TypeError(
            f"{type(model).__name__} has no log_papangelou(time, points, duration). Use "
            "cx.Renewal or cx.Pairwise, or give your model that method."
        )
    if capacity < 1:
        raise ValueError(f"capacity={capacity} holds no missing point. Raise it.")
    if not isinstance(model, Part):
        return model
    if free := [slot.name for slot in model._slots() if slot.is_free]:
        raise ValueError(
            f"The kernels move points, not parameters, but these are free: {', '.join(free)}. "
            "Pass model.fix(params)."
        )
    if isinstance(model, Model):
        if not is_traced((model, data)):
            model._check(data)
        model = model._on(data)
    return model._at({})
