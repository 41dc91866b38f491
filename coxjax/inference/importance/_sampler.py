"""``method="importance"`` as a pure sampler: independence Metropolis-Hastings on a `Target`.

A step proposes from a mixture of t laws, whatever the current point, and accepts by the ratio of
weights, posterior over proposal. Where the target draws the path too, the weight is an unbiased
estimate, and the chain is pseudo-marginal (Andrieu and Roberts 2009): it is exact all the same. A
state whose weight is not known enters a new estimate as one of its tries, so the model and the data
may change between steps.

The mixture starts as Laplace's approximation at the modes, and warm-up refits it to the weights of
its own proposals. A step costs one density and no gradient, and all lanes of a `vmap` do the same
work. For a posterior that no such mixture follows, take a chain: ``"marginal"`` or ``"joint"``.

`coxjax.fit` runs the same chains from the host, where it need compile the density alone.
"""

import functools
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.base import SamplingAlgorithm

from coxjax.core._coordinates import Coordinates
from coxjax.core._method import Kernel, Record
from coxjax.core._model import Model, Plan
from coxjax.core._priors import Params
from coxjax.core._protocols import LikelihoodInfo
from coxjax.data import Data
from coxjax.inference._kernels import as_algorithm
from coxjax.inference.importance._mixture import Mixture
from coxjax.inference.importance._target import (
    MOST_EXPANSIONS,
    SETTLED,
    Expanded,
    Expands,
    Marginal,
    Point,
    Weighed,
    knots_error,
    search,
    target_of,
)
from coxjax.inference.importance._weights import clipped
from coxjax.numerics._arrays import Index, select, when
from coxjax.numerics._random import as_splitmix, uniform

_LOCAL, _TRIES = 4, 2
_KEPT = 512  # proposals of warm-up
_REFITS = (0.15, 0.35, 0.6, 1.0)  # shares of warm-up
_CHECKED = 12  # points at which the knots' error is measured, when warm-up ends
_FAR = 12.0  # standard deviations, beyond which a density of NaN is no news


class ImportanceState(NamedTuple):
    """The free parameters, their `Point`, its log density or NaN, and the steps since `init`."""

    position: Params
    point: Point
    logdensity: jax.Array
    steps: jax.Array


class ImportanceInfo(NamedTuple):
    """What happened in a step.

    Attributes
    ----------
    logdensity
        The log of prior × likelihood of the unconstrained parameters, or of its estimate.
    log_weight, proposal
        The proposal's log weight, whose exponential has the evidence as its mean; and its vector.
    is_nonfinite
        Whether it was rejected as its density could not be computed, other than far in the tails.
    likelihood_error, overflow
        Of a likelihood, at every 32nd step; of knots, as warm-up measured it.
    """

    acceptance_rate: jax.Array
    logdensity: jax.Array
    log_weight: jax.Array
    proposal: jax.Array
    is_nonfinite: jax.Array
    likelihood_error: jax.Array
    overflow: jax.Array


class ImportanceTuning(NamedTuple):
    """The proposal and any reference; warm-up's latest proposals, each with its log weight."""

    mixture: Mixture
    reference: Point | None
    history: jax.Array
    error: jax.Array
    overflow: jax.Array
    trusts_state: jax.Array


def as_top_level_api(
    model: Model, data: Data, plan: Plan, tuning: ImportanceTuning, kernel: Kernel | None = None
) -> SamplingAlgorithm:
    """Bind the sampler to a model, its data, a plan and a tuning."""
    if kernel is not None:
        first = model.methods[0]
        other = "" if first == "importance" else f", or use method={first!r}"
        raise ValueError(
            f"method={plan.method!r} proposes independently of its state, and takes no kernel. "
            f"Leave the kernel out{other}."
        )
    target, mixture = target_of(model, data, plan, tuning.reference), tuning.mixture

    def init(_: jax.Array, position: Params) -> ImportanceState:
        unknown = jnp.full((), jnp.nan, float)
        return ImportanceState(position, target.point(position), unknown, jnp.zeros((), int))

    def step(key: jax.Array, state: ImportanceState) -> tuple[ImportanceState, ImportanceInfo]:
        draw_key, accept_key, *keys = jax.random.split(as_splitmix(key), 4)
        held = state.point._replace(vector=target.point(state.position).vector)
        vectors = jnp.concatenate([held.vector[None, target.axes], mixture.draw(draw_key, 1)])
        is_known = tuning.trusts_state & ~jnp.isnan(state.logdensity)

        def weigh(turn: jax.Array, pair: tuple[Weighed, Weighed]) -> tuple[Weighed, Weighed]:
            """Turn 0 weighs a state of unknown density, with the loop's one copy of that."""
            own = jax.tree.map(lambda leaf: jnp.where(turn == 0, leaf, jnp.nan), held)
            found = target.weigh(jnp.stack(keys)[turn], vectors[turn], _TRIES, own)
            return select(turn == 0, found, pair[0]), found

        given = Weighed(state.position, state.logdensity, held)
        current, proposed = jax.lax.fori_loop(is_known.astype(int), 2, weigh, (given, given))
        before, after = jnp.stack([current.logdensity, proposed.logdensity]) - mixture.log_density(
            vectors
        )
        # A state that was made under another prior may lie outside this one's support.
        log_ratio = jnp.where(
            jnp.isfinite(after), jnp.where(before > -jnp.inf, after - before, 0), -jnp.inf
        )
        has_path = ~jnp.isnan(held.innovations).any()
        staying = select(has_path, given._replace(logdensity=current.logdensity), current)
        params, logdensity, point = select(
            jnp.log(uniform(accept_key, ())) < log_ratio, proposed, staying
        )
        checked = LikelihoodInfo(tuning.error, tuning.overflow)
        if isinstance(target, Marginal):
            checked = target.info_when(state.steps, point.vector)
        is_near = jnp.linalg.norm(mixture.whitened(vectors)[0, 1]) < _FAR
        return ImportanceState(params, point, logdensity, state.steps + 1), ImportanceInfo(
            jnp.exp(jnp.minimum(log_ratio, 0.0)),
            logdensity,
            after,
            vectors[1],
            jnp.isnan(after) & is_near,
            *checked,
        )

    return as_algorithm(init, step)


