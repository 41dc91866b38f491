"""Sorting the data sets of a study into a few groups, each of which shares one program.

Padding wastes time in proportion to the number of members and compiling wastes a fixed amount, so
each capacity gets its own group, except that a few data sets join a somewhat larger one.
"""

import dataclasses
import functools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np

from coxjax.core import Model, Plan
from coxjax.data import Data
from coxjax.workflow._task import Task

_FEW = 16
_MOST_PADDING = 4


class Group(NamedTuple):
    """Indices of data sets, with a plan and capacities that hold them all."""

    members: list[int]
    plan: Plan
    capacities: tuple[int, ...]

    def problem(self, tasks: Sequence[Task]) -> tuple[Model, Data]:
        """Stack the models and the padded data of some members."""
        pairs = [(task.model, task.data.padded(self.capacities)._without_zone()) for task in tasks]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *pairs)


def grouped(tasks: Mapping[int, Task], plans: Mapping[int, Plan]) -> list[Group]:
    """Group the data sets that have an entry in `plans`."""
    capacities = {index: tasks[index].data._capacities() for index in plans}
    kinds: dict[tuple[object, ...], dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
    for index in sorted(plans):
        leaves, structure = jax.tree.flatten(tasks[index].model)
        types = jax.tree.structure(tasks[index].data._without_zone()), type(plans[index])
        kind = *types, plans[index].method, structure, *map(np.shape, leaves)
        kinds[kind][capacities[index][0]].append(index)
    return [
        Group(
            members,
            functools.reduce(lambda plan, other: plan._merged(other), [plans[i] for i in members]),
            tuple(np.max([capacities[index] for index in members], axis=0).tolist()),
        )
        for by_capacity in kinds.values()
        for similar in _joined(by_capacity)
        for members in _without_outliers(similar, plans)
    ]


def _joined(by_capacity: Mapping[int, list[int]]) -> list[list[int]]:
    groups: list[list[int]] = []
    smallest = 0
    for capacity, members in sorted(by_capacity.items()):
        if groups and len(groups[-1]) < _FEW and capacity <= _MOST_PADDING * smallest:
            groups[-1] += members
        else:
            groups.append(list(members))
            smallest = capacity
    return groups


def _without_outliers(members: list[int], plans: Mapping[int, Plan]) -> list[list[int]]:
    """Set apart those whose plans are far above the usual, as they would slow all the others."""
    sizes = np.array(
        [[n for n in dataclasses.astuple(plans[index]) if type(n) is int] for index in members]
    )
    usual = np.quantile(sizes, 0.5, axis=0, method="lower") if sizes.size else 0
    is_outlier = (sizes > _MOST_PADDING * np.maximum(usual, _FEW)).any(axis=1)
    if is_outlier.all() or not is_outlier.any():
        return [members]
    indices = np.array(members)
    return [indices[~is_outlier].tolist(), *_without_outliers(indices[is_outlier].tolist(), plans)]
