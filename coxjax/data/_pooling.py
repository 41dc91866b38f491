"""Trials of one rate, as one data set."""

from collections.abc import Iterable, Mapping
from typing import cast

import numpy as np

from coxjax.data._axis import Axis
from coxjax.data._counts import Counts
from coxjax.data._events import Events
from coxjax.data._intervals import merge_gaps
from coxjax.data._lattice import many_ties
from coxjax.data._rounding import (
    cells,
    inferred_resolution,
    offsets,
    place_in_cell,
    spread,
    within_rows,
)
from coxjax.data._stacks import Data, check_data, unstack
from coxjax.data._steps import Steps, settled, unexposed
from coxjax.data._windows import caution


def pooled(datasets: Iterable[Data] | Mapping[object, Data]) -> Data:
    """Overlay trials of one rate on one axis: all their events, and the sum of their exposures.

    The windows and the gaps may differ, but bins must agree where they overlap. The rate of a fit
    is then that of one trial.

    Examples
    --------
    >>> both = pooled([Counts([3, 1], [0, 1, 2]), Counts([4, 2], [1, 2, 3])])
    >>> both.counts, both.exposure
    (array([3., 5., 2.]), array([1., 2., 1.]))
    """
    members = _members(datasets)
    if isinstance(members[0], Counts):
        return _pooled_counts(cast(list[Counts], members))
    return _pooled_events(cast(list[Events], members))


def _pooled_events(members: list[Events]) -> Events:
    shifts = np.array([members[0]._axis.to_clock(data.window[:1])[0] for data in members])
    first, shifts = members[shifts.argmin()], shifts - shifts.min()
    members = _spread_together(members, shifts, first._axis)
    rounding = max((data._rounding for data in members), key=lambda x: (x.resolution, x.is_stated))
    trials = [(data, data._observed_rows(), x) for data, x in zip(members, shifts, strict=True)]
    cuts = np.unique(
        np.concatenate([x + np.append(rows.clock, data.duration) for data, rows, x in trials])
    )
    middles, exposure = (cuts[1:] + cuts[:-1]) / 2, np.zeros(cuts.size - 1)
    for data, rows, shift in trials:
        is_within = (middles > shift) & (middles < shift + data.duration)
        exposure[is_within] += rows.at(middles[is_within] - shift).exposure
    clock, given = (
        np.sort(np.concatenate([shift + times(data) for data, _, shift in trials]))
        for times in (lambda data: data.clock, lambda data: data._rounding.given_clock)
    )
    steps = Steps(cuts[:-1], exposure, {})
    # In a gap, an imputation is of the trials that were watched just before.
    whole = first._replace(
        clock=clock,
        size=np.int64(clock.size),
        duration=cuts[-1],
        gap_clock=merge_gaps(unexposed(steps, cuts[-1])),
        is_window_inferred=np.False_,
        _categories=(),
        _rounding=rounding._replace(given_clock=given),
        _steps=settled(steps._replace(exposure=np.where(exposure > 0, exposure, np.nan))),
    )
    whole._caution_of_ties()
    return whole


def _spread_together(members: list[Events], shifts: np.ndarray, axis: Axis) -> list[Events]:
    """Spread the rounded times of all trials anew, as if they were one data set.

    Each was spread by the same seed, which would tie them again; and a step that one trial's few
    events hide may be evident in them all.
    """
    given = [data._rounding.given_clock for data in members]
    shifted = [clock + shift for clock, shift in zip(given, shifts, strict=True)]
    steps = np.array([data.resolution for data in members])
    unstated = [n for n, data in enumerate(members) if not data._rounding.is_stated]
    if unstated and many_ties(clock := np.sort(np.concatenate([shifted[n] for n in unstated]))):
        steps[unstated] = inferred_resolution(axis.from_clock(clock), axis) or steps[unstated]
    members = list(members)
    # The order in which the trials are given changes nothing.
    order = sorted(
        np.flatnonzero(steps),
        key=lambda n: (shifts[n], members[n].duration, members[n].gap_clock.tolist()),
    )
    if not order:
        return members
    ranks = np.argsort(np.argsort(np.concatenate([shifted[n] for n in order]), kind="stable"))
    shares = np.split(offsets(ranks.size)[ranks], np.cumsum([given[n].size for n in order]))
    places = {}
    for step in set(steps[order]):
        alike = [n for n in order if steps[n] == step]
        ends = np.concatenate([np.full(given[n].size, members[n].duration) for n in alike])
        places[step] = place_in_cell(np.concatenate([given[n] for n in alike]), step, ends, axis)
    for n, own in zip(order, shares, strict=False):
        data, step, place = members[n], steps[n], np.float64(places[steps[n]])
        starts, stops = cells(given[n], step, place, data._axis)
        if data._steps is not None:
            starts, stops = within_rows(starts, stops, given[n], data._steps.clock)
        members[n] = data._replace(
            clock=spread(starts, stops, data.gap_clock, data.duration, given[n], own),
            _rounding=data._rounding._replace(resolution=step, place=place),
        )
    return members


def _pooled_counts(members: list[Counts]) -> Counts:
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
    whole = Counts._on_axis(np.where(observers > 0, counts, np.nan), edges, axis, exposure)
    is_alike = all(data._label == members[0]._label for data in members)
    return whole._replace(_label=members[0]._label) if is_alike else whole


def _members(datasets: Iterable[Data] | Mapping[object, Data]) -> list[Data]:
    given = datasets.values() if isinstance(datasets, Mapping) else datasets
    members, left_out = [], dict[str, object]()
    for data in given if isinstance(given, Iterable) else [given]:
        check_data(data)
        # `from_tables` keeps labels, such as a trial's stimulus, beside the events.
        labels = dict(data._categories) if isinstance(data, Events) else {}
        left_out |= labels
        if set(data._covariate_names) - set(labels):
            raise ValueError(
                f"{data!r} has covariates, so its rate is its own. Pool the data without them."
            )
        members += unstack(data)
    if left_out:
        caution(
            f"Pooling leaves out the categories of {', '.join(map(repr, left_out))}. If the rate "
            "depends on them, pool each category apart, or use cx.fit_shared."
        )
    if not members:
        raise ValueError("There are no data sets to pool. Give at least one.")
    if len({type(data) for data in members}) > 1:
        raise ValueError("Events and Counts cannot be pooled. Count the events in the same bins.")
    units = sorted({data._axis.unit_name for data in members})
    if len(units) > 1:
        raise ValueError(
            f"The rates of the data sets are per {units[0]} and per {units[1]}. Give them all "
            "times of one kind, and the same unit."
        )
    return members
