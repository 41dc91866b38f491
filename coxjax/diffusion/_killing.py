"""The intensity g and the killing rate φ = exposure × g + (α² + α') / 2, as functions of X.

Against Brownian motion, the posterior of the path has density proportional to

    f₀(X₀) exp(A(X_T) - A(X₀)) ∏ g(X at each event) exp(-∫ φ(X_t) dt).

Each function takes a `DiffusionCox` with every parameter fixed.
"""

import jax
import jax.numpy as jnp

from coxjax.diffusion._base import DiffusionModel
from coxjax.numerics._arrays import Numeric


def rate(model: DiffusionModel, x: jax.Array) -> jax.Array:
    """Return g."""
    return model.link.intensity(model.diffusion.transform(x))


def log_rate(model: DiffusionModel, x: jax.Array) -> jax.Array:
    """Return log g."""
    return model.link.log_intensity(model.diffusion.transform(x))


def exposed(exposure: Numeric, value: jax.Array) -> jax.Array:
    """Multiply by an exposure, so that an intensity too large for a float is harmless in a gap."""
    return jnp.where(exposure > 0, exposure * value, 0.0)


def rate_bounds(
    model: DiffusionModel, low: jax.Array, high: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return a lower and an upper bound on g over [low, high]."""
    return model.link.bounds(model.diffusion.transform(low), model.diffusion.transform(high))


def phi(model: DiffusionModel, x: jax.Array, exposure: Numeric) -> jax.Array:
    """Return φ."""
    return exposed(exposure, rate(model, x)) + model.diffusion.energy(x)


def phi_bounds(
    model: DiffusionModel, low: jax.Array, high: jax.Array, exposure: Numeric
) -> tuple[jax.Array, jax.Array]:
    """Return a lower and an upper bound on φ over [low, high]."""
    rates, energies = rate_bounds(model, low, high), model.diffusion.energy_bounds(low, high)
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
        "increases, and that the link is monotone or has its own bounds method."
    )
