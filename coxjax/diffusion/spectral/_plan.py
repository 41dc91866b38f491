"""The sizes of the spectral likelihood, and their choice from a model's priors and the data."""

import dataclasses
import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from coxjax.core._coordinates import Coordinates
from coxjax.core._model import Plan
from coxjax.core._priors import Scale, is_traced
from coxjax.data import Counts, Data
from coxjax.data._padding import round_up
from coxjax.diffusion._base import DiffusionModel
from coxjax.diffusion.spectral._counts import frequencies_for
from coxjax.diffusion.spectral._extremes import Extremes
from coxjax.diffusion.spectral._layout import DEPTHS, Layout
from coxjax.diffusion.spectral._start import is_sampled
from coxjax.numerics._optimise import typical_scale

MOST_STATES = 384
_SIZES = (20, 32, 48, 64, 96, 128, 192, 256, MOST_STATES)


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
    knots
        For drawing a path: the evenly spaced knots added to the events, or the knots in each bin.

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
    _gains_from_vmap = True

    def __post_init__(self) -> None:
        for name, least in (("states", 8), ("frequencies", 2), ("substeps", 1), ("knots", 1)):
            size = getattr(self, name)
            if not isinstance(size, int) or size < least:
                raise ValueError(
                    f"{name}={size!r} is too small or not whole. Give {least} or more."
                )

    def _grown(self) -> Self:
        """Return the next larger plan; the basis stops growing at 384 states."""
        return dataclasses.replace(
            self,
            states=max(self.states, min(_rounded(1.3 * self.states), MOST_STATES)),
            frequencies=_rounded(1.3 * self.frequencies),
            substeps=math.ceil(1.5 * self.substeps),
            knots=2 * self.knots,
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


def plan(model: DiffusionModel, data: Data) -> SpectralPlan:
    """Choose sizes that serve around the middle of the priors, on the host."""
    rough = rough_plan(data)
    if is_traced(model):
        return rough
    model = model._with_defaults(Scale._of(data))
    sizes, substeps, knots = map(np.asarray, _needs(model, data.padded()._without_zone()))
    # Errors add up over events. A start that is not smooth meets their first power, not the second.
    depth = 7 + math.log(1 + float(data.total)) + (0 if is_sampled(model.diffusion) else 6)
    states = np.nan_to_num([np.interp(depth, DEPTHS, row) for row in sizes], nan=0.0).max()
    knots = np.nan_to_num(knots).max()
    fewest = 32 if data.total < 256 else 0  # There a margin costs next to nothing.
    return SpectralPlan(
        "marginal",
        min(size for size in _SIZES if size >= min(max(states, fewest), MOST_STATES)),
        rough.frequencies,
        _rounded(min(np.nan_to_num(substeps).max(), 16), 1),
        round_up(min(knots + min(knots, 512), 2**16), 4 if isinstance(data, Counts) else 64),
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


@jax.jit
def _needs(model: DiffusionModel, data: Data) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return what is needed at the guess, and a prior scale to either side along each axis."""
    coordinates, extremes = Coordinates(model), Extremes.of(data)
    guess = coordinates.to_vector(model._guess(data))
    scale = typical_scale(lambda vector: coordinates.from_vector(vector)[1], guess)
    axes = 0.75 * np.eye(guess.size)

    def needs(offset: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        layout = Layout.of(model._at(coordinates.from_vector(guess + scale * offset)[0]), extremes)
        substeps = 1.5 * _in_time_scales(data, layout)[0] if isinstance(data, Counts) else 1.0
        return layout.sizes, jnp.asarray(substeps), knots_needed(data, extremes, layout)

    return jax.lax.map(needs, np.concatenate([np.zeros((1, guess.size)), axes, -axes]))
