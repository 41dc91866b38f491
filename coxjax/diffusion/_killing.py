"""The rate λ = b + m g and the killing rate φ = exposure × λ + (α² + α') / 2, as functions of X.

Here g is the link's intensity, b the background, and m the terms' factor, whose log is an argument;
None stands for a model with no terms. Against Brownian motion, the posterior of the path has
density proportional to

    f₀(X₀) exp(A(X_T) - A(X₀)) ∏ λ(at each event) exp(-∫ φ dt).

Each function takes a `DiffusionCox` with every parameter fixed.
"""

from typing import TypeAlias

import jax
import jax.numpy as jnp

from coxjax.core._parts import is_on
from coxjax.diffusion._base import DiffusionModel
from coxjax.numerics._arrays import Numeric

LogFactor: TypeAlias = jax.Array | None
"""log m; where it bounds, the lower and the upper value along a first axis."""


def own_rate(model: DiffusionModel, x: jax.Array) -> jax.Array:
    """Return g."""
    return model.link.intensity(model.diffusion.transform(x))


def log_own_rate(model: DiffusionModel, x: jax.Array) -> jax.Array:
    """Return log g."""
    return model.link.log_intensity(model.diffusion.transform(x))


def _modulated(model: DiffusionModel, own: jax.Array, log_factor: LogFactor) -> jax.Array:
    return model._with_background(own if log_factor is None else own * jnp.exp(log_factor))


def rate(model: DiffusionModel, x: jax.Array, log_factor: LogFactor) -> jax.Array:
    """Return λ."""
    return _modulated(model, own_rate(model, x), log_factor)


def log_modulated(model: DiffusionModel, log_own: jax.Array, log_factor: LogFactor) -> jax.Array:
    """Return log λ, given log g."""
    logs = log_own if log_factor is None else log_own + log_factor
    return jnp.logaddexp(logs, jnp.log(model.background)) if is_on(model.background) else logs


def log_rate(model: DiffusionModel, x: jax.Array, log_factor: LogFactor) -> jax.Array:
    """Return log λ."""
    return log_modulated(model, log_own_rate(model, x), log_factor)


def exposed(exposure: Numeric, value: jax.Array) -> jax.Array:
    """Multiply by an exposure, so that an intensity too large for a float is harmless in a gap."""
    return jnp.where(exposure > 0, exposure * value, 0.0)


def rate_bounds(
    model: DiffusionModel, low: jax.Array, high: jax.Array, log_factors: LogFactor
) -> tuple[jax.Array, jax.Array]:
    """Return a lower and an upper bound on λ over [low, high]."""
    own = model.link.bounds(model.diffusion.transform(low), model.diffusion.transform(high))
    least, most = (None, None) if log_factors is None else log_factors
    return _modulated(model, own[0], least), _modulated(model, own[1], most)


def phi(model: DiffusionModel, x: jax.Array, exposure: Numeric, log_factor: LogFactor) -> jax.Array:
    """Return φ."""
    return exposed(exposure, rate(model, x, log_factor)) + model.diffusion.energy(x)


def phi_bounds(
    model: DiffusionModel,
    low: jax.Array,
    high: jax.Array,
    exposure: Numeric,
    log_factors: LogFactor,
) -> tuple[jax.Array, jax.Array]:
    """Return a lower and an upper bound on φ over [low, high]."""
    rates = rate_bounds(model, low, high, log_factors)
    energies = model.diffusion.energy_bounds(low, high)
    return exposed(exposure, rates[0]) + energies[0], exposed(exposure, rates[1]) + energies[1]


def log_ends(
    model: DiffusionModel, first: jax.Array, last: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return log f₀(X₀) - A(X₀), and A(X_T)."""
    diffusion = model.diffusion
    return diffusion._log_start(first) - diffusion.potential(first), diffusion.potential(last)


def exceeds(value: jax.Array, bound: Numeric) -> jax.Array:
    """Say whether a value is above its supposed bound by more than rounding."""
    return value - bound > 1e-9 * (jnp.abs(value) + jnp.abs(bound))


def bound_error(model: DiffusionModel) -> ValueError:
    """Return the error for a bound that a sampled point has violated."""
    return ValueError(
        f"A sampled point violates a bound of {type(model.diffusion).__name__} or "
        f"{type(model.link).__name__}, so the draws would be wrong. Check that energy_bounds, "
        "energy_floor and slope_ceiling hold for (drift² + drift') / 2 and drift', that bounds "
        "never tighten on a wider interval, that transform "
        "increases, that the link is monotone or has its own bounds method, and that any term of "
        "your own is smooth."
    )
