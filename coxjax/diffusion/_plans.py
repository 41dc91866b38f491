"""The capacities of the exact samplers, and how they grow."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from coxjax.core._model import Plan
from coxjax.core._priors import Scale
from coxjax.data import Counts, Data
from coxjax.data._padding import round_up
from coxjax.diffusion import _killing

_MOST_KNOTS = 2**22
_MOST_COUNTED = 2**21
_GROWTH = 4
_FREE_GROWTH = 8192


@dataclasses.dataclass(frozen=True)
class ExactPlan(Plan):
    """The sizes of ``method="joint"`` and ``"gibbs"``; change one with `dataclasses.replace`.

    Attributes
    ----------
    knots
        The number of knots: at least two more than the events and the edges of gaps or bins.
    points
        The mean number of Poisson points, which warm-up shares among the segments.
    room
        The capacity for Poisson points. More of it gives the same draws.
    counted
        The capacity for latent events, which counts need.
    most_knots
        Warm-up asks for more knots only below this number; after that a fit warns.
    """

    knots: int
    points: int
    room: int
    counted: int
    most_knots: int


def _sized(method: str, knots: int, points: int, counted: int, most_knots: int) -> ExactPlan:
    room = 32 * int(np.ceil((1.08 * points + 6 * np.sqrt(points)) / 32))
    return ExactPlan(method, knots, points, room, counted, most_knots)


@jax.jit
def _need(model: Any, duration: Any, rate: Any) -> jax.Array:
    """Return how many even segments keep one Poisson point each, at typical parameters."""
    model = model._at(model.guess(None))
    lengths = duration * 0.5 ** jnp.arange(4.0, 48.0)
    zeros = jnp.zeros_like(lengths)
    exposure = rate / _killing.rate(model, zeros)
    upper = _killing.phi_bounds(model, zeros, zeros, 2.3 * jnp.sqrt(lengths), exposure)[1]
    is_short = (upper - _killing.phi(model, zeros, exposure)) * lengths <= 1
    return duration / jnp.max(jnp.where(is_short, lengths, lengths[-1]))


def plan(model: Any, data: Data, method: str) -> ExactPlan:
    """Size a sampler for one data set, from its capacities and the middle of the priors."""
    counted = 0
    if isinstance(data, Counts):
        if data.total > _MOST_COUNTED:
            raise ValueError(
                f"The counts add up to {data.total:,.0f}, and method={method!r} gives each event a "
                "latent time. Use cx.LogGaussian, whose cost does not grow with the counts."
            )
        counted = round_up(data.total, 64)
    fixed = data.capacities()[0] + 2 * sum(data.capacities()[1:])
    knots = fixed + max(fixed // 4, 64) + counted // 4
    scale = Scale.of(data)
    need = float(
        _need(model._with_defaults(scale), scale.duration, data.total / scale.duration + 1e-300)
    )
    if need > _MOST_KNOTS:
        raise ValueError(
            f"{model.diffusion!r} varies so fast that a window of {scale.duration:g} needs about "
            f"{need:.1g} knots. Measure time in a longer unit (see `unit`), or give rho and sigma "
            "values or priors that suit this one."
        )
    most_knots = max(_GROWTH * knots, _FREE_GROWTH)
    if need <= knots:
        return _sized(method, knots, 3 * knots // 4, counted, most_knots)
    knots = round_up(max(need, knots))
    return _sized(method, knots, 2 * knots, counted, max(most_knots, _GROWTH * knots))


def enlarged(plan: ExactPlan, tuning: Any) -> ExactPlan:
    """Add knots and points if warm-up found too few, or else only room."""
    if tuning is None or not np.any(tuning.overflow):
        return dataclasses.replace(plan, room=2 * plan.room)
    # The points wanted fall as the square root of the number of knots, and each knot gets two.
    wanted = np.nan_to_num(np.max(tuning.demand), nan=np.inf) * np.sqrt(plan.knots) / 2
    knots = round_up(min(max(wanted ** (2 / 3), 1.25 * plan.knots), plan.most_knots))
    return _sized(plan.method, knots, 2 * knots, plan.counted, plan.most_knots)
