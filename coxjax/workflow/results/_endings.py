"""The last state of the latent process, from the filter: all that a forecast needs of a path."""

from typing import Protocol, runtime_checkable

import numpy as np

from coxjax.core import Model, Plan
from coxjax.core._method import Record
from coxjax.core._priors import Params
from coxjax.data import Data
from coxjax.workflow.results._bands import Smooths, _smoothed, at_draws
from coxjax.workflow.results._paths import Group, PathDraws, Reach, params_at
from coxjax.workflow.running._seeds import Seed, generator


@runtime_checkable
class Ends(Smooths, Protocol):
    """A model whose whole paths may cost far more than their ends. Both work on the host."""

    def _is_forgetful(self, draws: Params, data: Data) -> bool:
        """Say whether its paths are so rough that only their very ends bear on a forecast."""

    def _endings(self, draws: Params, rates: np.ndarray, end: float) -> Record:
        """Return, for each of some draws, a path of one instant that has this rate."""


def needs_only_ends(model: Model, data: Data, plan: Plan, posterior: Params) -> bool:
    """Say whether a fit's forecasts should start from `endings`."""
    is_able = isinstance(model, Ends) and model._has_smoother(data, plan)
    return is_able and model._is_forgetful(posterior, data)  # type: ignore[attr-defined]


def endings(
    model: Model, data: Data, plan: Plan, posterior: Params, kept: np.ndarray, seed: Seed
) -> PathDraws:
    """Draw the last state under each of the draws `kept`, of every chain."""
    assert isinstance(model, Ends)
    params, end = params_at(posterior, kept), float(data.duration)
    law = at_draws(_smoothed, model, data, plan, params, np.array([end]))
    totals, rows = np.maximum(law.shares[:, 0], 0.0).cumsum(axis=1), np.arange(len(law.shares))
    states = (totals < generator(seed).random((rows.size, 1)) * totals[:, -1:]).sum(axis=1)
    paths = model._endings(params, law.rates[rows, 0, states] + 0 * totals[:, -1], end)
    shape = rows.size // kept.size, kept.size
    return PathDraws(model, params, [Group(rows, paths)], shape, seed, Reach.of(data))
