"""Drivers: the rate γ(t) at which the latent process jumps."""

import numbers
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from coxjax.core import Parameter, Part, Scale, parameter, static
from coxjax.numerics._arrays import Numeric
from coxjax.poisson_driven._prior import ChebyshevStudentT


class Driver(Part):
    """The rate of latent jumps. Subclass it and write `rate`.

    Times count from the window's start, in the data's unit. The ``scale.rate`` that
    `default_priors` gets is a rough number of latent jumps per unit of time.

    Examples
    --------
    >>> class Decay(Driver):
    ...     height: Parameter = parameter(dist.constraints.positive)
    ...     def rate(self, times):
    ...         return self.height * jnp.exp(-times)
    """

    def rate(self, times: jax.Array) -> jax.Array:
        """Return γ at each of `times`, ``(n,)``, written in JAX."""
        raise NotImplementedError(f"{type(self).__name__} needs a method rate(self, times).")

    def breaks(self) -> Sequence[Numeric] | Numeric:
        """Return the times at which γ jumps or has a corner.

        The quadrature finds a few by itself, but a jump whose time is a parameter must be given.
        """
        return ()

    def panels(self) -> int:
        """Return the number of equal panels, of 24 nodes, that the quadrature starts from."""
        return 32

    def _is_nonnegative(self, duration: Numeric) -> jax.Array:
        """Say whether γ is nowhere negative up to `duration`, from 32 points in each panel."""
        return jnp.all(self._on(duration * np.linspace(0, 1, 32 * self.panels() + 1)) >= 0)

    def _nodes(self) -> int:
        return 24

    def _on(self, times: Numeric) -> jax.Array:
        """Return `rate` on an array of any shape."""
        flat = jnp.ravel(times)
        return jnp.broadcast_to(self.rate(flat), flat.shape).reshape(jnp.shape(times))


class Function(Driver):
    """A driver with no parameters; a plain function given as a driver becomes one of these.

    Parameters
    ----------
    function
        Takes an array of times since the window's start to γ there, in JAX.
    corners
        The times at which it jumps or has a corner.
    num_panels
        The number of equal panels of the quadrature; raise it for a function with fine detail.
    """

    function: Callable[[jax.Array], jax.Array] = static()
    corners: tuple[float, ...] = static(())
    num_panels: int = static(32)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("corners", tuple(np.ravel(self.corners).astype(float).tolist()))
        if not isinstance(self.num_panels, numbers.Integral) or self.num_panels < 1:
            raise ValueError(f"num_panels={self.num_panels!r}. Give a whole number, 1 or more.")

    def rate(self, times: jax.Array) -> jax.Array:
        """Return the function's values."""
        try:
            return jnp.asarray(self.function(times), dtype=jnp.float64)
        except jax.errors.JAXTypeError as error:
            raise TypeError(
                "JAX cannot trace the driver's function. Write it for an array of times, with "
                "jax.numpy in place of numpy or math, and jnp.where in place of if."
            ) from error

    def breaks(self) -> Sequence[Numeric] | Numeric:
        """Return `corners`."""
        return self.corners

    def panels(self) -> int:
        """Return `num_panels`."""
        return self.num_panels


class Polynomial(Driver):
    """γ(t) = c₀ + c₁t + ... + c_d tᵈ, with t the time since the window's start.

    Parameters
    ----------
    coefficients : (degree + 1,)
        Lowest power first. A prior for one number applies to each. The default is a Student t with
        3 degrees of freedom around a constant driver, with uncorrelated Chebyshev coefficients.
    degree
        Taken from `coefficients` if they have a length, and otherwise 1.

    Examples
    --------
    >>> Polynomial([1, 0.3])
    Polynomial(coefficients=[1, 0.3], degree=1)
    """

    coefficients: Parameter = parameter(ndim=1)
    degree: int = static(None)

    def __post_init__(self) -> None:
        super().__post_init__()
        value, degree = self.coefficients, self.degree
        if degree is not None and (not isinstance(degree, numbers.Integral) or degree < 0):
            raise ValueError(f"degree={degree!r}. Give a whole number, 0 or more.")
        size = 2 if degree is None else int(degree) + 1
        if isinstance(value, dist.Distribution):
            value = value if value.shape() else value.expand((size,))
            size = value.shape()[0]
        elif value is not None:
            value = value.reshape(-1) if hasattr(value, "reshape") else jnp.asarray(value)
            size = value.size
        if size == 0 or degree not in (None, size - 1):
            raise ValueError(
                f"There are {size} coefficients for degree={degree}. Give degree + 1 of them, "
                "lowest power first."
            )
        self._set("coefficients", value)
        self._set("degree", size - 1)

    def default_priors(self, scale: Scale) -> Mapping[str, dist.Distribution]:
        """Return the prior of the coefficients."""
        return {"coefficients": ChebyshevStudentT(scale.rate, scale.duration, self.degree)}

    def rate(self, times: jax.Array) -> jax.Array:
        """Return the polynomial's values."""
        return _horner(self.coefficients, times)

    def _is_nonnegative(self, duration: Numeric) -> jax.Array:
        """Say whether γ is nowhere negative up to `duration`, beyond rounding."""
        powers = np.arange(self.degree + 1.0)
        value = jax.lax.stop_gradient(self.coefficients * duration**powers)
        points = jnp.array([0.0, 1.0])
        if self.degree > 1:  # Newton's method takes a fine grid to the local minima.
            slope = value[1:] * powers[1:]
            bend = slope[1:] * powers[1:-1]

            def descend(_: int, x: jax.Array) -> jax.Array:
                return jnp.clip(x - jnp.nan_to_num(_horner(slope, x) / _horner(bend, x)), 0, 1)

            grid = jnp.asarray(np.sin(np.linspace(0, np.pi / 2, 16 * self.degree)) ** 2)
            points = jnp.concatenate([grid, jax.lax.fori_loop(0, 8, descend, grid)])
        return jnp.all(_horner(value, points) >= -1e-14 * jnp.abs(value).sum())

    def _nodes(self) -> int:
        return 24 + self.degree // 2


def _horner(coefficients: jax.Array, x: jax.Array) -> jax.Array:
    total = jnp.zeros_like(x)
    for index in reversed(range(len(coefficients))):
        total = total * x + coefficients[index]
    return total
