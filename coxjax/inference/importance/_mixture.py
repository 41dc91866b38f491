"""A mixture of Student t laws that follows a posterior, in NumPy or in JAX.

Component 0 has the mean and the covariance of the whole posterior, and component 1 is that made
wider. The others are local: they start at the modes, and expectation-maximisation moves them onto
the arms and necks that the draws find. One that gets no draws stays where it is, with a little
weight, so a mode is never forgotten.
"""

import math
from typing import NamedTuple

import numpy as np

from coxjax.inference.importance._modes import Modes
from coxjax.numerics._arrays import Numeric
from coxjax.numerics._namespace import (
    Array,
    Source,
    choleskys,
    fold_in,
    log_sum_exp,
    lower_inverses,
    namespace,
    normal,
    softmax,
    uniform,
    while_loop,
)

_DEGREES = 5  # of freedom
_WHOLE_SHARES = (0.2, 0.1)
_WIDENING = 2.0
_LEAST_SHARE = 1e-4  # of a mode that gets a component
_EVEN_SHARE = 0.2  # of the local components' weight, which is spread evenly
_ITERATIONS = 8


def log_t_constant(degrees: int, size: int) -> float:
    """Return the log density of the standard t law in `size` dimensions at its centre."""
    ratio = math.lgamma((degrees + size) / 2) - math.lgamma(degrees / 2)
    return ratio - size / 2 * math.log(degrees * math.pi)


class Mixture(NamedTuple):
    """The components' log weights, centres, lower Cholesky factors and the inverses of those."""

    log_weights: Array
    centres: Array
    factors: Array
    inverses: Array

    @classmethod
    def over(cls, source: Source, modes: Modes, local: int) -> "Mixture":
        """Give the modes `local` components in turn; the spare ones are set a little aside."""
        xp, size = namespace(modes.positions), modes.positions.shape[1]
        number = (modes.shares > _LEAST_SHARE).sum()
        owners = xp.arange(local) % number
        shares = modes.shares[owners] / (owners[:, None] == owners[None]).sum(axis=1)
        owners = xp.append(0, owners)
        factors = _cholesky(modes.covariances[owners], xp.eye(size)[None])
        aside = (factors * normal(source, (local + 1, 1, size))).sum(axis=2) / max(size, 1) ** 0.5
        centres = modes.positions[owners] + (xp.arange(local + 1) > number)[:, None] * aside
        return cls._of(shares, centres, factors)

    @classmethod
    def among(cls, source: Source, points: Array, weights: Array, local: int) -> "Mixture":
        """Fit weighted draws ``(n, d)``, with `local` components that start at some of them."""
        xp, shares = namespace(points), weights / weights.sum()
        mean = shares @ points
        covariance = (shares[:, None] * (points - mean[None])).T @ (points - mean[None])
        places = (np.arange(local) + uniform(source, ())) / local
        centres = points[xp.minimum(xp.searchsorted(shares.cumsum(), places), len(points) - 1)]
        even, covariances = xp.full(local, 1 / local), xp.stack(local * [covariance / 2])
        mixture = cls.over(source, Modes(centres, covariances, even, even), local)
        for _ in range(3):
            mixture = mixture.refitted(points, weights, 2.0 + mean.size)
        return mixture

    @classmethod
    def _of(cls, shares: Array, centres: Array, factors: Array) -> "Mixture":
        """Build it from the local `shares`, and from rows for the whole and for each local part."""
        xp = namespace(centres)
        shares = (1 - _EVEN_SHARE) * shares / shares.sum() + _EVEN_SHARE / shares.size
        weights = xp.append(np.array(_WHOLE_SHARES), (1 - sum(_WHOLE_SHARES)) * shares)
        centres = xp.concatenate([centres[:1], centres])
        factors = xp.concatenate([factors[:1], _WIDENING * factors[:1], factors[1:]])
        return cls(xp.log(weights), centres, factors, lower_inverses(factors))

    @property
    def freedom(self) -> int:
        """The number of values that were fitted: a weight, a centre and a factor for each part."""
        number, size = self.centres.shape
        return (number - 1) * (size + 1) * (size + 2) // 2

    def whitened(self, points: Array) -> Array:
        """Return points ``(n, d)`` as each component sees them, ``(components, n, d)``."""
        return (points[None] - self.centres[:, None]) @ self.inverses.mT

    def log_parts(self, white: Array) -> Array:
        """Return each component's term of the log density, up to a constant."""
        xp = namespace(white)
        heights = self.log_weights - xp.log(xp.diagonal(self.factors, 0, 1, 2)).sum(axis=1)
        falls = xp.log1p(xp.einsum("mni,mni->mn", white, white) / _DEGREES)
        return heights[:, None] - (_DEGREES + white.shape[2]) / 2 * falls

    def log_density(self, points: Array) -> Array:
        """Return the normalised log density at points ``(n, d)``."""
        constant = log_t_constant(_DEGREES, points.shape[1])
        return constant + log_sum_exp(self.log_parts(self.whitened(points)))

    def draw(self, source: Source, number: int) -> Array:
        """Draw `number` points."""
        xp, size = namespace(self.centres), self.centres.shape[1]
        limits = xp.exp(self.log_weights).cumsum()[None, :-1]
        owners = (limits < uniform(fold_in(source, 0), (number, 1))).sum(axis=1)
        normals = normal(fold_in(source, 1), (number, size + _DEGREES))
        white = normals[:, :size] / xp.sqrt((normals[:, size:] ** 2).mean(axis=1, keepdims=True))
        return self.centres[owners] + (self.factors[owners] * white[:, None]).sum(axis=2)

    def refitted(self, points: Array, weights: Array, inertia: Numeric) -> "Mixture":
        """Fit weighted draws; each component counts its present self as `inertia` draws."""
        xp, kept = namespace(points), np.delete(np.arange(len(self.centres)), 1)
        centres, factors = self.centres[kept], self.factors[kept]
        covariances = factors @ factors.mT

        def improved(carry: tuple[int, Mixture]) -> tuple[int, Mixture]:
            turn, mixture = carry
            local = softmax(mixture.log_parts(mixture.whitened(points))[2:])
            owned = xp.concatenate([weights[None], local * weights[None]])
            totals = owned.sum(axis=1) + inertia
            means = (owned @ points + inertia * centres) / totals[:, None]
            apart = points[None] - means[:, None]
            scatter = (owned[:, :, None] * apart).mT @ apart + inertia * covariances
            roots = _cholesky(scatter / totals[:, None, None], factors)
            return turn + 1, Mixture._of(owned[1:].sum(axis=1) + 1e-3, means, roots)

        return while_loop(lambda carry: carry[0] < _ITERATIONS, improved, (0, self))[1]


def _cholesky(covariances: Array, fallback: Array) -> Array:
    xp = namespace(covariances)
    factors = choleskys(covariances * (1 + 1e-12 * xp.eye(covariances.shape[1])[None]))
    return xp.where(xp.isfinite(factors).all(axis=(1, 2), keepdims=True), factors, fallback)
