"""Trials of one rate, as one data set."""

from collections.abc import Iterable, Mapping

import numpy as np

from coxjax.data._counts import Counts
from coxjax.data._stacks import Data, check_data, unstack


def pooled(datasets: Iterable[Data] | Mapping[object, Data]) -> Counts:
    """Overlay counts of one rate: add the counts, and the exposures, of those that observe a bin.

    The windows and the gaps may differ, but bins must agree where they overlap. The rate of a fit
    is then that of one trial. To pool events, bin each trial first.

    Examples
    --------
    >>> both = pooled([Counts([3, 1], [0, 1, 2]), Counts([4, 2], [1, 2, 3])])
    >>> both.counts, both.exposure
    (array([3., 5., 2.]), array([1., 2., 1.]))
    """
    members = _members(datasets)
    axis = members[0]._axis
    clocks = [axis.to_clock(data.edges, "A data set") for data in members]
    edges = np.unique(np.concatenate(clocks))
    # Edges that differ only by rounding are one edge.
    slack = 1e-5 * min(np.diff(clock).min() for clock in clocks)
    edges = edges[np.diff(edges, prepend=-np.inf) > slack]
    counts, exposure, unobserved, observers = np.zeros((4, edges.size - 1))
    for number, (data, clock) in enumerate(zip(members, clocks, strict=True)):
        places = np.searchsorted(edges, clock, "right") - 1
        for index in np.flatnonzero((np.diff(places) != 1) & data.is_observed):
            raise ValueError(
                f"Data set {number} has a bin from {axis.show(clock[index])} to "
                f"{axis.show(clock[index + 1])}, but another has an edge at "
                f"{axis.show(edges[places[index] + 1])}. Count them all in the same bins."
            )
        observed = places[:-1][data.is_observed]
        counts[observed] += data.values[data.is_observed]
        exposure[observed] += data.exposure[data.is_observed]
        observers[observed] += 1
        unobserved[places[0] : places[-1]] += np.repeat(data.exposure, np.diff(places))
    exposure = np.where(observers > 0, exposure, np.where(unobserved > 0, unobserved, 1.0))
    return Counts._on_axis(np.where(observers > 0, counts, np.nan), edges, axis, exposure)


def _members(datasets: Iterable[Data] | Mapping[object, Data]) -> list[Counts]:
    given = datasets.values() if isinstance(datasets, Mapping) else datasets
    members = []
    for data in given if isinstance(given, Iterable) else [given]:
        check_data(data)
        if not isinstance(data, Counts):
            raise ValueError(
                "Events cannot be pooled as they are, as they carry no exposure. Count each trial "
                "in the same bins first: cx.pooled([trial.binned(width) for trial in trials]). "
                "Stretches of one series that do not overlap go in cx.Events(times, watched=...)."
            )
        members += unstack(data)
    if not members:
        raise ValueError("There are no data sets to pool. Give at least one.")
    units = sorted({data._axis.unit_name for data in members})
    if len(units) > 1:
        raise ValueError(
            f"The rates of the data sets are per {units[0]} and per {units[1]}. Give them all "
            "times of one kind, and the same unit."
        )
    return members
