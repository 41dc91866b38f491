"""Sorting the data sets of a study into a few groups, each of which shares one program.

Padding wastes time in proportion to the number of members and compiling wastes a fixed amount, so
each capacity gets its own group, except that a few data sets join a somewhat larger one. Events
that are counted at knots are padded freely, as they are read only once. Plans are treated alike:
one that many have is kept, and the others merge.
"""

import dataclasses
import functools
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from coxjax.core import Model, Plan
from coxjax.data import Data, Events
from coxjax.data._padding import round_up
from coxjax.terms._gaussian import GaussianPlan
from coxjax.workflow._task import Task

_FEW = 16
_MOST_PADDING, _MOST_FREE_PADDING = 4, 16
_EVENTS_A_KNOT, _FEWEST_KNOTS, _SPARE_KNOTS = 2, 64, 8
"""At which the knots' error passes for most exp-OU series; and what a single fit has to spare."""


class Group(NamedTuple):
    """Indices of data sets, with a plan and capacities that hold them all."""

    members: list[int]
    plan: Plan
    capacities: tuple[int, ...]

    def problem(self, tasks: Sequence[Task]) -> tuple[Model, Data]:
        """Stack the models and the padded data of some members."""
        pairs = [(task.model, task.data.padded(self.capacities)._without_zone()) for task in tasks]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *pairs)


def thrifty(plan: Plan, data: Data, events_a_knot: float = _EVENTS_A_KNOT) -> Plan:
    """Return a plan with fewer knots to begin with. A single fit has more, to compile only once."""
    if not (isinstance(plan, GaussianPlan) and isinstance(data, Events)):
        return plan
    wanted = max(float(np.mean(data.size)) / events_a_knot, plan.knots / _SPARE_KNOTS)
    knots = round_up(wanted, _FEWEST_KNOTS)
    return dataclasses.replace(plan, knots=min(knots, plan.knots))


def grouped(
    tasks: Mapping[int, Task], plans: Mapping[int, Plan], earlier: Sequence[Group] = ()
) -> list[Group]:
    """Group the data sets that have an entry in `plans`, if possible as `earlier` ones were."""
    capacities = {index: tasks[index].data._capacities() for index in plans}
    kinds: dict[tuple[object, ...], dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
    for index in sorted(plans):
        model, data, plan = tasks[index].model, tasks[index].data, plans[index]
        leaves, structure = jax.tree.flatten(model)
        is_free = isinstance(plan, GaussianPlan) and isinstance(data, Events)
        types = jax.tree.structure(data._without_zone()), type(plan)
        kinds[is_free, *types, plan.method, structure, *map(np.shape, leaves)][
            capacities[index][0]
        ].append(index)

    def group(members: list[int], similar: list[int]) -> Group:
        plan = functools.reduce(lambda x, y: x._merged(y), dict.fromkeys(plans[i] for i in members))
        needed = np.max([capacities[index] for index in similar], axis=0)
        for other in earlier:  # Its program is compiled already.
            if other.plan == plan and len(other.capacities) == needed.size:
                room = np.array(other.capacities)
                if np.all((needed <= room) & (room <= _MOST_PADDING * needed)):
                    return Group(members, plan, other.capacities)
        return Group(members, plan, tuple(needed.tolist()))

    return [
        group(members, similar)
        for (is_free, *_), by_capacity in kinds.items()
        for similar in _joined(by_capacity, bool(is_free))
        for members in _by_plan(similar, plans)
    ]


def _joined(by_capacity: Mapping[int, list[int]], is_free: bool) -> list[list[int]]:
    groups: list[list[int]] = []
    most = 0
    for capacity, members in sorted(by_capacity.items()):
        if capacity <= most and (is_free or len(groups[-1]) < _FEW):
            groups[-1] += members
        else:
            groups.append(list(members))
            most = max(capacity, 1) * (_MOST_FREE_PADDING if is_free else _MOST_PADDING)
    return groups


def _by_plan(members: list[int], plans: Mapping[int, Plan]) -> list[list[int]]:
    """Give each common plan a group. A rare one joins the first of those that has room for it."""
    counts = Counter(plans[index] for index in members)
    common: dict[Any, list[int]] = {x: [] for x, n in counts.most_common() if n >= _FEW}
    homes = {
        plan: plan if plan in common else next((x for x in common if x._merged(plan) == x), None)
        for plan in counts
    }
    others: list[int] = []
    for index in members:
        common.get(homes[plans[index]], others).append(index)
    return [*common.values(), *(_without_outliers(others, plans) if others else [])]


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
