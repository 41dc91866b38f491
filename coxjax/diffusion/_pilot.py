"""A first look at the posterior of the exp-OU model, on the host, with which to size a plan.

It is Laplace's approximation of the Gaussian proposal, on nodes that follow the events, with the
terms as a regression has them. For a rough path that is biased, either way. It therefore only
chooses a chain and its sizes, which the samplers check as they run.
"""

import dataclasses
import functools

import jax
import numpy as np

from coxjax.core._parts import OFF
from coxjax.core._priors import Params, Scale, is_traced
from coxjax.data import Counts, Data
from coxjax.data._padding import pad, round_up
from coxjax.diffusion._base import DiffusionModel
from coxjax.diffusion._links import Exp
from coxjax.diffusion._processes import OU
from coxjax.inference.importance._target import Point
from coxjax.inference.importance._weigher import Weigher
from coxjax.numerics._compilation import on_host, program
from coxjax.numerics._namespace import Array
from coxjax.terms._absorption import absorbed
from coxjax.terms._counted import Counted
from coxjax.terms._gaussian import Conditional, GaussianPlan
from coxjax.terms._knots import Knots
from coxjax.terms._laplace import Regression

_EVEN_NODES, _EVENT_NODES = 128, 4096
_STEEPEST = 3.0
"""The most that a cell may be longer than its neighbour."""
_CLIMBS = 2
_WIDEST = 2.0  # of the posterior along an axis, on the unconstrained scale


@dataclasses.dataclass(frozen=True)
class Pilot:
    """The posterior's mode.

    Attributes
    ----------
    params
        The free parameters there, and then three standard deviations to either side along each
        principal axis, stacked.
    rho, sigma
        The highest values at those points.
    y, variance : (nodes,)
        The mode and variance of Y.
    lengths, expected : (nodes,)
        The time around each node, and the number of events expected there at Y's mode.
    surprise
        The most that the data on one side of a time contradict those on the other, in nats.
    """

    params: Params
    rho: float
    sigma: float
    y: np.ndarray
    variance: np.ndarray
    lengths: np.ndarray
    expected: np.ndarray
    surprise: float


