"""Monte Carlo maximum likelihood with missing points (van Lieshout, section 6.2).

With Uᵢ drawn given the events under a reference θ₀, and f the density of all the points,

    log L(θ) − log L(θ₀) ≈ log mean f_θ(events, Uᵢ) / f_θ₀(events, Uᵢ)        (equation 11)

Where f is known only up to a constant, the same mean over unconditional draws is subtracted. The
approximation holds only near θ₀. So each *round* draws a sample and takes Newton steps while the
weights keep a fifth of their effective size, and the next round starts where it stopped. The last
is the first to find a maximum with half of that size left. Minus the Hessian there is the Fisher
information. The Monte Carlo errors come from a jackknife over independent chains.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from coxjax.core._coordinates import declared_coordinates
from coxjax.core._priors import Params, is_traced, show
from coxjax.data import Events
from coxjax.numerics._arrays import Index
from coxjax.numerics._platforms import singly
from coxjax.numerics._precision import in_float64, require_float64
from coxjax.numerics._random import as_splitmix
from coxjax.sequential import _points
from coxjax.sequential._forward_newton import ascend, inverse, is_maximum
from coxjax.sequential._model import SequentialModel, SequentialPlan

_CHAINS = 16
_BURN_IN = 8
_TRUSTED, _SETTLED = 0.2, 0.5
"""Effective sizes of the weights, as shares of the draws."""
_FLAT = 100.0
"""A variance, in unconstrained units, at which the likelihood no longer falls toward a boundary."""
_DRAWS, _MOST_DRAWS, _MOST_NUMBERS = 2048, 2**17, 2**26
_TOLERANCE = 0.1
"""The Monte Carlo error accepted in an estimate and in its standard error, in standard errors."""


_Flagged = TypeVar("_Flagged", bound=tuple)
"""A result that ends in an overflow flag."""


class _Sample(NamedTuple):
    """Statistics ``(chain, draw, ...)``, what the events add, and the reference's log densities."""

    statistics: Any
    known: Any
    log_density: jax.Array


_Round: TypeAlias = tuple[
    jax.Array, jax.Array, jax.Array, jax.Array, jax.Array, tuple[_Sample, ...]
]


class MonteCarloLikelihood(NamedTuple):
    """The result of `monte_carlo_likelihood`, a pytree. `overflow` asks for a larger plan."""

    model: SequentialModel
    samples: tuple[_Sample, ...]
    overflow: jax.Array

    def log_ratio(self, params: Params) -> jax.Array:
        """Estimate log L(params) − log L(reference). Forward-differentiable."""
        return self._evaluate(params)[0][0]

    def effective_share(self, params: Params) -> jax.Array:
        """Return the weights' effective size over the draws; distrust `log_ratio` below 0.2."""
        return self._evaluate(params)[1]

    def _evaluate(self, params: Params) -> tuple[jax.Array, jax.Array]:
        """Return the ratio from all chains and then without each, and the effective share."""
        model, ratios, share = self.model._at(params), jnp.zeros(_CHAINS + 1), jnp.ones(())
        is_used = ~np.eye(_CHAINS + 1, _CHAINS, -1, dtype=bool)
        for sign, sample in zip((1, -1), self.samples, strict=False):
            log_weights = _log_densities(model, sample) - sample.log_density
            top = jax.lax.stop_gradient(log_weights.max())
            weights = jnp.exp(log_weights - top)
            ratios += sign * (top + jnp.log(is_used @ weights.mean(axis=1) / is_used.sum(axis=1)))
            share = jnp.minimum(share, weights.mean() ** 2 / (weights**2).mean())
        return ratios, share


class MonteCarloEstimate(NamedTuple):
    """The result of `monte_carlo_mle`.

    Attributes
    ----------
    params, stderr, mc_error, stderr_error
        By name: the estimate, its standard error, and the Monte Carlo errors of those two. The
        errors are NaN for a parameter on a boundary.
    fisher_information
        The observed information, over the entries of the free parameters in the model's order.
    effective_share
        The effective size of the last weights, as a share of the draws.
    rounds
        The number of samples drawn.
    converged
        Whether this is a maximum, in the interior and close to the last reference.
    overflow
        Whether the points outgrew the plan; repeat with ``model.enlarged(plan)``.
    """

    params: Params
    stderr: Params
    mc_error: Params
    stderr_error: Params
    fisher_information: jax.Array
    effective_share: jax.Array
    rounds: jax.Array
    converged: jax.Array
    overflow: jax.Array


