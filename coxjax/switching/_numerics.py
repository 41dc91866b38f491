"""Small array routines that the family shares."""

from typing import Any

import jax
import jax.numpy as jnp

from coxjax.core._arrays import log_of_product, safe_log


def add_up(values: jax.Array, groups: jax.Array, size: int) -> jax.Array:
    """Sum the rows of `values` by their sorted `groups`."""
    return jax.ops.segment_sum(values, groups, size, indices_are_sorted=True)


def running_total(values: jax.Array) -> jax.Array:
    """Return the sums of the first 0, 1, ..., n rows."""
    return jnp.concatenate([jnp.zeros((1, *values.shape[1:]), values.dtype), values.cumsum(axis=0)])


def times_log(count: Any, value: Any) -> jax.Array:
    """Return ``count * log(value)``, which is 0 for a count of 0."""
    return count * safe_log(jnp.where(count > 0, value, 1.0))


@jax.custom_jvp
def log_product(factors: jax.Array) -> jax.Array:
    """Return `log_of_product`, with a negative factor counted as 0."""
    return log_of_product([jnp.maximum(row, 0.0) for row in factors])


@log_product.defjvp
def _log_product_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    (factors,), (change,) = primals, tangents
    return log_product(factors), (change * jnp.where(factors > 0, 1 / factors, 0.0)).sum(axis=0)


def pick(uniforms: jax.Array, log_weights: jax.Array) -> jax.Array:
    """Draw an index of the last axis by inversion; 0 if no weight is positive."""
    totals = jnp.exp(log_weights - log_weights.max(axis=-1, keepdims=True)).cumsum(axis=-1)
    return (totals < uniforms[..., None] * totals[..., -1:]).sum(axis=-1)


def bisect(is_before: Any, low: jax.Array, high: jax.Array, steps: int = 52) -> jax.Array:
    """Return the point between `low` and `high` at which ``is_before(point)`` turns false."""

    def halve(_: Any, ends: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        middle = (ends[0] + ends[1]) / 2
        goes_up = is_before(middle)
        return jnp.where(goes_up, middle, ends[0]), jnp.where(goes_up, ends[1], middle)

    low, high = jax.lax.fori_loop(0, steps, halve, (low, high))
    return (low + high) / 2
