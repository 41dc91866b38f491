"""The integrated Ornstein-Uhlenbeck process: dY = S dt, dS = -rho S dt + rho sigma dW.

Its state is (S, Y), and where counts need it also A, the mean of Y over the last step. That is
Markov and Gaussian. The noise of a time s before a step's end reaches S, Y and ∫Y with the weights
sᵏ φₖ(rho s) for k = 0, 1, 2, where

    φₖ(x) = Σₙ (-x)ⁿ / (n + k)!,    φ₀ = exp(-x),    φₖ₊₁ = (1 / k! - φₖ) / x.

The covariances are written in those functions, which keeps their digits for any rho × width.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from coxjax.numerics._arrays import Numeric
from coxjax.numerics._state_space import Process

_ORDER, _SMALL, _TERMS = 5, 0.25, 8  # The series and the recurrence both keep eleven digits there.
_SHORTEST = 1e-9  # of the window: a shorter step would take its slope from the rounding of Y


def _phis(x: jax.Array) -> list[jax.Array]:
    """Return φ₀ to φ₅: downward from a series where x is small, and else upward."""
    small, large = jnp.minimum(x, _SMALL), jnp.maximum(x, _SMALL)
    down, up, inverse = [jnp.zeros_like(x)], [jnp.exp(-large)], 1 / large
    for k in reversed(range(_ORDER + _TERMS)):
        down.insert(0, 1 / math.factorial(k) - small * down[0])
    for k in range(_ORDER):
        up.append((1 / math.factorial(k) - up[-1]) * inverse)
    return [jnp.where(x < _SMALL, *pair) for pair in zip(down, up, strict=False)]


class Integrated(NamedTuple):
    """The process; `size` is 2 for the state (S, Y), and 3 for (S, Y, A)."""

    rho: Numeric
    sigma: Numeric
    size: int

    @property
    def slope_deviation(self) -> jax.Array:
        """The standard deviation of S in its stationary law."""
        return jnp.sqrt(self.rho / 2) * self.sigma

    def steps(self, widths: jax.Array) -> Process:
        """Return the steps of these widths, of any shape."""
        x = self.rho * widths
        one, two = zip(*_phis(jnp.stack([x, 2 * x])), strict=True)
        ss, sy, yy = two[1], one[1] ** 2 / 2, 4 * two[3] - 2 * one[3]
        sa, ya, aa = one[1] * one[2] - yy, one[2] ** 2 / 2, 16 * two[5] - 2 * one[4]
        first = [entry * jax.lax.rsqrt(ss) for entry in (ss, sy, sa)]
        yy, ya = yy - first[1] ** 2, ya - first[1] * first[2]
        second = [entry * jax.lax.rsqrt(yy) for entry in (yy, ya)]
        third = jnp.sqrt(aa - first[2] ** 2 - second[1] ** 2)
        scale, zero = jnp.sqrt(widths) * (self.rho * self.sigma), jnp.zeros_like(x)
        root = [
            [scale * first[0], zero, zero],
            [scale * widths * entry for entry in (first[1], second[0], zero)],
            [scale * widths * entry for entry in (first[2], second[1], third)],
        ]
        transition = [[one[0], zero, zero], *([widths * one[k], zero + 1, zero] for k in (1, 2))]
        return Process(self._matrices(transition), self._matrices(root))

    def _matrices(self, rows: list[list[jax.Array]]) -> jax.Array:
        entries = jnp.stack([entry for row in rows[: self.size] for entry in row[: self.size]], -1)
        return entries.reshape(*entries.shape[:-1], self.size, self.size)

    def along(self, times: jax.Array) -> Process:
        """Return the steps to each of sorted times; the first gives Y = 0 and a stationary S."""
        widths = jnp.pad(jnp.diff(times), (1, 0))
        steps = self.steps(jnp.where(widths > _SHORTEST * (times[-1] - times[0]), widths, 0.0))
        return steps._replace(root=steps.root.at[0, 0, 0].set(self.slope_deviation))

    def spread(self, widths: jax.Array) -> jax.Array:
        """Return twice the variance of Y about its chord, at the middle of each width."""
        half = self.rho * widths / 2
        lost = -jnp.expm1(-half)
        return jnp.maximum(half - lost - lost**2 / 2, 0.0) * (self.sigma**2 / self.rho)
