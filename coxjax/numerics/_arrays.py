"""Small array routines, and names for the kinds of number that they take."""

import functools
from collections.abc import Callable, Iterable
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Numeric: TypeAlias = jax.Array | np.ndarray | float
"""An array, traced or not, or a plain number."""
Flag: TypeAlias = jax.Array | np.ndarray | bool
Index: TypeAlias = jax.Array | int
Tree = TypeVar("Tree")
Input = TypeVar("Input")


def select(condition: Flag, chosen: Tree, other: Tree) -> Tree:
    """Choose between two pytrees of one structure."""
    return jax.tree.map(lambda first, second: jnp.where(condition, first, second), chosen, other)


def take(tree: Tree, index: int | slice | np.ndarray | tuple[int, slice]) -> Tree:
    """Index the first axis, or two, of every array."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def when(is_due: jax.Array, work: Callable[[Input], Tree], operand: Input, otherwise: Tree) -> Tree:
    """Return ``work(operand)`` if it is due. Unlike a branch, it is skipped under vmap too."""

    def once(turn: jax.Array, _: Tree) -> Tree:
        # The barrier keeps the compiler from hoisting the work out of the loop.
        return work(jax.lax.optimization_barrier((operand, turn))[0])

    return jax.lax.fori_loop(0, is_due.astype(int), once, otherwise)


def rank(
    ordered: jax.Array, queries: Numeric, side: str = "left", method: str = "scan"
) -> jax.Array:
    """Return `jnp.searchsorted`, by direct comparison where that beats its `method`."""
    is_small = ordered.size <= 16 or ordered.size * jnp.size(queries) <= 2**12
    method = "compare_all" if is_small else method
    return jnp.searchsorted(ordered, queries, side=side, method=method).astype(int)


def safe_log(value: Numeric, floor: float = -jnp.inf) -> jax.Array:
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


@jax.custom_jvp
def sum_of_logs(factors: jax.Array) -> jax.Array:
    """Return Σ log(factors) with one logarithm for every eight, as logarithms do not vectorise.

    The factors must lie between 1e-38 and 1e38; a negative one gives NaN.
    """
    factors = jnp.pad(
        jnp.where(factors < 0, jnp.nan, factors), (0, -factors.size % 8), constant_values=1
    )
    return log_of_product(factors.reshape(8, -1)).sum()


sum_of_logs.defjvps(lambda tangent, _, factors: jnp.sum(tangent / factors))


def merge_ranks(ordered: jax.Array, queries: jax.Array) -> jax.Array:
    """Return `rank` with ``side="right"`` for sorted `queries`, in linear time by merging."""
    ordered, queries = jnp.append(ordered, jnp.inf), jnp.append(queries, jnp.inf)
    at = functools.partial(
        jax.lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False
    )

    def step(turn: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        passed, result = carry
        result = jax.lax.dynamic_update_index_in_dim(
            result, passed, turn - passed, 0, allow_negative_indices=False
        )
        return passed + (at(ordered, passed) <= at(queries, turn - passed)), result

    start = jnp.int32(0), jnp.zeros(queries.size, jnp.int32)
    turns = jnp.int32(ordered.size + queries.size - 2)
    return jax.lax.fori_loop(jnp.int32(0), turns, step, start)[1][:-1]


def compact(keep: jax.Array, capacity: int) -> tuple[jax.Array, jax.Array]:
    """Return the indices of the first `capacity` kept entries, padded with 0, and their number."""
    slots = jnp.cumsum(keep) - 1
    indices = jnp.zeros(capacity, dtype=jnp.int32)
    order = jnp.arange(keep.size, dtype=jnp.int32)
    return indices.at[jnp.where(keep, slots, capacity)].set(order, mode="drop"), slots[-1] + 1


def add_up(values: jax.Array, groups: jax.Array, size: int) -> jax.Array:
    """Sum the rows of `values` by their sorted `groups`."""
    return jax.ops.segment_sum(values, groups, size, indices_are_sorted=True)


def running_total(values: jax.Array) -> jax.Array:
    """Return the sums of the first 0, 1, ..., n rows."""
    return jnp.concatenate([jnp.zeros((1, *values.shape[1:]), values.dtype), values.cumsum(axis=0)])


def times_log(count: Numeric, value: Numeric) -> jax.Array:
    """Return ``count * log(value)``, which is 0 for a count of 0."""
    return safe_log(jnp.where(count > 0, value, 1.0)) * count


@jax.custom_jvp
def log_product(factors: jax.Array) -> jax.Array:
    """Return `log_of_product`, with a negative factor counted as 0."""
    return log_of_product([jnp.maximum(row, 0.0) for row in factors])


@log_product.defjvp
def _log_product_jvp(
    primals: tuple[jax.Array], tangents: tuple[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    (factors,), (change,) = primals, tangents
    return log_product(factors), (change * jnp.where(factors > 0, 1 / factors, 0.0)).sum(axis=0)


def pick(uniforms: jax.Array, log_weights: jax.Array) -> jax.Array:
    """Draw an index of the last axis by inversion; 0 if no weight is positive."""
    totals = jnp.exp(log_weights - log_weights.max(axis=-1, keepdims=True)).cumsum(axis=-1)
    return (totals < uniforms[..., None] * totals[..., -1:]).sum(axis=-1)


def bisect(
    is_before: Callable[[jax.Array], jax.Array], low: jax.Array, high: jax.Array, steps: int = 52
) -> jax.Array:
    """Return the point between `low` and `high` at which ``is_before(point)`` turns false."""

    def halve(_: int, ends: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        middle = (ends[0] + ends[1]) / 2
        goes_up = is_before(middle)
        return jnp.where(goes_up, middle, ends[0]), jnp.where(goes_up, ends[1], middle)

    low, high = jax.lax.fori_loop(0, steps, halve, (low, high))
    return (low + high) / 2


def interior(edges: jax.Array) -> jax.Array:
    """Return ``edges[1:-1]``.

    XLA 0.10 fails on an empty slice of a concatenation. On one core that leaves the later calls of
    LAPACK in the program unconverted, and it cannot be compiled.
    """
    return edges[1:-1] if edges.size > 2 else jnp.zeros(0, edges.dtype)
