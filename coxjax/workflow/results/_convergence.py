"""Rank-normalised R-hat and effective sample sizes (Vehtari et al. 2021), as BlackJAX has them.

They are computed in NumPy since a compiled version would cost a second, and keep its memory, for
each new number of draws. Arrays are ``(quantity, chain, draw)``.
"""

import numpy as np
from scipy import fft, special


def split(draws: np.ndarray) -> np.ndarray:
    """Make each half of a chain a chain of its own."""
    half = draws.shape[2] // 2
    return np.concatenate([draws[..., :half], draws[..., half : 2 * half]], axis=1, dtype=float)


def normal_scores(draws: np.ndarray) -> np.ndarray:
    """Replace draws by the normal quantiles of their ranks; ties share the mean rank."""
    rows = draws.reshape(len(draws), -1)
    scores = np.empty(rows.shape)
    for row, values in zip(scores, rows, strict=True):
        # Chains repeat their draws, and each run of repeats is sorted once.
        ends = np.flatnonzero(np.append(values[1:] != values[:-1], True))
        lengths = ends - np.append(-1, ends[:-1])
        index = np.unique(values[ends], return_inverse=True)[1]
        counts = np.bincount(index, lengths)
        ranks = np.cumsum(counts) - (counts - 1) / 2
        row[:] = special.ndtri((ranks - 3 / 8) / (values.size + 1 / 4))[index].repeat(lengths)
    return np.where(np.isnan(rows).any(axis=1, keepdims=True), np.nan, scores).reshape(draws.shape)


def _quantiles(draws: np.ndarray, levels: list[float]) -> np.ndarray:
    """Do as `np.quantile` for each quantity, by a sort, which is several times as fast."""
    ordered = np.sort(draws.reshape(len(draws), -1)).T[..., None, None]
    places = np.array(levels) * (len(ordered) - 1)
    below, above = ordered[np.floor(places).astype(int)], ordered[np.ceil(places).astype(int)]
    return below + (places % 1)[:, None, None, None] * (above - below)


def _median(halves: np.ndarray) -> np.ndarray:
    """Do as `np.median`, to the last bit, for an even number of draws."""
    ordered = np.sort(halves.reshape(len(halves), -1))
    middle = ordered.shape[1] // 2
    return (ordered[:, middle - 1] + ordered[:, middle])[:, None, None] / 2


def _scale_reduction(draws: np.ndarray) -> np.ndarray:
    between, within = draws.mean(axis=2).var(axis=1, ddof=1), draws.var(axis=2, ddof=1).mean(axis=1)
    return np.sqrt(between / within + 1 - 1 / draws.shape[2])


@np.errstate(all="ignore")
def r_hat(halves: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Return the larger R-hat of split draws' scores, and of their distances from the median."""
    folded = np.abs(halves - _median(halves))
    return np.fmax(_scale_reduction(scores), _scale_reduction(normal_scores(folded)))


@np.errstate(all="ignore")
def effective_size(draws: np.ndarray) -> np.ndarray:
    """Return the ESS by Geyer's initial monotone sequence; 0 where no chain moves."""
    _, chains, length = draws.shape
    means, size = draws.mean(axis=2, keepdims=True), fft.next_fast_len(2 * length, real=True)
    parts = np.ascontiguousarray(fft.rfft(draws - means, size), complex).view(float)
    squares = np.einsum("qcf,qcf->qf", parts, parts)
    power = (squares[:, ::2] + squares[:, 1::2]) / chains
    covariance = fft.irfft(power, size)[:, : length - length % 2] / length
    within = covariance[:, :1] * length / (length - 1)
    correlation = 1 - (within - covariance) / (covariance[:, :1] + means.var(axis=1, ddof=1))
    correlation[:, 0] = 1
    pairs = correlation[:, ::2] + correlation[:, 1::2]
    is_initial = np.logical_and.accumulate(pairs > 0, axis=1)
    monotone = np.minimum.accumulate(np.where(is_initial, pairs, 0), axis=1)
    # The next even lag counts once, if it is positive and the sequence stays monotone with it.
    rows, count = np.arange(len(draws)), is_initial.sum(axis=1)
    following = np.minimum(count, pairs.shape[1] - 1)
    even, last = np.maximum(correlation[rows, 2 * following], 0), monotone[rows, count - 1]
    at_end = np.where(pairs[:, -1] > last, last / 2, correlation[:, -2])
    extra = np.where(count > following, -at_end, np.where(even > last, 1.5 * last, even))
    time = np.maximum(2 * monotone.sum(axis=1) - 1 + extra, 1 / np.log10(chains * length))
    return np.where((draws == draws[..., :1]).all(axis=(1, 2)), 0.0, chains * length / time)


@np.errstate(all="ignore")
def tail_size(halves: np.ndarray) -> np.ndarray:
    """Return the smaller ESS of lying below the 5% quantile, and above the 95% one."""
    low, high = _quantiles(halves, [0.05, 0.95])
    tails = np.concatenate([halves <= low, halves >= high], dtype=float)
    sizes = effective_size(tails).reshape(2, -1).min(axis=0)
    return np.where(np.isnan(halves).any(axis=(1, 2)), np.nan, sizes)
