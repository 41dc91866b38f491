"""The filter, the smoother and the held-out blocks, from the passes of the likelihood.

The likelihood's grid covers the law of the state given all the data. The causal law is wider: it
starts as the prior, and spreads freely through a gap. So the filter takes more states, and lays
them out as for the longest gap that they can serve.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp

from coxjax.core._filter import Law, Observed, Pass
from coxjax.data import Counts, Data
from coxjax.diffusion import _killing
from coxjax.diffusion._base import DiffusionModel
from coxjax.diffusion.spectral._counts import Drift
from coxjax.diffusion.spectral._extremes import Extremes
from coxjax.diffusion.spectral._layout import Layout
from coxjax.diffusion.spectral._likelihood import answer_to
from coxjax.diffusion.spectral._passes import Basis, Problem
from coxjax.diffusion.spectral._plan import SpectralPlan
from coxjax.diffusion.spectral._splitting import is_split
from coxjax.terms._filter import modulated

_MORE_STATES, _FEWEST_STATES = 1.5, 64
_ONE_SIDED = 4.0  # The variance at a gap's open end, over that in the middle of a bridge.
_GAPS = (0.0, 0.2, _ONE_SIDED, 1e6)
"""In windows. The last is endless, so that the grid holds the whole law of the start."""
_DEPTH = 9.0  # that is wanted, beside the log of the number of events, over which errors add up
_RIPPLES, _ROUNDING = 3.0, 1e-14
"""A share is noise if under this multiple of the most negative one, or under this."""


def _basis(model: DiffusionModel, extremes: Extremes, gap: jax.Array, states: int) -> Basis:
    extremes = extremes._replace(gap=gap)
    return Basis.of(extremes, Layout.of(model, extremes), states)


def _wide_basis(model: DiffusionModel, data: Data, plan: SpectralPlan) -> Basis:
    extremes = jax.lax.stop_gradient(Extremes.of(model, data))
    states = max(math.ceil(_MORE_STATES * plan.states), _FEWEST_STATES)
    start = jax.lax.stop_gradient(model.diffusion._fixed_start)
    windows = jnp.array(_GAPS if start is None else _GAPS[:-1])
    gaps = jnp.maximum(_ONE_SIDED * extremes.gap, extremes.duration * windows)
    bases = jax.lax.map(lambda gap: _basis(model, extremes, gap, states), gaps)
    wanted = jnp.minimum(_DEPTH + jnp.log1p(1.0 * data.total), bases.depth[0])
    is_enough = (bases.depth >= wanted) & jnp.isfinite(bases.grid.step)
    widest = jnp.max(is_enough * jnp.arange(windows.size))
    basis = jax.tree.map(lambda leaf: leaf[widest], bases)
    if start is None:
        return basis
    # A fixed start between two states would ring across the whole grid.
    grid = basis.grid
    place = (grid.from_state(jnp.asarray(start, float)) - grid.v[0]) / grid.step
    return basis._replace(grid=grid._replace(v=grid.v + grid.step * (place - jnp.round(place))))


def _denoised(shares: jax.Array) -> jax.Array:
    """Cut each law's tails where they sink into its ripples, which huge rates would magnify."""
    noise = _ROUNDING - _RIPPLES * jnp.minimum(shares.min(axis=1, keepdims=True), 0.0)
    is_clear = 1 * (shares >= jnp.minimum(noise, shares.max(axis=1, keepdims=True)))
    is_within = jax.lax.cummax(is_clear, 1) * jax.lax.cummax(is_clear, 1, reverse=True)
    return is_within * shares / jnp.sum(is_within * shares, axis=1, keepdims=True)


def _rates(model: DiffusionModel, data: Data, basis: Basis, times: jax.Array) -> jax.Array:
    return modulated(model, data, times, _killing.own_rate(model, basis.grid.states)[None])


def _aliasing(observed: Observed | None) -> jax.Array:
    """Return the trapezoid rule's error on observations whose peaks are sharp for the grid."""
    if observed is None:
        return jnp.zeros(())
    logs = jax.lax.stop_gradient(observed.logs)
    is_peak = logs[:, 1:-1] >= logs.max(axis=1, keepdims=True)
    bend = jnp.max(jnp.where(is_peak, -jnp.diff(logs, 2, axis=1), 0.0), axis=1)
    return jnp.sum(2 * jnp.exp(-2 * math.pi**2 / jnp.abs(bend)))


def states(
    model: DiffusionModel, data: Data, times: jax.Array, plan: SpectralPlan
) -> tuple[Basis, jax.Array]:
    """Return the filter's basis, and the rate at each time and state."""
    basis = _wide_basis(model, data, plan)
    return basis, _rates(model, data, basis, times)


def filtered(
    model: DiffusionModel,
    data: Data,
    times: jax.Array,
    plan: SpectralPlan,
    observed: Observed | None,
) -> Pass:
    """Filter and smooth at sorted times, for a model with every parameter fixed."""
    basis = observed.states if observed else _wide_basis(model, data, plan)
    messages = Problem.of(model, data, basis, plan, times, observed).messages(times)
    messages = messages._replace(
        forward=_denoised(messages.forward * messages.end[None]),
        end=jnp.ones_like(messages.end),
        smoothed=_denoised(messages.smoothed),
        error=messages.error + _aliasing(observed),
    )
    return messages.passed(_rates(model, data, basis, times))


def log_likelihood_with(
    model: DiffusionModel, data: Data, plan: SpectralPlan, observed: Observed
) -> tuple[jax.Array, jax.Array]:
    """Return the log-likelihood with observations, and its error."""
    if not (isinstance(data, Counts) or is_split(model, data)):
        # Observations split the operator, for which the steps of a plain plan were not sized.
        plan = dataclasses.replace(plan, substeps=2 * plan.substeps)
    problem = Problem.of(model, data, observed.states, plan, None, observed)
    if isinstance(data, Counts):
        messages = problem.messages(jnp.atleast_1d(data.duration))
        value, error = messages.after[0], messages.error
    else:
        answer = answer_to(model, problem)
        value, error = answer.value, (answer.roughness + answer.rounding) / 2
    return value, jax.lax.stop_gradient(error) + _aliasing(observed)


def smoothed(model: DiffusionModel, data: Data, times: jax.Array, plan: SpectralPlan) -> Law:
    """Return the law of the rate at each time given all the data, on the likelihood's own grid."""
    extremes = Extremes.of(model, data)
    basis = _basis(model, extremes, extremes.gap, plan.states)
    shares = Problem.of(model, data, basis, plan, times).messages(times).smoothed
    return Law(_rates(model, data, basis, times), _denoised(shares))


def held_out(
    model: DiffusionModel, data: Data, cuts: jax.Array, plan: SpectralPlan
) -> tuple[jax.Array, jax.Array]:
    """Return log p(block | the rest) for the blocks between `cuts`, and its error."""
    extremes, widths = Extremes.of(model, data), jnp.diff(cuts)
    states = math.ceil(_MORE_STATES * plan.states)
    basis = _basis(model, extremes, extremes.gap + _ONE_SIDED * widths.max(), states)
    problem = Problem.of(model, data, basis, plan, cuts)
    messages = problem.messages(cuts)
    forward, backward, gains = messages.hidden(data, _rates(model, data, basis, cuts[:1])[0])
    drift = Drift.of(problem.fields, basis.grid.kinetic())
    decay = jnp.exp(-jnp.outer(widths, drift.levels))
    rest = jnp.sum((forward @ drift.basis) * decay * (backward @ drift.basis), axis=1)
    return gains - jnp.log(rest) + drift.lowest * widths, messages.error
