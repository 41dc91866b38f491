"""The plans of ``method="importance"`` and ``"laplace"``, from the data alone.

The exp-OU model takes the Gaussian proposal, on knots that are doubled until their error is small.
That fails where the path swings between one event and the next, which the waits show beforehand.
There, and for other diffusions and links, the weights are on the spectral likelihood.
"""

import dataclasses

import numpy as np
from scipy import special

from coxjax.core._method import Record
from coxjax.core._model import Plan
from coxjax.data import Counts, Data, Events
from coxjax.data._padding import round_up
from coxjax.diffusion._base import DiffusionModel
from coxjax.diffusion.spectral import _plan
from coxjax.diffusion.spectral._plan import SpectralPlan
from coxjax.diffusion.spectral._splitting import is_split
from coxjax.inference.importance._target import KNOTS_TOLERANCE
from coxjax.terms._gaussian import MOST_KNOTS, GaussianPlan

_FEWEST_KNOTS, _USUAL_KNOTS, _MOST_KNOTS = 512, 1024, 4096  # to begin with
_KNOTS_A_SWING, _FEW_SWINGS = 8, 25
_EVENTS_A_KNOT, _MOST_FOR_NUMBERS = 40, 32_768  # where the events are very many
_MOST_CELLS = 16  # in a bin
_LOOSE = 0.1  # With a median square of 0.45 σ²h, it widens an interval by a tenth.
_BLOCKS = 4 * 2 ** np.arange(12)  # of events; shorter ones would see ties and regular waits
_ROUGH = 120.0
"""Of `variation`. In the benchmarks the Gaussian's weights pass below 40, and fail above 270."""
_STATES = 64, 80
"""Enough for a rough series with no burst: without gaps, and with them, where it roams farther."""
_MOST_FILTERED = 20_000  # events


@dataclasses.dataclass(frozen=True)
class KnotPlan(GaussianPlan):
    """The knots, and the sizes that `log_likelihood` and `draw_path` use if given this plan."""

    spectral: SpectralPlan = dataclasses.field(default_factory=SpectralPlan)

    def _alike(self, other: Plan) -> Plan:
        """A stack that holds a rough series takes the spectral route throughout."""
        return dataclasses.replace(self.spectral, method=self.method)


def variation(data: Events) -> float:
    """Return a lower bound on the quadratic variation of the log rate, σ² × the duration.

    The log lengths of two neighbouring blocks of b events differ by a variance of 2ψ'(b) under a
    steady rate. A Brownian log rate adds two thirds of its variation over one block. Gaps are cut
    out, as they are no long waits.
    """
    times, bounds = np.concatenate([[0.0], data.clock, [data.duration]]), [0.0]
    if len(gaps := data._gap_array()):
        times -= np.interp(times, gaps.ravel(), np.append(0, np.diff(gaps).cumsum().repeat(2)[:-1]))
    for block in _BLOCKS[times.size > 2 * _BLOCKS]:
        logs = np.log(np.maximum(times[block:] - times[:-block], 1e-9 * data.duration))
        squares, noise = (logs[block:] - logs[:-block]) ** 2, 2 * special.polygamma(1, block)
        number = squares.size / block
        bounds.append(1.5 * ((squares.mean() - noise) * number - 2 * noise * np.sqrt(2 * number)))
    return max(bounds)


def _are_loose(data: Counts, cells: int) -> bool:
    """Say whether free bridges would add much to the variance of a typical bin's integral.

    They add σ²h / (12 cells²) to the relative variance 1 / count. Steps of the log count give σ²h.
    """
    counts = np.asarray(data.counts, float)[np.asarray(data.counts) > 0]
    if counts.size < 2:
        return False
    return np.median(counts[1:] * np.diff(np.log(counts)) ** 2) > _LOOSE * 12 * cells**2


def plan(model: DiffusionModel, data: Data, method: str) -> Plan:
    """Choose the route and its first sizes."""
    rough = _plan.rough_plan(data)
    if not model._is_log_gaussian(data):
        if method == "laplace":
            raise ValueError(
                "method='laplace' needs a Gaussian log rate: OU with Exp, a start that is fixed or "
                "normal, and on events no background. Use method='importance'."
            )
        return dataclasses.replace(_plan.plan(model, data), method=method)
    if isinstance(data, Counts):
        bins = round_up(len(data))
        cells, most = np.clip(_USUAL_KNOTS // bins, 2, _MOST_CELLS), max(MOST_KNOTS // bins, 8)
        while 2 * cells <= most and _are_loose(data, cells):
            cells *= 2
        return KnotPlan(method, int(cells), rough, most_knots=most)
    knots = _USUAL_KNOTS
    if not is_split(model, data):  # Terms and exposure would pass for variation.
        found = variation(data)
        if method == "importance" and found > _ROUGH and len(data) <= _MOST_FILTERED:
            states = _STATES[len(data._gap_array()) > 0]
            return dataclasses.replace(rough, method=method, states=states)
        swings = np.sqrt(found * len(data))  # The window over the time that the filter remembers.
        knots = max(knots, _KNOTS_A_SWING * swings) if swings > _FEW_SWINGS else _FEWEST_KNOTS
    for_numbers = min(len(data) / _EVENTS_A_KNOT, _MOST_FOR_NUMBERS)
    return KnotPlan(method, round_up(max(min(knots, _MOST_KNOTS), for_numbers)), rough)


def enlarged(plan: KnotPlan, tuning: Record | None) -> KnotPlan:
    """Double the knots, and again if the error is more than one doubling would remove."""
    if tuning is None:  # The overflow may have been that of `log_likelihood`.
        return dataclasses.replace(plan._grown(), spectral=plan.spectral._grown())
    error = np.max(getattr(tuning, "error", 0.0))
    return plan._grown()._grown() if error > 3 * KNOTS_TOLERANCE else plan._grown()
