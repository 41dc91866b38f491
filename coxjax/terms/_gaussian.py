"""Laplace's approximation for a log-Gaussian rate, as a proposal that weights correct.

The log rate is a level, plus terms, plus a Gauss-Markov field. Given the few *outer* parameters
(those of the field, a dispersion, a background), the *inner* ones (the level and the linear terms'
coefficients) and the field are nearly Gaussian a posteriori; `_laplace` finds that Gaussian. A draw
from it, weighed by the true density, is an unbiased estimate of the outer parameters' density,
however good the approximation is.

Each try is a mirrored pair of draws, which cancels the skewness, and one draw is kept by weight;
on a long series of counts, each block of the field takes its own sign.
The coefficients take a Student t, which covers the prior's own tail where the counts are few.
Newton's steps start from a fixed `reference`, so they are a function of the outer parameters alone.

With ``method="laplace"`` the draws are not weighed, and the outer density is the approximate one.
"""

import dataclasses
import math
from typing import NamedTuple, Protocol, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import constraints

from coxjax.core._coordinates import Coordinates
from coxjax.core._method import Record
from coxjax.core._model import Plan
from coxjax.core._priors import Params, middle
from coxjax.data import Counts, Data
from coxjax.inference.importance._mixture import log_t_constant
from coxjax.inference.importance._modes import Region
from coxjax.inference.importance._target import (
    KNOTS_TOLERANCE,
    Point,
    Weighed,
    prior_region,
    resolution_of,
    starts_of,
)
from coxjax.numerics._arrays import Flag, Index, Numeric, select, sum_of_logs
from coxjax.numerics._matrices import eigh, lower_inverse
from coxjax.numerics._random import normal, uniform
from coxjax.numerics._reductions import combination
from coxjax.terms._knots import Knots, coefficients, is_linear, is_mixed, knot_times
from coxjax.terms._laplace import Averages, Gaussian, Law, Regression, approximate, variance_at
from coxjax.terms._model import TermModel

_LONG, _BLOCK = 512, 32  # bins: beyond which a field is mirrored in blocks; in a block
MOST_KNOTS = 2**16  # in all, at which a batch of fields takes 100 MB
_DEGREES = (5, 3)
"""Of freedom of the coefficients' t law, and more for each of them, to keep weights even."""
_TOLERANCES = (0.02, 3e-4)
"""The variance that unfinished Newton steps may add to a log weight: of a draw, and in a search."""
_LONGEST_STEP = 2.0  # in the log of the terms' factor, between two references


class LogGaussianRate(Protocol):
    """What a family supplies, beside a parameter ``level``. Called with every parameter fixed."""

    def _field(self, times: jax.Array) -> Law:
        """Return the law of the field at sorted times."""

    def _field_of_means(self, times: jax.Array, bins: int) -> Law:
        """Return that of its means between them, for counts; a family may leave this out."""

    def _path_of(self, data: Data, times: jax.Array, log_mean: jax.Array, y: jax.Array) -> Record:
        """Return the path of a field; `log_mean` is the level plus the terms, in each count."""


@dataclasses.dataclass(frozen=True)
class GaussianPlan(Plan):
    """The number of cells over events, or in each bin; 0 for a field that is constant in bins.

    They are not doubled beyond `most_knots`.
    """

    knots: int = 0
    most_knots: int = dataclasses.field(default=MOST_KNOTS, kw_only=True, repr=False)

    def _grown(self) -> Self:
        knots = 2 * self.knots
        return dataclasses.replace(self, knots=knots) if knots <= self.most_knots else self

    def _refined(self, tuning: Record | None) -> Self:
        """Double the knots, and again if the error is more than one doubling would remove."""
        error = np.max(getattr(tuning, "error", 0.0))
        return self._grown()._grown() if error > 3 * KNOTS_TOLERANCE else self._grown()

    def _blank(self, model: TermModel, data: Data) -> Point:
        times = jax.eval_shape(lambda: knot_times(model._on(data), data, self.knots, False))
        sizes = Coordinates(model).size, 0, times.size
        return Point._make(jnp.full(size, jnp.nan, float) for size in sizes)

    def _target(
        self, model: TermModel, data: Data, reference: Point, is_coarse: Flag
    ) -> "Conditional":
        return Conditional.of(model, data, self, reference, is_coarse)

    def _cost(self, model: TermModel, data: Data) -> float:
        """The constants are from timings of the benchmarks' series."""
        size, knots, nodes = Coordinates(model).size, self.knots, 0
        if isinstance(data, Counts):
            knots = data._capacities()[0] * max(knots, 1)
        elif model.terms:
            nodes = 4 * (knots + model._panels) + sum(data._capacities()[2:])
            nodes += len(data) * (not all(map(is_linear, model.terms)))
            nodes += 16 * len(data) * is_mixed(model, data)
        return 3e-5 + knots * (4e-7 + 4e-8 * size) + nodes * (2e-8 + 1.5e-9 * size)


