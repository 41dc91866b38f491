"""The sizes of the spectral likelihood, and their choice from a model's priors and the data."""

import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from coxjax.core._coordinates import Coordinates
from coxjax.core._filter_counts import frequencies_for
from coxjax.core._model import Plan
from coxjax.core._priors import Params, Scale, is_traced
from coxjax.data import Counts, Data, Events
from coxjax.data._padding import round_up
from coxjax.diffusion._base import DiffusionModel
from coxjax.diffusion._pilot import pilot
from coxjax.diffusion.spectral._counts import is_even
from coxjax.diffusion.spectral._extremes import Extremes
from coxjax.diffusion.spectral._layout import DEPTHS, Layout
from coxjax.diffusion.spectral._splitting import is_split
from coxjax.diffusion.spectral._start import is_sampled
from coxjax.diffusion.spectral._tables import RADIX
from coxjax.numerics._compilation import program
from coxjax.numerics._optimise import typical_scale

MOST_STATES = 384
_MOST_DIGITS = 8
SURPRISING = 10.0
"""From this many nats at the mode, eigenvectors cannot be trusted throughout the posterior."""
_MARGIN, _BLIND_MARGIN = 1.15, 1.5
"""On the states that a pilot's points need; and that a guess needs, where the first would lose
Japan's likelihood from 3.3 posterior sds."""
_DEAR = 0.04  # nominal seconds of a likelihood: a fit's few thousand outlast several compilations
_SIZES = (20, 32, 40, 48, 64, 80, 96, 128, 192, 256, MOST_STATES)


@dataclasses.dataclass(frozen=True)
class SpectralPlan(Plan):
    """The sizes of a diffusion model's likelihood; ``model.plan(data, "marginal")`` chooses them.

    Parameters
    ----------
    states
        The size of the basis. The error falls exponentially with it, and the cost grows as its
        square. The range that the states cover follows the parameters.
    frequencies, substeps
        For counts: the terms in a bin's expansion, and the fewest pieces that a bin is split into.
        With an exposure, terms or a background, the time between two knots has so many pieces too.
    knots
        The evenly spaced knots added to the events, or for drawing a path the knots in each bin.
    digits
        For events: 0 to work with eigenvectors, which is quickest; or from 4 to 8 to work with
        tables, which lose nothing at a burst. Times are then rounded to the longest interval over
        16 to this power.

    Examples
    --------
    >>> SpectralPlan(states=96).states
    96
    """

    method: str = "marginal"
    states: int = 64
    frequencies: int = 32
    substeps: int = 2
    knots: int = 64
    digits: int = 0
    _can_be_incomputable = True

    def __post_init__(self) -> None:
        for name, least in (
            ("states", 8),
            ("frequencies", 2),
            ("substeps", 1),
            ("knots", 1),
            ("digits", 0),
        ):
            size = getattr(self, name)
            if not isinstance(size, int) or size < least:
                raise ValueError(
                    f"{name}={size!r} is too small or not whole. Give {least} or more."
                )

    def _grown(self) -> Self:
        """Return the next larger plan, with tables; the basis stops at 384 states."""
        return dataclasses.replace(
            self,
            states=max(self.states, min(_rounded(1.3 * self.states), MOST_STATES)),
            frequencies=_rounded(1.3 * self.frequencies),
            substeps=math.ceil(1.5 * self.substeps),
            knots=2 * self.knots,
            digits=min(max(self.digits + 1, 6), _MOST_DIGITS),
        )


def _rounded(size: float, smallest: int = 4) -> int:
    """Round up to a power of two, or to three quarters of one."""
    power = round_up(size, smallest)
    return power * 3 // 4 if max(size, smallest) <= power * 3 // 4 else power


def rough_plan(data: Data) -> SpectralPlan:
    """Return a generous plan from the data alone, with no compilation."""
    states = 64 if data.total < 1000 else 128
    if isinstance(data, Counts):
        largest = float(np.max(data.values))
        substeps = round_up(1 + largest**0.5 / 6, 2)
        return SpectralPlan("marginal", states, _rounded(frequencies_for(largest)), substeps, 16)
    return SpectralPlan("marginal", states, 4, 1, round_up(float(data.total), 256))


