"""The rate's median and band from a smoother, with no path drawn.

At each time the rate has a law on a few states, for each draw of the parameters. The band is from
the mixture of those laws, which is far smoother than one from as many paths.
"""

from typing import Protocol, runtime_checkable

import jax
import numpy as np

from coxjax.core import Model, Plan
from coxjax.core._priors import Params
from coxjax.data import Data
from coxjax.data._padding import pad, round_up
from coxjax.numerics._compilation import program
from coxjax.workflow.results._paths import flattened
from coxjax.workflow.running._batches import in_batches
from coxjax.workflow.running._messages import tails

_DRAWS, _AT_ONCE = 128, 8


@runtime_checkable
class Smooths(Protocol):
    """A model that knows the law of its rate at a time, given its parameters and all the data."""

    def _has_smoother(self, data: Data, plan: Plan) -> bool:
        """Say whether it does for these data, under the plan of a fit; on the host."""

    def _smoothed(self, data: Data, times: jax.Array, plan: Plan) -> tuple[jax.Array, jax.Array]:
        """Return each state's rate and probability, ``(times, states)``, for a fixed model."""


@program(static_argnums=0)
def _laws(
    plan: Plan, model: Model, data: Data, times: jax.Array, draws: tuple[jax.Array, Params]
) -> tuple[jax.Array, jax.Array]:
    return jax.lax.map(lambda row: model._on(data)._at(row[1])._smoothed(data, times, plan), draws)  # type: ignore[attr-defined]


def smoothed_band(
    model: Model, data: Data, plan: Plan, posterior: Params, clock: np.ndarray, prob: float
) -> np.ndarray:
    """Return the lower end, the median and the upper end at sorted times; NaN where unknown."""
    draws = flattened(posterior)
    total = max(map(len, draws.values()), default=1)
    rows = np.unique(np.linspace(0, total - 1, _DRAWS).astype(int))
    times = pad(clock, round_up(clock.size), clock[-1])
    problem = jax.device_put((model, data.padded()._without_zone(), times))
    inputs = np.arange(total), draws
    batches = in_batches(lambda some: _laws(plan, *problem, some), inputs, rows, _AT_ONCE)
    parts = [[part[:, : clock.size] for part in laws] for _, laws in batches]
    rates, shares = (
        np.concatenate(x).transpose(1, 0, 2).reshape(clock.size, -1)
        for x in zip(*parts, strict=True)
    )
    order, (low, high) = np.argsort(rates, axis=1), tails(prob)
    totals = np.take_along_axis(np.nan_to_num(shares), order, axis=1).cumsum(axis=1)
    places = [(totals < level * totals[:, -1:]).sum(axis=1) for level in (low, 0.5, high)]
    band = np.take_along_axis(rates, np.take_along_axis(order, np.stack(places, 1), 1), 1).T
    return np.where(totals[None, :, -1] > 0, band, np.nan)
