"""The mode of a log density and its curvature there, by a trust-region Newton method.

Derivatives are differences, of gradients or of values alone. All are taken in one loop, so the
compiled program holds a single copy of the density. In d dimensions an iteration costs 2d + 1
gradients, or (d + 1)(d + 2)/2 values, and a rejected one costs one. The method is affine-invariant
near the mode, which the narrow ridges of large data sets call for, and it backs away from points of
zero or NaN density. An `Ascent` by values runs in NumPy too.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from coxjax.numerics._arrays import Index, Numeric
from coxjax.numerics._namespace import Array, eigh, namespace

Density = Callable[[jax.Array], jax.Array]

_SPACING = 0.1  # of values, in standard deviations; it tolerates errors of 1e-3 in them


class Peak(NamedTuple):
    """A point ``(d,)``, and the log density, its gradient and minus its Hessian there."""

    position: Array
    value: Array
    gradient: Array
    curvature: Array


def slope_and_scale(log_prior: Density, position: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the gradient of `log_prior`, and its `typical_scale`."""
    gradient, slope_of_gradient = jax.linearize(jax.grad(log_prior), position)
    hessian = jax.vmap(slope_of_gradient)(jnp.eye(position.size))
    scale = (jnp.abs(jnp.diag(hessian)) + gradient**2) ** -0.5
    is_known = jnp.isfinite(scale) & (scale > 0)
    return gradient, jnp.where(is_known, scale, jnp.maximum(jnp.abs(position), 1.0))


def typical_scale(log_prior: Density, position: jax.Array) -> jax.Array:
    """Return the distance along each axis over which `log_prior` changes by about one."""
    return slope_and_scale(log_prior, position)[1]


class Ascent(NamedTuple):
    """The best point so far, the step to try next, and the gain that it promises."""

    peak: Peak
    step: Array
    promise: Array
    radius: Array
    steps: Array

    @classmethod
    def at_rest(cls, start: Array, curvature: float, radius: float) -> "Ascent":
        """Begin at `start`, with a guess at the curvature, and a limit on the first step."""
        xp = namespace(start)
        zeros, nothing = xp.zeros(start.size), xp.full((), -xp.inf, float)
        nowhere = Peak(start, nothing, zeros, curvature * xp.eye(start.size))
        return cls(nowhere, zeros, xp.ones(()), xp.full((), radius, float), xp.zeros((), int))

    def after(self, trial: Peak) -> "Ascent":
        """Learn from the expansion at the end of the step, and choose the next."""
        xp, (peak, step, promise, radius, steps) = namespace(self.step), self
        ratio, is_higher = (trial.value - peak.value) / promise, trial.value > peak.value
        peak = Peak._make(xp.where(is_higher, *pair) for pair in zip(trial, peak, strict=True))
        radius = xp.where(
            ratio > 0.25,
            xp.minimum(radius * xp.where(ratio > 0.6, 2.0, 1.0), 2.0),
            xp.linalg.norm(step) / (3 * step.size**0.5),
        )
        # Absolute eigenvalues make this a direction of ascent near a saddle too.
        values, vectors = eigh(peak.curvature)
        slopes, values = vectors.T @ peak.gradient, xp.abs(values) + 1e-300
        lengths = xp.clip(slopes / values, -radius, radius)
        promise = slopes @ lengths - values @ lengths**2 / 2
        return Ascent(peak, vectors @ lengths, promise, radius, steps + 1)

    def stencil(self) -> Array:
        """Return the end of the step, then the points whose values give the derivatives there."""
        size, (axes, spacing) = self.step.size, self._frame()
        eye, (first, second) = np.eye(size), np.triu_indices(size, 1)
        offsets = np.concatenate([np.zeros((1, size)), eye, -eye, eye[first] + eye[second]])
        return (self.peak.position + self.step)[None] + (offsets * spacing[None]) @ axes.T

    def after_values(self, values: Array) -> "Ascent":
        """Do as `after`, from the density at the `stencil`."""
        xp, size, (axes, spacing) = namespace(values), self.step.size, self._frame()
        eye, (first, second) = np.eye(size), np.triu_indices(size, 1)
        ahead, behind, pairs = xp.split(values[1:] - values[0], [size, 2 * size])
        # Beside a region of zero density the slope is one-sided, and the curvature is guessed.
        sides = xp.stack([ahead, -behind])
        is_inside = xp.isfinite(sides)
        slopes = xp.where(is_inside, sides, 0.0).sum(axis=0) / xp.maximum(is_inside.sum(axis=0), 1)
        guessed = xp.where(is_inside.any(axis=0), _SPACING**2 / 4, 1.0)
        bends = xp.where(is_inside.all(axis=0), -ahead - behind, guessed)
        twists = ahead[first] + ahead[second] - pairs
        upper = eye[first].T @ (xp.where(xp.isfinite(twists), twists, 0)[:, None] * eye[second])
        frame = axes / spacing[None]
        curvature = frame @ (xp.diag(bends) + upper + upper.T) @ frame.T
        position = self.peak.position + self.step
        return self.after(Peak(position, values[0], frame @ slopes, curvature))

    def _frame(self) -> tuple[Array, Array]:
        """Return the axes of the last curvature, and the spacing of differences along each."""
        xp, (stiffness, axes) = namespace(self.step), eigh(self.peak.curvature)
        return axes, _SPACING / xp.sqrt(xp.maximum(xp.abs(stiffness), 1.0))


