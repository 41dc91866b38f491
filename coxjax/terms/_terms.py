"""Terms: the pieces that add up to the log of the mean rate."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from coxjax.core import Parameter, Part, Scale, parameter, static
from coxjax.core._priors import Params, is_traced
from coxjax.data import Counts, Data
from coxjax.data._text import DAY
from coxjax.numerics._arrays import Numeric
from coxjax.terms import _columns
from coxjax.terms._frame import Bins
from coxjax.terms._profile import Profile

_LONGEST_DAY = 25 * 3600.0  # seconds, when the clocks go back
_PROBES = np.linspace(-1, 1, 5)
_DAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
MOST_COEFFICIENTS = 1000  # of one term, as samplers factorise matrices with a row for each

Design: TypeAlias = Any
"""A pytree of all that a term's effect needs in some bins, but for its parameters."""


def learned(is_static: bool = False) -> Any:
    """Declare a field that `_bound` fills in once, and that a saved fit keeps."""
    metadata = {"learned": True, "static": is_static}
    return dataclasses.field(default=None, init=False, metadata=metadata)


class Term(Part):
    """A piece of the log of the mean rate. Subclass it and write `effect`.

    Examples
    --------
    >>> class Step(Term):
    ...     time: float = static()
    ...     step: Parameter = parameter()
    ...     def effect(self, bins):
    ...         return self.step * (bins.time > self.time)
    ...     def sharp_times(self):
    ...         return [self.time]
    """

    def effect(self, bins: Bins) -> jax.Array:
        """Return what this term adds to the log rate in each bin, ``(bins,)``, written in JAX."""
        raise NotImplementedError(f"{type(self).__name__} needs a method effect(self, bins).")

    def check(self, data: Data) -> None:
        """Raise if this term makes no sense for the data, on the host."""

    def sharp_times(self) -> Sequence[float]:
        """Return the times at which the effect jumps, peaks or has a pole; by default none.

        They count from the window's start, and may depend on settings but not on parameters. On
        events, the panels of every integral and bound end there, and shrink toward them.
        """
        return ()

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

    def _adjusted(self, bins: Bins, first: Bins) -> jax.Array:
        """Return the effect with each cycle at its mean factor; `first` is the first bin."""
        return self._effect_of(self._design(bins))

    def _qualified(self) -> Self:
        """Return this term with longer names for its parameters, if it has such."""
        return self

    def _entries(self) -> dict[str, tuple[str, ...]]:
        """Label the entries of any parameter that holds log ratios to a base, which comes first."""
        return {}

    def _profile(self, data: Data) -> Profile | None:
        """Say where to draw this bound term's factor, unless that is over the data's own times."""
        return None

    def _is_like(self, kind: type["Term"]) -> bool:
        """Say whether this has the effect of `kind`, which a subclass may have replaced."""
        return type(self).effect is kind.effect

    @property
    def _is_stepwise(self) -> bool:
        return self._is_like(Weekday) or self._is_like(Covariate)

    @property
    def _is_linear(self) -> bool:
        """Whether the effect is a linear function of the parameters."""
        return any(map(self._is_like, (Weekday, Trend, Covariate)))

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

    def _calendar_fields(self, data: Data) -> tuple[str, ...]:
        """Name the covariates that this term takes from the calendar."""
        return ()

    def _reads_weekday(self, data: Data) -> bool:
        """Say whether the effect depends on the day of the week, from a trace of a user's own."""
        if self._is_like(Weekday) or type(self).effect.__module__.startswith(__package__):
            return self._is_like(Weekday)

        def effect(weekday: jax.Array) -> jax.Array:
            term, one = self._with_defaults(Scale(1.0, 1.0)) if is_open else self, jnp.ones(1)
            term = term._mapped(lambda s: jnp.ones(s.value.shape()) if s.is_free else s.value)
            columns = dict.fromkeys((*data._covariate_names, *self._calendar_fields(data)), one)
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

    def _check_seen(self, data: Data) -> None:
        """Raise if the data observe a category that this term lacks."""

    def _bound(self, datasets: Sequence[Data]) -> Self:
        """Return this term with what its effect and its priors need of the data, on the host."""
        return self

    def _periods(self, data: Data) -> list[float]:
        """Return the lengths of its cycles, on the host."""
        return []

    def _expect(self, name: str, wanted: tuple[int, ...], meaning: str) -> None:
        """Give the parameter `name` this shape; a single number, row or prior applies to each."""
        value = getattr(self, name)
        if value is None:
            return
        is_prior = isinstance(value, dist.Distribution)
        shape = value.shape() if is_prior else np.shape(value)
        if shape not in ((), wanted[1:], wanted):
            size = " by ".join(map(str, wanted))
            raise ValueError(f"{name} has shape {shape}. Give {size} values: {meaning}.")
        if shape != wanted:
            full = jnp.full if is_traced(value) else np.full
            batch = wanted[: len(wanted) - value.event_dim] if is_prior else wanted
            self._set(name, value.expand(batch) if is_prior else full(wanted, value))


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
        self._expect("weekday", (6,), "Tuesday to Sunday, relative to Monday")

    def default_priors(self, scale: Scale) -> Mapping[str, dist.Distribution]:
        """Return the prior of the effects."""
        return {"weekday": dist.Normal(np.zeros(6), np.ones(6))}

    def effect(self, bins: Bins) -> jax.Array:
        """Return each bin's day's effect."""
        return (bins.weekday[:, None] == np.arange(1, 7)[None, :]).astype(float) @ self.weekday

    def _adjusted(self, bins: Bins, first: Bins) -> jax.Array:
        if not self._is_like(Weekday):
            return self.effect(bins)
        return jax.nn.logsumexp(jnp.pad(self.weekday, (1, 0))) - np.log(7)

    def _entries(self) -> dict[str, tuple[str, ...]]:
        return {"weekday": _DAYS}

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


