"""Slow, plain answers to compare with, and two diffusions of a user's own."""

import jax.numpy as jnp
import numpy as np
from numpyro.distributions import constraints
from scipy import linalg

import coxjax as cx
from coxjax.core import Parameter, parameter


class Lattice:
    """A diffusion as a jump process between close states, by dense matrices.

    It uses the drift's potential directly: no Girsanov transform, bridges or bounds.
    """

    def __init__(self, potential, rate, states):
        self.states, self.rate = states, rate(states)
        rises, jumps = np.diff(potential(states)), 0.5 / (states[1] - states[0]) ** 2
        self.up, self.down = jumps * np.exp(rises), jumps * np.exp(-rises)
        self.root = np.exp(potential(states) - potential(states).max())
        leaving = np.append(self.up, 0) + np.append(0, self.down)
        off = np.sqrt(self.up * self.down)
        self.spectra = [linalg.eigh_tridiagonal(-leaving - w * self.rate, off) for w in (0, 1)]

    def _carry(self, vector, length, is_observed):
        values, vectors = self.spectra[int(is_observed)]
        return vectors @ (np.exp(values * length) * (vectors.T @ vector))

    def smooth(self, data, start, queries=()):
        """Return the likelihood and the law of X at each query, from the weights `start`."""
        times = np.unique([0, *data.clock, *data.gap_clock.ravel(), *queries, data.duration])
        factors = [self.rate ** np.sum(data.clock == time) for time in times]
        seen = [not any(a <= time < b for a, b in data.gap_clock) for time in times[:-1]]
        forward, backward = [start / start.sum() / self.root * factors[0]], [self.root]
        for i, length in enumerate(np.diff(times)):
            forward.append(self._carry(forward[-1], length, seen[i]) * factors[i + 1])
        for i, length in reversed(list(enumerate(np.diff(times)))):
            backward.insert(0, self._carry(backward[0] * factors[i + 1], length, seen[i]))
        likelihood = forward[-1] @ self.root
        laws = [forward[i] * backward[i] / likelihood for i in np.searchsorted(times, queries)]
        return likelihood, np.array(laws)


class Rippled(cx.diffusion.Diffusion):
    """A = -x²/2 + cos(x²)/2: α' swings as 2x², faster than α² rises, so φ has no lower bound."""

    start: float = 0.5

    def potential(self, x):
        return (jnp.cos(x**2) - x**2) / 2

    def energy_bounds(self, low, high):
        square = jnp.maximum(low**2, high**2)
        return -1 - square, 2.3 * square


class Hyperbolic(cx.diffusion.Diffusion):
    """Y = sinh(X), whose volatility is √(1 + Y²), for an X that returns to 0 at a bounded speed."""

    pull: Parameter = parameter(constraints.positive)

    def potential(self, x):
        return -self.pull * jnp.sqrt(1 + x**2)

    def energy_bounds(self, low, high):  # The energy rises with |x|.
        return self.energy(jnp.clip(0.0, low, high)), self.energy(jnp.maximum(-low, high))

    def energy_floor(self):
        return -self.pull / 2

    def slope_ceiling(self):
        return 0.0

    def transform(self, x):
        return jnp.sinh(x)

    def lamperti(self, y):
        return jnp.arcsinh(y)


class Bump(cx.diffusion.Link):
    """An intensity that is not monotone."""

    def log_intensity(self, y):
        return jnp.log(0.5 + 3 / (1 + y**2))

    def bounds(self, low, high):
        return self.intensity(jnp.maximum(-low, high)), self.intensity(jnp.clip(0.0, low, high))