def plan(model: DiffusionModel, data: Data, is_alone: bool = True) -> SpectralPlan:
    """Choose sizes that serve around the pilot's mode, or else the middle of the priors."""
    rough = rough_plan(data)
    if is_traced(model) or model._without_priors:
        return rough
    look = pilot(model, data)
    needs = _needs(
        model._on(data)._with_defaults(Scale._of(data)),
        data.padded()._without_zone(),
        look and look.params,
    )
    needs = jax.tree.map(lambda rows: np.nan_to_num(np.asarray(rows)), needs)
    # Errors add up over events. A start that is not smooth meets their first power, not the second.
    depth = 7 + math.log(1 + float(data.total)) + (0 if is_sampled(model.diffusion) else 6)
    sizes = [np.interp(depth, DEPTHS, row) for row in needs.sizes]
    states = max(sizes)
    if is_alone and not look and _is_dear(model, data, rough, states):
        states = min(states, _BLIND_MARGIN * sizes[0])
    # With few events the posterior has long tails, and for times a margin costs next to nothing.
    # The largest plan of many series is a margin already.
    is_scant = isinstance(data, Events) and data.total < 64
    fewest = is_alone * (64 if is_scant else 32 * (data.total < 256))
    states = max(states * (_MARGIN if look and is_alone else 1.0), fewest)
    knots, digits = needs.knots.max(), 0
    is_unchanging = isinstance(data, Events) and not is_split(model, data)
    if is_unchanging and look and min(needs.surprise.max(), look.surprise) > SURPRISING:
        digits = int(np.clip(np.ceil(needs.digits.max()), 4, _MOST_DIGITS))
    states, frequencies = min(n for n in _SIZES if n >= min(states, MOST_STATES)), rough.frequencies
    # Sharing operators takes a frequency for each count, and a pass for each state.
    largest = data.values.max() if isinstance(data, Counts) and _is_even(model, data) else 0
    if frequencies < largest < 4 * len(data) * frequencies / states:
        frequencies = 16 * math.ceil(largest / 16)
    return SpectralPlan(
        "marginal",
        states,
        frequencies,
        _rounded(min(needs.substeps.max(), 16), 1),
        round_up(min(knots + min(knots, 512), 2**16), 4 if isinstance(data, Counts) else 64),
        digits,
    )


def _is_dear(model: DiffusionModel, data: Data, rough: SpectralPlan, states: float) -> bool:
    """Say whether room for all of the prior would cost more than starting again on an overflow."""
    return cost(model, data, dataclasses.replace(rough, states=max(int(states), 8))) > _DEAR


def _is_even(model: DiffusionModel, data: Counts) -> bool:
    return model._is_plain and bool(is_even(data))


def cost(model: DiffusionModel, data: Data, plan: SpectralPlan) -> float:
    """Estimate the seconds that one likelihood takes on one core."""
    states, size = plan.states, data._capacities()[0]
    if isinstance(data, Counts):
        is_shared = (
            data.values.max() <= plan.frequencies and states <= size and _is_even(model, data)
        )
        each = 2e-9 * plan.substeps * plan.frequencies * states**2
        return 1e-3 + (states * each if is_shared else 2 * size * (each + 5e-5))
    if is_split(model, data):
        size += sum(data._capacities()[1:]) + max(plan.knots, 2 * model._panels)
        return 4e-4 + plan.substeps * size * states * (5e-8 + 2e-9 * states)
    return 4e-4 + 5e-10 * max(plan.digits, 2) * states**2 * (size + 4 * states)


