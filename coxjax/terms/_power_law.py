"""A rate that is a power of the time: Crow's reliability growth, and Omori's law of aftershocks."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from coxjax.core import Parameter, Scale, parameter
from coxjax.core._parts import is_on, option
from coxjax.core._priors import Params, is_traced
from coxjax.data import Data, Events
from coxjax.data._units import has_unit
from coxjax.terms._frame import Bins
from coxjax.terms._grading import LEAST_SHARE
from coxjax.terms._terms import Centred, Design

_SPREAD = 1.5  # of the power's prior, which covers rates from t^2 to Omori's steepest, t^-1.5
_AT_THE_START = (
    "Start the window at the time from which the law counts, such as the main shock, and leave "
    "out the event that marks it."
)


class PowerLaw(Centred):
    """The factor (t + delay)^(-power), where t counts from the window's start.

    A bin of `Counts` takes the factor's mean over it.

    Parameters
    ----------
    power
        Positive for a rate that falls; the shape of a Weibull process is 1 - power. By default
        Normal(0, 1.5), which is cut at 1 if there is no delay and the start is observed.
    delay
        In the data's unit; Omori's c. None gives it the prior LogNormal(log(T / 100), 2), for a
        window of length T.

    Examples
    --------
    >>> import coxjax as cx
    >>> cx.Poisson([PowerLaw(delay=None)]).free
    ('power', 'delay', 'level')
    """

    power: Parameter = parameter()
    delay: Parameter = option(kw_only=False)
    _meets_pole: bool = dataclasses.field(default=True, init=False, metadata={"static": True})

    def __post_init__(self) -> None:
        if has_unit(self.delay) or isinstance(self.delay, np.timedelta64):
            raise ValueError(f"delay={self.delay!r} has a unit. Give a number, in the data's unit.")
        super().__post_init__()

    def default_priors(self, scale: Scale) -> Mapping[str, dist.Distribution]:
        """Return the priors of the power and the delay."""
        power = dist.Normal(0.0, _SPREAD)
        return {
            "power": dist.TruncatedDistribution(power, high=1.0) if self._meets_pole else power,
            "delay": dist.LogNormal(math.log(scale.duration / 100), 2.0),
        }

    def sharp_times(self) -> Sequence[float]:
        """Return the window's start."""
        return (0.0,)

    def effect(self, bins: Bins) -> jax.Array:
        """Return the log of the factor at each instant, or of its mean over each bin."""
        end, is_wide = bins.time + bins.width / 2 + self.delay, bins.width > 0
        width = jnp.where(is_wide, bins.width, end / 2)
        start = jnp.maximum(bins.time - bins.width / 2 + self.delay, LEAST_SHARE * end)
        span = jnp.log1p(width / start)
        mean = jnp.log(end * span / width) + _log_mean_exp((self.power - 1) * span)
        return jnp.where(is_wide, mean, 0.0) - self.power * jnp.log(end) - self._shift({})

    def _range(self, design: Design, reach: jax.Array) -> tuple[jax.Array, jax.Array]:
        if not self._is_like(PowerLaw):
            return super()._range(design, reach)
        first = jnp.maximum(design.time - reach, LEAST_SHARE * design.time)
        ends = (-self.power * jnp.log(x + self.delay) for x in (first, design.time + reach))
        early, late = (x - self._shift({}) for x in ends)
        return jnp.minimum(early, late), jnp.maximum(early, late)

    @property
    def _origin_name(self) -> str:
        return "elapsed time" if self._is_like(PowerLaw) else ""

    def _mean(self, datasets: Sequence[Data]) -> float:
        """Return the geometric mean of the time, at which a mild law has its mean rate."""
        return float(np.mean([data.duration for data in datasets]) / math.e)

    def _at_origin(self, params: Params) -> jax.Array:
        delay: Parameter = params.get("delay", self.delay)
        power: Parameter = params.get("power", self.power)
        return -power * jnp.log(self._origin + delay)

    def _has_pole_in(self, data: Data) -> bool:
        return not is_on(self.delay) and bool(np.asarray(data._observed_rows().exposure)[0] > 0)

    def _bound(self, datasets: Sequence[Data]) -> Self:
        return self._replace(_meets_pole=any(map(self._has_pole_in, datasets)))

    def check(self, data: Data) -> None:
        """Raise if the rate at an event, or its integral, would be infinite."""
        if not is_on(self.delay) and _opens_with_event(data):
            raise ValueError(
                f"An event lies at the window's start, {data._axis.show(0)}, where {self!r} is "
                f"infinite or 0. {_AT_THE_START}"
            )
        is_fixed = not (next(self._slots()).is_free or is_traced(self.power))
        if is_fixed and self.power >= 1 and self._has_pole_in(data):
            raise ValueError(
                f"{self!r} has an infinite integral from the window's start. Give a power below 1, "
                "or a delay, or declare the first stretch a gap."
            )

    def _doubts(self, data: Data, since: float = 0.0) -> list[str]:
        is_free = isinstance(self.delay, dist.Distribution)
        if since or not (is_free and _opens_with_event(data)):
            return []
        return [f"An event at the window's start draws PowerLaw's delay toward 0. {_AT_THE_START}"]


def _opens_with_event(data: Data) -> bool:
    return isinstance(data, Events) and bool(np.any(data.trimmed().clock == 0))


def _log_mean_exp(rise: jax.Array) -> jax.Array:
    """Return the log of the mean of exp(x) for x between 0 and `rise`."""
    is_small = jnp.abs(rise) < 1e-3
    size = jnp.where(is_small, 1.0, jnp.abs(rise))
    plain = jnp.maximum(rise, 0.0) + jnp.log(-jnp.expm1(-size) / size)
    return jnp.where(is_small, rise / 2 + rise**2 / 24, plain)
