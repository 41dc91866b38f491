"""The mode of a log density and its curvature there, by a trust-region Newton method.

Derivatives are differences, of gradients or of values alone. All are taken in one loop, so the
compiled program holds a single copy of the density. In d dimensions an iteration costs 2d + 1
gradients, or (d + 1)(d + 2)/2 values, and a rejected one costs one. The method is affine-invariant
near the mode, which the narrow ridges of large data sets call for, and it backs away from points of
zero or NaN density.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from coxjax.numerics._arrays import Flag, Index, Numeric, select
from coxjax.numerics._matrices import eigh

Density = Callable[[jax.Array], jax.Array]

_SPACING = 0.1  # of values, in standard deviations; it tolerates errors of 1e-3 in them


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


class _Ascent(NamedTuple):
    """The best point so far, the step to try next, and the gain that it promises."""

    peak: Peak
    step: jax.Array
    promise: jax.Array
    radius: jax.Array
    steps: jax.Array


def climb(density: Density, start: jax.Array, tolerance: Numeric, max_steps: Index) -> Peak:
    """Climb from `start` until a step promises less than `tolerance`, or for `max_steps`.

    The axes should have a scale of about one. The value is -inf if the start has no density.
    """
    return _ascend(
        lambda position, last: _from_gradients(density, position, last),
        _at_rest(start, 1e6, 0.25),
        lambda ascent: (ascent.promise > tolerance) & (ascent.steps <= max_steps),
    ).peak


def climb_by_values(
    density: Density,
    start: jax.Array,
    tolerance: Numeric,
    max_steps: Index,
    is_known: Callable[[jax.Array], Flag],
) -> tuple[Peak, jax.Array]:
    """Climb as `climb` does, with no gradient; return the number of steps too.

    It stops early at a point that `is_known`. With no steps it costs one value, and only the
    peak's position and value have a meaning.
    """

    def expand(position: jax.Array, last: Peak) -> Peak:
        floor = jnp.where(max_steps > 0, last.value, jnp.inf)
        return _from_values(density, position, last._replace(value=floor))

    def goes_on(ascent: _Ascent) -> jax.Array:
        is_open = (ascent.promise > tolerance) & (ascent.steps <= max_steps)
        return is_open & ~jnp.asarray(is_known(ascent.peak.position))

    end = _ascend(expand, _at_rest(start, 25.0, 1.0), goes_on)
    return end.peak, end.steps


def _at_rest(start: jax.Array, curvature: float, radius: float) -> _Ascent:
    zeros = jnp.zeros(start.size)
    nowhere = Peak(start, jnp.full((), -jnp.inf, float), zeros, curvature * jnp.eye(start.size))
    return _Ascent(nowhere, zeros, jnp.ones(()), jnp.full((), radius, float), jnp.zeros((), int))


def _ascend(
    expand: Callable[[jax.Array, Peak], Peak],
    start: _Ascent,
    goes_on: Callable[[_Ascent], jax.Array],
) -> _Ascent:
    def advance(ascent: _Ascent) -> _Ascent:
        peak, step, promise, radius, steps = ascent
        trial = expand(peak.position + step, peak)
        ratio = (trial.value - peak.value) / promise
        peak = select(trial.value > peak.value, trial, peak)
        radius = jnp.where(
            ratio > 0.25,
            jnp.minimum(radius * jnp.where(ratio > 0.6, 2.0, 1.0), 2.0),
            jnp.linalg.norm(step) / (3 * step.size**0.5),
        )
        # Absolute eigenvalues make this a direction of ascent near a saddle too.
        values, vectors = eigh(peak.curvature)
        slopes, values = vectors.T @ peak.gradient, jnp.abs(values) + 1e-300
        lengths = jnp.clip(slopes / values, -radius, radius)
        promise = slopes @ lengths - values @ lengths**2 / 2
        return _Ascent(peak, vectors @ lengths, promise, radius, steps + 1)

    return jax.lax.while_loop(lambda ascent: (ascent.steps == 0) | goes_on(ascent), advance, start)


def _around(function: Density, points: jax.Array, width: int, floor: jax.Array) -> jax.Array:
    """Return a row for each point; stop at the first unless its row starts above `floor`."""

    def evaluate(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        rows, index = carry
        row = function(points[index])
        void = jnp.zeros(width).at[0].set(-jnp.inf)
        return rows.at[index].set(jnp.where(jnp.isfinite(row).all(), row, void)), index + 1

    return jax.lax.while_loop(
        lambda carry: (carry[1] == 0) | ((carry[1] < len(points)) & (carry[0][0, 0] > floor)),
        evaluate,
        (jnp.zeros((len(points), width)), jnp.zeros((), int)),
    )[0]


def _from_gradients(density: Density, position: jax.Array, last: Peak) -> Peak:
    """Expand `density` to second order, if it is higher at `position` than at the `last` peak."""
    size = position.size
    spacing = jnp.minimum(1e-2 / jnp.sqrt(jnp.abs(jnp.diag(last.curvature))), 1e-3)
    offsets = jnp.concatenate([jnp.zeros((1, size)), jnp.diag(spacing), -jnp.diag(spacing)])
    table = _around(
        lambda point: jnp.append(*jax.value_and_grad(density)(point)),
        position[None] + offsets,
        size + 1,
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


def _from_values(density: Density, position: jax.Array, last: Peak) -> Peak:
    """Do as `_from_gradients`, with differences along the axes of the `last` curvature."""
    size, eye = position.size, np.eye(position.size)
    first, second = np.triu_indices(size, 1)
    offsets = np.concatenate([np.zeros((1, size)), eye, -eye, eye[first] + eye[second]])
    stiffness, axes = eigh(last.curvature)
    spacing = _SPACING / jnp.sqrt(jnp.maximum(jnp.abs(stiffness), 1.0))
    points = position[None] + (offsets * spacing[None]) @ axes.T
    values = _around(lambda point: density(point)[None], points, 1, last.value)[:, 0]
    ahead, behind, pairs = jnp.split(values[1:] - values[0], [size, 2 * size])
    # Beside a region of zero density the slope is one-sided, and the curvature is guessed.
    sides = jnp.stack([ahead, -behind])
    is_inside = jnp.isfinite(sides)
    slopes = jnp.where(is_inside, sides, 0.0).sum(axis=0) / jnp.maximum(is_inside.sum(axis=0), 1)
    guessed = jnp.where(is_inside.any(axis=0), _SPACING**2 / 4, 1.0)
    bends = jnp.where(is_inside.all(axis=0), -ahead - behind, guessed)
    twists = ahead[first] + ahead[second] - pairs
    upper = (
        jnp.zeros((size, size)).at[first, second].set(jnp.where(jnp.isfinite(twists), twists, 0))
    )
    frame = axes / spacing[None]
    curvature = frame @ (jnp.diag(bends) + upper + upper.T) @ frame.T
    return Peak(position, values[0], frame @ slopes, curvature)