def initial(
    key: jax.Array, model: Model, data: Data, plan: Plan
) -> tuple[ImportanceState, ImportanceTuning]:
    """Start at the weightiest mode."""
    search_key, mixture_key = jax.random.split(as_splitmix(key))
    reference = _settled(key, model, data, plan) if isinstance(plan, Expands) else None
    target = target_of(model, data, plan, reference)
    modes = search(search_key, target, _LOCAL)
    if reference is None:
        position = Coordinates.given(model, data).from_vector(modes.positions[0])[0]
    else:
        position = Coordinates(model).from_vector(
            reference.vector.at[target.axes].set(modes.positions[0])
        )[0]
    history, no = jnp.full((_KEPT, target.axes.size + 1), jnp.nan, float), jnp.asarray(False)
    mixture = Mixture.over(mixture_key, modes, _LOCAL)
    tuning = ImportanceTuning(mixture, reference, history, jnp.zeros(()), no, no)
    unknown = jnp.full((), jnp.nan, float)
    return ImportanceState(position, target.point(position), unknown, jnp.zeros((), int)), tuning


def _settled(key: jax.Array, model: Model, data: Data, plan: Expands) -> Point:
    """Return the mode at the middle of the outer parameters' priors."""

    def advance(carry: tuple[Point, jax.Array, int]) -> tuple[Point, jax.Array, int]:
        target = plan._target(model, data, carry[0], False)
        mode = target.weigh(key, target.reference.vector[target.axes], 0).point
        return *target.toward(mode), carry[2] + 1

    start = plan._blank(model, data), jnp.full((), jnp.inf, float), 0
    return jax.lax.while_loop(
        lambda x: (x[1] > SETTLED) & (x[2] < MOST_EXPANSIONS), advance, start
    )[0]


def adapt(
    key: jax.Array,
    model: Model,
    state: ImportanceState,
    info: ImportanceInfo,
    tuning: ImportanceTuning,
    data: Data,
    plan: Plan,
    index: Index,
    num_steps: Index,
) -> tuple[ImportanceState, ImportanceTuning]:
    """Keep the proposal; refit the mixture now and then; at the end, measure the knots' error."""
    history, mixture = (
        tuning.history.at[index % _KEPT].set(jnp.append(info.proposal, info.log_weight)),
        tuning.mixture,
    )
    if size := info.proposal.size:
        points, weights = jnp.nan_to_num(history[:, :-1]), history[:, -1]
        is_due = jnp.any(jnp.floor(np.array(_REFITS) * num_steps) == index + 1)
        mixture = when(
            is_due,
            lambda old: old.refitted(points, clipped(weights, size), 2.0 + size),
            mixture,
            mixture,
        )
    checked = LikelihoodInfo(tuning.error, tuning.overflow | info.overflow)
    if isinstance(plan, Expands):
        measure = functools.partial(_knots_error, key, model, data, plan, tuning)
        checked = when(jnp.asarray(index + 1 == num_steps), measure, history, checked)
    return state, tuning._replace(mixture=mixture, history=history, **checked._asdict())


def _knots_error(
    key: jax.Array,
    model: Model,
    data: Data,
    plan: Expands,
    tuning: ImportanceTuning,
    history: jax.Array,
) -> LikelihoodInfo:
    weights = clipped(history[:, -1], history.shape[1] - 1)
    vectors = jax.random.choice(key, history[:, :-1], (_CHECKED,), p=weights)

    def values(is_coarse: jax.Array) -> jax.Array:
        target = plan._target(model, data, cast(Point, tuning.reference), is_coarse)
        return jax.lax.map(lambda vector: target.weigh(key, vector, 0).logdensity, vectors)

    fine, coarse = jax.lax.map(values, jnp.array([False, True]))
    error, overflow = knots_error(fine - coarse)[0]
    return LikelihoodInfo(error[0], overflow[0])


def path(
    model: Model, state: ImportanceState, data: Data, plan: Plan, tuning: ImportanceTuning
) -> Record | None:
    """Return the path in a state, or None if the likelihood integrates it out."""
    if not isinstance(plan, Expands):
        return None
    return cast(Expanded, target_of(model, data, plan, tuning.reference)).path(state.point)
