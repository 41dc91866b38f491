"""The knots and Poisson rates of the exact samplers, and how warm-up tunes them.

Each segment's rate follows φ's range over its usual layers, scaled so that all rates together
spend the plan's points. At the end of the early windows of warm-up the knots move, so that every
segment wants about as many points as any other.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import blackjax
import jax
import jax.numpy as jnp

from coxjax.core._coordinates import Coordinates
from coxjax.core._method import Info, Record, State
from coxjax.core._priors import Params
from coxjax.data import Counts, Data
from coxjax.diffusion import _killing
from coxjax.diffusion._base import DiffusionModel, Path
from coxjax.diffusion._path import with_knots
from coxjax.diffusion._processes import derivative
from coxjax.diffusion.bridges._layers import sample_points
from coxjax.diffusion.exact import _knots, _surrogate, _weights
from coxjax.diffusion.exact._knots import Knots
from coxjax.diffusion.exact._plans import ExactPlan
from coxjax.diffusion.exact._surrogate import Reference
from coxjax.diffusion.exact._weights import Bridges, Lines, Points
from coxjax.inference._adaptation import is_window_end
from coxjax.inference._kernels import as_algorithm
from coxjax.numerics import _gauss_markov, _random
from coxjax.numerics._arrays import Index, select
from coxjax.terms._absorption import absorbed, steps

_LEAST_SHARE = 0.85
"""Rates below this share of those wanted call for a larger plan."""


class Skeleton(NamedTuple):
    """The knots, the Poisson rates and the surrogate's reference; the rest serves warm-up.

    `overflow` says that the plan is too small, and `demand` how many Poisson points were wanted.
    """

    knots: Knots
    rates: jax.Array
    reference: Reference
    mean_square: jax.Array
    mean_reference: Reference
    number: jax.Array
    demand: jax.Array
    overflow: jax.Array

    def on(self, model: DiffusionModel, data: Data) -> "Skeleton":
        """Read the events, the exposure and the covariates from the data in hand."""
        return self._replace(knots=_knots.at_times(model, data, self.knots.times))


class ExactState(State, Protocol):
    """What the states of both exact samplers hold: X at the knots, and the bridges between."""

    @property
    def values(self) -> jax.Array: ...
    @property
    def bridges(self) -> Bridges: ...


class ExactTuning(Record, Protocol):
    """What their tunings hold."""

    @property
    def skeleton(self) -> Skeleton: ...


_State = TypeVar("_State", bound=ExactState)


def _spread(wanted: jax.Array, knots: Knots, plan: ExactPlan) -> jax.Array:
    """Scale the wanted rates to the plan's points; a twentieth is spread evenly in time."""
    wanted = jnp.clip(jnp.nan_to_num(wanted), 1e-300, 1e3 / jnp.maximum(knots.lengths, 1e-100))
    return plan.points * (0.95 * wanted / jnp.sum(wanted * knots.lengths) + 0.05 / knots.times[-1])


def _settled(
    model: DiffusionModel, skeleton: Skeleton, values: jax.Array, plan: ExactPlan
) -> Skeleton:
    """Set the rates from one path, and begin the running means."""
    wanted = _weights.wanted_rates(model, skeleton.knots, Lines.of(values))
    rates = _spread(wanted, skeleton.knots, plan)
    return skeleton._replace(
        rates=rates, mean_square=wanted**2, mean_reference=skeleton.reference, number=jnp.ones(())
    )


def _bare(knots: Knots, plan: ExactPlan, times: jax.Array, is_used: jax.Array) -> Bridges:
    """Return bridges with no Poisson point, and latent events at `times`."""
    segments = knots.exposure.size
    segment, fraction = knots.locate(times)
    events = Points(jnp.where(is_used, segment, segments), fraction, jnp.zeros_like(times))
    return Bridges(Points.empty(plan.room, segments), events, jnp.zeros(segments, jnp.int32))


