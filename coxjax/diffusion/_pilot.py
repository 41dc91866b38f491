"""A first look at the posterior of the exp-OU model, on the host, with which to size a plan.

Laplace's approximation on a few hundred nodes takes a banded Cholesky factor for each value of the
parameters, so the mode is found in about a tenth of a second. For a rough path it is biased, either
way. It therefore only chooses a method and its sizes, which the samplers check as they run.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from scipy import interpolate, linalg, optimize

from coxjax.core._coordinates import Coordinates
from coxjax.core._parts import OFF
from coxjax.core._priors import Params, Scale, is_traced, middle
from coxjax.data import Counts, Data
from coxjax.diffusion._base import DiffusionModel
from coxjax.diffusion._links import Exp
from coxjax.diffusion._processes import OU
from coxjax.numerics._compilation import on_host, program
from coxjax.terms._absorption import absorbed

_EVEN_NODES, _EVENT_NODES = 128, 4096
_STEEPEST = 3.0
"""The most that a cell may be longer than its neighbour."""
_CORNERS = (1, 1), (1, -1), (-1, 1), (-1, -1)
_OFFSETS = np.linspace(-14, 14, 113)
"""Where the priors are tabulated, around their middles on the unconstrained scale."""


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
        The time around each node, and the number of events expected there.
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


class _Laplace:
    """The likelihood of rho, sigma and level. Each call starts from the last one's path."""

    def __init__(self, data: Data) -> None:
        self.times, self.lengths, self.counts, self.exposed = _nodes(data)
        self.log_rate = np.full(self.times.size, np.log(Scale._of(data).rate))

    def __call__(self, rho: float, sigma: float, level: float) -> float:
        steps = rho * np.append(np.inf, np.diff(self.times))
        decay, spread = np.exp(-steps), -np.expm1(-2 * steps) * sigma**2 / (2 * rho)
        self.decay, self.spread, self.level = decay, spread, level

        def log_joint(log_rate: np.ndarray) -> tuple[float, np.ndarray]:
            y, expected = log_rate - level, self.exposed * np.exp(log_rate)
            pull = (y - decay * np.roll(y, 1)) / spread
            value = self.counts @ log_rate - expected.sum() - pull**2 @ spread / 2
            return value, self.counts - expected - pull + np.roll(decay * pull, -1)

        diagonal = 1 / spread + np.roll(decay**2 / spread, -1)
        value, slope = log_joint(self.log_rate)
        for _ in range(100):
            bands = [-decay / spread, diagonal + self.exposed * np.exp(self.log_rate)]
            factor = linalg.cholesky_banded(bands, check_finite=False)
            step = linalg.cho_solve_banded((factor, False), slope, check_finite=False)
            if not step @ slope > 1e-7:
                break
            self.log_rate = self.log_rate + step / max(np.abs(step).max(), 1.0)
            value, slope = log_joint(self.log_rate)
        return value - np.log(spread).sum() / 2 - np.log(factor[1]).sum()

    def filtered(self, order: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the precision and shift of Y at each node, from the data before or after it."""
        weight, y = self.exposed * np.exp(self.log_rate), self.log_rate - self.level
        score, (precision, shift) = self.counts - weight * (1 - y), np.zeros((2, y.size))
        decay, spread = (x if order > 0 else np.roll(x, -1) for x in (self.decay, self.spread))
        mean = variance = 0.0
        for i in range(y.size)[::order]:
            precision[i] = 1 / (decay[i] ** 2 * variance + spread[i])
            shift[i] = decay[i] * mean * precision[i]
            variance = 1 / (precision[i] + weight[i])
            mean = variance * (shift[i] + score[i])
        return precision, shift


@program(is_brief=True)
def _tabulated(model: DiffusionModel) -> tuple[Params, jax.Array]:
    """Return the parameters and the log prior along each axis, ``(axis, offset)``."""
    coordinates = Coordinates(model)
    offsets = _OFFSETS[None, :, None] * jnp.eye(coordinates.size)[:, None, :]
    centre = coordinates.to_vector({name: middle(prior) for name, prior in model.priors.items()})[
        None, None
    ]
    return jax.vmap(jax.vmap(coordinates.from_vector))(centre + offsets)


@program(is_brief=True)
def _offsets(model: DiffusionModel, data: Data) -> tuple[Params, Data]:
    """Return guesses at the terms and the background, and the data with the terms absorbed."""
    guess = model._guess(data)
    names = {*model._coefficients, "background"} & guess.keys()
    return {name: guess[name] for name in names}, absorbed(model._on(data)._at(guess), data)


def _posterior_axes(density: Callable[[np.ndarray], float], size: int) -> np.ndarray:
    """Return the mode, and points three standard deviations from it along each principal axis."""
    if size == 0:
        return np.zeros((1, 0))
    simplex, limits = np.eye(size + 1, size, -1), [(_OFFSETS[4], _OFFSETS[-5])] * size
    options = {"initial_simplex": simplex, "xatol": 0.05, "fatol": 0.02}
    mode = optimize.minimize(
        lambda u: -density(u), simplex[0], method="Nelder-Mead", bounds=limits, options=options
    ).x
    steps, curvature = 0.1 * np.eye(size), np.zeros((size, size))
    for i, j in zip(*np.tril_indices(size), strict=True):
        corners = [a * b * density(mode + a * steps[i] + b * steps[j]) for a, b in _CORNERS]
        curvature[i, j] = -sum(corners) / 0.04
    values, vectors = np.linalg.eigh(np.nan_to_num(curvature, posinf=0.0, neginf=0.0))
    axes = 3 * (vectors / np.sqrt(np.maximum(values, 0.25))).T
    return np.concatenate([mode[None], mode + axes, mode - axes]).clip(*limits[0])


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
    laplace = _Laplace(data)
    fixed = {slot.name: float(slot.value) for slot in model._slots() if not slot.is_free}
    with on_host():
        tables, log_priors = jax.device_get(_tabulated(model))
    columns = [tables[name][axis] for axis, name in enumerate(model.free)]
    log_priors = np.nan_to_num(log_priors, nan=-1e6).clip(-1e6)
    curves = [
        interpolate.PchipInterpolator(_OFFSETS, np.stack(pair, axis=1))
        for pair in zip(columns, log_priors, strict=True)
    ]

    def unpacked(u: np.ndarray) -> tuple[dict[str, float], float]:
        rows = [curve(x) for curve, x in zip(curves, u, strict=True)]
        free = {name: row[0] for name, row in zip(model.free, rows, strict=True)}
        return fixed | free, sum(row[1] for row in rows)

    def density(u: np.ndarray) -> float:
        params, log_prior = unpacked(u)
        try:
            return log_prior + laplace(**params)
        except linalg.LinAlgError:
            return -np.inf

    with np.errstate(all="ignore"):
        points = _posterior_axes(density, len(curves))
        density(points[0])
        (before, ahead), (after, behind) = laplace.filtered(1), laplace.filtered(-1)
        expected = laplace.exposed * np.exp(laplace.log_rate)
        variance = 1 / (before + after - 1 / laplace.spread[0] + expected)
        surprise = np.max((ahead / before - behind / after) ** 2 / (2 / before + 2 / after))
    params = {n: np.array([unpacked(u)[0][n] for u in points]) for n in (*fixed, *model.free)}
    return Pilot(
        {name: params[name] for name in model.free}
        | {name: np.stack(len(points) * [value]) for name, value in held.items()},
        params["rho"].max(),
        params["sigma"].max(),
        laplace.log_rate - laplace.level,
        variance,
        laplace.lengths,
        expected,
        float(surprise),
    )
