"""Forms: the shapes g(start, s) of the intensity, s being the time since the last jump."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from coxjax.core._parts import Part, parameter, scaling
from coxjax.core._priors import Parameter, Scale, is_traced, show
from coxjax.switching._priors import gamma_parameters, is_alike, shape_of, sorted_if_exchangeable

_DEFAULT_POINTS = 4


def level_prior(scale: Scale) -> dist.Distribution:
    """Return the default prior of a level of the intensity."""
    return dist.LogNormal(np.log(scale.rate), 1.5)


class Varying(Part):
    """A start value that is drawn afresh at each visit to a form.

    Parameters
    ----------
    values
        A list of values to draw from. Or a prior of shape ``(points,)``, to estimate them; they
        are kept in increasing order if it and the weights are the same for all. Or, in a `Constant`
        only, a single ``Gamma`` to draw from. By default, four points are estimated.
    weights
        The probabilities of the points, up to a factor; equal by default.

    Examples
    --------
    >>> Line(start=Varying([1, 2, 3]), slope=-0.1)
    Line(start=Varying(values=[1, 2, 3]), slope=-0.1)
    """

    values: Parameter = scaling(constraints.nonnegative, ndim=1)
    weights: ArrayLike | Sequence[float] | None = None
    gamma: jax.Array | np.ndarray | None = dataclasses.field(default=None, init=False)

    def __post_init__(self) -> None:
        gamma = gamma_parameters(self.values)
        if gamma is not None and self.values.shape() == ():
            self._set("gamma", (jnp if is_traced(gamma) else np).array(gamma, dtype=float))
            self._set("values", np.ones(1))
        super().__post_init__()
        if self.weights is not None and not is_traced(self.weights):
            weights = np.asarray(self.weights, dtype=np.float64)
            is_valid = np.isfinite(weights).all() and (weights > 0).all()
            if self.gamma is not None or weights.shape != self._shape(self.values) or not is_valid:
                raise ValueError(
                    f"Varying has weights={show(weights)}. Give one positive weight for each "
                    "value, or leave them out."
                )
            self._set("weights", weights)

    def __repr__(self) -> str:
        if self.gamma is None:
            return super().__repr__()
        return f"Varying(Gamma({show(self.gamma[0])}, {show(self.gamma[1])}))"

    def default_priors(self, scale: Scale) -> Mapping[str, dist.Distribution]:
        return {"values": level_prior(scale).expand((_DEFAULT_POINTS,))}

    @staticmethod
    def _shape(values: Parameter) -> tuple[int, ...]:
        return (_DEFAULT_POINTS,) if values is None else shape_of(values)

    def _checked(self, field: dataclasses.Field, value: Parameter) -> Parameter:
        value = super()._checked(field, value)
        if self._shape(value) in ((), (0,)):
            raise ValueError(
                f"Varying({show(value)}) has no points to draw from. Give a list of values, a "
                "prior such as LogNormal(0, 1).expand([5]) to estimate five of them, or a Gamma "
                "for a Constant."
            )
        return sorted_if_exchangeable(value) if is_alike(self.weights) else value


class Form(Part):
    """The shape of the intensity between two jumps. Subclass it to add your own.

    Declare further parameters with `coxjax.core.parameter`, and write `rate` and `integral`. Their
    arguments are arrays of one rank that broadcast together. Use the argument `start`, and not
    ``self.start``, which may be `Varying`.

    Parameters
    ----------
    start
        The intensity just after a jump into this form: a number, a prior, or `Varying`.
    """

    start: Parameter = scaling(constraints.nonnegative)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self._gamma is not None and type(self) is not Constant:
            raise ValueError(
                f"{type(self).__name__} has start={self.start}, but only a Constant can draw its "
                "start from a Gamma. Give a list of values, as in Varying([0.5, 1, 2])."
            )

    def default_priors(self, scale: Scale) -> Mapping[str, dist.Distribution]:
        return {"start": level_prior(scale)}

    def _checked(self, field: dataclasses.Field, value: Parameter) -> Parameter:
        is_varying = field.name == "start" and isinstance(value, Varying)
        return value if is_varying else super()._checked(field, value)

    def rate(self, start: jax.Array, elapsed: jax.Array) -> jax.Array:
        """Return the intensity a time `elapsed` after the jump."""
        raise NotImplementedError(f"{type(self).__name__} needs a method rate(start, elapsed).")

    def integral(self, start: jax.Array, begin: jax.Array, end: jax.Array) -> jax.Array:
        """Return the integral of `rate` between two elapsed times."""
        raise NotImplementedError(
            f"{type(self).__name__} needs a method integral(start, begin, end)."
        )

    def lowest(self, start: jax.Array, elapsed: jax.Array) -> jax.Array:
        """Return a number with the sign of the least `rate` up to `elapsed`.

        The default looks at the two ends. Override it if the rate can dip below zero and return.
        """
        return jnp.minimum(self.rate(start, jnp.zeros_like(elapsed)), self.rate(start, elapsed))

    @property
    def _gamma(self) -> jax.Array | np.ndarray | None:
        """The shape and the rate of the Gamma that starts are drawn from, or None."""
        return self.start.gamma if isinstance(self.start, Varying) else None

    def _options(self) -> tuple[jax.Array, jax.Array]:
        """Return the possible starts and their log probabilities; one dummy for a Gamma."""
        if not isinstance(self.start, Varying):
            return jnp.reshape(self.start, 1), jnp.zeros(1)
        values, weights = jnp.asarray(self.start.values), self.start.weights
        weights = jnp.ones(values.size) if weights is None else jnp.asarray(weights)
        return values, jnp.log(weights / weights.sum())


class Constant(Form):
    """The intensity stays at `start`."""

    def rate(self, start: jax.Array, elapsed: jax.Array) -> jax.Array:
        return start + jnp.zeros_like(elapsed)

    def integral(self, start: jax.Array, begin: jax.Array, end: jax.Array) -> jax.Array:
        return start * (end - begin)


class Line(Form):
    """The intensity is ``start + slope * s`` at a time s after the jump."""

    slope: Parameter = scaling()

    def default_priors(self, scale: Scale) -> Mapping[str, dist.Distribution]:
        slope = dist.StudentT(3.0, 0.0, 5 * scale.rate / scale.duration)
        return {**super().default_priors(scale), "slope": slope}

    def rate(self, start: jax.Array, elapsed: jax.Array) -> jax.Array:
        return start + self.slope * elapsed

    def integral(self, start: jax.Array, begin: jax.Array, end: jax.Array) -> jax.Array:
        return (end - begin) * self.rate(start, (begin + end) / 2)


class FlooredLine(Line):
    """The intensity is ``max(start + slope * s, 0)`` at a time s after the jump.

    A `Line` must be left before it turns negative, even in a gap, so a gap bears on its slope. This
    form may stay at zero, and time that nobody watched then changes nothing.
    """

    def rate(self, start: jax.Array, elapsed: jax.Array) -> jax.Array:
        return jnp.maximum(super().rate(start, elapsed), 0.0)

    def integral(self, start: jax.Array, begin: jax.Array, end: jax.Array) -> jax.Array:
        def until_zero(time: jax.Array) -> jax.Array:
            is_past = start + self.slope * time < 0
            return jnp.where(is_past, -start / jnp.where(is_past, self.slope, -1.0), time)

        return super().integral(start, until_zero(begin), until_zero(end))


class Exponential(Form):
    """The intensity is ``start * exp(growth * s)`` at a time s after the jump."""

    growth: Parameter = parameter()

    def default_priors(self, scale: Scale) -> Mapping[str, dist.Distribution]:
        growth = dist.StudentT(3.0, 0.0, 5 / scale.duration)
        return {**super().default_priors(scale), "growth": growth}

    def rate(self, start: jax.Array, elapsed: jax.Array) -> jax.Array:
        # The cap is far past any weight that a float can hold, and keeps inf - inf out.
        return start * jnp.exp(jnp.minimum(self.growth * elapsed, 50.0))

    def integral(self, start: jax.Array, begin: jax.Array, end: jax.Array) -> jax.Array:
        fall = jnp.abs(self.growth) * (end - begin)
        safe = jnp.maximum(fall, 1e-5)
        share = jnp.where(fall < 1e-5, 1 - fall / 2 + fall**2 / 6, -jnp.expm1(-safe) / safe)
        return (end - begin) * share * self.rate(start, jnp.where(self.growth >= 0, end, begin))


class Chosen(NamedTuple):
    """Several forms, of which `which` chooses one for each entry of the arguments."""

    forms: Sequence[Form]
    which: jax.Array

    def _each(self, method: str, start: jax.Array, *times: jax.Array) -> jax.Array:
        shape = jnp.broadcast_shapes(*(jnp.shape(x) for x in (self.which, start, *times)))
        which, result = jnp.broadcast_to(self.which, shape), jnp.zeros(shape)
        for index, form in enumerate(self.forms):
            # A form that is not chosen must not overflow, or its zero gradient would be NaN.
            own = [jnp.where(which == index, time, 0.0) for time in times]
            result = jnp.where(which == index, getattr(form, method)(start, *own), result)
        return result

    def rate(self, start: jax.Array, elapsed: jax.Array) -> jax.Array:
        return self._each("rate", start, elapsed)

    def integral(self, start: jax.Array, begin: jax.Array, end: jax.Array) -> jax.Array:
        return self._each("integral", start, begin, end)

    def lowest(self, start: jax.Array, elapsed: jax.Array) -> jax.Array:
        return self._each("lowest", start, elapsed)
