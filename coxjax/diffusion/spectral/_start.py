"""The law of X at time 0, as a vector on a grid.

The backward function is smooth, so a start enters by integrating its interpolant. That serves a
point mass, or a density that is narrow or has edges, as well as any other. Only a diffusion's own
default law, which is taken to be smooth, is simply sampled at the states.
"""

import jax
import jax.numpy as jnp
import numpy as np

from coxjax.core._priors import limits
from coxjax.diffusion._processes import Diffusion
from coxjax.diffusion.spectral._grid import Grid
from coxjax.numerics._arrays import Numeric

_REACH = 12.0  # standard deviations


def is_sampled(diffusion: Diffusion) -> bool:
    """Say whether the start is the diffusion's own default law."""
    is_own = type(diffusion).log_default_start is not Diffusion.log_default_start
    return diffusion.start is None and is_own


def bulk(diffusion: Diffusion, reach: float) -> tuple[Numeric, Numeric]:
    """Return the part of the support within `reach` standard deviations of the mean."""
    start = diffusion.start
    if start is None:
        return -reach, reach
    if diffusion._fixed_start is not None:
        return start, start
    low, high = limits(start.support)
    try:
        mean, spread = jax.lax.stop_gradient((start.mean, reach * jnp.sqrt(start.variance)))
    except NotImplementedError:
        return low, high
    is_known = jnp.isfinite(mean + spread)
    return (
        jnp.maximum(low, jnp.where(is_known, mean - spread, -jnp.inf)),
        jnp.minimum(high, jnp.where(is_known, mean + spread, jnp.inf)),
    )


def start_span(diffusion: Diffusion, grid: Grid) -> tuple[jax.Array, jax.Array]:
    """Return the range of v in which the start and the grid meet."""
    edges = grid.v[0] - grid.step / 2, grid.v[-1] + grid.step / 2
    if is_sampled(diffusion):
        return edges
    # Skewed laws have mass beyond any few standard deviations, so the reach is generous.
    ends = jnp.stack(bulk(diffusion, _REACH if diffusion.start is None else 2 * _REACH))
    low, high = grid.from_state(jnp.clip(ends, *grid.to_state(jnp.stack(edges))))
    return low, high


def start_vector(diffusion: Diffusion, grid: Grid) -> tuple[jax.Array, jax.Array]:
    """Return χ for f₀ exp(-A), divided by a constant, and the logarithm of that constant."""
    if is_sampled(diffusion):
        x, weights = grid.states, jnp.sqrt(grid.spacing)
    elif diffusion._fixed_start is not None:
        x, weights = jnp.reshape(diffusion.start, 1), jnp.ones(1)
    else:
        nodes, rule = np.polynomial.legendre.leggauss(2 * grid.v.size + 48)
        low, high = start_span(diffusion, grid)
        x = grid.to_state(low + (high - low) * (nodes + 1) / 2)
        weights = (high - low) / 2 * rule * grid.spacing_at(x) / grid.step
    logs = diffusion._log_start(x) - diffusion.potential(x)
    log_scale = jax.lax.stop_gradient(logs.max())
    weights *= jnp.exp(logs - log_scale)
    return weights if is_sampled(diffusion) else weights @ grid.interpolation(x), log_scale
