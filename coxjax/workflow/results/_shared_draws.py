"""What a fit of many series holds, and so what its file does."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from coxjax.core import Model
from coxjax.data import Data
from coxjax.inference._hierarchy import Hierarchy
from coxjax.terms import Term


class SharedDraws(NamedTuple):
    """The draws of a `SharedFit`; the varying `values` are ``(chain, draw, series, ...)``.

    Without `has_one_calendar`, as in older files, each series counts its cycles from its own start.
    """

    hierarchy: Hierarchy
    keys: Sequence[Hashable]
    defaults: tuple[str, ...]
    posterior: dict[str, np.ndarray]
    stats: dict[str, np.ndarray]
    values: np.ndarray
    seed: int
    warmup: int
    warnings: list[str]
    has_one_calendar: bool = True


def phases_of(model: Model, datasets: Sequence[Data]) -> dict[str, np.ndarray]:
    """Return the `Hierarchy.phases` with which dated series share one calendar."""
    terms: Sequence[Term] = getattr(model, "terms", ())
    return {name: angles for term in terms for name, angles in term._phases(datasets).items()}
