"""The log-likelihood of a diffusion-driven Cox process, with the path integrated out.

By Feynman and Kac, v = (filter density) exp(-A) evolves between events by exp(-ΔH), where
H = -½∂² + φ is symmetric, and is multiplied by g at an event. The likelihood is ∫ v exp(A) at the
end. Time is not discretised for events, but in `_splitting`; the state is, in a basis whose
error falls exponentially with its size K. The cost is O(K³ + nK²). So this is accurate to a
tolerance, and not exact.

With eigenvectors, errors are relative to the filter's peak. Under parameters that make the data
very surprising, they would let the path jump for free, and give too high a value. Where they may
reach ½ in the log-likelihood, the result is therefore -inf, and the error estimate is infinite.
For events, `_tables` has no such limit; a plan turns to it for a burst, or after an overflow.
"""

import functools
import math
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from coxjax.core._filter import MOST_ERROR, TOLERANCE
from coxjax.core._protocols import LikelihoodInfo
from coxjax.data import Counts, Data
from coxjax.diffusion._base import DiffusionModel
from coxjax.diffusion.spectral._extremes import Extremes
from coxjax.diffusion.spectral._layout import Layout
from coxjax.diffusion.spectral._operators import differentiable
from coxjax.diffusion.spectral._passes import Basis, Problem
from coxjax.diffusion.spectral._plan import MOST_STATES, SpectralPlan
from coxjax.diffusion.spectral._splitting import is_split


class Answer(NamedTuple):
    """A value, the depth of its basis, and its errors as shares of the most that are borne."""

    value: jax.Array
    depth: jax.Array
    roughness: jax.Array
    rounding: jax.Array


def answer_to(model: DiffusionModel, problem: Problem) -> Answer:
    """Return the log-likelihood, or -inf if it is lost in its errors."""
    value, roughness, rounding = differentiable(problem.fields, problem.passes)
    log_scale, depth = problem.log_ends + problem.log_rest, problem.basis.depth
    roughness, rounding = roughness * problem.basis.caution / MOST_ERROR, rounding / MOST_ERROR
    is_sound = jnp.isfinite(value + log_scale) & (roughness + rounding < 1)
    has_nan = jnp.isnan(sum(map(jnp.sum, jax.tree.leaves([x.value for x in model._slots()]))))
    value = jnp.where(is_sound, value + log_scale, jnp.where(has_nan, jnp.nan, -jnp.inf))
    return Answer(value, depth, roughness, rounding)


def _answer(
    model: DiffusionModel, data: Data, extremes: Extremes, layout: Layout, plan: SpectralPlan
) -> Answer:
    return answer_to(model, Problem.of(model, data, Basis.of(extremes, layout, plan.states), plan))


@functools.partial(jax.jit, static_argnames="plan")
def log_likelihood(model: DiffusionModel, data: Data, plan: SpectralPlan) -> jax.Array:
    """Return the log-likelihood of a model with every parameter fixed."""
    extremes = Extremes.of(model, data)
    return _answer(model, data, extremes, Layout.of(model, extremes), plan).value


@functools.partial(jax.jit, static_argnames="plan")
def log_likelihood_with_info(
    model: DiffusionModel, data: Data, plan: SpectralPlan
) -> tuple[jax.Array, LikelihoodInfo]:
    """Return it with its distance from that on a wider and finer basis, as its error.

    It overflows if a larger plan might help, and the error is above `TOLERANCE` or the value is
    barely computable. So a chain reports the edge of what it can compute before meeting it.
    """
    extremes = Extremes.of(model, data)
    layout = Layout.of(model, extremes)
    answer = _answer(model, data, extremes, layout, plan)
    finer = SpectralPlan(
        states=math.ceil(4 * plan.states / 3),
        frequencies=math.ceil(1.2 * plan.frequencies),
        substeps=math.ceil(1.4 * plan.substeps),
        knots=plan.knots,
        digits=plan.digits and plan.digits + 1,
    )
    check = _answer(jax.lax.stop_gradient(model), data, extremes, layout, finer)
    error = jnp.abs(jax.lax.stop_gradient(answer.value) - check.value)
    error = jnp.maximum(jnp.maximum(error, jnp.exp(-check.depth)), answer.rounding / 2)
    error = jnp.where(jnp.isnan(error), jnp.inf, error)
    is_hopeless = (check.rounding > TOLERANCE) & (check.roughness < check.rounding)
    is_hopeless &= isinstance(data, Counts) or is_split(model, data)  # Others can turn to tables.
    is_poor = (error > TOLERANCE) | (answer.roughness > 0.1)
    overflow = is_poor & ~is_hopeless & (plan.states < MOST_STATES)
    return answer.value, LikelihoodInfo(error, overflow)


def diagnose(stats: Mapping[str, np.ndarray]) -> list[str]:
    """Return a warning if the likelihood was inaccurate at draws of a fit."""
    error = float(np.max(stats.get("likelihood_error", 0.0), initial=0.0))
    if error <= TOLERANCE:
        return []
    return [
        f"The log-likelihood is off by up to {error:.2g} at some draws, and no basis of at most "
        f"{MOST_STATES} states does better: the data or the start are very surprising to this "
        'model. Use method="joint", which is exact, or free more parameters.'
    ]
