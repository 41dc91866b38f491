"""How well a model explains its data: the evidence, and the score of blocks that are held out.

Both come from the likelihood with the path integrated out, whichever method drew the parameters.
Hiding a block is declaring a gap, so p(block | the rest, θ) is a ratio of two likelihoods. Where a
family has a forward and a backward pass, one pair of those gives the ratios of all the blocks. A
fit by the Gaussian proposal takes them from its own weights instead, whose cost does not grow with
the events. Any other model has its likelihood evaluated with each block hidden.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from coxjax.core import LikelihoodInfo, Model, Plan
from coxjax.core._coordinates import Coordinates
from coxjax.core._filter import HoldsOut
from coxjax.core._model import require
from coxjax.core._priors import Params
from coxjax.core._protocols import HasNumericalLikelihood, HasTruncatedPrior
from coxjax.data import Data, stack
from coxjax.inference.importance._evidence import bridge, proposals
from coxjax.inference.importance._weights import smoothed
from coxjax.numerics._arrays import take
from coxjax.numerics._compilation import program
from coxjax.numerics._machine import cores
from coxjax.numerics._pareto import pareto_limit
from coxjax.numerics._random import as_key, as_splitmix
from coxjax.numerics._threads import each
from coxjax.terms._gaussian import GaussianPlan
from coxjax.terms._model import TermModel
from coxjax.workflow._choice import cost_of
from coxjax.workflow._hiding import hidden_blocks
from coxjax.workflow.results._bands import IncomputableError, at_draws
from coxjax.workflow.results._convergence import effective_size, split
from coxjax.workflow.results._paths import params_at
from coxjax.workflow.running._batches import ever_larger
from coxjax.workflow.running._messages import warn, whole
from coxjax.workflow.running._seeds import Seed, Use, key_words

_BRIDGED, _WEIGHED, _FEWEST = 1500, 1000, 100
"""The most posterior draws that each score uses, and the fewest that it needs."""
_FEWEST_WEIGHED, _BUDGET = 200, 1.0
"""Dear likelihoods get so few draws, or as many as take these nominal seconds, one of each."""
_CHECKED = 8
_TOLERANCE = 0.01


@dataclasses.dataclass(frozen=True)
class Evidence:
    """The log marginal likelihood, and its Monte Carlo error together with the likelihood's own."""

    value: float
    error: float


@dataclasses.dataclass(frozen=True, eq=False)
class HeldOut:
    """The result of `Fit.held_out`.

    Attributes
    ----------
    value, error
        Σ log p(block | the other blocks), and its standard error from the spread over blocks.
    pointwise, pareto_k : (blocks,)
        The terms of that sum, and the shape of each one's weights. From S draws a term is
        unreliable if that is above 1 - 1 / log₁₀ S, or above 0.7.
    log_likelihood : (chain, draw, blocks)
        log p(block | the other blocks, θ) at some of the posterior's draws. In a fit by the
        Gaussian proposal, θ lacks the level and the linear terms, which are integrated out.
    draws
        Their indices.
    """

    value: float
    error: float
    pointwise: np.ndarray = dataclasses.field(repr=False)
    pareto_k: np.ndarray = dataclasses.field(repr=False)
    log_likelihood: np.ndarray = dataclasses.field(repr=False)
    draws: np.ndarray = dataclasses.field(repr=False)


@program(static_argnums=0)
def _values(plan: Plan, model: Model, data: Data, draws: Params, rows: np.ndarray) -> jax.Array:
    return jax.lax.map(lambda row: model.log_likelihood(take(draws, row), data, plan), rows)


@program(static_argnums=0)
def _infos(plan: Plan, model: Model, data: Data, draws: Params, rows: np.ndarray) -> LikelihoodInfo:
    def info(row: np.ndarray) -> LikelihoodInfo:
        return model.log_likelihood_with_info(take(draws, row), data, plan)[1]

    return jax.lax.map(info, rows)


