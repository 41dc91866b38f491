"""A proposal for a posterior that lies along a thin, curved ridge, which ellipses follow badly.

The draws are put on their principal axes, the longest first. Each coordinate then loses its
regression on a quadratic in the earlier ones. That shear keeps volumes and has an explicit inverse,
as in the transport maps of Parno and Marzouk (2018), and a mixture is fitted to what is left.
"""

from typing import NamedTuple

import numpy as np

from coxjax.inference.importance._mixture import Mixture

_RIDGE = 1e-4  # on regressors of unit size; it keeps a regression on few distinct points solvable


def regressors(size: int) -> int:
    """Return the number of monomials of degree 2 at most in so many coordinates."""
    return (size + 1) * (size + 2) // 2


def _monomials(points: np.ndarray) -> np.ndarray:
    """Return them for each point, those of the first coordinates first."""
    padded = np.column_stack([np.ones(len(points)), points])
    later, earlier = np.tril_indices(padded.shape[1])
    return padded[:, later] * padded[:, earlier]


class Bend(NamedTuple):
    """The mean, the matrix that whitens about it, and each coordinate's regression in a column."""

    mean: np.ndarray
    axes: np.ndarray
    slopes: np.ndarray

    @classmethod
    def among(cls, points: np.ndarray, weights: np.ndarray) -> "Bend":
        """Fit weighted draws ``(n, d)``."""
        shares, size = weights / weights.sum(), points.shape[1]
        mean = shares @ points
        scales = np.sqrt(shares @ (points - mean) ** 2) + np.finfo(float).tiny
        scaled = (points - mean) / scales
        variances, axes = np.linalg.eigh(scaled.T * shares @ scaled)
        axes = (axes / np.sqrt(np.maximum(variances, 1e-12)))[:, ::-1] / scales[:, None]
        white = (points - mean) @ axes
        columns = _monomials(white[:, :-1])
        gram = columns.T * shares @ columns + _RIDGE * np.eye(columns.shape[1])
        moments, slopes = columns.T * shares @ white, np.zeros((columns.shape[1], size))
        for axis in range(1, size):
            used = regressors(axis)
            slopes[:used, axis] = np.linalg.solve(gram[:used, :used], moments[:used, axis])
        return cls(mean, axes, slopes)

    def straightened(self, points: np.ndarray) -> np.ndarray:
        """Return what the regressions leave of points ``(n, d)``."""
        white = (points - self.mean) @ self.axes
        return white - _monomials(white[:, :-1]) @ self.slopes

    def bent(self, straight: np.ndarray) -> np.ndarray:
        """Undo `straightened`."""
        white = straight.copy()
        for axis in range(1, white.shape[1]):
            white[:, axis] += _monomials(white[:, :axis]) @ self.slopes[: regressors(axis), axis]
        return self.mean + white @ np.linalg.inv(self.axes)


class BentMixture(NamedTuple):
    """A mixture for the straightened points; the methods are those of `Mixture`."""

    bend: Bend
    mixture: Mixture

    @classmethod
    def among(
        cls, source: np.random.Generator, points: np.ndarray, weights: np.ndarray, local: int
    ) -> "BentMixture":
        """Fit weighted draws ``(n, d)``."""
        bend = Bend.among(points, weights)
        return cls(bend, Mixture.among(source, bend.straightened(points), weights, local))

    @property
    def freedom(self) -> int:
        """The number of values that were fitted."""
        return self.mixture.freedom + int(np.count_nonzero(self.bend.slopes))

    def whitened(self, points: np.ndarray) -> np.ndarray:
        """Return points ``(n, d)`` as each component sees them."""
        return np.asarray(self.mixture.whitened(self.bend.straightened(points)))

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Return the normalised log density at points ``(n, d)``."""
        logs = self.mixture.log_density(self.bend.straightened(points))
        return np.asarray(logs + np.linalg.slogdet(self.bend.axes)[1])

    def draw(self, source: np.random.Generator, number: int) -> np.ndarray:
        """Draw `number` points."""
        return self.bend.bent(np.asarray(self.mixture.draw(source, number)))


Proposal = Mixture | BentMixture
