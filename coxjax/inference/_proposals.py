"""Independence proposals for a whitened posterior: Student t draws, resampled by a surrogate.

Warm-up leaves draws z with their exact log densities, so the log ratio of posterior to t can be
regressed, free of noise, on polynomials in a bounded function of z. Choosing one of several t draws
by that fitted ratio takes up most of the posterior's skew and curvature, at no cost in likelihoods.
This is multiple-try Metropolis (Liu, Liang and Wong 2000) with the surrogate as its weight, so a
poor fit costs only speed; and the fit is clipped, so the t's tails are never lost. Beyond five
dimensions warm-up has too few draws for it, and the t stands alone.

The weights may also carry a symmetric factor that favours tries across the centre from the current
point. Successive draws are then slightly antithetic, as those of NUTS are: means gain precision,
quantiles keep about theirs, and variances lose a little.
"""

import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from coxjax.numerics._random import to_normal, uniform

_DEGREES = 5  # of freedom of the Student t
_TRIES = 32
_MOST_TERMS = 70
_FLOOR = -1.5


class Proposal(NamedTuple):
    """A candidate, and the log densities to use for proposing it and for proposing the way back."""

    position: jax.Array
    log_forward: jax.Array
    log_backward: jax.Array


class Surrogate(NamedTuple):
    """The polynomial's coefficients, and the highest log ratio that it may claim."""

    coefficients: jax.Array
    ceiling: jax.Array

    @classmethod
    def flat(cls, size: int) -> "Surrogate":
        """Return the surrogate that leaves the Student t as it is."""
        return cls(jnp.zeros(len(_terms(size))), jnp.zeros(()))

    @classmethod
    def fitted(cls, white: jax.Array, logdensity: jax.Array) -> "Surrogate":
        """Fit draws ``(n, d)``; those without a finite density are ignored."""
        is_known = jnp.isfinite(logdensity)
        number = is_known.sum()
        ratios = jnp.where(is_known, logdensity - _log_student(white), 0.0)
        ratios = jnp.where(is_known, ratios - ratios.sum() / number, 0.0)
        design = jnp.where(is_known[:, None], _features(white), 0.0)
        values, vectors = jnp.linalg.eigh(design.T @ design)
        coefficients = vectors @ (ratios @ design @ vectors / (values + 1e-3))
        is_sound = (number >= 2 * values.size) & jnp.isfinite(coefficients).all()
        return cls(jnp.where(is_sound, coefficients, 0.0), jnp.where(is_sound, ratios.max(), 0.0))

    def propose(self, key: jax.Array, current: jax.Array, repulsion: Any) -> Proposal:
        """Draw a candidate; with a `repulsion` of 0 it does not depend on `current`."""
        size, number = current.size, _TRIES if self.coefficients.size > 1 else 1
        uniforms = uniform(key, (number, size + _DEGREES + 1))
        normals = to_normal(uniforms[:, 1:])
        tries = normals[:, :size] / jnp.sqrt(jnp.mean(normals[:, size:] ** 2, 1, keepdims=True))
        points = jnp.concatenate([tries, current[None]])
        logs = jnp.clip(_features(points) @ self.coefficients, _FLOOR, self.ceiling)
        bounded, densities = _bounded(points), logs + _log_student(points)
        forward = logs - repulsion * jnp.sum(bounded * bounded[-1:], axis=1)
        chosen = jnp.argmax(forward[:-1] - jnp.log(-jnp.log(uniforms[:, 0])))
        backward = logs - repulsion * jnp.sum(bounded * bounded[chosen][None], axis=1)
        # On the way back, the current point takes the chosen one's place among the tries.
        is_other = np.arange(number + 1) != chosen
        return Proposal(
            points[chosen],
            densities[chosen] - jnp.log(jnp.exp(forward[:-1] - self.ceiling).sum()),
            densities[-1] - jnp.log(jnp.sum(is_other * jnp.exp(backward - self.ceiling))),
        )


def _log_student(white: jax.Array) -> jax.Array:
    return -(_DEGREES + white.shape[1]) / 2 * jnp.log1p(jnp.sum(white**2, axis=1) / _DEGREES)


def _terms(size: int) -> Any:
    """Return the monomials, as rows of indices into (1, z₁, ..., z_d), up to a degree that fits."""
    degrees = range(3, 6 if size <= 2 else 5)
    degree = max((k for k in degrees if math.comb(size + k, k) <= _MOST_TERMS), default=0)
    if degree == 0:
        return np.zeros((1, 1), dtype=int)
    return np.array(list(itertools.combinations_with_replacement(range(size + 1), degree)))


def _bounded(white: jax.Array) -> jax.Array:
    return white / jnp.sqrt(1 + jnp.sum(white**2, axis=1, keepdims=True) / (7 + white.shape[1]))


def _features(white: jax.Array) -> jax.Array:
    factors = jnp.pad(_bounded(white), ((0, 0), (1, 0)), constant_values=1.0)
    return jnp.prod(factors[:, _terms(white.shape[1])], axis=2)