def _inner_names(model: TermModel, data: Data) -> tuple[str, ...]:
    """Name the free parameters in which the log rate is linear, if their priors are unbounded."""
    terms = () if is_mixed(model, data) else filter(is_linear, model.terms)
    names = ["level", *(slot.name for term in terms for slot in term._slots())]
    supports = {name: prior.support for name, prior in model.priors.items() if name in names}
    real = constraints.real
    return tuple(name for name, x in supports.items() if getattr(x, "base_constraint", x) is real)


def _level(model: TermModel) -> jax.Array:
    return next(slot.value for slot in model._slots() if slot.name == "level")


def _law(model: TermModel, knots: Knots) -> Law:
    rate, times, bins = cast(LogGaussianRate, model), knots.times, knots.counted.counts.size
    return rate._field(times) if knots.spans is None else rate._field_of_means(times, bins)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Conditional:
    """The `Target` of the outer parameters, which draws the inner ones and the field given them.

    At the `reference`, the terms have these `log_factors` and the counts this `log_rate` and
    `variance`, from which Newton's method starts; `regression` is in the inner parameters' distance
    from it.
    """

    model: TermModel
    data: Data
    knots: Knots
    reference: Point
    regression: Regression
    log_factors: jax.Array
    log_rate: jax.Array
    plan: GaussianPlan = dataclasses.field(metadata={"static": True})
    inner_names: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    variance: Numeric = 0.0

    @classmethod
    def of(
        cls,
        model: TermModel,
        data: Data,
        plan: GaussianPlan,
        reference: Point,
        is_coarse: Flag,
        seen: Data | None = None,
    ) -> "Conditional":
        """Expand about a reference; where that is NaN, about the priors' middles.

        Given a part of the data as `seen`, weigh that alone, on the knots of the whole.
        """
        model, data = model._on(data), jax.tree.map(jnp.asarray, data)
        coordinates, inner_names = Coordinates(model), _inner_names(model, data)
        inner = coordinates.indices(inner_names)
        middles = {name: middle(prior) for name, prior in model._centred().priors.items()}
        vector = Coordinates(model._centred()).to_vector(middles)
        vector = jnp.where(jnp.isnan(reference.vector), vector, reference.vector)
        fixed = model._at(coordinates.from_vector(vector)[0])
        knots = Knots.of(fixed, data, plan.knots, is_coarse, seen)

        def expanded(offsets: jax.Array) -> tuple[jax.Array, tuple[jax.Array, ...]]:
            params, log_prior = coordinates.from_vector(vector.at[inner].add(offsets))
            log_factors, rest = knots.log_factors(model._at(params))
            return log_prior + rest, (log_factors + _level(model._at(params)), log_factors)

        def slopes(offsets: jax.Array) -> tuple[tuple[jax.Array, jax.Array], tuple[jax.Array, ...]]:
            gradient, values = jax.grad(expanded, has_aux=True)(offsets)
            return (gradient, values[0]), (gradient, *values)

        (hessian, jacobian), values = jax.jacfwd(slopes, has_aux=True)(jnp.zeros(inner.size))
        gradient, log_mean, log_factors = values
        curvature = -hessian
        if inner.size:  # A heavy-tailed prior bends the wrong way far out.
            bends, axes = eigh(curvature)
            curvature = axes * jnp.abs(bends)[None] @ axes.T
        field = jnp.nan_to_num(reference.field)
        log_rate = log_mean + Averages.of(knots, field).values
        return cls(
            model,
            # The knots have counted the events. Without them, data of any size share a program.
            data if isinstance(data, Counts) else data._replace(clock=jnp.zeros(0)),
            knots,
            Point(vector, jnp.zeros(0), field),
            Regression(log_mean, jacobian.T, gradient, curvature),
            log_factors,
            log_rate,
            plan,
            inner_names,
            variance_at(fixed, knots, _law(fixed, knots), log_rate, field),
        )

    @property
    def _inner(self) -> np.ndarray:
        return Coordinates(self.model).indices(self.inner_names)

    @property
    def _blocks(self) -> int:
        """The number of blocks of a long field in bins that are mirrored apart; else 0."""
        size = self.knots.times.size
        is_long = size > _LONG and not self.plan.knots and not size % _BLOCK
        return size // _BLOCK * (is_long and self.plan.method != "laplace")

    @property
    def axes(self) -> np.ndarray:
        return np.setdiff1d(np.arange(Coordinates(self.model).size), self._inner)

    @property
    def resolution(self) -> np.ndarray:
        return resolution_of(self.model, Coordinates(self.model))[self.axes]

    def region(self) -> Region:
        if not self.axes.size:
            return Region(jnp.zeros((1, 0)), jnp.zeros(0), jnp.zeros(0))
        coordinates, vector = Coordinates(self.model._centred()), self.reference.vector
        params, own = coordinates.from_vector(vector)[0], self.model._without_terms()
        starts = jax.vmap(lambda start: coordinates.to_vector(params | start)[self.axes])
        return prior_region(
            lambda outer: coordinates.from_vector(vector.at[self.axes].set(outer))[1],
            starts(starts_of(own, self.data)) if own.free else vector[None, self.axes],
        )

    def point(self, params: Params) -> Point:
        unknown = jnp.full(self.knots.times.size, jnp.nan, float)
        return Point(Coordinates(self.model).to_vector(params), unknown, self.reference.field)

    def path(self, point: Point) -> Record:
        model = self.model._at(Coordinates(self.model).from_vector(point.vector)[0])
        log_mean = _level(model) + self.knots.log_factors(model)[0]
        rate = cast(LogGaussianRate, model)
        return rate._path_of(self.data, self.knots.times, log_mean, point.field)

    def toward(self, mode: Point) -> tuple[Point, jax.Array]:
        """Return the next reference on the way to a mode, and how far that is in the log factor."""
        ends = (Coordinates(self.model).from_vector(x.vector)[0] for x in (mode, self.reference))
        change = jnp.subtract(*(coefficients(self.model._at(params)) for params in ends))
        # The log mean of a count is linear in the coefficients, so one step is exact.
        is_curved = self.knots.events is not None
        distance = jnp.abs(change @ self.knots.design).max() if is_curved else jnp.zeros(())
        share = jnp.minimum(_LONGEST_STEP / distance, 1.0)
        vector = mode.vector.at[self._inner].add(
            (1 - share) * (self.reference.vector - mode.vector)[self._inner]
        )
        return select(
            jnp.isfinite(vector).all() & jnp.isfinite(mode.field).all(),
            Point(vector, jnp.zeros(0), mode.field),
            self.reference,
        ), distance

    def _penalised(self, vector: jax.Array) -> Regression:
        """Return `regression` at the smoothness in `vector`, which scales priors entry by entry."""
        if not self.model._penalties:
            return self.regression
        gradient = jax.grad(lambda x: Coordinates(self.model).from_vector(x)[1])
        along = jnp.zeros(vector.size).at[self._inner].set(1.0)
        both = jax.vmap(lambda x: jax.jvp(gradient, (x,), (along,)))
        slopes, bends = both(jnp.stack([vector, self.reference.vector]))
        return self.regression._replace(
            gradient=self.regression.gradient + (slopes[0] - slopes[1])[self._inner],
            curvature=self.regression.curvature - jnp.diag((bends[0] - bends[1])[self._inner]),
        )

    def weigh(
        self, key: jax.Array, vector: jax.Array, tries: Index, held: Point | None = None
    ) -> Weighed:
        coordinates, inner, knots = Coordinates(self.model), self._inner, self.knots
        origin = jnp.asarray(self.reference.vector).at[self.axes].set(vector)
        model = self.model._at(coordinates.from_vector(origin)[0])
        law = _law(model, knots)
        is_moved = set(self.model._coefficients) - {*self.inner_names, *self.model._penalties}
        log_mean = _level(model) + (knots.log_factors(model)[0] if is_moved else self.log_factors)
        regression = self._penalised(origin)._replace(log_mean=log_mean)
        knots = knots.mixed(model) if is_mixed(model, self.data) else knots
        tolerance = jnp.where(tries > 0, *_TOLERANCES)
        start = self.log_rate, self.reference.field, jnp.zeros(self.log_rate.size) + self.variance
        gaussian = approximate(model, knots, law, regression, start, tolerance)
        mode = Point(origin.at[inner].add(gaussian.centre), gaussian.innovations, gaussian.field)
        shared = knots.constant + knots.counted.log_ways(model) + gaussian.between_knots(knots, law)
        shared += sum_of_logs(gaussian.filtered.shrink) / 2 + jnp.log(jnp.diag(gaussian.root)).sum()

        def log_joint(point: Point) -> tuple[jax.Array, Params]:
            params, log_prior = coordinates.from_vector(point.vector)
            log_factors, rest = self.knots.log_factors(fixed := self.model._at(params))
            log_rate = _level(fixed) + log_factors + Averages.of(knots, point.field).values
            log_fit = rest + knots.counted.log_fits(model, log_rate).sum()
            return log_prior + log_fit - point.innovations @ point.innovations / 2, params

        span = 1 if self._blocks else 2

        def attempt(turn: jax.Array, carry: _Tried) -> _Tried:
            """Turn -1 takes the mode itself; then an offset serves `span` turns, mirrored."""
            own_key, is_first = jax.random.fold_in(key, turn // span), turn == 0
            apart, log_proposal = jax.lax.cond(
                (turn >= 0) & (turn % span == 0),
                lambda: self._offset(own_key, model, law, gaussian, mode, held, is_first),
                lambda: carry.offset,
            )
            point = jax.tree.map(lambda at, by: at + (1 - 2 * (turn % span)) * by, mode, apart)
            value, params = log_joint(point)
            value -= log_proposal
            total = jnp.where(turn > 0, jnp.logaddexp(carry.total, value), value)
            threshold = jnp.log(uniform(jax.random.fold_in(own_key, turn % span), ()))
            kept = select((turn <= 0) | (threshold < value - total), (params, point), carry.kept)
            # Uncorrected, a draw leaves the mode's value as it is.
            total = total if is_corrected else jnp.where(turn < 0, value, carry.total)
            return _Tried((apart, log_proposal), kept, total)

        at_mode = jnp.full((), -inner.size / 2 * math.log(2 * math.pi), float)
        if isinstance(tries, int) and not tries:  # Then no draw need be compiled.
            value, params = log_joint(mode)
            return Weighed(
                params, shared + value - at_mode + gaussian.departure(model, knots), mode
            )
        is_corrected = self.plan.method != "laplace"
        is_estimated, turns = (
            (tries > 0) & is_corrected,
            span * tries if is_corrected else jnp.minimum(tries, 1),
        )
        still = jax.tree.map(jnp.zeros_like, mode), at_mode
        first = _Tried(still, (coordinates.from_vector(origin)[0], mode), at_mode)
        _, (params, point), total = jax.lax.fori_loop(
            jnp.where(is_estimated, 0, -1), turns, attempt, first
        )
        rest = jax.lax.cond(
            is_estimated, lambda: -jnp.log(1.0 * turns), lambda: gaussian.departure(model, knots)
        )
        return Weighed(params, shared + total + rest, point)

    def _offset(
        self,
        key: jax.Array,
        model: TermModel,
        law: Law,
        gaussian: Gaussian,
        mode: Point,
        held: Point | None,
        is_first: Flag,
    ) -> tuple[Point, jax.Array]:
        """Return a draw less the mode, and its log density but for the Gaussian's determinant."""
        inner, size = self._inner, mode.field.size
        degrees = _DEGREES[0] + _DEGREES[1] * inner.size
        normals = normal(key, (size + inner.size + degrees,))
        noise, white, radial = jnp.split(normals, [size, size + inner.size])
        if self.plan.method != "laplace":
            white /= jnp.sqrt(jnp.mean(radial**2))
        if held is not None and inner.size:
            own = (held.vector - mode.vector)[inner] @ lower_inverse(gaussian.root.T)
            white = jnp.where(is_first & ~jnp.isnan(own), own, white)
        change = gaussian.root @ white
        pull = combination(change, gaussian.pulls)
        is_held, log_tilt = jnp.asarray(False), jnp.zeros(())
        if held is not None:
            own = gaussian.filtered.whiten(pull, held.innovations - mode.innovations)
            is_held = jnp.logical_and(is_first, ~jnp.isnan(own).any())
            noise = jnp.where(is_held, own, noise)
        if self._blocks:
            uniforms = uniform(jax.random.fold_in(key, 2), (self._blocks,)) * ~is_held
            noise, log_tilt = gaussian.skewed(model, self.knots, noise, uniforms)
        states, innovations = gaussian.filtered.colour(pull, noise)
        log_t = -(degrees + inner.size) / 2 * jnp.log1p(white @ white / degrees)
        log_density = log_t_constant(degrees, inner.size) + log_t + log_tilt - noise @ noise / 2
        vector = jnp.zeros(mode.vector.size).at[inner].set(change)
        return Point(vector, innovations, law.values(states, innovations)), log_density


class _Tried(NamedTuple):
    """The last offset with its log density; the draw that is kept; the log of the weights' sum."""

    offset: tuple[Point, jax.Array]
    kept: tuple[Params, Point]
    total: jax.Array