def climb(density: Density, start: jax.Array, tolerance: Numeric, max_steps: Index) -> Peak:
    """Climb from `start` until a step promises less than `tolerance`, or for `max_steps`.

    The axes should have a scale of about one. The value is -inf if the start has no density.
    """
    return jax.lax.while_loop(
        lambda now: (now.steps == 0) | (now.promise > tolerance) & (now.steps <= max_steps),
        lambda now: now.after(_from_gradients(density, now.peak.position + now.step, now.peak)),
        Ascent.at_rest(jnp.asarray(start), 1e6, 0.25),
    ).peak


def in_turn(function: Density, width: int, points: Array, number: Index, floor: Array) -> jax.Array:
    """Return a row for each of the first `number` points, but stop if the first is at most `floor`.

    A row that is not reached, or not finite, starts with -inf.
    """
    void = jnp.zeros(width).at[0].set(-jnp.inf)

    def evaluate(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        rows, index = carry
        row = function(jnp.asarray(points)[index])
        return rows.at[index].set(jnp.where(jnp.isfinite(row).all(), row, void)), index + 1

    return jax.lax.while_loop(
        lambda carry: (carry[1] == 0) | ((carry[1] < number) & ~(carry[0][0, 0] <= floor)),
        evaluate,
        (jnp.tile(void, (len(points), 1)), jnp.zeros((), int)),
    )[0]


def _from_gradients(density: Density, position: Array, last: Peak) -> Peak:
    """Expand `density` to second order, if it is higher at `position` than at the `last` peak."""
    size = position.size
    spacing = jnp.minimum(1e-2 / jnp.sqrt(jnp.abs(jnp.diag(last.curvature))), 1e-3)
    offsets = jnp.concatenate([jnp.zeros((1, size)), jnp.diag(spacing), -jnp.diag(spacing)])
    table = in_turn(
        lambda point: jnp.append(*jax.value_and_grad(density)(point)),
        size + 1,
        position[None] + offsets,
        len(offsets),
        last.value,
    )
    values, gradients = table[:, 0], table[:, 1:]
    # Beside a region of zero density, the difference is one-sided.
    is_inside = jnp.isfinite(values[1:]).reshape(2, size)
    sides = jnp.where(
        is_inside[..., None], gradients[1:].reshape(2, size, size), gradients[None, :1]
    )
    rows = (sides[1] - sides[0]) / (spacing * jnp.maximum(is_inside.sum(axis=0), 1))[:, None]
    return Peak(position, values[0], gradients[0], (rows + rows.T) / 2)
