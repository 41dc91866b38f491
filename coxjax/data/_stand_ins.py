"""Made-up data sets of a given size, for which to plan before the real ones exist."""

import numpy as np

from coxjax.data._counts import Counts
from coxjax.data._stacks import Data

_CYCLES = np.array([1.0, 2.7, 7.3])
"""In the window. Waves of amplitude 1 at these give a log rate with an sd of 1.2."""
_CELLS = 1024


def wavering(like: Data, number: int) -> Data:
    """Return `number` events, or their counts, from a wavering rate on all that `like` observes."""
    rows, duration = like._observed_rows(), float(like.duration)
    cuts = np.union1d(rows.clock, np.linspace(0, duration, _CELLS + 1))
    rates = np.exp(np.sin(2 * np.pi * np.outer(cuts[:-1] / duration, _CYCLES) + _CYCLES).sum(1))
    totals = np.append(0.0, np.cumsum(rows.at(cuts[:-1]).exposure * rates * np.diff(cuts)))
    if not totals[-1]:
        return like
    clock = np.interp(np.sort(np.random.default_rng(0).random(number)) * totals[-1], totals, cuts)
    if isinstance(like, Counts):
        return like.replace(values=np.histogram(clock, like.edge_clock)[0])
    return like.replace(clock=clock, size=number)