def start(
    key: jax.Array, model: DiffusionModel, data: Data, plan: ExactPlan
) -> tuple[Skeleton, Params, jax.Array, Bridges]:
    """Return a skeleton with even knots and a rough reference, and then what `restart` does."""
    position_key, path_key = jax.random.split(_random.as_splitmix(key))
    coordinates, guess = Coordinates(model), model._guess(data)
    position = coordinates.from_vector(coordinates.dispersed(position_key, guess))[0]
    fixed, usual = model._at(position), model._at(guess)
    knots = _knots.place(
        model, data, plan.knots, jnp.array([0.0, 1.0]) * data.duration, jnp.ones(1)
    )
    centre = jnp.zeros(plan.knots) + _surrogate.start_moments(fixed.diffusion)[0]
    log_rate = _knots.rough_log_rate(absorbed(usual, data), knots.times)
    reference = Reference(
        fixed.diffusion.transform(centre), log_rate, log_rate**2, usual.terms, usual.background
    )
    unset, zero = jnp.ones(plan.knots - 1), jnp.zeros(())
    is_cramped = _is_cramped(model, data, plan)
    skeleton = Skeleton(knots, unset, reference, unset, reference, zero, zero, is_cramped)
    position, values, bridges = restart(path_key, position, model, data, plan, skeleton)
    return _settled(fixed, skeleton, values, plan), position, values, bridges


def restart(
    key: jax.Array,
    position: Params,
    model: DiffusionModel,
    data: Data,
    plan: ExactPlan,
    skeleton: Skeleton,
) -> tuple[Params, jax.Array, Bridges]:
    """Return the parameters, knot values from the surrogate, and bridges with no Poisson point."""
    model = model._at(position)
    time_key, value_key = jax.random.split(_random.as_splitmix(key))
    times, is_used = jnp.zeros(0), jnp.zeros(0, dtype=bool)
    if isinstance(data, Counts):
        index = jnp.arange(plan.counted)
        bins = jnp.searchsorted(jnp.cumsum(data.values), index, side="right")
        edges, is_used = jnp.asarray(data.edge_clock), index < data.total
        times = edges[bins] + jnp.diff(edges)[bins] * _random.uniform(time_key, index.shape)
    bridges = _bare(skeleton.knots, plan, times, is_used)
    observed = _surrogate.observed(model, skeleton.knots, skeleton.reference, bridges.events)
    chain = _surrogate.chain(model, skeleton.knots, observed)
    is_given = model.diffusion.start is not None
    first = _surrogate.start_moments(model.diffusion)[0] if is_given else None
    return (
        position,
        _gauss_markov.colour(chain, _random.normal(value_key, (plan.knots,)), first)[0],
        bridges,
    )


def adapt(
    key: jax.Array,
    model: DiffusionModel,
    data: Data,
    plan: ExactPlan,
    current: tuple[Skeleton, jax.Array, Bridges],
    index: Index,
    num_steps: Index,
) -> tuple[Skeleton, jax.Array, Bridges]:
    """Learn from warm-up step `index`; return the skeleton, and the values and bridges on it."""
    skeleton, values, bridges = current
    seen = (
        _weights.wanted_rates(model, skeleton.knots, Lines.of(values)) ** 2,
        Reference.at(model, values),
    )
    mean_square, reference = jax.tree.map(
        lambda mean, new: mean + (new - mean) / (skeleton.number + 1),
        (skeleton.mean_square, skeleton.mean_reference),
        seen,
    )
    is_end = is_window_end(index, num_steps)
    wanted = jnp.sqrt(mean_square)
    demand = jnp.sum(wanted * skeleton.knots.lengths)
    can_grow = is_end & (index >= 0.2 * num_steps) & (plan.knots < plan.most_knots)
    skeleton = Skeleton(
        knots=skeleton.knots,
        rates=_spread(wanted, skeleton.knots, plan),
        reference=select(is_end, reference, skeleton.reference),
        mean_square=mean_square,
        mean_reference=reference,
        number=skeleton.number + 1,
        demand=jnp.where(skeleton.overflow, skeleton.demand, demand),
        overflow=skeleton.overflow | (can_grow & ~(_LEAST_SHARE * demand < plan.points)),
    )
    return jax.lax.cond(
        is_end & (index < 0.6 * num_steps),
        lambda *current: _moved(_random.as_splitmix(key), model, data, plan, *current),
        lambda *current: current,
        skeleton,
        values,
        bridges,
    )


