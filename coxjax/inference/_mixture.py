"""A mixture of Student t laws that follows a posterior.

Component 0 has the mean and the covariance of the whole posterior, and component 1 is that made
wider. The others are local: they start at the modes, and expectation-maximisation moves them onto
the arms and necks that warm-up finds. One that gets no draws stays where it is, with a little
weight, so a mode is never forgotten.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from coxjax.inference._modes import Modes
from coxjax.numerics._arrays import pick
from coxjax.numerics._matrices import cholesky, lower_inverse
from coxjax.numerics._random import normal, to_normal, uniform

_DEGREES = 5  # of freedom
_WHOLE_SHARES = (0.2, 0.1)
_WIDENING = 2.0
_LEAST_SHARE = 1e-4  # of a mode that gets a component
_EVEN_SHARE = 0.2  # of the local components' weight, which is spread evenly
_ITERATIONS = 8


class Mixture(NamedTuple):
    """The components' log weights, centres, lower Cholesky factors and the inverses of those."""

    log_weights: jax.Array
    centres: jax.Array
    factors: jax.Array
    inverses: jax.Array

    @classmethod
    def over(cls, key: jax.Array, modes: Modes, local: int) -> "Mixture":
        """Give the modes `local` components in turn; the spare ones are set a little aside."""
        number = jnp.sum(modes.shares > _LEAST_SHARE)
        owners = jnp.arange(local) % number
        shares = modes.shares[owners] / jnp.sum(owners[:, None] == owners[None], axis=1)
        owners = jnp.append(0, owners)
        size = modes.positions.shape[1]
        factors = _cholesky(modes.covariances[owners], jnp.eye(size)[None])
        aside = jnp.einsum("mij,mj->mi", factors, normal(key, (local + 1, size)) / size**0.5)
        centres = modes.positions[owners] + (jnp.arange(local + 1) > number)[:, None] * aside
        return cls._of(shares, centres, factors)

    @classmethod
    def _of(cls, shares: jax.Array, centres: jax.Array, factors: jax.Array) -> "Mixture":
        """Build it from the local `shares`, and from rows for the whole and for each local part."""
        shares = (1 - _EVEN_SHARE) * shares / shares.sum() + _EVEN_SHARE / shares.size
        weights = jnp.append(np.array(_WHOLE_SHARES), (1 - sum(_WHOLE_SHARES)) * shares)
        centres = jnp.concatenate([centres[:1], centres])
        factors = jnp.concatenate([factors[:1], _WIDENING * factors[:1], factors[1:]])
        return cls(jnp.log(weights), centres, factors, jax.vmap(lower_inverse)(factors))

    def whitened(self, points: jax.Array) -> jax.Array:
        """Return points ``(n, d)`` as each component sees them, ``(components, n, d)``."""
        return jnp.einsum("mij,mnj->mni", self.inverses, points[None] - self.centres[:, None])

    def log_parts(self, white: jax.Array) -> jax.Array:
        """Return each component's term of the log density, up to a constant."""
        heights = self.log_weights - jnp.log(jnp.diagonal(self.factors, 0, 1, 2)).sum(axis=1)
        falls = jnp.log1p(jnp.sum(white**2, axis=2) / _DEGREES)
        return heights[:, None] - (_DEGREES + white.shape[2]) / 2 * falls

    def log_density(self, points: jax.Array) -> jax.Array:
        """Return the normalised log density at points ``(n, d)``."""
        size = points.shape[1]
        constant = math.lgamma((_DEGREES + size) / 2) - math.lgamma(_DEGREES / 2)
        constant -= size / 2 * math.log(_DEGREES * math.pi)
        return constant + jax.nn.logsumexp(self.log_parts(self.whitened(points)), axis=0)

    def draw(self, key: jax.Array, number: int) -> jax.Array:
        """Draw `number` points."""
        size = self.centres.shape[1]
        uniforms = uniform(key, (number, 1 + size + _DEGREES))
        owners, normals = pick(uniforms[:, 0], self.log_weights[None]), to_normal(uniforms[:, 1:])
        white = normals[:, :size] / jnp.sqrt(jnp.mean(normals[:, size:] ** 2, 1, keepdims=True))
        return self.centres[owners] + jnp.sum(self.factors[owners] * white[:, None], axis=2)

    def refitted(self, points: jax.Array, weights: jax.Array, inertia: jax.Array) -> "Mixture":
        """Fit weighted draws; each component counts its present self as `inertia` draws."""
        kept = np.delete(np.arange(len(self.centres)), 1)
        centres, factors = self.centres[kept], self.factors[kept]
        covariances = factors @ factors.mT

        def improved(_: int, mixture: Mixture) -> Mixture:
            local = jax.nn.softmax(mixture.log_parts(mixture.whitened(points))[2:], axis=0)
            owned = jnp.concatenate([weights[None], local * weights[None]])
            totals = owned.sum(axis=1) + inertia
            means = (owned @ points + inertia * centres) / totals[:, None]
            apart = points[None] - means[:, None]
            scatter = (owned[:, :, None] * apart).mT @ apart + inertia * covariances
            roots = _cholesky(scatter / totals[:, None, None], factors)
            return Mixture._of(owned[1:].sum(axis=1) + 1e-3, means, roots)

        return jax.lax.fori_loop(0, _ITERATIONS, improved, self)


def _cholesky(covariances: jax.Array, fallback: jax.Array) -> jax.Array:
    factors = jax.vmap(cholesky)(covariances * (1 + 1e-12 * jnp.eye(covariances.shape[1])[None]))
    return jnp.where(jnp.isfinite(factors).all(axis=(1, 2), keepdims=True), factors, fallback)
