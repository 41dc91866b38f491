"""The logarithm of the gamma law's survival function, Q(a, x), with no loop.

JAX's `gammaincc` underflows in the tail, has no second derivative in a, and its two loops are slow
to compile. Here the smaller of the two tails is integrated by Gauss-Legendre quadrature:

    xᵃ e⁻ˣ / Γ(a) × ∫₀^∞ exp(±a s − x (exp(±s) − 1)) ds

is Q with the upper signs and 1 − Q with the lower. The integrand falls from 1 and is cut below
e⁻³⁸. The lower tail falls slowly for small a, so eight terms of its series first raise a by eight.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(28)
_DEPTH = 38.0
_TERMS = 8


def log_upper_gamma(shape: jax.Array, x: jax.Array) -> jax.Array:
    """Return log Q for one `shape` and an array of positive `x`."""
    x = jnp.minimum(x, 1e300)
    is_upper = x >= jnp.maximum(shape, 1)
    raised = jnp.where(is_upper, shape, shape + _TERMS)

    # The integrand's logarithm is nearly a parabola; each correction errs on the long side.
    slope = jnp.abs(x - raised)
    reach = 2 * _DEPTH / (slope + jnp.hypot(slope, jnp.sqrt(2 * _DEPTH * x)))
    shortfall = _DEPTH - raised * reach - x * jnp.expm1(-reach)
    reach = jnp.where(
        is_upper,
        -jnp.minimum(reach, jnp.log(5 + _DEPTH / x)),
        reach + shortfall / (raised - x * jnp.exp(-reach)),
    )
    half = jax.lax.stop_gradient(reach) / 2
    steps = -jnp.tensordot(half, _NODES + 1, axes=0)
    integral = jnp.abs(half) * (
        jnp.exp(raised[..., None] * steps - x[..., None] * jnp.expm1(steps)) @ _WEIGHTS
    )

    series, small = integral, jnp.where(is_upper, 0.0, x)
    for k in reversed(range(_TERMS)):
        series = (1 + small * series) / (shape + k)
    log_tail = shape * jnp.log(x) - x - gammaln(shape)
    log_tail += jnp.log(jnp.where(is_upper, integral, series))
    return jnp.where(is_upper, log_tail, jnp.log1p(-jnp.exp(jnp.where(is_upper, -1.0, log_tail))))