def _moved(
    key: jax.Array,
    model: DiffusionModel,
    data: Data,
    plan: ExactPlan,
    skeleton: Skeleton,
    values: jax.Array,
    bridges: Bridges,
) -> tuple[Skeleton, jax.Array, Bridges]:
    old, lengths = skeleton.knots, skeleton.knots.lengths
    # Points wanted grow as length^1.5. The log intensity should also move little in a segment,
    # in gaps too, or the thinning that fills them would be slow.
    slope = derivative(lambda x: _killing.log_own_rate(model, x), values[:-1])
    need = jnp.maximum((skeleton.mean_square * lengths**2) ** (1 / 3), slope**2 * lengths)
    need = jnp.clip(jnp.nan_to_num(need), 0.0, 64.0) + 1e-3 * lengths / old.times[-1]
    knots = _knots.place(model, data, plan.knots, old.times, need)
    segment, fraction = old.locate(knots.times)
    points = Points(segment, fraction, sample_points(key, segment, fraction))
    moved = points.values(old, Lines.of(values))
    on_lines = points._replace(offset=0 * fraction)
    means = (on_lines.values(old, Lines.of(values)) for values in skeleton.reference[:3])
    reference = Reference._make([*means, *skeleton.reference[3:]])
    is_used = bridges.events.segment < lengths.size
    bare = _bare(knots, plan, bridges.events.times(old), is_used)
    bare = bare._replace(points=bare.points._replace(height=bridges.points.height))
    return (
        _settled(model, skeleton._replace(knots=knots, reference=reference), moved, plan),
        moved,
        bare,
    )


def path(
    model: DiffusionModel, state: ExactState, data: Data, plan: ExactPlan, tuning: ExactTuning
) -> Path:
    """Return the path in a sampler's state: at the knots and the latent events."""
    knots, values, bridges = tuning.skeleton.knots, state.values, state.bridges
    path = Path(
        knots.times, values, tuning.skeleton.on(model, data).knots.exposure, jnp.asarray(True)
    )
    events = bridges.events
    if events.segment.size == 0:
        return path
    is_used = events.segment < knots.exposure.size
    return with_knots(
        path,
        events.times(knots),
        jnp.where(is_used, events.values(knots, Lines.of(values)), values[-1]),
    )


def sampler(
    model: DiffusionModel,
    data: Data,
    plan: ExactPlan,
    skeleton: Skeleton,
    as_state: Callable[[Params, jax.Array, Bridges], _State],
    step: Callable[[jax.Array, _State], tuple[_State, Any]],
) -> blackjax.base.SamplingAlgorithm:
    """Make an algorithm of a step; it starts from `restart`.

    It flags an overflow if the plan, the knots or the state were made for data unlike these.
    """

    def init_fn(rng_key: jax.Array, position: Params) -> _State:
        return as_state(*restart(rng_key, position, model, data, plan, skeleton))

    def step_fn(rng_key: jax.Array, state: _State) -> tuple[_State, Info]:
        state, info = step(rng_key, state)
        is_unfit = _is_cramped(model, data, plan) | ~_knots.can_hold(model, data, skeleton.knots)
        is_unfit |= _has_other_counts(data, skeleton.knots, state.bridges)
        return state, info._replace(overflow=info.overflow | is_unfit)

    return as_algorithm(init_fn, step_fn)


def _has_other_counts(data: Data, knots: Knots, bridges: Bridges) -> jax.Array:
    """Say whether the latent events were started from other counts than these."""
    if not isinstance(data, Counts):
        return jnp.asarray(False)
    bins = jnp.append(knots.piece, data.values.size)[bridges.events.segment]
    return jnp.any(jnp.zeros(data.values.size).at[bins].add(1, mode="drop") != data.values)


def _is_cramped(model: DiffusionModel, data: Data, plan: ExactPlan) -> jax.Array:
    """Say whether the data have more events than the plan, made for other data, has room for."""
    if isinstance(data, Counts):
        return jnp.asarray((data.total > plan.counted) | (data.size >= plan.knots))
    return data.size + jnp.sum(jnp.diff(steps(model, data)[0]) > 0) + 1 > plan.knots