def _log_densities(model: SequentialModel, sample: _Sample) -> jax.Array:
    each = jax.vmap(jax.vmap(lambda statistics: model._log_density(statistics, sample.known)))
    return each(sample.statistics)


def _sample(
    key: jax.Array, model: SequentialModel, data: Events, plan: SequentialPlan, draws: int
) -> tuple[_Sample, jax.Array]:
    def chain(key: jax.Array) -> tuple[Any, jax.Array]:
        if not _points.has_gaps(data):
            statistics = model._statistics(jnp.zeros(0), data)
            return jax.tree.map(lambda leaf: leaf[None], statistics), jnp.asarray(False)

        def advance(missing: jax.Array, key: jax.Array) -> Any:
            missing, info = model._sweep(key, missing, data, plan)
            return missing, (model._statistics(missing, data), info.overflow)

        keys = jax.random.split(key, 1 + _BURN_IN + draws // _CHAINS)
        missing, overflow = model._first_missing(keys[0], data, plan)
        statistics, overflows = jax.lax.scan(advance, missing, keys[1:])[1]
        return jax.tree.map(lambda leaf: leaf[_BURN_IN:], statistics), overflow | overflows.any()

    statistics, overflow = jax.vmap(chain)(jax.random.split(key, _CHAINS))
    sample = _Sample(statistics, model._known(data), jnp.zeros(()))
    return sample._replace(log_density=_log_densities(model, sample)), overflow.any()


def _prepared(
    model: SequentialModel, data: Events, plan: SequentialPlan | None, draws: int
) -> tuple[SequentialModel, SequentialPlan]:
    require_float64()
    if not isinstance(model, SequentialModel):
        raise TypeError(
            f"Monte Carlo likelihood takes cx.Renewal or cx.Pairwise, not {type(model).__name__}. "
            "Use cx.mle(model, data)."
        )
    if draws < _CHAINS or draws % _CHAINS:
        raise ValueError(f"draws={draws} cannot be shared by {_CHAINS} chains. Give a multiple.")
    model._check_kind(data)
    model = model if is_traced((model, data)) else model.bind(data)
    return model, model.plan(data) if plan is None else plan


def monte_carlo_likelihood(
    key: jax.Array,
    model: SequentialModel,
    reference: Params,
    data: Events,
    plan: SequentialPlan | None = None,
    draws: int = 2048,
) -> MonteCarloLikelihood:
    """Draw the sample that estimates likelihood ratios against `reference`. Traceable.

    Parameters
    ----------
    model, data
        A `Renewal` or `Pairwise`, and one data set.
    reference
        Values of the free parameters.
    plan
        From ``model.plan(data, method)``; it may be left out when the data is concrete.
    draws
        The size of the sample, a multiple of 16.

    Returns
    -------
    MonteCarloLikelihood
        With ``log_ratio(params)``, ``effective_share(params)`` and ``overflow``.
    """
    model, plan = _prepared(model, data, plan, draws)
    fixed, keys = model._at(reference), jax.random.split(as_splitmix(key))
    problems = filter(None, [(data, plan), model._unconditional(data, plan)])
    drawn = [
        _sample(keys[index], fixed, events, room, draws)
        for index, (events, room) in enumerate(problems)
    ]
    samples, overflows = zip(*drawn, strict=True)
    return MonteCarloLikelihood(model, samples, jnp.stack(overflows).any())


def monte_carlo_mle(
    key: jax.Array,
    model: SequentialModel,
    data: Events,
    plan: SequentialPlan | None = None,
    *,
    start: Params | None = None,
    draws: int = 2048,
    max_rounds: int = 30,
) -> MonteCarloEstimate:
    """Maximise the Monte Carlo likelihood by Newton's method. Traceable, so it runs under vmap.

    ``cx.mle`` calls this, and adds room and draws as they are needed.

    Parameters
    ----------
    model, data, plan, draws
        As for `monte_carlo_likelihood`. With traced data, the model must be bound.
    start
        The first reference. By default, the maximum of a rough likelihood.
    max_rounds
        The most samples to draw.
    """
    model, plan = _prepared(model, data, plan, draws)
    if not model.free:
        raise ValueError(f"{model!r} has no free parameter to estimate. Leave one out.")
    coordinates = declared_coordinates(model)

    def draw(index: Index, vector: jax.Array) -> MonteCarloLikelihood:
        reference, round_key = (
            coordinates.from_vector(vector)[0],
            jax.random.fold_in(as_splitmix(key), index),
        )
        return monte_carlo_likelihood(round_key, model, reference, data, plan, draws)

    def is_running(carry: _Round) -> jax.Array:
        index, vector, _, is_settled, overflow, _ = carry
        is_affordable = model._at(coordinates.from_vector(vector)[0])._is_affordable(data)
        return (index < max_rounds) & ~is_settled & ~overflow & is_affordable

    def advance(carry: _Round) -> _Round:
        index, vector, *_ = carry
        likelihood = draw(index, vector)

        def objective(vector: jax.Array) -> jax.Array:
            ratios, share = likelihood._evaluate(coordinates.from_vector(vector)[0])
            return jnp.where(share > _TRUSTED, ratios[0], -jnp.inf)

        # Few steps, so that one sample cannot drive a parameter too near a boundary to come back.
        peak = ascend(objective, vector, max_steps=8)
        share = likelihood.effective_share(coordinates.from_vector(peak.position)[0])
        is_settled = is_maximum(peak) & (share > _SETTLED)
        return index + 1, peak.position, share, is_settled, likelihood.overflow, likelihood.samples

    vector = coordinates.to_vector(model._rough_fit(data)[0] if start is None else start)
    shapes = jax.eval_shape(draw, 0, vector).samples
    empty = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    no = jnp.asarray(False)
    first: _Round = (jnp.asarray(0), vector, jnp.zeros(()), no, no, empty)
    rounds, vector, share, is_settled, overflow, samples = jax.lax.while_loop(
        is_running, advance, first
    )
    errors, information, is_interior = _errors(
        MonteCarloLikelihood(model, samples, overflow), vector
    )
    params, converged = coordinates.from_vector(vector)[0], is_settled & is_interior & ~overflow
    stderr, mc_error, stderr_error = (_by_name(model.free, params, row) for row in errors)
    return MonteCarloEstimate(
        params, stderr, mc_error, stderr_error, information, share, rounds, converged, overflow
    )


def _errors(likelihood: MonteCarloLikelihood, vector: jax.Array) -> tuple[jax.Array, ...]:
    """Return the three kinds of error, the information, and whether no parameter is on an edge."""
    coordinates, size, spacing = declared_coordinates(likelihood.model), vector.size, 1e-5

    def flat(vector: jax.Array) -> jax.Array:
        params = coordinates.from_vector(vector)[0]
        return jnp.concatenate([params[name].ravel() for name in likelihood.model.free])

    # Hessians are differences, as a user's law may have no second derivative in JAX.
    offsets = spacing * jnp.concatenate([jnp.zeros((1, size)), jnp.eye(size), -jnp.eye(size)])
    slope = jax.jacfwd(lambda vector: likelihood._evaluate(coordinates.from_vector(vector)[0])[0])
    gradients = jax.lax.map(slope, vector[None] + offsets)
    rows = jnp.swapaxes(gradients[size + 1 :] - gradients[1 : size + 1], 0, 1) / (2 * spacing)
    covariances, jacobian = jax.vmap(inverse)(rows)[0], jax.jacfwd(flat)(vector)
    stderrs = jnp.sqrt(jnp.einsum("ij,cjk,ik->ci", jacobian, covariances, jacobian))
    moves = gradients[0] @ (jacobian @ covariances[0]).T
    spreads = jnp.stack([moves, stderrs])[:, 1:].std(axis=1) * (_CHAINS - 1) ** 0.5
    is_flat = jnp.diag(covariances[0]) > _FLAT
    is_held = (jacobian != 0) @ is_flat
    errors = jnp.where(is_held[None], jnp.nan, jnp.concatenate([stderrs[:1], spreads]))
    back = singly(lambda matrix: jnp.linalg.pinv(matrix, rtol=0.0))(jacobian)
    information = back.T @ (rows[0] + rows[0].T) @ back / 2
    return errors, jnp.where(is_flat.any(), jnp.nan, information), ~is_flat.any()


def _by_name(names: tuple[str, ...], params: Params, flat: jax.Array) -> Params:
    parts = jnp.split(flat, np.cumsum([params[name].size for name in names])[:-1])
    return {name: part.reshape(params[name].shape) for name, part in zip(names, parts, strict=True)}


@functools.partial(jax.jit, static_argnames=("plan", "draws"))
def _maximum(
    key: jax.Array,
    model: SequentialModel,
    data: Events,
    start: Params,
    plan: SequentialPlan,
    draws: int,
) -> MonteCarloEstimate:
    return monte_carlo_mle(key, model, data, plan, start=start, draws=draws)


@functools.partial(jax.jit, static_argnames="plan")
def _height(
    key: jax.Array, model: SequentialModel, data: Events, params: Params, plan: SequentialPlan
) -> tuple[jax.Array, jax.Array, jax.Array]:
    return model._at(params)._estimated_log_likelihood(as_splitmix(key), data, plan, _DRAWS)


@jax.jit
def _start(model: SequentialModel, data: Events) -> Params:
    return model._rough_fit(data)[0]


def _noise(result: MonteCarloEstimate) -> float:
    """Return the largest Monte Carlo error, in standard errors."""
    errors = (result.mc_error, result.stderr_error)
    return max(np.max(error[name] / result.stderr[name]) for error in errors for name in error)


@in_float64
def estimate(
    model: SequentialModel,
    data: Events,
    seed: int,
    start: Params | None,
    plan: SequentialPlan | None,
) -> dict[str, Any]:
    """Return what ``cx.mle`` reports, with as much room and as many draws as that takes."""
    model = model.bind(data)
    model.fix(start or {})  # Raises on a wrong name, or a value out of range.
    room, padded, draws = plan or model.plan(data), data.padded()._without_zone(), _DRAWS
    maximum_key, height_key = jax.random.split(jax.random.key(seed))

    def with_room(
        function: Callable[[Params, SequentialPlan], _Flagged], params: Params
    ) -> _Flagged:
        nonlocal room
        while (result := jax.device_get(function(params, room)))[-1]:
            if draws * max(room.missing, room.unconditional) >= _MOST_NUMBERS:
                shown = ", ".join(f"{name}={show(value)}" for name, value in params.items())
                raise RuntimeError(
                    f"The simulated points of {model!r} outgrew {room}, from {shown or 'the start'}"
                    ". The events may say too little about the gaps: fix a parameter."
                )
            room = model.enlarged(room)
        return result

    def maximum(start: Params, plan: SequentialPlan) -> MonteCarloEstimate:
        return _maximum(maximum_key, model, padded, start, plan, draws)

    report: dict[str, Any] = {"params": {}, "stderr": {}, "converged": True}
    if model.free:
        given = {name: np.asarray(value, np.float64) for name, value in (start or {}).items()}
        result = with_room(maximum, jax.device_get(_start(model, padded)) | given)
        most = min(_MOST_DRAWS, _MOST_NUMBERS // max(room.missing, room.unconditional))
        while result.converged and _noise(result) > _TOLERANCE and 4 * draws <= most:
            draws *= 4
            result = with_room(maximum, result.params)
        if not model._at(result.params)._is_affordable(data):
            raise ValueError(
                f"The events are packed so tightly that the estimate ran to "
                f"{model.fix(result.params)!r}, where sampling is too slow. Shorten the radius, "
                "raise sweeps, or describe such regular events with cx.Renewal."
            )
        report = result._asdict() | {"warnings": _warnings(result, draws)}
        for field in ("params", "stderr", "mc_error"):
            report[field] = {name: report[field][name] for name in model.free}
    value, error, _ = with_room(
        lambda params, plan: _height(height_key, model, padded, params, plan), report["params"]
    )
    return report | {"log_likelihood": value, "likelihood_error": error}


def _warnings(result: MonteCarloEstimate, draws: int) -> list[str]:
    if boundary := [name for name, error in result.stderr.items() if np.isnan(error).any()]:
        return [
            f"The estimate of {', '.join(boundary)} is on a boundary: the likelihood does not fall "
            "toward an end of its range, so it has no standard error. Fix it at a number."
        ]
    if not result.converged:
        return [
            f"The Monte Carlo likelihood had no maximum near its reference after {result.rounds} "
            "rounds. The events may say too little; fix a parameter."
        ]
    if _noise(result) > _TOLERANCE:
        return [
            f"With {draws:,} draws, the Monte Carlo error is still {_noise(result):.0%} of a "
            "standard error. Call cx.sequential.monte_carlo_mle with more, or fix a parameter."
        ]
    return []