class Centred(Term):
    """A term whose effect may count from an `_origin` in the data; see `_centring`."""

    _origin: Numeric | None = dataclasses.field(default=None, init=False)  # in a centred model

    @property
    def _origin_name(self) -> str:
        """What the origin is a value of; empty if a subclass has replaced the effect."""
        raise NotImplementedError

    def _mean(self, datasets: Sequence[Data]) -> float:
        """Return the origin for these data, on the host."""
        raise NotImplementedError

    def _at_origin(self, params: Params) -> jax.Array:
        """Return the effect at the origin, were it not centred; `params` may have batch axes."""
        raise NotImplementedError

    def _shift(self, params: Params) -> Numeric:
        """Return what centring takes from the effect."""
        return 0.0 if self._origin is None else self._at_origin(params)


class Covariate(Centred):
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

    def __post_init__(self) -> None:
        _columns.check_name("name", self.name)
        super().__post_init__()

    def _name_of(self, field: dataclasses.Field) -> str:
        return self.name

    def default_priors(self, scale: Scale) -> Mapping[str, dist.Distribution]:
        """Return the prior of the coefficient."""
        return {"coefficient": dist.Normal(0.0, 1 / (self._spread or 1.0))}

    def effect(self, bins: Bins) -> jax.Array:
        """Return the coefficient times the covariate; NaN where that is missing."""
        values = _columns.column(bins, self.name)
        values = values if self._origin is None else values - self._origin
        # Added apart, a NaN that the caller masks leaves the gradient finite.
        return self.coefficient * jnp.nan_to_num(values) + 0 * values

    def check(self, data: Data) -> None:
        """Raise unless the data have this covariate, as numbers."""
        _columns.check_numbers(data, self.name)

    def _check_reach(self, data: Data, in_gaps: bool) -> None:
        _columns.check_numbers(data, self.name)
        _columns.check_filled(data, self.name, in_gaps)

    @property
    def _origin_name(self) -> str:
        return self.name if self._is_like(Covariate) else ""

    def _mean(self, datasets: Sequence[Data]) -> float:
        values, lengths = _columns.observed(datasets, self.name)
        return float(np.average(values, weights=lengths)) if values.size else 0.0

    def _at_origin(self, params: Params) -> jax.Array:
        coefficient: Parameter = params.get(self.name, self.coefficient)
        return coefficient * self._origin

    def _bound(self, datasets: Sequence[Data]) -> Self:
        values, lengths = _columns.observed(datasets, self.name)
        spread = (
            np.cov(values, aweights=lengths, ddof=0) ** 0.5 if np.unique(values).size > 1 else 0
        )
        return self._replace(_spread=np.float64(spread or np.abs(values).max(initial=0.0) or 1.0))
