"""The step to which tied times were rounded, where one is evident.

Rounding makes ties and near misses together: with a smooth rate, twice as many pairs of events lie
one step apart as share a time. A step is evident if the times lie on its lattice and it explains
the ties in that way. Repeated rows on a fine lattice fail the second test.
"""

import numpy as np

from coxjax.data._floats import shortest

_MANY_TIES = 0.05
_EXACT, _LOOSE = 1e-5, 0.15
"""How far a time may miss its lattice, in steps. The second allows for few printed digits."""


def many_ties(ordered: np.ndarray) -> int:
    """Return the number of times that equal an earlier one, or 0 if they are few."""
    ties = int((np.diff(ordered) == 0).sum())
    return ties if ties > max(2, _MANY_TIES * ordered.size) else 0


def evident_step(times: np.ndarray) -> float:
    """Return the step of the lattice that explains the ties among `times`, or 0.

    That is the finest lattice that holds nearly all the times, unless they are heaped on a
    coarser one that explains the ties better, as minutes are on multiples of five.
    """
    values, counts = np.unique(times, return_counts=True)
    if values.size < 3:
        return 0.0
    # A few crowded cells are bursts, and say nothing about the step.
    counts = np.minimum(counts, max(2, np.sort(counts)[-min(5, values.size // 2 + 1)]))
    spacings = np.diff(values)
    slack = _LOOSE if values.size >= 10 else _EXACT
    lattices = (step for step in _common(spacings) if _holds_nearly_all(spacings, step, slack))
    finest = next(lattices, 0.0)
    best, explained = finest, _explained(values, counts, finest, slack) if finest else 0.0
    heaps = values[counts >= max(2, np.median(np.repeat(counts, counts)))]
    multiples = [finest * factor for factor in (2, 5, 10, 15, 30, 60) if finest]
    for step in sorted([*multiples, *_common(np.diff(heaps))]):
        if explained < 0.5 and step > 1.5 * finest and _is_heaped(values, counts, step, finest):
            share = _explained(values, counts, step, 1e-3)
            best, explained = (step, share) if share > explained else (best, explained)
    return best if explained >= 0.1 else 0.0


def _common(spacings: np.ndarray) -> list[float]:
    """Return the shortest spacings and the commonest, in order, each a mean of those near it."""
    steps: list[float] = []
    spacings = np.sort(spacings)
    while spacings.size and len(steps) < 8:
        ends = np.searchsorted(spacings, spacings * (1 + 2 * _LOOSE))
        first = int(np.argmax(ends - np.arange(spacings.size))) if len(steps) > 1 else 0
        steps.append(_typical(spacings[first : ends[first]]))
        spacings = np.delete(spacings, slice(first, ends[first]))
    return sorted(steps)


def _typical(spacings: np.ndarray) -> float:
    """Return the value of nine in ten spacings, or else their mean, in as few digits as it has."""
    median = np.median(spacings)
    is_equal = np.abs(spacings - median) < 1e-3 * median
    spacings = spacings[is_equal] if is_equal.mean() >= 0.9 else spacings
    mean = spacings.mean()
    return shortest(mean, max(2 * spacings.std() / np.sqrt(spacings.size), 1e-12 * mean))


def _holds_nearly_all(spacings: np.ndarray, step: float, slack: float) -> bool:
    """Judge by neighbours, so that a detector's frames may drift, or start anew after a pause."""
    steps = spacings[spacings < 30 * step] / step
    fits = np.abs(steps - np.maximum(np.rint(steps), 1)) < slack
    return bool(steps.size >= 2 and fits.mean() >= 0.95)


def _is_heaped(values: np.ndarray, counts: np.ndarray, step: float, finest: float) -> bool:
    """Say whether a lattice of this step has drawn a third of the events from the finest one."""
    shares = []
    for anchor in values[np.argsort(-counts, kind="stable")[:10]]:
        steps = (values - anchor) / step
        shares.append(np.average(np.abs(steps - np.rint(steps)) < 1e-3, weights=counts))
    chance = finest / step
    return bool(max(shares) - chance > max((1 - chance) / 3, 2.5 / np.sqrt(counts.sum())))


def _explained(values: np.ndarray, counts: np.ndarray, step: float, slack: float) -> float:
    """Return the pairs of events one step apart, as a share of those that the ties imply."""
    totals = np.append(0, np.cumsum(counts))
    low, high = (np.searchsorted(values, values + step * (1 + s)) for s in (-slack, slack))
    return float(counts @ (totals[high] - totals[low]) / max(counts @ (counts - 1), 1))
