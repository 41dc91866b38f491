"""Coordinates for the polynomials that are positive on a window.

Put t = T (1 + cos θ) / 2. By the Fejér-Riesz theorem, a polynomial of degree d that is positive on
[0, T] is |h(exp(iθ))|² for exactly one real polynomial h of degree d with h(0) > 0 and no root in
the unit disc. Levinson's recursion builds each such h, up to a factor, from d reflection
coefficients in (-1, 1). Their inverse hyperbolic tangents, with the log of the mean over θ, are
free of the unit of time and fill all of space. So a sampler or an optimiser meets no wall, and the
ridge along which only weight times driver is known is a straight line.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import constraints
from numpyro.distributions.transforms import Transform

from coxjax.numerics._arrays import Numeric
from coxjax.numerics._matrices import inverse

_MOST_NEWTON_STEPS = 60


def chebyshev_to_powers(degree: int) -> np.ndarray:
    """Return the matrix whose column j holds the coefficients of T_j(2x - 1), lowest first."""
    matrix = np.zeros((degree + 1, degree + 1))
    for j in range(degree + 1):
        basis = np.polynomial.Chebyshev.basis(j, domain=[0, 1])
        matrix[: j + 1, j] = basis.convert(kind=np.polynomial.Polynomial).coef
    return matrix


def _lagged(h: jax.Array, sign: int) -> jax.Array:
    """Return the matrix of h[i + sign * j] in row j, with 0 beyond the ends of h."""
    index = np.arange(h.size)[None, :] + sign * np.arange(h.size)[:, None]
    return jnp.pad(h, h.size)[index + h.size]


def _factor(autocorrelation: jax.Array) -> jax.Array:
    """Find h by Newton's method, which keeps the roots outside the disc; NaN if there is none."""

    def improve(
        carry: tuple[jax.Array, jax.Array, jax.Array],
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        h, _, steps = carry
        ahead = _lagged(h, 1)
        residual = autocorrelation - ahead @ h
        change = inverse(ahead + _lagged(h, -1)) @ residual
        return h + change, jnp.abs(residual).max(), steps + 1

    h, residual, _ = jax.lax.while_loop(
        lambda carry: (carry[1] > 1e-15) & (carry[2] < _MOST_NEWTON_STEPS),
        improve,
        (jnp.zeros(autocorrelation.size).at[0].set(1.0), jnp.ones(()), jnp.asarray(0)),
    )
    return jnp.where(residual < 1e-9, h, jnp.nan)


class PositivePolynomial(Transform):
    """From a free vector to the coefficients of a polynomial that is positive on (0, duration)."""

    domain = constraints.real_vector
    codomain = constraints.real_vector

    def __init__(self, duration: Numeric) -> None:
        self.duration = duration

    def _matrix(self, size: int) -> np.ndarray:
        """Take the autocorrelation of h to the coefficients of the powers of t / T."""
        return chebyshev_to_powers(size - 1) * np.where(np.arange(size) == 0, 1.0, 2.0)

    def _monic(self, x: jax.Array) -> jax.Array:
        h = jnp.ones(1)
        for reflection in jnp.tanh(x[1:]):
            h = jnp.pad(h, (0, 1))
            h += reflection * h[::-1]
        return h

    def __call__(self, x: jax.Array) -> jax.Array:
        h = self._monic(x)
        autocorrelation = jnp.exp(x[0]) * (_lagged(h, 1) @ h) / (h @ h)
        return self._matrix(x.size) @ autocorrelation / self.duration ** np.arange(1.0, x.size + 1)

    def _inverse(self, y: jax.Array) -> jax.Array:
        scaled = y * self.duration ** np.arange(1.0, y.size + 1)
        autocorrelation = np.linalg.inv(self._matrix(y.size)) @ scaled
        free = []
        if y.size > 1:
            h = _factor(autocorrelation / autocorrelation[0])
            while h.size > 1:
                reflection = h[-1] / h[0]
                free.append(jnp.arctanh(reflection))
                h = (h - reflection * h[::-1])[:-1]
        return jnp.stack([jnp.log(autocorrelation[0]), *free[::-1]])

    def log_abs_det_jacobian(
        self, x: jax.Array, y: jax.Array, intermediates: object = None
    ) -> jax.Array:
        """Return the log Jacobian: a product over the reflection coefficients k_m."""
        h, m = self._monic(x), np.arange(1, x.size)
        log_plus = math.log(2) + jax.nn.log_sigmoid(2 * x[1:])  # log(1 + k)
        log_minus = math.log(2) + jax.nn.log_sigmoid(-2 * x[1:])
        is_even = 1 - m % 2
        return (
            x.size * (x[0] - jnp.log(h @ h))
            + jnp.sum((m + 1 + is_even) * log_plus + (m + 1 - is_even) * log_minus)
            + np.log(np.diag(self._matrix(x.size))).sum()
            - x.size * (x.size + 1) / 2 * jnp.log(self.duration)
        )

    def tree_flatten(self) -> tuple[tuple[Numeric], tuple[tuple[str], dict[str, object]]]:
        return (self.duration,), (("duration",), {})
