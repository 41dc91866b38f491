"""``method="mala"``: van Lieshout's state estimation (section 7.2), with all parameters fixed.

BlackJAX's Metropolis-adjusted Langevin algorithm moves the innovations Γ of the field under (14).
Where the paper keeps six counts on either side of the gap and sets the proposal's variance by hand,
this uses every count and tunes it in warm-up. A step is `UPDATES` updates of O(bins) each. Large
counts make Γ stiff and the chain slow; ``"joint"`` samples the same law and has no such trouble.
"""

from typing import Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp

from coxjax.core import Plan
from coxjax.core._method import Kernel
from coxjax.core._priors import Params
from coxjax.data import Counts
from coxjax.inference._adaptation import StepSize, is_window_end
from coxjax.inference._kernels import as_algorithm
from coxjax.log_gaussian._base import FieldModel, FieldState
from coxjax.log_gaussian._field import Field, Pseudo, shrunk
from coxjax.log_gaussian._joint import path
from coxjax.numerics._arrays import Index
from coxjax.numerics._random import as_splitmix, as_threefry, normal
from coxjax.terms._counted import Counted
from coxjax.terms._frame import Bins

__all__ = ["adapt", "as_top_level_api", "initial", "path"]

UPDATES = 20

_ACCEPTANCE = 0.574


class MalaInfo(NamedTuple):
    """What happened in a step."""

    acceptance_rate: jax.Array
    logdensity: jax.Array
    is_divergent: jax.Array
    is_nonfinite: jax.Array
    overflow: jax.Array


class MalaTuning(NamedTuple):
    """BlackJAX's step size, which is half the paper's h."""

    step_size: StepSize


def init(position: Params, model: FieldModel, data: Counts) -> FieldState:
    """Return a state whose rates lie between the mean's and the counts'."""
    fixed = model._at(position)
    return FieldState({}, shrunk(fixed._log_mean(Bins.of(data)), fixed.sigma2, data))


def as_top_level_api(
    model: FieldModel, data: Counts, plan: Plan, tuning: MalaTuning, kernel: Kernel | None = None
) -> blackjax.base.SamplingAlgorithm:
    """Bind the sampler to a model, its data and a tuning; `kernel` replaces MALA."""

    def step(rng_key: jax.Array, state: FieldState) -> tuple[FieldState, MalaInfo]:
        field, counted = Field(model._at({}), data, Pseudo.none(data)), Counted.in_bins(data)

        def logdensity(noise: jax.Array) -> jax.Array:
            log_rate, log_field = field.colour(noise)
            return log_field + counted.log_fits(model._at({}), log_rate).sum()

        algorithm = (
            blackjax.mala(logdensity, tuning.step_size.value)
            if kernel is None
            else kernel(logdensity, state.log_rate.size)
        )

        def update(inner: Any, key: jax.Array) -> tuple[Any, Any]:
            inner, info = algorithm.step(key, inner)
            rate = getattr(info, "acceptance_rate", 1.0)
            return inner, (rate, getattr(info, "is_divergent", False))

        as_key = as_splitmix if kernel is None else as_threefry
        keys = jax.random.split(as_key(rng_key), UPDATES + 2)
        noise = field.whiten(state.log_rate, normal(keys[0], state.log_rate.shape))
        inner, (rates, diverged) = jax.lax.scan(update, algorithm.init(noise, keys[1]), keys[2:])
        value = inner.logdensity
        info = MalaInfo(rates.mean(), value, diverged.any(), jnp.isnan(value), jnp.asarray(False))
        return FieldState({}, field.colour(inner.position)[0]), info

    return as_algorithm(lambda _, position: init(position, model, data), step)


def initial(
    key: jax.Array, model: FieldModel, data: Counts, plan: Plan
) -> tuple[FieldState, MalaTuning]:
    """Start with a step that suits the largest count."""
    state = init({}, model, data)
    stiffness = 1 + model._at({}).sigma2 * Counted.in_bins(data).means(state.log_rate).max()
    return state, MalaTuning(StepSize.start(0.05 / stiffness))


def adapt(
    key: jax.Array,
    model: FieldModel,
    state: FieldState,
    info: MalaInfo,
    tuning: MalaTuning,
    data: Counts,
    plan: Plan,
    index: Index,
    num_steps: Index,
) -> tuple[FieldState, MalaTuning]:
    """Tune the step size, afresh in each window."""
    size = tuning.step_size.updated(info.acceptance_rate, _ACCEPTANCE, index + 1 == num_steps)
    size = jax.lax.cond(
        is_window_end(index, num_steps), lambda: StepSize.start(size.average), lambda: size
    )
    return state, MalaTuning(size)
