"""The default prior of a polynomial driver.

Independent priors on the powers of t would depend on the unit of time and favour wild curves. This
one is set on the Chebyshev coefficients over the window, which all have the size of the curve. Its
tails are heavy, because with a free weight that size is known only to an order of magnitude.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution, constraints
from scipy import special

from coxjax.numerics._arrays import Numeric
from coxjax.poisson_driven._positive import chebyshev_to_powers

_DEGREES = 3  # of freedom


class ChebyshevStudentT(Distribution):
    """Coefficients, lowest power first, of ``rate * (1 + 2z₀ + Σ z_j T_j(2t / duration - 1))``.

    The vector z has a standard multivariate Student t law with 3 degrees of freedom.
    """

    arg_constraints: ClassVar = {"rate": constraints.positive, "duration": constraints.positive}
    support = constraints.real_vector

    def __init__(self, rate: Numeric, duration: Numeric, degree: int) -> None:
        self.rate, self.duration = rate, duration
        super().__init__(event_shape=(degree + 1,))

    def _parts(self) -> tuple[np.ndarray, np.ndarray, Numeric]:
        """Return what makes the coefficients ``units * (centre + matrix @ z)``."""
        powers = np.arange(self.event_shape[0])
        centre = 1.0 * (powers == 0)
        matrix = chebyshev_to_powers(powers[-1]) * (1 + centre)
        return centre, matrix, self.rate / jnp.power(self.duration, 1.0 * powers)

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        """Draw coefficients."""
        centre, matrix, units = self._parts()

        def one(normals: jax.Array) -> jax.Array:
            z = normals[_DEGREES:] / jnp.sqrt(jnp.mean(normals[:_DEGREES] ** 2))
            return units * (centre + matrix @ z)

        normals = jax.random.normal(key, (*sample_shape, _DEGREES + centre.size))
        return jnp.vectorize(one, signature="(m)->(n)")(normals)

    def log_prob(self, value: jax.Array, intermediates: object = None) -> jax.Array:
        """Return the log density of coefficients."""
        centre, matrix, units = self._parts()
        peak = special.gammaln((_DEGREES + centre.size) / 2) - special.gammaln(_DEGREES / 2)
        peak -= centre.size / 2 * np.log(_DEGREES * np.pi) + np.linalg.slogdet(matrix)[1]

        def one(value: jax.Array) -> jax.Array:
            z = np.linalg.inv(matrix) @ (value / units - centre)
            fall = (_DEGREES + z.size) / 2 * jnp.log1p(z @ z / _DEGREES)
            return peak - jnp.log(units).sum() - fall

        return jnp.vectorize(one, signature="(n)->()")(value)
