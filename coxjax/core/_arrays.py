"""Small array routines that several families use."""

import functools
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp


def select(condition: Any, chosen: Any, other: Any) -> Any:
    """Choose between two pytrees of one structure."""
    return jax.tree.map(lambda first, second: jnp.where(condition, first, second), chosen, other)


def rank(ordered: jax.Array, queries: Any, side: str = "left", method: str = "scan") -> jax.Array:
    """Return `jnp.searchsorted`, by direct comparison where that beats its `method`."""
    is_small = ordered.size <= 16 or ordered.size * jnp.size(queries) <= 2**12
    method = "compare_all" if is_small else method
    return jnp.searchsorted(ordered, queries, side=side, method=method).astype(int)


def safe_log(value: Any, floor: float = -jnp.inf) -> jax.Array:
    """Return the log, or `floor` with a zero gradient where `value` is not positive."""
    is_off = value <= 0
    return jnp.where(is_off, floor, jnp.log(jnp.where(is_off, 1.0, value)))


def log_of_product(factors: Iterable[jax.Array]) -> jax.Array:
    """Return the sum of a few arrays' logs, for the price of one log.

    A product that overflows counts as the largest float. Factors that large come with a far larger
    penalty, which +inf would hide: a sampler would accept such a proposal and never leave it.
    """
    product = functools.reduce(jnp.multiply, factors)
    return jnp.log(jnp.minimum(product, jnp.finfo(product.dtype).max))
