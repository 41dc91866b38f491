"""Maximising densities that only forward differentiation can pass through, as loops over pairs."""

import jax
import jax.numpy as jnp

from coxjax.numerics._matrices import eigh
from coxjax.numerics._optimise import Density, Peak, climb


def ascend(density: Density, start: jax.Array, max_steps: int = 100) -> Peak:
    """Run Newton's method from `start`."""

    @jax.custom_jvp
    def forward(vector: jax.Array) -> jax.Array:
        return density(vector)

    @forward.defjvp
    def _(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
        gradient, value = jax.jacfwd(lambda vector: (density(vector),) * 2, has_aux=True)(*primals)
        return value, gradient @ tangents[0]

    return climb(forward, start, 1e-9, max_steps)


def inverse(curvature: jax.Array, floor: float = 1e-12) -> tuple[jax.Array, jax.Array]:
    """Invert a curvature, with its eigenvalues made positive; say if none was negative."""
    values, vectors = eigh(curvature)
    scaled = vectors / jnp.maximum(jnp.abs(values), floor)[None]
    return scaled @ vectors.T, jnp.all(values > -1e-9)


def is_maximum(peak: Peak) -> jax.Array:
    """Say whether a climb has nothing left to gain."""
    covariance, is_concave = inverse(peak.curvature)
    gain = peak.gradient @ covariance @ peak.gradient / 2
    return jnp.isfinite(peak.value) & is_concave & (gain < 1e-4)
