"""Random arrays that extend one another.

Row i depends on the key and on i alone, so a draw repeated with a larger capacity on the first
axis starts with the same numbers. One call for several columns is cheaper than several calls.
"""

import math

import jax
import jax.numpy as jnp


def uniform(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Draw uniformly from the open interval (0, 1)."""
    index = jnp.arange(math.prod(shape), dtype=jnp.uint32)
    words = jax.random.key_data(jax.vmap(jax.random.fold_in, (None, 0))(key, index))
    high, low = words[:, 0].astype(jnp.float64), (words[:, 1] >> 12).astype(jnp.float64)
    return ((high * 2.0**20 + low + 0.5) * 2.0**-52).reshape(shape)


def to_normal(uniforms: jax.Array) -> jax.Array:
    """Turn uniform draws into standard normal ones."""
    return math.sqrt(2) * jax.lax.erf_inv(2 * uniforms - 1)


def normal(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Draw from the standard normal law."""
    return to_normal(uniform(key, shape))


def arrivals(key: jax.Array, capacity: int) -> jax.Array:
    """Draw the first points of a Poisson process of rate 1, in order."""
    return jnp.cumsum(-jnp.log(uniform(key, (capacity,))))
