"""What is done with log weights: fitting a proposal to them, and chains that follow them.

A log weight is the log of the posterior over the proposal, up to the evidence. NaN marks a point
whose density could not be computed, which is not the same as one of zero density.
"""

import math

import numpy as np
from scipy import special

from coxjax.inference.importance._bend import Proposal
from coxjax.numerics._namespace import Array, namespace, softmax

HEAVY = 25.0
"""Times the mean weight. Below it no weight matters, whatever the shape of their tail."""

_POINTS_A_DIMENSION = 3  # that count at least, when a proposal is fitted
_MOST_LOST = 256  # points whose mass is estimated; the others are taken to be like them


def known(log_weights: Array) -> Array:
    """Give the points that could not be computed no weight."""
    xp = namespace(log_weights)
    return xp.where(xp.isfinite(log_weights), log_weights, -xp.inf)


@np.errstate(all="ignore")
def efficiency(log_weights: np.ndarray) -> float:
    """Return Kish's effective sample size of the weights, as a share of their number."""
    shares = softmax(known(log_weights))
    return float(np.nan_to_num(1 / (shares @ shares) / shares.size))


@np.errstate(all="ignore")
def clipped(log_weights: Array, size: int) -> Array:
    """Return weights to fit a proposal by, in `size` dimensions; they add up to their ESS.

    The highest are cut down to one level (Koblents and Míguez 2015), so that a poor proposal moves
    toward its best points and does not collapse onto one.
    """
    xp, logs = namespace(log_weights), known(log_weights)
    rank = xp.minimum(_POINTS_A_DIMENSION * (size + 1), xp.isfinite(logs).sum())
    shares = xp.nan_to_num(softmax(xp.minimum(logs, xp.sort(logs)[-xp.maximum(rank, 1)])))
    return shares / (shares @ shares + 1e-300)


def metropolis(
    log_weights: np.ndarray, thresholds: np.ndarray, first: float
) -> tuple[np.ndarray, np.ndarray]:
    """Run an independence chain over proposals, from a state whose log weight is `first`.

    `thresholds` are logs of uniform draws. Return the index of the state after each step, -1 for
    the first one, and the probability with which each proposal was accepted.
    """
    states, ratios, state, current = [], [], -1, first
    pairs = zip(known(log_weights).tolist(), thresholds.tolist(), strict=True)
    for index, (proposed, threshold) in enumerate(pairs):
        ratios.append(proposed - current)
        if threshold < ratios[-1]:
            state, current = index, proposed
        states.append(state)
    return np.array(states), np.exp(np.minimum(ratios, 0.0))


def chain_efficiency(log_weights: np.ndarray) -> float:
    """Predict the ESS, for each of its steps, of an independence chain over such weights.

    A state that is left with probability a is held for (2 - a) / a steps, as a variance sees it.
    """
    shares = np.sort(softmax(known(log_weights)))
    shares = shares[shares > 0]
    leaving = (shares.cumsum() / shares + np.arange(shares.size)[::-1]) / log_weights.size
    return float(1 / (shares @ (2 / leaving - 1))) if shares.size else 0.0


def lost_share(mixture: Proposal, points: np.ndarray, log_weights: np.ndarray) -> float:
    """Estimate the posterior mass at the points that could not be computed.

    Each is given the weight of the nearest point that could.
    """
    is_lost = np.isnan(log_weights)
    if is_lost.all() or not is_lost.any():
        return float(is_lost.all())
    white, shares = mixture.whitened(points)[0], softmax(known(log_weights))[~is_lost]
    lost, others = white[is_lost][:_MOST_LOST], white[~is_lost]
    nearest = np.argmin((others**2).sum(axis=1)[None] - 2 * lost @ others.T, axis=1)
    odds = shares[nearest].mean() * is_lost.sum()
    return float(odds / (1 + odds))


def log_evidence(log_weights: np.ndarray) -> tuple[float, float]:
    """Return the log of the mean weight, and its standard error."""
    logs = known(log_weights)
    value = float(special.logsumexp(logs)) - math.log(logs.size)
    return value, float(np.exp(logs - value).std() / math.sqrt(logs.size))


def smoothed(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Replace the largest weights by the quantiles of a Pareto law; return too its shape k.

    That is the method of Vehtari and others (2024), with the fit of Zhang and Stephens (2009).
    BlackJAX's `psis_weights` does the same, but would compile for each new number of weights.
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