def _likelihoods(
    model: Model,
    datasets: Sequence[Data],
    draws: Params,
    number: int,
    typical: int,
    stride: int = 1,
) -> tuple[np.ndarray, float]:
    """Return the values ``(data set, draw)``, and their error among the first `typical` draws.

    The plan has room for every `stride`-th data set.
    """
    plans = [model._likelihood_plan({}, data, None) for data in datasets[::stride]]
    plan, batch = (
        functools.reduce(lambda a, b: a._merged(b), plans),
        stack(datasets)._without_zone(),
    )
    members, error = [take(batch, index) for index in range(len(datasets))], 0.0
    draws = jax.device_put(draws)
    if isinstance(model, HasNumericalLikelihood):
        checked, first = np.linspace(0, typical - 1, _CHECKED).astype(int), plan
        for plan in ever_larger(model, first):
            infos = jax.device_get([_infos(plan, model, x, draws, checked) for x in members])
            error = max(float(info.error.max()) for info in infos)
            if not any(info.overflow.any() for info in infos):
                break
    if error > _TOLERANCE:
        warn(f"The log-likelihood is off by up to {error:.2g}, and the score may be too.")
    halves = np.resize(np.arange(number), (2, -(-number // 2)))
    calls = [(data, rows) for data in members for rows in halves]

    def evaluate(call: tuple[Data, np.ndarray]) -> jax.Array:
        return _values(plan, model, call[0], draws, call[1])

    results = [evaluate(calls[0]), *each(evaluate, calls[1:], cores())]
    return np.reshape(jax.device_get(results), (len(members), -1))[:, :number], error


def _thinned(posterior: Params, first: int, most: int) -> tuple[np.ndarray, int]:
    """Return the indices of at most `most` draws in all, from `first` on; and the chains."""
    chains, draws = next((x.shape[:2] for x in posterior.values()), (1, first + 1))
    if posterior and chains * draws < _FEWEST:
        raise ValueError(f"{chains * draws} draws are too few for a score. Take {_FEWEST} or more.")
    return np.arange(first, draws, -(-(draws - first) * chains // most)), chains


@program()
def _bridged(
    model: Model, data: Data, words: jax.Array, fitted: Params, others: Params
) -> tuple[Params, jax.Array]:
    """Return the parameters at which to bridge, and the log ratio of prior to proposal there."""
    key, coordinates = as_splitmix(as_key(words)), Coordinates.given(model, data)
    vectors = (jax.vmap(coordinates.to_vector)(draws) for draws in (fitted, others))
    points, log_proposal = proposals(key, *vectors)
    params, log_prior = jax.vmap(coordinates.from_vector)(points)
    return params, jnp.nan_to_num(log_prior - log_proposal, nan=-jnp.inf, neginf=-jnp.inf)


@program()
def _log_prior_mass(model: HasTruncatedPrior, data: Data, words: jax.Array) -> jax.Array:
    return model._log_prior_mass(as_splitmix(as_key(words)), data)


def from_weights(model: Model, data: Data, mean: Evidence, seed: Seed) -> Evidence:
    """Return the mean importance weight, over the share of the prior that the model allows."""
    if not isinstance(model, HasTruncatedPrior):
        return mean
    words = key_words(seed, Use.SCORES, 1)[0]
    log_mass = float(_log_prior_mass(model, data.padded()._without_zone(), words))
    return Evidence(mean.value - log_mass, mean.error)


def evidence(model: Model, data: Data, posterior: Params, seed: Seed) -> Evidence:
    """Fit a proposal to the first half of each chain, and bridge from it to the second half."""
    require(model, "_log_likelihood", "likelihood, and so no evidence")
    if not posterior:
        values, error = _likelihoods(model, [data], {}, 1, 1)
        return Evidence(float(values[0, 0]), error)
    half = next(iter(posterior.values())).shape[1] // 2
    kept, chains = _thinned(posterior, half, _BRIDGED)
    fitted, others = (params_at(posterior, index) for index in (np.arange(half), kept))
    words = key_words(seed, Use.SCORES, 1)[0]
    params, logs = jax.device_get(
        _bridged(model, data.padded()._without_zone(), words, fitted, others)
    )
    number = chains * kept.size
    values, error = _likelihoods(model, [data], params, logs.size, number)
    logs = np.nan_to_num(logs + values[0], nan=-np.inf, neginf=-np.inf)
    size = effective_size(split(np.maximum(logs[:number], -1e100).reshape(1, chains, -1)))[0]
    value, noise = bridge(logs[:number], logs[number:], float(np.clip(size / number, 0.01, 1)))
    return from_weights(model, data, Evidence(float(value), noise + error), seed)


def _passed(model: Any, data: Data, cuts: jax.Array, plan: Plan) -> tuple[jax.Array, jax.Array]:
    logs, error = model._held_out(data, cuts, plan)
    return logs, jnp.where(jnp.isfinite(logs).all(), error, jnp.inf)


def _by_ratios(model: Model, data: Data, draws: Params, blocks: int) -> np.ndarray:
    hidden, number = data._without_blocks(blocks), max(map(len, draws.values()), default=1)
    # Plans can be dear, and three usually serve all; a likelihood that lacks room is not finite.
    for stride in (max(blocks // 2, 1), 1):
        values, _ = _likelihoods(model, [data, *hidden], draws, number, number, stride)
        if np.isfinite(values).all():
            return values[0] - values[1:]
    raise RuntimeError(
        f"The likelihood could not be computed in {np.sum(~np.isfinite(values))} of {values.size} "
        "cases with a block hidden. Give more blocks, or check the fit's warnings."
    )


def _given_the_rest(
    model: Model, data: Data, posterior: Params, blocks: int, plan: Plan | None, seed: Seed
) -> tuple[np.ndarray, np.ndarray]:
    """Return log p(block | the rest, θ) ``(blocks, draws)``, and the draws' indices in a chain."""
    cuts, kept = data._block_edges(blocks), _thinned(posterior, 0, _WEIGHED)[0]
    if isinstance(plan, GaussianPlan) and getattr(model, "_has_latent_path", True):
        assert isinstance(model, TermModel)
        hidden = data._without_blocks(blocks)
        logs = hidden_blocks(model, data, plan, params_at(posterior, kept), hidden, seed)
        if np.isfinite(logs).all():
            return logs, kept
    require(model, "_log_likelihood", "likelihood, and so no held-out score")
    if isinstance(model, HoldsOut):
        plan = model._likelihood_plan({}, data, plan)
        afforded = _BUDGET / max(cost_of(model, data, plan), _BUDGET / _WEIGHED)
        kept = _thinned(posterior, 0, max(round(afforded), _FEWEST_WEIGHED))[0]
        with contextlib.suppress(IncomputableError):
            return at_draws(_passed, model, data, plan, params_at(posterior, kept), cuts).T, kept
    return _by_ratios(model, data, params_at(posterior, kept), blocks), kept


def held_out(
    model: Model,
    data: Data,
    posterior: Params,
    blocks: int,
    plan: Plan | None = None,
    seed: Seed = (0,),
) -> HeldOut:
    """Score each block given the others, by Pareto-smoothed importance sampling."""
    model._require_gaps("held_out")
    logs, kept = _given_the_rest(model, data, posterior, whole("blocks", blocks, 2), plan, seed)
    number = logs.shape[1]
    weights, shapes = map(np.array, zip(*map(smoothed, -logs), strict=True))
    pointwise = special.logsumexp(weights + logs, axis=1) - special.logsumexp(weights, axis=1)
    limit = pareto_limit(number)
    if (is_high := shapes > limit).any():
        warn(
            f"The Pareto k is up to {shapes.max():.2g}, above {limit:.2g}, in {is_high.sum()} of "
            f"{shapes.size} blocks: hiding one of those changes the posterior too much for its "
            "score to be trusted. Give more blocks, or refit with that block as a gap."
        )
    by_draw = logs.T.reshape(-1, kept.size, len(logs))
    return HeldOut(
        float(pointwise.sum()), summed_error(pointwise), pointwise, shapes, by_draw, kept
    )


def summed_error(pointwise: np.ndarray) -> float:
    """Return the standard error of a sum over blocks."""
    return float(np.sqrt(pointwise.size * pointwise.var()))
