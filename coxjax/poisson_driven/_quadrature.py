"""Segments on which a driver is smooth enough for Gauss-Legendre quadrature.

A polynomial needs no cuts. Any other driver starts from equal panels and its declared breaks. Then
the segment on which two rules disagree most is halved, again and again, which closes in on a corner
or a jump that was not declared. The second rule is Lobatto's, as it sees the segment's ends.
"""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial.legendre import Legendre, leggauss

from coxjax.numerics._arrays import Numeric
from coxjax.poisson_driven._drivers import Driver, Polynomial

_TOLERANCE = 1e-13  # for a segment, relative to the whole integral
_CUTS_PER_PANEL = 4


def cut(
    driver: Driver, end: Numeric, more: jax.Array | tuple[()] = (), refine: int = 1
) -> jax.Array:
    """Return sorted edges from 0 to `end`, `more` among them, for a driver that is not negative."""
    if type(driver) is Polynomial:
        return jnp.hstack([0.0, jnp.asarray(more), end])
    return searched(driver, 0.0, end, refine * driver.panels(), more)


def searched(
    driver: Driver, start: Numeric, end: Numeric, panels: int, more: jax.Array | tuple[()] = ()
) -> jax.Array:
    """Return sorted edges for the driver floored at zero; unused cuts are put at `end`."""
    even = start + (end - start) * np.linspace(0, 1, panels + 1)[1:-1]
    inner = jnp.concatenate([even, jnp.ravel(jnp.asarray(driver.breaks())), jnp.asarray(more)])
    edges = jnp.hstack([start, jnp.sort(jnp.clip(inner, start, end)), end])
    held = jax.lax.stop_gradient((driver, edges))
    return jnp.sort(jnp.concatenate([edges, _cuts(*held, _CUTS_PER_PANEL * panels)]))


def _compared(driver: Driver, low: jax.Array, high: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return each segment's integral, and the two rules' disagreement."""
    nodes, weights = leggauss(driver._nodes())
    legendre = Legendre.basis(driver._nodes())
    # The ends move in a little, so as to stay on this side of a declared break.
    others = np.concatenate([[-1 + 1e-11, 1 - 1e-11], legendre.deriv().roots().real])
    other_weights = 2 / (others.size * (others.size - 1) * legendre(others) ** 2)
    other_weights[:2] = 2 / (others.size * (others.size - 1))
    half = (high - low) / 2
    values = driver._on(low[None, :] + jnp.outer(np.append(nodes, others) + 1, half))
    values = jnp.maximum(values, 0.0) * half[None, :]
    first = jnp.dot(weights, values[: nodes.size])
    return first, jnp.abs(first - other_weights @ values[nodes.size :])


def _cuts(driver: Driver, edges: jax.Array, number: int) -> jax.Array:
    size = edges.size - 1
    masses, errors = _compared(driver, edges[:-1], edges[1:])

    def halve(
        carry: tuple[jax.Array, jax.Array, jax.Array, jax.Array],
    ) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
        low, high, errors, used = carry
        worst = jnp.argmax(errors)
        middle, rows = (low[worst] + high[worst]) / 2, jnp.stack([worst, size + used])
        ends = jnp.stack([low[worst], middle]), jnp.stack([middle, high[worst]])
        errors = errors.at[rows].set(_compared(driver, *ends)[1])
        return low.at[rows].set(ends[0]), high.at[rows].set(ends[1]), errors, used + 1

    spare = jnp.full(number, edges[-1])
    low, *_ = jax.lax.while_loop(
        lambda carry: (carry[2].max() > _TOLERANCE * masses.sum()) & (carry[3] < number),
        halve,
        (
            jnp.append(edges[:-1], spare),
            jnp.append(edges[1:], spare),
            jnp.pad(errors, (0, number)),
            jnp.asarray(0),
        ),
    )
    return low[size:]