def _nodes(data: Data) -> tuple[np.ndarray, ...]:
    """Return times that are dense where events are; the length, events and exposure around each."""
    duration = float(data.duration)
    if isinstance(data, Counts):
        edges, exposure = data.edge_clock, data.is_observed * data.exposure
        places, counts = (edges[1:] + edges[:-1]) / 2, data.values
        times = places[:: -(-places.size // _EVENT_NODES)]
    else:
        rows, places = data._observed_rows(), data.clock
        edges, exposure = np.append(rows.clock, duration), rows.exposure
        counts, chosen = np.ones(places.size), places[:: places.size // _EVENT_NODES + 1]
        times = np.union1d(np.linspace(0, 1, _EVEN_NODES), (chosen / duration).round(7)) * duration
        for _ in range(8):
            lengths = np.diff(times)
            shortest = np.minimum(np.append(lengths[1:], np.inf), np.append(np.inf, lengths[:-1]))
            # Events fall close together by chance too, so only a long cell is split.
            is_long = lengths > np.maximum(_STEEPEST * shortest, np.quantile(lengths, 0.5))
            times = np.union1d(times, (times[:-1] + lengths / 2)[is_long])
    cuts = np.concatenate([[0.0], (times[1:] + times[:-1]) / 2, [duration]])
    exposed = np.interp(cuts, edges, np.append(0.0, np.cumsum(exposure * np.diff(edges))))
    return times, np.diff(cuts), np.histogram(places, cuts, weights=counts)[0], np.diff(exposed)


def _target(model: DiffusionModel, data: Data, nodes: tuple[np.ndarray, ...]) -> Conditional:
    """Return the approximate posterior of all the parameters, for a plain model."""
    size = round_up(nodes[0].size, 4 * _EVEN_NODES)
    times, counts, exposed = (
        pad(nodes[0], size, nodes[0][-1]),
        *(pad(x, size, 0) for x in nodes[2:]),
    )
    offset = np.log(np.where(exposed > 0, exposed / np.maximum(counts, 1), 1.0))
    zeros: Array = np.zeros(size)
    none: Array = np.zeros((0, size))
    knots = Knots(zeros + times, Counted._make([counts, exposed, offset]), zeros[0], none, None)
    reference = Point(np.zeros(len(model.free)), np.zeros(0), zeros)
    regression = Regression(zeros, none, none[:, 0], none[:, :0])
    start = zeros + np.log(Scale._of(data).rate)
    padded, plan = data.padded()._without_zone(), GaussianPlan("laplace")
    return Conditional(model, padded, knots, reference, regression, zeros, start, plan, ())


def _filtered(
    decay: np.ndarray, spread: np.ndarray, weight: np.ndarray, score: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the precision and shift of Y at each node, from the data before it."""
    (precision, shift), mean, variance = np.zeros((2, decay.size)), 0.0, 0.0
    for i in range(decay.size):
        precision[i] = 1 / (decay[i] ** 2 * variance + spread[i])
        shift[i] = decay[i] * mean * precision[i]
        variance = 1 / (precision[i] + weight[i])
        mean = variance * (shift[i] + score[i])
    return precision, shift


@program(is_brief=True)
def _offsets(model: DiffusionModel, data: Data) -> tuple[Params, Data]:
    """Return guesses at the terms and the background, and the data with the terms absorbed."""
    guess = model._guess(data)
    names = {*model._coefficients, "background"} & guess.keys()
    return {name: guess[name] for name in names}, absorbed(model._on(data)._at(guess), data)


def pilot(model: DiffusionModel, data: Data) -> Pilot | None:
    """Look at the posterior; None unless the model is `OU` with `Exp`, and concrete."""
    if type(model.diffusion) is not OU or type(model.link) is not Exp or is_traced(model):
        return None
    return _looked(_Problem(model._with_defaults(Scale._of(data)), data))


class _Problem:
    """A model and its data, equal by value, as choosing a method and sizing it both ask."""

    def __init__(self, model: DiffusionModel, data: Data) -> None:
        self.model, self.data = model, data
        leaves, structure = jax.tree.flatten((model, data))
        self._key = structure, *(np.asarray(leaf).tobytes() for leaf in leaves)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Problem) and self._key == other._key


@functools.lru_cache(maxsize=1)
def _looked(problem: _Problem) -> Pilot:
    model, data, held = problem.model, problem.data, {}
    if not model._is_plain:  # Look at the link's share, with the terms as a regression has them.
        with on_host():
            held, data = jax.device_get(_offsets(model._on(data), data.padded()._without_zone()))
        model, data = model._without_terms()._replace(background=OFF), data.trimmed()
    model, nodes = model._replace(diffusion=model.diffusion._replace(start=None)), _nodes(data)
    times, lengths, counts, exposed = nodes
    with on_host():
        weigher = Weigher(_target(model, data, nodes), is_brief=True)
        modes = weigher.search(np.random.default_rng(0), _CLIMBS)
        variances, axes = np.linalg.eigh(modes.covariances[0])
        axes = 3 * (axes * np.sqrt(variances.clip(0, _WIDEST**2))).T
        points = modes.positions[0] + np.concatenate([np.zeros((1, len(axes))), axes, -axes])
        params = weigher.weigh(points).params
        y = weigher.mode_at(points[0]).point.field[: times.size]
    values = {
        slot.name: np.atleast_1d(params[slot.name] if slot.is_free else slot.value)
        for slot in model._slots()
    }
    rho, sigma, level = (values[name][0] for name in ("rho", "sigma", "level"))
    with np.errstate(all="ignore"):
        expected, steps = exposed * np.exp(level + y), rho * np.append(np.inf, np.diff(times))
        decay, spread = np.exp(-steps), -np.expm1(-2 * steps) * sigma**2 / (2 * rho)
        rows = decay, spread, expected, counts - expected * (1 - y)
        later = np.roll(decay, -1), np.roll(spread, -1), *rows[2:]
        before, ahead = _filtered(*rows)
        after, behind = (x[::-1] for x in _filtered(*(row[::-1] for row in later)))
        variance = 1 / (before + after - 1 / spread[0] + expected)
        surprise = np.max((ahead / before - behind / after) ** 2 / (2 / before + 2 / after))
    params |= {name: np.stack(len(points) * [value]) for name, value in held.items()}
    highest = values["rho"].max(), values["sigma"].max()
    return Pilot(params, *highest, y, variance, lengths, expected, float(surprise))
