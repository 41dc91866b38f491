"""The filters' slow twins: short steps in time on a dense set of states, forward only."""

import numpy as np
from scipy import linalg, stats

import coxjax as cx
from tests.terms import cases

STEP = 0.005
"""Every time that is given to `stepped` is a multiple of this."""


def ou(rho, sigma, level, size=161, reach=6.0):
    """Return the generator, by differences of fourth order, the first law, and the own rates."""
    x = np.linspace(-reach, reach, size)
    slope, bend = (
        sum(weight * np.eye(size, k=k) for k, weight in zip(range(-2, 3), row, strict=True))
        / (12 * (x[1] - x[0]) ** power)
        for power, row in ((1, [1, -8, 0, 8, -1]), (2, [-1, 16, -30, 16, -1]))
    )
    first = np.exp(-rho * x**2)
    generator = bend / 2 - rho * x[:, None] * slope
    return generator, first / first.sum(), np.exp(level + sigma * x)


def chain(levels, rates):
    size = len(levels)
    jumps = np.array(rates)[:, None] * ((1 - np.eye(size)) / (size - 1) - np.eye(size))
    return jumps, np.full(size, 1 / size), np.array(levels)


def births(driver, baseline, weight, size=40):
    generator = driver * (np.eye(size, k=1) - np.eye(size))
    return generator, np.eye(size)[0], baseline + weight * np.arange(size)


def stepped(parts, data, times, has_terms=False, background=0.0, observations=None):
    """Return the four fields of a filter, and for counts the chance of at least each one.

    The weights are by state and by the bin's count so far. Row 1 + i also has the factor of the
    rate at time i, and one more column never learns the count.
    """
    generator, first, own = parts
    half, is_counts = linalg.expm(generator * STEP / 2), isinstance(data, cx.Counts)
    ticks = lambda clock: np.round(np.asarray(clock) / STEP).astype(int).tolist()  # noqa: E731
    edges, exposures = map(np.asarray, data._pieces())
    marked, log_density = observations or ([], None)

    def rate(t):
        if is_counts:
            index = min(np.searchsorted(edges, t + 1e-9) - 1, len(data) - 1)
            t = (edges[index] + edges[index + 1]) / 2
        return background + own * (cases.factor(t + 1e-12) if has_terms else 1.0)

    counts = np.arange(int(np.max(data.values)) + 1 if is_counts else 1)
    weights = np.zeros((1 + len(times), counts.size + 1, own.size))
    weights[:, [0, -1]] = first
    found, tails, expected, last = np.zeros((4, len(times))), [], 0.0, ticks(data.duration)
    causal = -1 if is_counts else 0
    for tick in range(last + 1):
        t = tick * STEP
        if is_counts and tick in ticks(edges[1:]):
            count = int(data.values[ticks(edges[1:]).index(tick)])
            tails.append(1 - weights[0, :count].sum() / weights[0, -1].sum())
            weights[:, [0, -1]], weights[:, 1:-1] = weights[:, [count]], 0.0
        here = [i for i, x in enumerate(ticks(times)) if x == tick]
        for i in here:
            found[[0, 2], i] = weights[0, causal] @ rate(t) / weights[0, causal].sum(), expected
            weights[1 + i] *= rate(t)
        exposure = exposures[min(np.searchsorted(edges, t + 1e-9) - 1, exposures.size - 1)]
        if not is_counts:
            weights *= (exposure * rate(t)) ** ticks(data.clock).count(tick)
        for i in (i for i, x in enumerate(ticks(marked)) if x == tick):
            weights *= np.exp(np.asarray(log_density(np.tile(rate(t), (len(marked), 1))))[i])
        found[3, here] = np.log(weights[0, causal].sum())
        if tick == last:
            break
        means, weights = exposure * STEP * rate(t + STEP / 2), weights @ half
        mass, chances = weights[0, causal].sum(), stats.poisson.pmf(counts[:, None], means)
        if is_counts:
            expected += weights[0, -1] @ means / mass
        for n in counts[::-1]:
            weights[:, n] = (weights[:, n::-1] * chances[: n + 1]).sum(axis=1)
        expected -= np.log(weights[0, causal].sum() / mass)
        weights = weights @ half
    found[1] = weights[1:, causal].sum(axis=1) / weights[0, causal].sum()
    return found, np.array(tails)


def log_gaussian(sigma2, beta, log_mean, data, background=0.0, dispersion=0.0, size=1501):
    """Return, for each bin: the causal and the smoothed rate, log P(count | past), and its tail."""
    x = np.linspace(-9, 9, size) * sigma2**0.5
    edges, exposure = map(np.asarray, data._pieces())
    rates = background + np.exp(np.asarray(log_mean)[:, None] - sigma2 / 2 + x)
    means, counts = rates * (exposure * np.diff(edges))[:, None], data.values[:, None]
    law = stats.poisson(means)
    if dispersion:
        law = stats.nbinom(1 / dispersion, 1 / (1 + dispersion * means))
    fits, tails, decays = (
        law.pmf(counts),
        law.sf(counts - 1),
        np.exp(-beta * np.diff(edges[1:] + edges[:-1]) / 2),
    )
    moves = {
        a: stats.norm.pdf(x, a * x[:, None], (sigma2 * (1 - a**2)) ** 0.5) * (x[1] - x[0])
        for a in set(decays)
    }
    before, after = [stats.norm.pdf(x, 0, sigma2**0.5) * (x[1] - x[0])], [np.ones(size)]
    for fit, later, a, b in zip(fits[:-1], fits[:0:-1], decays, decays[::-1], strict=True):
        before.append(before[-1] * fit / (before[-1] @ fit) @ moves[a])
        after.append(moves[b] @ (after[-1] * later) / (after[-1] @ later))
    before = np.array(before)
    joint = before * fits * np.array(after[::-1])
    causal, chance, tail = ((before * values).sum(axis=1) for values in (rates, fits, tails))
    return causal, (joint * rates).sum(axis=1) / joint.sum(axis=1), np.log(chance), tail
