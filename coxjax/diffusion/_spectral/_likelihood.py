"""The log-likelihood of a diffusion-driven Cox process, with the path integrated out.

By Feynman and Kac, v = (filter density) exp(-A) evolves between events by exp(-ΔH), where
H = -½∂² + φ is symmetric, and is multiplied by g at an event. The likelihood is ∫ v exp(A) at the
end. Time is not discretised for events; the state is, in a basis whose error falls exponentially
with its size K. The cost is O(K³ + nK²). So this is accurate to a tolerance, and not exact.

Errors are relative to the filter's peak. Under parameters that make the data very surprising, they
would let the path jump for free, and give too high a value. Where they may reach 1 in the
log-likelihood, the result is therefore -inf, and the error estimate is infinite.
"""

import functools
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from coxjax.core._model import LikelihoodInfo
from coxjax.data import Counts, Data
from coxjax.diffusion._spectral import _counts, _events
from coxjax.diffusion._spectral._extremes import Extremes
from coxjax.diffusion._spectral._layout import Layout
from coxjax.diffusion._spectral._operators import Result, differentiable, discretise
from coxjax.diffusion._spectral._plan import MOST_STATES, SpectralPlan

TOLERANCE = 0.01
"""The error in a log-likelihood above which a larger plan is asked for: 1% of a density."""


def _result(
    model: Any, data: Data, extremes: Extremes, layout: Layout, plan: SpectralPlan
) -> tuple[Result, jax.Array]:
    """Return the result on one basis, with -inf for a value not to be trusted, and the depth."""
    grid, depth = layout.grid(plan.states)
    fields, kinetic, log_scale = discretise(model, grid, layout.survey, extremes.exposure)
    if isinstance(data, Counts):
        evaluate: Any = functools.partial(_counts.evaluate, plan.substeps)
        result = differentiable(
            evaluate, fields, (kinetic, _counts.Bins.of(data, plan.frequencies))
        )
    else:
        result = differentiable(_events.evaluate, fields, (kinetic, _events.Timeline.of(data)))
    value = result.value + log_scale
    limit = jnp.where(depth > 12, 0.5, 0.01)  # A coarse basis hides more than its ripples show.
    is_sound = jnp.isfinite(value) & (result.roughness + result.rounding < limit)
    has_nan = jnp.stack([jnp.isnan(leaf).any() for leaf in jax.tree.leaves(model) or [0.0]]).any()
    return result._replace(
        value=jnp.where(is_sound, value, jnp.where(has_nan, jnp.nan, -jnp.inf))
    ), depth


@functools.partial(jax.jit, static_argnames="plan")
def log_likelihood(model: Any, data: Data, plan: SpectralPlan) -> jax.Array:
    """Return the log-likelihood of a model with every parameter fixed."""
    extremes = Extremes.of(data)
    return _result(model, data, extremes, Layout.of(model, extremes), plan)[0].value


@functools.partial(jax.jit, static_argnames="plan")
def log_likelihood_with_info(
    model: Any, data: Data, plan: SpectralPlan
) -> tuple[jax.Array, LikelihoodInfo]:
    """Return it with its distance from that on a wider and finer basis, as its error.

    It overflows if the error is above `TOLERANCE` and a larger plan might help.
    """
    extremes = Extremes.of(data)
    layout = Layout.of(model, extremes)
    value = _result(model, data, extremes, layout, plan)[0].value
    finer = SpectralPlan(
        states=math.ceil(4 * plan.states / 3),
        frequencies=math.ceil(1.2 * plan.frequencies),
        substeps=math.ceil(1.4 * plan.substeps),
    )
    check, depth = _result(jax.lax.stop_gradient(model), data, extremes, layout, finer)
    error = jnp.maximum(jnp.abs(jax.lax.stop_gradient(value) - check.value), jnp.exp(-depth))
    error = jnp.where(jnp.isnan(error), jnp.inf, error)
    is_hopeless = (check.rounding > 10 * TOLERANCE) & (depth > 40)
    overflow = (error > TOLERANCE) & ~is_hopeless & (plan.states < MOST_STATES)
    return value, LikelihoodInfo(error, overflow)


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
