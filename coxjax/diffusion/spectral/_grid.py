"""A sinc basis on states that are evenly spaced in v = asinh((x - centre) / width).

A function ψ is held as χⱼ = √Jⱼ ψ(xⱼ), where J is the local spacing, so that sums of products are
integrals. By Liouville's substitution, -½∂² becomes J⁻¹(-½∂ᵤ² - S/4)J⁻¹ in the index u, where S is
the map's Schwarzian derivative. A large width gives even spacing; a small one spends states near
the centre and reaches heavy tails at logarithmic cost.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from coxjax.numerics._arrays import Numeric

_BAND = 8
"""Central differences reach this many states each way, and are of twice that order."""
_NUDGE = 1e-9  # of a cell, by which a point is moved off a state


def sinh(v: jax.Array) -> jax.Array:
    """Return sinh to a small absolute error, in far less code than a small relative one takes."""
    return (jnp.exp(v) - 1 / jnp.exp(v)) / 2


def asinh(x: jax.Array) -> jax.Array:
    """Invert `sinh`."""
    sign = jnp.where(x < 0, -1.0, 1.0)
    return sign * jnp.log(sign * x + jnp.sqrt(1 + x**2))


class Grid(NamedTuple):
    """The states ``centre + width * sinh(v)``, at the middles ``v`` of cells of size `step`."""

    centre: jax.Array
    width: jax.Array
    step: jax.Array
    v: jax.Array

    @classmethod
    def between(
        cls, low: Numeric, high: Numeric, centre: jax.Array, width: jax.Array, size: int
    ) -> "Grid":
        """Cover [low, high] with `size` cells."""
        first, last = asinh((jnp.stack([low, high]) - centre) / width)
        step = (last - first) / size
        return cls(centre, width, step, first + step * (np.arange(size) + 0.5))

    def to_state(self, v: jax.Array) -> jax.Array:
        """Map v to x."""
        return self.centre + self.width * sinh(v)

    def from_state(self, x: jax.Array) -> jax.Array:
        """Map x to v."""
        return asinh((x - self.centre) / self.width)

    def spacing_at(self, x: jax.Array) -> jax.Array:
        """Return J."""
        return self.step * jnp.sqrt(self.width**2 + (x - self.centre) ** 2)

    @property
    def states(self) -> jax.Array:
        """The states, in order."""
        return self.to_state(self.v)

    @property
    def spacing(self) -> jax.Array:
        """J at the states."""
        return self.spacing_at(self.states)

    def kinetic(self, is_local: bool = False) -> jax.Array:
        """Return the matrix of -½∂²; a local one has central differences in place of the sinc's."""
        lag = np.abs(np.subtract.outer(*[np.arange(self.v.size)] * 2))
        even = np.where(lag == 0, np.pi**2 / 6, (-1.0) ** lag / np.maximum(lag**2, 1))
        if is_local:
            lags = np.arange(1, _BAND + 1)
            weights = (-1.0) ** lags / lags**2 * np.cumprod((_BAND + 1 - lags) / (_BAND + lags))
            even = np.concatenate([[-2 * weights.sum()], weights, [0.0]])[
                np.minimum(lag, _BAND + 1)
            ]
        schwarzian = self.step**2 * (1 - 1.5 / (1 + sinh(self.v) ** -2))
        return (even - jnp.diag(schwarzian / 4)) / jnp.outer(self.spacing, self.spacing)

    def interpolated(self, values: jax.Array, x: jax.Array) -> jax.Array:
        """Return ``interpolation(x) @ values`` at one division an entry, with no derivative."""
        index, place = np.arange(self.v.size), (self.from_state(x) - self.v[0]) / self.step
        nearest = jnp.round(place)
        place = jnp.where(jnp.abs(place - nearest) < _NUDGE, nearest + _NUDGE, place)
        signs = (1 - 2 * (nearest - 2 * jnp.floor(nearest / 2))) * jnp.sqrt(self.spacing_at(x))
        sums = 1 / (place[:, None] - index[None]) @ (values * (1 - 2 * (index % 2)) / self.spacing)
        is_inside = (nearest >= 0) & (nearest < self.v.size)
        return jnp.where(is_inside, signs * jnp.sin(np.pi * (place - nearest)) / np.pi * sums, 0.0)

    def interpolation(self, x: jax.Array) -> jax.Array:
        """Return the ``(x, states)`` matrix that takes χ to ψ(x), and to 0 outside the cells."""
        index = np.arange(self.v.size)[None, :]
        place = ((self.from_state(x) - self.v[0]) / self.step)[:, None]
        # All the sines in a row are equal but for their signs.
        nearest = jnp.round(place)
        is_nearest = index == nearest
        ratio = (place - nearest) / jnp.where(is_nearest, 1.0, place - index)
        signs = (1 - 2 * (index % 2)) * (1 - 2 * (nearest - 2 * jnp.floor(nearest / 2)))
        is_inside = (nearest >= 0) & (nearest < self.v.size)
        height = jnp.where(is_inside, jnp.sinc(place - nearest), 0.0)
        height *= jnp.sqrt(self.spacing_at(x))[:, None]
        return height * jnp.where(is_nearest, 1.0, signs * ratio) / self.spacing[None, :]

    def log_interpolated(self, values: jax.Array, x: jax.Array) -> jax.Array:
        """Return log ψ(x) for a positive χ, from the nearest six states; -inf outside the cells.

        Unlike that of `interpolation`, its error is relative, however far ψ is below its peak.
        """
        place, nodes = (self.from_state(x) - self.v[0]) / self.step, np.arange(6)
        first = jnp.clip(jnp.floor(place).astype(int) - 2, 0, self.v.size - 6)
        apart = (place - first)[:, None, None] - nodes[None, None, :]
        is_same = np.eye(6, dtype=bool)[None]
        spans = np.where(is_same, 1, np.subtract.outer(nodes, nodes)[None])
        weights = jnp.where(is_same, 1.0, apart / spans).prod(axis=2)
        logs = jnp.log(jnp.maximum(jnp.abs(values) / jnp.sqrt(self.spacing), 1e-300))
        result = jnp.sum(weights * logs[first[:, None] + nodes[None]], axis=1)
        return jnp.where(jnp.abs(place - (self.v.size - 1) / 2) < self.v.size / 2, result, -jnp.inf)
