"""Terms: the pieces that add up to the log of the mean rate."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from coxjax.core import Parameter, Part, Scale, parameter, static
from coxjax.core._priors import is_traced
from coxjax.data import Counts
from coxjax.numerics._arrays import Numeric

_LONGEST_DAY = 25 * 3600.0  # seconds, when the clocks go back


class _Binned(Protocol):
    @property
    def edge_clock(self) -> Numeric: ...
    @property
    def weekday(self) -> Numeric: ...


class Bins(NamedTuple):
    """What a term may depend on. The bins run on into a forecast, and may end in empty padding.

    Attributes
    ----------
    time, width : (bins,)
        Each bin's middle, counted from the window's start, and its width, in the data's unit.
    weekday : (bins,)
        The day of the week there; Monday is 0, and it is -1 without dates.
    """

    time: jax.Array
    width: jax.Array
    weekday: jax.Array

    @classmethod
    def of(cls, data: _Binned) -> "Bins":
        """Describe the bins of a data set or a path. Traceable."""
        edges = jnp.asarray(data.edge_clock)
        return cls((edges[1:] + edges[:-1]) / 2, jnp.diff(edges), jnp.asarray(data.weekday, int))


class Term(Part):
    """A piece of the log of the mean rate. Subclass it and write `effect`.

    Examples
    --------
    >>> class Step(Term):
    ...     time: float = static()
    ...     step: Parameter = parameter()
    ...     def effect(self, bins):
    ...         return self.step * (bins.time > self.time)
    """

    def effect(self, bins: Bins) -> jax.Array:
        """Return what this term adds to the log rate in each bin, ``(bins,)``, written in JAX."""
        raise NotImplementedError(f"{type(self).__name__} needs a method effect(self, bins).")

    def check(self, data: Counts) -> None:
        """Raise if this term makes no sense for the data, on the host."""

    def _expect(self, name: str, size: int, meaning: str) -> None:
        """Give the parameter `name` the length `size`; a single number or prior applies to each."""
        value = getattr(self, name)
        if value is None:
            return
        is_prior = isinstance(value, dist.Distribution)
        shape = value.shape() if is_prior else np.shape(value)
        if shape not in ((), (size,)):
            raise ValueError(f"{name} has shape {shape}. Give {size} values: {meaning}.")
        if shape == ():
            full = jnp.full if is_traced(value) else np.full
            self._set(name, value.expand((size,)) if is_prior else full(size, value))


class Weekday(Term):
    """An effect for each day of the week, on dated bins of at most a day.

    Parameters
    ----------
    weekday : (6,)
        The log rates of Tuesday to Sunday, less Monday's. By default standard normal.
    """

    weekday: Parameter = parameter(ndim=1)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._expect("weekday", 6, "Tuesday to Sunday, relative to Monday")

    def default_priors(self, scale: Scale) -> Mapping[str, dist.Distribution]:
        """Return the prior of the effects."""
        return {"weekday": dist.Normal(np.zeros(6), np.ones(6))}

    def effect(self, bins: Bins) -> jax.Array:
        """Return each bin's day's effect."""
        return (bins.weekday[:, None] == np.arange(1, 7)[None, :]).astype(float) @ self.weekday

    def check(self, data: Counts) -> None:
        """Raise unless every bin has a day of the week."""
        if not data._axis.is_dated:
            raise ValueError(
                f"Weekday needs dates, but the edges of {data} are numbers. Give the edges as "
                "dates, or use Harmonics(period=7, order=3) for daily bins."
            )
        seconds = np.diff(data.edge_clock).max() * data._axis.seconds
        if seconds > _LONGEST_DAY * (1 + 1e-9):
            raise ValueError(
                f"Weekday needs bins of at most a day, but one has {seconds / 86400:.3g} days. "
                "Leave the term out, or use daily counts."
            )


class Harmonics(Term):
    """Σ_k a_k cos(2πkt / period) + b_k sin(2πkt / period), for k = 1, ..., order.

    Parameters
    ----------
    period
        In the data's unit; t counts from the window's start. Give several for several cycles.
    order
        The number of harmonics: one number, or one for each period.
    harmonics : (2 * order,)
        a₁, b₁, a₂, b₂ and so on, one period after another. By default standard normal.
    """

    period: float | Sequence[float] = static()
    order: int | Sequence[int] = static(1)
    harmonics: Parameter = parameter(ndim=1)

    def __post_init__(self) -> None:
        super().__post_init__()
        periods, orders = np.asarray(self.period), np.asarray(self.order)
        is_numbers = periods.dtype.kind in "iuf" and periods.ndim <= 1 and periods.size > 0
        if not (is_numbers and np.all(np.isfinite(periods) & (periods > 0))):
            raise ValueError(f"period={self.period!r}. Give a positive number, in the data's unit.")
        if (
            orders.dtype.kind not in "iu"
            or orders.shape not in ((), periods.shape)
            or orders.min() < 1
        ):
            raise ValueError(
                f"order={self.order!r}. Give a whole number of 1 or more, or one for each period."
            )
        for name, array in ("period", periods), ("order", orders):
            self._set(name, tuple(array.tolist()) if array.ndim else array.item())
        self._expect("harmonics", 2 * self._frequencies().size, "a cosine and a sine for each")

    def _frequencies(self) -> np.ndarray:
        cycles = zip(*np.broadcast_arrays(np.ravel(self.period), self.order), strict=True)
        return np.concatenate([np.arange(1, order + 1) / period for period, order in cycles])

    def default_priors(self, scale: Scale) -> Mapping[str, dist.Distribution]:
        """Return the prior of the amplitudes."""
        size = 2 * self._frequencies().size
        return {"harmonics": dist.Normal(np.zeros(size), np.ones(size))}

    def effect(self, bins: Bins) -> jax.Array:
        """Return the sum at each bin's middle."""
        angles = jnp.outer(2 * math.pi * self._frequencies(), bins.time)
        return self.harmonics[::2] @ jnp.cos(angles) + self.harmonics[1::2] @ jnp.sin(angles)

    def check(self, data: Counts) -> None:
        """Raise if the bins are too wide to show the fastest harmonic."""
        shortest, width = 1 / self._frequencies().max(), np.median(np.diff(data.edge_clock))
        if shortest < 2 * width * (1 - 1e-9):
            raise ValueError(
                f"{self!r} has a cycle of {shortest:.4g}, which bins of width {width:.4g} cannot "
                "show. Lower the order, or give the period in the data's unit."
            )


class Trend(Term):
    """A log rate that is linear in the time since the window's start.

    Parameters
    ----------
    trend
        The slope, per unit of time. By default normal, with a change of 2 over the window as its
        standard deviation.
    """

    trend: Parameter = parameter()

    def default_priors(self, scale: Scale) -> Mapping[str, dist.Distribution]:
        """Return the prior of the slope."""
        return {"trend": dist.Normal(0.0, 2 / scale.duration)}

    def effect(self, bins: Bins) -> jax.Array:
        """Return the slope times each bin's middle."""
        return self.trend * bins.time
