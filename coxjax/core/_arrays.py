"""Small array routines that several families use."""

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
