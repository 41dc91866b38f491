"""Standard Brownian bridges on (0, 1) at given points, and the layers that bound them.

Many bridges share one flat buffer: each point names its bridge, and the points of a bridge are
adjacent and in order. A bridge of length Δ is √Δ times a standard one.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from coxjax.numerics import _random
from coxjax.numerics._arrays import Numeric
from coxjax.numerics._gauss_markov import recurrence

LAYERS = (1.0, 1.4, 1.8, 2.3, 3.0, 4.5)
"""Layer i is the first of these that bounds |bridge|. A bridge leaves the last with probability
5e-18, which is less than a uniform double can draw."""


def stay_probability(reach: float, first: Numeric, second: Numeric, length: Numeric) -> jax.Array:
    """Return the probability that a Brownian bridge stays within (-reach, reach).

    The bridge runs from `first` to `second` in the time `length`, which is at most 1. The series
    (Doob 1949) is summed until its terms fall below double precision, so `reach` is a plain number.
    """
    scale = -2 / jnp.maximum(length, 1e-300)
    total = jnp.ones(())
    for j in range(1, math.ceil(2.13 / reach) + 1):
        wall, width = (2 * j - 1) * reach, 2 * j * reach
        for sign in (1, -1):
            total -= jnp.exp(scale * (wall - sign * first) * (wall - sign * second))
            total += jnp.exp(scale * width * (width + sign * (first - second)))
    return jnp.where(jnp.maximum(jnp.abs(first), jnp.abs(second)) < reach, total, 0.0)


def _previous(bridge: jax.Array, values: jax.Array) -> jax.Array:
    """Return each point's predecessor on its own bridge, or 0 at the first."""
    return jnp.pad(jnp.where(bridge[1:] == bridge[:-1], values[:-1], 0.0), (1, 0))


def sample_points(key: jax.Array, bridge: jax.Array, fraction: jax.Array) -> jax.Array:
    """Draw standard bridges at points.

    Parameters
    ----------
    bridge : (points,)
        Which bridge each point is on, sorted.
    fraction : (points,)
        Its time in [0, 1], sorted within each bridge.
    """
    before = _previous(bridge, fraction)
    kept = jnp.where(before < 1, (1 - fraction) / (1 - before), 0.0)
    noise = jnp.sqrt(jnp.maximum((fraction - before) * kept, 0.0)) * _random.normal(
        key, bridge.shape
    )
    return recurrence(_previous(bridge, jnp.ones_like(kept)) * kept, noise)


def sample_layers(
    key: jax.Array, bridge: jax.Array, fraction: jax.Array, value: jax.Array, bridges: int
) -> jax.Array:
    """Draw the layer of each of `bridges` standard bridges, given its points, by inversion.

    Points with ``bridge >= bridges`` are padding. The stretches between points are independent, so
    each draws its own layer and the bridge takes the widest.
    """
    is_last = jnp.append(bridge[1:] != bridge[:-1], True)
    last = jnp.zeros((bridges, 2)).at[jnp.where(is_last, bridge, bridges)]
    last_fraction, last_value = last.set(jnp.stack([fraction, value], axis=1), mode="drop").T
    # The final stretches come first, so that a larger buffer extends the same random numbers.
    first = jnp.concatenate([last_value, _previous(bridge, value)])
    second = jnp.concatenate([jnp.zeros(bridges), value])
    length = jnp.concatenate([1 - last_fraction, fraction - _previous(bridge, fraction)])
    uniform = _random.uniform(key, length.shape)
    layer = jnp.zeros(length.shape, dtype=jnp.int32)
    for reach in LAYERS[:-1]:
        layer += uniform >= stay_probability(reach, first, second, length)
    return layer[:bridges].at[bridge].max(layer[bridges:], mode="drop")


def reach_of(layer: jax.Array) -> jax.Array:
    """Return the bound on |bridge| in a layer."""
    return jnp.asarray(np.array(LAYERS))[layer]
