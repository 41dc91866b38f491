"""Several reductions in one pass.

XLA's CPU backend makes three kernels of an ordinary reduction, and one of a joint reduction however
many arrays it has. The arrays here are small, so kernels are what compiling and running cost.
Neither function is differentiable.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp

from coxjax.numerics._arrays import Flag, Numeric


def _reduce(
    combine: Callable[[jax.Array, jax.Array], jax.Array],
    identity: float,
    arrays: Sequence[Numeric],
    axis: int,
) -> tuple[jax.Array, ...]:
    floats = tuple(array.astype(float) for array in jnp.broadcast_arrays(*arrays))
    return jax.lax.reduce(
        floats,
        (identity,) * len(arrays),
        lambda first, second: tuple(map(combine, first, second)),
        (axis % floats[0].ndim,),
    )


_ROWS = 16  # of a matrix, in one sum


def maxima(*arrays: Numeric, axis: int = -1, where: Flag = True) -> tuple[jax.Array, ...]:
    """Return the maximum of each array; -inf if `where` holds nowhere."""
    arrays = tuple(jnp.where(where, array, -jnp.inf) for array in arrays)
    return _reduce(jax.lax.max, -jnp.inf, arrays, axis)


def sums(*arrays: Numeric, axis: int = -1) -> tuple[jax.Array, ...]:
    """Return the sum of each array."""
    return _reduce(jax.lax.add, 0.0, arrays, axis)


def times_matrix(vector: jax.Array, matrix: jax.Array) -> jax.Array:
    """Return ``vector @ matrix``, for a matrix that a loop looks up in a table.

    XLA fuses short sums with the look-up, and copies the matrix for a product or a long sum.
    """
    if vector.size > 8 * _ROWS:
        return vector @ matrix
    parts = (slice(first, first + _ROWS) for first in range(0, vector.size, _ROWS))
    return functools.reduce(jnp.add, (jnp.sum(matrix[at] * vector[at, None], 0) for at in parts))


def combination(weights: jax.Array, rows: jax.Array) -> jax.Array:
    """Return ``weights @ rows`` for a few long rows, as a sum that fuses with what uses it."""
    if not 0 < weights.size <= 2 * _ROWS:
        return weights @ rows
    return functools.reduce(
        jnp.add, (weights[index] * rows[index] for index in range(weights.size))
    )