def for_paths(
    model: DiffusionModel, data: Data, plan: SpectralPlan, draws: Mapping[str, np.ndarray]
) -> SpectralPlan:
    """Return the plan with the knots that the most extreme of some posterior draws need."""
    if not draws:
        return plan
    rows = {name: np.reshape(values, (-1, *np.shape(values)[2:])) for name, values in draws.items()}
    columns = np.concatenate([values.reshape(len(values), -1) for values in rows.values()], axis=1)
    extremes = np.argsort(columns, axis=0).take(range(-8, 8), axis=0, mode="wrap").ravel()
    points = {name: values[extremes] for name, values in rows.items()}
    knots = np.nanmax(_needs(model, data.padded()._without_zone(), points).knots)
    return dataclasses.replace(
        plan,
        frequencies=min(plan.frequencies, _rounded(1.3 * rough_plan(data).frequencies)),
        knots=_rounded(1.1 * knots, 4 if isinstance(data, Counts) else 64),
    )


def knots_needed(data: Data, extremes: Extremes, layout: Layout) -> jax.Array:
    """Return the `knots` for which a piece of a path lasts at most half of its time scale."""
    survey = layout.survey
    if isinstance(data, Counts):
        observed, widest = _in_time_scales(data, layout)
        return jnp.maximum(3 * observed, 2 * widest)
    # Where the rate is high the events are knots enough, so it counts only up to twice its mean.
    share = jnp.minimum((2 * extremes.rate + 2 / data.duration) / survey.rate, 1.0)
    frequency = jnp.maximum(survey.drift_frequency, survey.frequency * jnp.sqrt(share))
    return 1.5 * data.duration * survey.highest(frequency, 2.0)


def _in_time_scales(data: Counts, layout: Layout) -> tuple[jax.Array, jax.Array]:
    """Return the widest observed bin in the posterior's time scale, and any bin in the drift's."""
    survey, widths = layout.survey, jnp.diff(data.edge_clock)
    observed = jnp.where(data.is_observed, widths, 0.0).max() * survey.highest(
        survey.frequency, 1.0
    )
    return observed, widths.max() * survey.highest(survey.drift_frequency, 2.0)


class _Needs(NamedTuple):
    """The states for each depth, `Survey.surprise`, and the plan's other sizes."""

    sizes: jax.Array
    surprise: jax.Array
    substeps: jax.Array
    knots: jax.Array
    digits: jax.Array


def _around_the_guess(model: DiffusionModel, data: Data) -> Params:
    """Stack the guess, and the points near a prior scale from it along each axis."""
    coordinates = Coordinates(model)
    guess = coordinates.to_vector(model._guess(data))
    scale = typical_scale(lambda vector: coordinates.from_vector(vector)[1], guess)
    axes = 0.75 * np.eye(guess.size)
    offsets = np.concatenate([np.zeros((1, guess.size)), axes, -axes])
    return jax.vmap(lambda offset: coordinates.from_vector(guess + scale * offset)[0])(offsets)


@program(is_brief=True)
def _needs(model: DiffusionModel, data: Data, points: Params | None) -> _Needs:
    """Return what is needed at each of some stacked parameters."""

    def needs(params: Params) -> _Needs:
        fixed = model._on(data)._at(params)
        extremes = Extremes.of(fixed, data)
        layout = Layout.of(fixed, extremes)
        survey, substeps, ticks = layout.survey, jnp.ones(()), jnp.ones(())
        if isinstance(data, Counts):
            substeps = 1.5 * _in_time_scales(data, layout)[0]
        else:
            # Rounding moves each event's log intensity by about a tick times the frequency.
            longest = jnp.diff(data.clock, prepend=0.0, append=data.duration).max()
            ticks = 50 * longest * survey.highest(survey.frequency, 2.0) * jnp.sqrt(data.total + 25)
        knots, digits = knots_needed(data, extremes, layout), jnp.log(ticks) / math.log(RADIX)
        return _Needs(layout.sizes, survey.surprise, substeps, knots, digits)

    if not model.free:
        return jax.tree.map(lambda leaf: leaf[None], needs({}))
    return jax.lax.map(needs, points or _around_the_guess(model, data))
