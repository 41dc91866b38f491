"""Stacks of data sets, for `jax.vmap`."""

from collections.abc import Iterable
from typing import TypeAlias, TypeVar, cast

import jax
import numpy as np

from coxjax.data._categories import united
from coxjax.data._counts import Counts
from coxjax.data._events import Events
from coxjax.data._tracing import require_concrete

Data: TypeAlias = Events | Counts
Window: TypeAlias = tuple[object, object]
"""A start and an end: numbers, or dates in any form that `Events` reads."""
_Kind = TypeVar("_Kind", bound=Data)


def check_data(data: object) -> None:
    """Raise unless `data` is a data set."""
    if not isinstance(data, Events | Counts):
        raise TypeError(
            f"The data has type {type(data).__name__}. Wrap event times in "
            "cx.Events(times, window=(start, end)), or counts in cx.Counts(counts, edges)."
        )


def stack(datasets: Iterable[_Kind]) -> _Kind:
    """Pad data sets of one kind to one shape and stack them along a new first axis.

    Their sizes, windows and gaps may differ. If their time zones differ, the stack is in UTC.
    """
    members: list[Data] = list(datasets)
    if not members:
        raise ValueError("There are no data sets to stack. Give at least one.")
    for data in members:
        check_data(data)
    if len({type(data) for data in members}) > 1:
        raise ValueError("Events and Counts cannot share a stack. Stack each kind on its own.")
    if len(names := {tuple(sorted(data._covariate_names)) for data in members}) > 1:
        raise ValueError(f"A stack needs the same covariates throughout, not {sorted(names)}.")
    if any(isinstance(data, Events) and data._has_exposure for data in members):
        members = [_with_exposure(cast(Events, data)) for data in members]
    if len({data._axis.zone for data in members}) > 1:
        members = [data._without_zone() for data in members]
    capacities = tuple(np.max([data._capacities() for data in members], axis=0).tolist())
    categories = united(data._categories for data in members)
    padded = [data.padded(capacities)._replace(_categories=categories) for data in members]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *padded)


def _with_exposure(data: Events) -> Events:
    return data.trimmed()._replace(_steps=data._rows()._replace(exposure=data.exposure.to_numpy()))


def unstack(batch: _Kind) -> list[_Kind]:
    """Return the data sets in a stack, without padding; a single one gives a list of one."""
    check_data(batch)
    require_concrete(batch)
    leaves, structure = jax.tree.flatten(jax.tree.map(np.asarray, batch))
    rows = zip(*leaves, strict=True) if batch._is_batch else [leaves]
    return [jax.tree.unflatten(structure, row).trimmed() for row in rows]


def as_template(like: object) -> Data:
    """Return `like` if it is a data set, or else the window `like` with no events in it."""
    return like if isinstance(like, Events | Counts) else Events([], window=like)
