"""Terms: the pieces that add up to the log of the mean rate."""

import dataclasses
import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from coxjax.core import Parameter, Part, Scale, parameter, static
from coxjax.core._priors import is_traced
from coxjax.data import Counts, Data
from coxjax.data._text import DAY, seconds_in
from coxjax.numerics._arrays import Numeric
from coxjax.terms._calendar import clock_changes, delays
from coxjax.terms._frame import Bins

_LONGEST_DAY = 25 * 3600.0  # seconds, when the clocks go back
_PROBES = np.linspace(-1, 1, 5)
_MOST_HARMONICS = 500  # Samplers factorise matrices with a row for each cosine and sine.
_MOST_UNROLLED = 16  # harmonics; more would take longer to compile than a product takes to run

Design: TypeAlias = Any
"""A pytree of all that a term's effect needs in some bins, but for its parameters."""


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

    def check(self, data: Data) -> None:
        """Raise if this term makes no sense for the data, on the host."""

    def _can_stand_for_a_parameter(self) -> bool:
        return False

    def _design(self, bins: Bins) -> Design:
        """Do the part of `effect` that a sampler need not repeat as the parameters move."""
        return bins

    def _effect_of(self, design: Design) -> jax.Array:
        effect, shape = self.effect(design), design.time.shape
        if jnp.shape(effect) not in ((), shape):
            raise ValueError(
                f"{type(self).__name__}.effect gave shape {jnp.shape(effect)} for {shape[0]} "
                "bins. Compute it from bins.time, since bins are padded and run into forecasts."
            )
        return jnp.broadcast_to(effect, shape)

    def _range(self, design: Design, reach: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Bound the effect within `reach` of each time, where the covariates do not change.

        Of an unknown function that is a generous guess, which every use of it checks.
        """
        if self._is_stepwise:
            return (self._effect_of(design),) * 2
        times = design.time[None] + jnp.outer(_PROBES, reach)
        values = jax.vmap(lambda time: self._effect_of(design._replace(time=time)))(times)
        margin = jnp.abs(jnp.diff(values, axis=0)).max(axis=0)
        return values.min(axis=0) - margin, values.max(axis=0) + margin

    def _is_like(self, kind: type["Term"]) -> bool:
        """Say whether this has the effect of `kind`, which a subclass may have replaced."""
        return type(self).effect is kind.effect

    @property
    def _is_stepwise(self) -> bool:
        return self._is_like(Weekday) or self._is_like(Covariate)

    @property
    def _is_linear(self) -> bool:
        """Whether the effect is a linear function of the parameters."""
        return any(map(self._is_like, (Weekday, Harmonics, Trend, Covariate)))

    @property
    def _penalties(self) -> tuple[str, ...]:
        """The names of the free parameters that enter only the priors of the others."""
        return ()

    def _unpenalised(self) -> Self:
        """Return this bound term with no such parameter."""
        return self

    def _learned(self) -> dict[str, Any]:
        """Return, as JSON values, what `_bound` took from the data for the effect itself."""
        fields = (field for field in dataclasses.fields(self) if "learned" in field.metadata)
        values = ((field.name, getattr(self, field.name)) for field in fields)
        return {name: np.asarray(x).tolist() for name, x in values if x is not None}

    def _taught(self, learned: Mapping[str, Any]) -> Self:
        """Invert `_learned`."""
        fields = self.__dataclass_fields__
        kinds = {name: tuple if fields[name].metadata["static"] else np.array for name in learned}
        return self._replace(**{name: kinds[name](value) for name, value in learned.items()})

    @property
    def _is_local(self) -> bool:
        """Whether this term is given the time by the local clocks."""
        return False

    def _reads_weekday(self, data: Data) -> bool:
        """Say whether the effect depends on the day of the week, from a trace of a user's own."""
        if self._is_like(Weekday) or type(self).effect.__module__ == __name__:
            return self._is_like(Weekday)

        def effect(weekday: jax.Array) -> jax.Array:
            term, one = self._with_defaults(Scale(1.0, 1.0)) if is_open else self, jnp.ones(1)
            term = term._mapped(lambda s: jnp.ones(s.value.shape()) if s.is_free else s.value)
            columns = dict.fromkeys(data._covariate_names, one)
            return term._at({}).effect(Bins(one, one, weekday, columns, 1.0))

        is_open = any(slot.value is None for slot in self._slots())
        try:
            jaxpr = jax.make_jaxpr(effect)(np.zeros(1, int)).jaxpr
        except (ValueError, TypeError):  # Its real use will say what is wrong, if anything is.
            return True
        used = [*jaxpr.outvars, *(x for equation in jaxpr.eqns for x in equation.invars)]
        return any(x is jaxpr.invars[0] for x in used)

    def _doubts(self, data: Data, since: float = 0.0) -> list[str]:
        """Return warnings about this term's meaning in the window from `since` on, on the host."""
        return []

    def _phases(self, datasets: Sequence[Data]) -> dict[str, np.ndarray]:
        """Return the angles ``(series, pairs)`` at which series enter the cycles of a parameter."""
        return {}

    def _check_reach(self, data: Data, in_gaps: bool) -> None:
        """Raise if this term has no value somewhere that the data observe, or in their gaps."""

    def _bound(self, datasets: Sequence[Data]) -> Self:
        """Return this term with what its default priors need of the data, on the host."""
        return self

    def _periods(self, data: Data) -> list[float]:
        """Return the lengths of its cycles, on the host."""
        return []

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
    """An effect for each day of the week, on dated events, or bins of at most a day.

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

    def _periods(self, data: Data) -> list[float]:
        return [7 * DAY / float(data._axis.seconds)]

    def check(self, data: Data) -> None:
        """Raise unless every bin has a day of the week."""
        if not data._axis.is_dated:
            raise ValueError(
                f"Weekday needs dates, but the times of {data} are numbers. Give them as "
                "dates, or use Harmonics(period=7, order=3) for daily bins."
            )
        if not isinstance(data, Counts):
            return
        seconds = np.diff(data.edge_clock).max() * data._axis.seconds
        if seconds > _LONGEST_DAY * (1 + 1e-9):
            raise ValueError(
                f"Weekday needs bins of at most a day, but one has {seconds / 86400:.3g} days. "
                "Leave the term out, or use daily counts."
            )


def _is_whole(cycles: np.ndarray) -> np.ndarray:
    return np.abs(cycles - np.round(cycles)) < 1e-9 * np.minimum(np.abs(cycles), 1) + 1e-300


class _Waves(NamedTuple):
    speeds: jax.Array
    cosines: jax.Array
    sines: jax.Array


class Harmonics(Term):
    """Σ_k a_k cos(2πkt / period) + b_k sin(2πkt / period), for k = 1, ..., order.

    Parameters
    ----------
    period
        In the data's unit, or for dated data a string such as ``"1D"`` or ``"1Y"``; t counts from
        the window's start. Give several for several cycles.
    order
        The number of harmonics: one number, or one for each period.
    harmonics : (2 * order,)
        a₁, b₁, a₂, b₂ and so on, one period after another. By default standard normal.
    local
        For data with a time zone: True if t is read from the local clocks, as people's habits are,
        and False if it is the time elapsed, as for the sun. None is False, but warns where a daily
        or weekly cycle crosses a change of the clocks.
    """

    period: float | str | Sequence[float | str] = static()
    order: int | Sequence[int] = static(1)
    harmonics: Parameter = parameter(ndim=1)
    local: bool | None = dataclasses.field(default=None, kw_only=True, metadata={"static": True})

    def __post_init__(self) -> None:
        super().__post_init__()
        periods, orders = np.asarray(self.period, dtype=object), np.asarray(self.order)
        lengths = [seconds_in(x) if isinstance(x, str) else x for x in periods.ravel()]
        is_numbers = all(isinstance(x, numbers.Real) and 0 < float(x) < np.inf for x in lengths)
        if not (is_numbers and periods.ndim <= 1 and periods.size > 0):
            raise ValueError(
                f"period={self.period!r}. Give a positive number, in the data's unit, or a string "
                "such as '1D'."
            )
        if (
            orders.dtype.kind not in "iu"
            or orders.shape not in ((), periods.shape)
            or orders.min() < 1
        ):
            raise ValueError(
                f"order={self.order!r}. Give a whole number of 1 or more, or one for each period."
            )
        if (total := np.broadcast_to(orders, periods.shape).sum(dtype=float)) > _MOST_HARMONICS:
            raise ValueError(
                f"order={self.order!r} gives {2 * total:,.0f} parameters, too many to fit. Keep it "
                f"to {_MOST_HARMONICS} in all; 2 or 3 suit most cycles. The period comes first."
            )
        if not isinstance(self.local, bool | np.bool_ | None):
            raise ValueError(f"local={self.local!r}. Give True or False; the data hold the zone.")
        for name, array in ("period", periods), ("order", orders):
            self._set(name, tuple(array.tolist()) if array.ndim else array.item())
        self._expect("harmonics", 2 * np.size(self._frequencies()), "a cosine and a sine for each")

    def _frequencies(self, seconds: Numeric = 1.0) -> Numeric:
        """Return the cycles in a unit of time, which lasts so many `seconds`."""
        periods = self.period if isinstance(self.period, tuple) else (self.period,)
        orders = np.broadcast_to(self.order, len(periods))
        harmonics = [
            (k + 1, x) for x, order in zip(periods, orders, strict=True) for k in range(order)
        ]
        plain = np.array([0.0 if isinstance(x, str) else k / x for k, x in harmonics])
        dated = np.array([k / seconds_in(x) if isinstance(x, str) else 0.0 for k, x in harmonics])  # type: ignore[operator]
        return plain + dated * seconds if dated.any() else plain

    def _periods(self, data: Data) -> list[float]:
        return (1 / np.asarray(self._frequencies(data._axis.seconds))).tolist()

    @property
    def _is_local(self) -> bool:
        return bool(self.local)

    def _doubts(self, data: Data, since: float = 0.0) -> list[str]:
        if self.local is not None or data._axis.zone is None:
            return []
        a_second = np.asarray(self._replace(order=1)._frequencies(data._axis.seconds))
        a_second = a_second / data._axis.seconds
        weekly = a_second[_is_whole(7 * DAY * a_second)]
        changes = zip(*clock_changes(data), strict=True) if weekly.size else ()
        return [
            f"The clocks change at {data._axis.show(time)}, which shifts the cycle of "
            f"Harmonics({self.period!r}) against them. Give it local=True if it follows the local "
            "clocks, as people do, or local=False if it does not."
            for time, step in changes
            if time >= since and not _is_whole(step * weekly).all()
        ][:1]

    def _phases(self, datasets: Sequence[Data]) -> dict[str, np.ndarray]:
        axis = datasets[0]._axis
        if not (axis.is_dated and self._is_like(Harmonics)):
            return {}
        lags = delays(datasets, self._is_local) / axis.seconds
        cycles = np.outer(lags, self._frequencies(axis.seconds))
        return {} if _is_whole(cycles).all() else {"harmonics": 2 * math.pi * (cycles % 1)}

    def default_priors(self, scale: Scale) -> Mapping[str, dist.Distribution]:
        """Return the prior of the amplitudes."""
        size = 2 * np.size(self._frequencies())
        return {"harmonics": dist.Normal(np.zeros(size), np.ones(size))}

    def effect(self, bins: Bins) -> jax.Array:
        """Return the sum at each bin's middle."""
        return self._sum(self._waves(bins))

    def _waves(self, bins: Bins) -> "_Waves":
        speeds = 2 * math.pi * jnp.asarray(self._frequencies(bins.seconds))
        angles = jnp.outer(speeds, bins.time)
        return _Waves(speeds, jnp.cos(angles), jnp.sin(angles))

    def _sum(self, waves: "_Waves") -> jax.Array:
        if waves.speeds.size > _MOST_UNROLLED:
            return self.harmonics[::2] @ waves.cosines + self.harmonics[1::2] @ waves.sines
        rows = zip(self.harmonics.reshape(-1, 2), waves.cosines, waves.sines, strict=True)
        return sum((a * cosine + b * sine for (a, b), cosine, sine in rows), jnp.zeros(()))

    def _design(self, bins: Bins) -> Design:
        return self._waves(bins) if self._is_like(Harmonics) else bins

    def _effect_of(self, design: Design) -> jax.Array:
        return self._sum(design) if self._is_like(Harmonics) else super()._effect_of(design)

    def _range(self, design: Design, reach: jax.Array) -> tuple[jax.Array, jax.Array]:
        if not self._is_like(Harmonics):
            return super()._range(design, reach)
        amplitudes = jnp.sqrt(self.harmonics[::2] ** 2 + self.harmonics[1::2] ** 2 + 1e-6)
        middle, rise, most = self._sum(design), amplitudes @ design.speeds * reach, amplitudes.sum()
        return jnp.maximum(middle - rise, -most), jnp.minimum(middle + rise, most)

    def check(self, data: Data) -> None:
        """Raise if a period has no meaning for the data, or the bins are too wide to show it."""
        frequencies = np.asarray(self._frequencies(data._axis.seconds))
        if not frequencies.all():
            raise ValueError(f"{self!r} has a unit, but the times are numbers. Give a number.")
        if self.local and not data._axis.is_dated:
            raise ValueError(f"{self!r} needs dates, but the times are numbers. Leave local out.")
        if not isinstance(data, Counts):
            return
        shortest, width = 1 / frequencies.max(), np.median(np.diff(data.edge_clock))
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

    def _range(self, design: Design, reach: jax.Array) -> tuple[jax.Array, jax.Array]:
        if not self._is_like(Trend):
            return super()._range(design, reach)
        middle, rise = self.effect(design), jnp.abs(self.trend) * reach
        return middle - rise, middle + rise


class Covariate(Term):
    """A coefficient times one of the data's covariates. The parameter takes the covariate's name.

    Parameters
    ----------
    name
        A column of the data's `covariates`.
    coefficient
        By default Normal(0, 1 / the covariate's standard deviation), so its units do not matter.
        Nor does its origin, as the default prior of the rate's size holds at its mean.
    """

    name: str = static()
    coefficient: Parameter = parameter()
    _spread: Numeric | None = dataclasses.field(default=None, init=False)
    _origin: Numeric | None = dataclasses.field(default=None, init=False)  # in a centred model

    def __post_init__(self) -> None:
        if not (isinstance(self.name, str) and self.name):
            raise ValueError(f"name={self.name!r}. Give the name of a column of the covariates.")
        super().__post_init__()

    def _name_of(self, field: dataclasses.Field) -> str:
        return self.name

    def default_priors(self, scale: Scale) -> Mapping[str, dist.Distribution]:
        """Return the prior of the coefficient."""
        return {"coefficient": dist.Normal(0.0, 1 / (self._spread or 1.0))}

    def effect(self, bins: Bins) -> jax.Array:
        """Return the coefficient times the covariate; NaN where that is missing."""
        if self.name not in bins.covariates:
            raise self._absent(bins.covariates)
        values = bins.covariates[self.name]
        values = values if self._origin is None else values - self._origin
        # Added apart, a NaN that the caller masks leaves the gradient finite.
        return self.coefficient * jnp.nan_to_num(values) + 0 * values

    def _absent(self, names: Iterable[str]) -> ValueError:
        return ValueError(
            f"The data have no covariate {self.name!r}; they have: {', '.join(names) or 'none'}. "
            "Give it as a column of covariates= in cx.Events or cx.Counts."
        )

    def check(self, data: Data) -> None:
        """Raise unless the data have this covariate."""
        if self.name not in data._covariate_names:
            raise self._absent(data._covariate_names)

    def _check_reach(self, data: Data, in_gaps: bool) -> None:
        starts, lengths, values = data._covariate_rows(self.name)
        for start in starts[
            ((lengths > 0) | in_gaps & (starts < data.duration)) & np.isnan(values)
        ][:1]:
            raise ValueError(
                f"The covariate {self.name!r} has no value at {data._axis.show(start)}. Give its "
                "future values as forecast(end, covariates=...), and those in gaps with the data."
            )

    def _observed(self, datasets: Sequence[Data]) -> tuple[np.ndarray, np.ndarray]:
        """Return the covariate's values where the series were observed, and how long each held."""
        _, lengths, values = np.hstack([data._covariate_rows(self.name) for data in datasets])
        return values[lengths > 0], lengths[lengths > 0]

    def _mean(self, datasets: Sequence[Data]) -> float:
        values, lengths = self._observed(datasets)
        return float(np.average(values, weights=lengths)) if values.size else 0.0

    def _bound(self, datasets: Sequence[Data]) -> Self:
        values, lengths = self._observed(datasets)
        spread = (
            np.cov(values, aweights=lengths, ddof=0) ** 0.5 if np.unique(values).size > 1 else 0
        )
        return self._replace(_spread=np.float64(spread or np.abs(values).max(initial=0.0) or 1.0))
