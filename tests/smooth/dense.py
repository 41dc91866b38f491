"""The integrated Ornstein-Uhlenbeck process in dense NumPy, from its textbook covariance."""

import numpy as np


def covariance(rho, sigma, first, second):
    """Cov(Y(s), Y(t)) for all pairs."""
    s, t = first[:, None], second[None]
    lost = np.expm1(-rho * s) + np.expm1(-rho * t) - np.expm1(-rho * np.abs(s - t))
    return sigma**2 * (np.minimum(s, t) + lost / (2 * rho))


def slope_with_value(rho, sigma, first, second):
    """Cov(S(s), Y(t)) for all pairs."""
    s, t = first[:, None], second[None]
    return sigma**2 / 2 * (-np.expm1(-rho * s) - np.sign(t - s) * np.expm1(-rho * np.abs(s - t)))


def averaging(edges, nodes=200):
    """Return fine times, and the matrix that takes values there to means between the edges."""
    places, weights = np.polynomial.legendre.leggauss(nodes)
    times = edges[:-1, None] + np.diff(edges)[:, None] * (places[None] + 1) / 2
    return times.ravel(), np.kron(np.eye(len(times)), weights / 2)


def prior_paths(rho, sigma, times, size, seed=0):
    """Draw Y ``(size, times)``."""
    values, axes = np.linalg.eigh(covariance(rho, sigma, times, times))
    root = axes[:, -150:] * np.sqrt(values[-150:].clip(0))
    return np.random.default_rng(seed).normal(size=(size, root.shape[1])) @ root.T
