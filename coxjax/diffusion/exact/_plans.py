"""The capacities of the exact samplers, and how they grow."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from coxjax.core._model import Plan
from coxjax.core._priors import Scale, is_traced, middle
from coxjax.data import Counts, Data, Events
from coxjax.data._padding import round_up
from coxjax.diffusion import _killing
from coxjax.diffusion._base import DiffusionModel
from coxjax.diffusion._pilot import Pilot, pilot
from coxjax.diffusion.exact._weights import HEADROOM
from coxjax.diffusion.spectral._plan import SpectralPlan, rough_plan

_MOST_KNOTS = 2**22
_MOST_COUNTED = 2**21
_POINTS_A_KNOT = 1.75
_GROWTH = 4
_FREE_GROWTH = 8192


@dataclasses.dataclass(frozen=True)
class ExactPlan(Plan):
    """The sizes of ``method="joint"`` and ``"gibbs"``; change one with `dataclasses.replace`.

    Attributes
    ----------
    knots
        The number of knots: at least two more than the events, edges of gaps or bins, and steps.
    points
        The mean number of Poisson points, which warm-up shares among the segments.
    room
        The capacity for Poisson points. More of it gives the same draws.
    counted
        The capacity for latent events, which counts need.
    most_knots
        Warm-up asks for more knots only below this number; after that a fit warns.
    spectral
        The sizes that `log_likelihood` uses if it is given this plan.
    """

    knots: int
    points: int
    room: int
    counted: int
    most_knots: int
    spectral: SpectralPlan

    def _resized(self, knots: int, points: float) -> "ExactPlan":
        room = 32 * int(np.ceil((HEADROOM * points + 6 * np.sqrt(points)) / 32))
        return dataclasses.replace(self, knots=knots, points=int(points), room=room)


@jax.jit
def _need(model: DiffusionModel, duration: jax.Array, rate: jax.Array) -> jax.Array:
    """Return how many even segments want three Poisson points each, at typical parameters."""
    model = model._at({name: middle(prior) for name, prior in model.priors.items()})
    lengths = duration * 0.5 ** jnp.arange(4.0, 48.0, 0.25)
    zeros = jnp.zeros_like(lengths)
    exposure = rate / _killing.rate(model, zeros, None)
    reach = 2.3 * jnp.sqrt(lengths)
    upper = _killing.phi_bounds(model, -reach, reach, exposure, None)[1]
    is_short = (upper - _killing.phi(model, zeros, exposure, None)) * lengths <= 3
    return duration / jnp.max(jnp.where(is_short, lengths, lengths[-1]))


def knots_wanted(look: Pilot) -> float:
    """Return how many segments want `_POINTS_A_KNOT` points each, at the pilot's rough end."""
    lengths = look.lengths.sum() * 0.5 ** np.arange(2.0, 40.0, 0.25)[None]
    reach, x = 2.75 * np.sqrt(lengths), np.sqrt(look.y**2 + look.variance)[:, None] / look.sigma
    rate = (look.expected / look.lengths * np.exp(look.variance / 2))[:, None]
    x = np.maximum(x, (2 * look.rho) ** -0.5)
    rise = rate * np.expm1(np.minimum(look.sigma * reach, 50)) + look.rho**2 * reach * (
        x + reach / 2
    )
    longest = np.where(rise * lengths <= _POINTS_A_KNOT, lengths, lengths[0, -1]).max(axis=1)
    return float(np.sum(look.lengths / longest))


def fewest_knots(model: DiffusionModel, data: Data) -> int:
    """Return the knots that the data and the terms call for, whatever the diffusion."""
    fixed = data._capacities()[0] + 2 * sum(data._capacities()[1:2])
    if isinstance(data, Events) and data._steps is not None and (model.terms or data._has_exposure):
        # Capacities would waste up to half of each, and a step costs in proportion.
        fixed = len(data) + np.union1d(data._rows().clock, data._gap_array()).size
        fixed = round_up(fixed, 64) // 8 * -(-8 * fixed // round_up(fixed, 64))
    fixed += model._more_cuts(data)
    return fixed + max(fixed // 4, 128)


def plan(model: DiffusionModel, data: Data, method: str) -> ExactPlan:
    """Size a sampler for one data set, from the pilot or else from the middle of the priors."""
    if method == "gibbs" and not model._is_plain:
        raise ValueError(
            "method='gibbs' is the paper's sampler, which takes no terms and no background. Use "
            "method='joint', which is exact too."
        )
    counted = 0
    if isinstance(data, Counts):
        if data.total > _MOST_COUNTED:
            raise ValueError(
                f"The counts add up to {data.total:,.0f}, and method={method!r} gives each event a "
                "latent time. Use cx.LogGaussian, whose cost does not grow with the counts."
            )
        counted = round_up(data.total, 64)
    knots, scale, need = fewest_knots(model, data), Scale._of(data), 0.0
    if not is_traced(model):
        bound = model._with_defaults(scale)
        need = float(_need(bound, np.float64(scale.duration), (data.total + 0.5) / scale.duration))
    if need > _MOST_KNOTS:
        raise ValueError(
            f"{model.diffusion!r} varies so fast that a window of {scale.duration:g} needs about "
            f"{need:.1g} knots. Measure time in a longer unit (see `unit`), or give rho and sigma "
            "values or priors that suit this one."
        )
    most_knots = max(_GROWTH * max(knots + counted // 4, round_up(need)), _FREE_GROWTH)
    sizes = ExactPlan(method, 0, 0, 0, counted, most_knots, rough_plan(data))
    if look := pilot(model, data):
        # That is the need three standard deviations out, where some scarcity does no harm.
        need = min(knots_wanted(look), most_knots)
        knots = round_up(0.7 * need) if 0.7 * need > knots else knots
        points = 256 * np.ceil(need * np.sqrt(need / knots) / 256)
        return sizes._resized(knots, max(0.65 * knots, 400, points))
    knots += counted // 4
    if 2 * need <= knots:
        return sizes._resized(knots, max(0.65 * knots, 400))
    knots = max(round_up(need), knots)
    return sizes._resized(knots, _POINTS_A_KNOT * knots)


def enlarged(plan: ExactPlan, tuning: Any) -> ExactPlan:
    """Add knots and points if warm-up found too few, or else only room.

    With no tuning to name the cause, or one that overflowed from the start, every size grows.
    """
    if tuning is None or np.any(tuning.overflow & (tuning.skeleton.demand == 0)):
        return dataclasses.replace(plan._grown(), spectral=plan.spectral._grown())
    if not np.any(tuning.overflow):
        return dataclasses.replace(plan, room=2 * plan.room)
    demand = np.nan_to_num(np.max(tuning.skeleton.demand), nan=np.inf)
    if demand < _POINTS_A_KNOT * plan.knots:
        return plan._resized(plan.knots, max(_POINTS_A_KNOT * plan.knots, 2 * plan.points))
    # The points wanted fall as the square root of the number of knots.
    wanted = (demand * np.sqrt(plan.knots) / _POINTS_A_KNOT) ** (2 / 3)
    knots = round_up(min(max(wanted, 1.25 * plan.knots), plan.most_knots))
    return plan._resized(knots, _POINTS_A_KNOT * knots)
