"""The mode of a log density and its curvature there, by a trust-region Newton method.

Hessians are central differences of gradients. Every gradient is taken in one loop, so the compiled
program holds a single copy of the density. An iteration costs 2d + 1 gradients in d dimensions, and
a rejected one costs one. The method is affine-invariant near the mode, which the narrow ridges
of large data sets call for, and it backs away from points of zero or NaN density.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from coxjax.numerics._arrays import select

Density = Callable[[jax.Array], jax.Array]


class Peak(NamedTuple):
    """A point ``(d,)``, and the log density, its gradient and minus its Hessian there."""

    position: jax.Array
    value: jax.Array
    gradient: jax.Array
    curvature: jax.Array


def typical_scale(log_prior: Density, position: jax.Array) -> jax.Array:
    """Return the distance along each axis over which `log_prior` changes by about one."""
    gradient, slope_of_gradient = jax.linearize(jax.grad(log_prior), position)
    hessian = jax.vmap(slope_of_gradient)(jnp.eye(position.size))
    scale = (jnp.abs(jnp.diag(hessian)) + gradient**2) ** -0.5
    return jnp.where(jnp.isfinite(scale) & (scale > 0), scale, jnp.maximum(jnp.abs(position), 1.0))


def climb(density: Density, start: jax.Array, tolerance: Any, max_steps: Any) -> Peak:
    """Climb from `start` until a step promises less than `tolerance`, or for `max_steps`.

    The axes should have a scale of about one. The value is -inf if the start has no density.
    """
    size = start.size

    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        peak, step, promise, radius, index = carry
        spacing = jnp.minimum(1e-2 / jnp.sqrt(jnp.abs(jnp.diag(peak.curvature))), 1e-3)
        trial = _expand(density, peak.position + step, spacing, peak.value)
        ratio = (trial.value - peak.value) / promise
        peak = select(trial.value > peak.value, trial, peak)
        radius = jnp.where(
            ratio > 0.25,
            jnp.minimum(radius * jnp.where(ratio > 0.6, 2.0, 1.0), 2.0),
            jnp.linalg.norm(step) / (3 * size**0.5),
        )
        # Absolute eigenvalues make this a direction of ascent near a saddle too.
        values, vectors = jnp.linalg.eigh(peak.curvature)
        slopes, values = vectors.T @ peak.gradient, jnp.abs(values) + 1e-300
        lengths = jnp.clip(slopes / values, -radius, radius)
        promise = slopes @ lengths - values @ lengths**2 / 2
        return peak, vectors @ lengths, promise, radius, index + 1

    nowhere = Peak(start, jnp.full((), -jnp.inf, float), jnp.zeros(size), 1e6 * jnp.eye(size))
    return jax.lax.while_loop(
        lambda carry: (carry[4] == 0) | ((carry[2] > tolerance) & (carry[4] <= max_steps)),
        advance,
        (nowhere, jnp.zeros(size), jnp.ones(()), jnp.full((), 0.25, float), 0),
    )[0]


def _expand(density: Density, position: jax.Array, spacing: jax.Array, floor: jax.Array) -> Peak:
    """Expand `density` to second order; stop at the first gradient unless it is above `floor`."""
    size = position.size
    offsets = jnp.concatenate([jnp.zeros((1, size)), jnp.diag(spacing), -jnp.diag(spacing)])

    def evaluate(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        values, gradients, index = carry
        value, gradient = jax.value_and_grad(density)(position + offsets[index])
        is_finite = jnp.isfinite(value) & jnp.isfinite(gradient).all()
        return (
            values.at[index].set(jnp.where(is_finite, value, -jnp.inf)),
            gradients.at[index].set(jnp.where(is_finite, gradient, 0.0)),
            index + 1,
        )

    values, gradients, _ = jax.lax.while_loop(
        lambda carry: (carry[2] == 0) | ((carry[2] < len(offsets)) & (carry[0][0] > floor)),
        evaluate,
        (jnp.zeros(len(offsets)), jnp.zeros(offsets.shape), 0),
    )
    # Beside a region of zero density, the difference is one-sided.
    is_inside = jnp.isfinite(values[1:]).reshape(2, size)
    sides = jnp.where(
        is_inside[..., None], gradients[1:].reshape(2, size, size), gradients[None, :1]
    )
    rows = (sides[1] - sides[0]) / (spacing * jnp.maximum(is_inside.sum(axis=0), 1))[:, None]
    return Peak(position, values[0], gradients[0], (rows + rows.T) / 2)
