"""The marginal likelihood by bridge sampling (Meng and Wong 1996), for the draws of a chain."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from coxjax.inference.importance._mixture import Mixture

_LOCAL = 8


def proposals(key: jax.Array, fitted: jax.Array, others: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Fit a mixture to some posterior draws ``(n, d)``, and draw twice as many points as `others`.

    Return `others` and then those points, with the mixture's log density at each.
    """
    mixture = Mixture.among(key, fitted, jnp.ones(len(fitted)), _LOCAL)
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
