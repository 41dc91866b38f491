"""Answers computed in NumPy and SciPy, by routes that the package does not take."""

import itertools

import numpy as np
from scipy import linalg, special, stats

import coxjax as cx

# A gap at each end, two gaps with no event between them, and an event on a gap's edge.
BROKEN = cx.Events(
    [0.9, 1.3, 1.55, 2.1, 2.4, 4.3, 4.8, 5.0, 5.6, 6.4],
    window=(0, 8),
    gaps=[(0, 0.7), (2.5, 3.2), (3.3, 4.3), (6.6, 8)],
)


def erlang_log_likelihood(shape, rate, data, is_stationary=False):
    """Multiply matrix exponentials of the phase's generator over the whole window."""
    watched = rate * (np.eye(shape, k=1) - np.eye(shape))
    firing = rate * np.eye(shape, k=1 - shape)
    events = data.clock[int(data.is_window_inferred) :]
    cuts = np.union1d(np.append(events, data.gap_clock), [0, data.duration])
    phase = np.full(shape, 1 / shape) if is_stationary else np.eye(shape)[0]
    phase = phase @ firing if 0 in events else phase
    for start, end in itertools.pairwise(cuts):
        is_gap = start in data.gap_clock[:, 0]
        phase = phase @ linalg.expm((watched + is_gap * firing) * (end - start))
        phase = phase @ firing if end in events else phase
    return np.log(phase.sum())


def erlang_count_law(shape, rate, before, gap, after, size):
    """P(n points in one gap): the stretch holds shape (n + 1) − 1 points of the Poisson process."""
    n, early, late = np.ix_(np.arange(size), np.arange(shape), np.arange(shape))
    terms = (
        stats.poisson.pmf(early, rate * (gap[0] - before))
        * stats.poisson.pmf(late, rate * (after - gap[1]))
        * stats.poisson.pmf(shape * (n + 1) - 1 - early - late, rate * (gap[1] - gap[0]))
    )
    return terms.sum(axis=(1, 2)) / terms.sum()


def by_quadrature(law, data, step=0.01, size=40):
    """Return the likelihood's terms with 0, 1, … missing points, for a smooth SciPy law."""
    total, ends = np.ones(1), np.append(data.clock, np.inf)
    for start, end in zip(np.append(0, data.clock), ends, strict=True):
        gaps = [gap for gap in data.gap_clock if start <= gap[0] and gap[1] <= end]
        nodes = np.concatenate([[], *(np.arange(a + step / 2, b, step) for a, b in gaps)])
        times = np.append(start, nodes)
        closing = law.pdf(end - times) if end < np.inf else law.sf(data.duration - times)
        kernel = step * np.triu(law.pdf(times[None] - times[:, None]), 1)
        reached, terms = np.eye(times.size)[0], []
        for _ in range(size if gaps else 1):
            terms.append(reached @ closing)
            reached = reached @ kernel
        total = np.convolve(total, terms)[:size]
    return total


def hard_core_terms(activity, radius, length, size=80):
    """Return the weights of 0, 1, … points at least `radius` apart in an interval."""
    n = np.arange(size)
    room = np.maximum(length - (n - 1) * radius, 0)
    return np.exp(special.xlogy(n, activity * room) - special.gammaln(n + 1))


def assert_law(counts, weights):
    """Compare independent counts with a law, by a chi-squared test on the likely values."""
    expected = np.asarray(weights) / np.sum(weights) * np.size(counts)
    likely = np.flatnonzero(expected > 10)
    assert likely.size > 1
    low, high = likely[0], likely[-1]
    found = np.bincount(np.clip(np.ravel(counts), low, high) - low, minlength=high - low + 1)
    pooled = np.add.reduceat(expected, np.append(0, np.arange(low + 1, high + 1)))
    assert stats.chisquare(found, pooled).pvalue > 1e-4, (found, pooled.round())
