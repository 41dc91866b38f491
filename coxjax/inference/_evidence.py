"""The marginal likelihood by bridge sampling (Meng and Wong 1996), and Pareto-smoothed weights."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from coxjax.inference._mixture import Mixture
from coxjax.inference._modes import Modes

_LOCAL = 8


def proposals(key: jax.Array, fitted: jax.Array, others: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Fit a mixture to some posterior draws ``(n, d)``, and draw twice as many points as `others`.

    Return `others` and then those points, with the mixture's log density at each.
    """
    centres = fitted[np.linspace(0, len(fitted) - 1, _LOCAL).astype(int)]
    covariance = jnp.atleast_2d(jnp.cov(fitted.T))
    shares = jnp.full(_LOCAL, 1 / _LOCAL)
    modes = Modes(
        (centres + fitted.mean(0)[None]) / 2, jnp.stack(_LOCAL * [covariance]), shares, shares
    )
    mixture = Mixture.over(key, modes, _LOCAL)
    for _ in range(3):
        mixture = mixture.refitted(
            fitted, jnp.ones(len(fitted)), jnp.asarray(2.0 + len(covariance))
        )
    points = jnp.concatenate([others, mixture.draw(jax.random.fold_in(key, 1), 2 * len(others))])
    return points, mixture.log_density(points)


def bridge(posterior: np.ndarray, proposed: np.ndarray, share: float) -> tuple[float, float]:
    """Return the log evidence and its error, from log ratios of the posterior to the proposal.

    They are taken at draws from each; `share` is the ESS of the first over their number. The error
    is Frühwirth-Schnatter's (2004).
    """
    odds, value = math.log(share * posterior.size / proposed.size), float(np.median(posterior))
    for _ in range(500):
        up, down = special.expit(proposed - value + odds), special.expit(value - odds - posterior)
        change = np.log(up.mean() / down.mean()) - odds
        value += change
        if not abs(change) > 1e-9:
            break
    parts = zip((up, down), (1.0, share), strict=True)
    return value, math.sqrt(sum(x.var() / x.mean() ** 2 / (x.size * own) for x, own in parts))


def smoothed(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Replace the largest weights by the quantiles of a Pareto law; return too its shape k.

    That is the method of Vehtari and others (2024), with the fit of Zhang and Stephens (2009).
    """
    if np.ptp(log_weights) < 1e-12:
        return np.zeros(log_weights.size), 0.0
    logs, size = log_weights - log_weights.max(), log_weights.size
    order = np.argsort(logs)
    cut = max(logs[order[-math.ceil(min(size / 5, 3 * size**0.5)) - 1]], -700.0)
    tail = order[logs[order] > cut]
    if tail.size < 5:
        return logs, math.inf
    excess, count, number = (
        np.exp(logs[tail]) - math.exp(cut),
        tail.size,
        30 + math.isqrt(tail.size),
    )
    grid = 1 - np.sqrt(number / (np.arange(number) + 0.5))
    grid = 1 / excess[-1] + grid / (3 * excess[int(count / 4 + 0.5) - 1])
    shapes = np.log1p(-grid[:, None] * excess).mean(axis=1)
    slope = special.softmax(count * (np.log(-grid / shapes) - shapes - 1)) @ grid
    shape = np.log1p(-slope * excess).mean()
    scale, shape = -shape / slope, (count * shape + 5) / (count + 10)
    quantiles = scale * special.boxcox(1 / (1 - (np.arange(count) + 0.5) / count), shape)
    logs[tail] = np.minimum(np.log(quantiles + math.exp(cut)), 0.0)
    return logs, float(shape)
