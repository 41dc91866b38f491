"""Code that runs in NumPy on the host, with nothing to compile, and in JAX under `jit` and `vmap`.

Such code takes its functions from `namespace`, as the array API has it. What that standard lacks
is here: control flow, random numbers, and factorisations that give NaN and do not raise.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from coxjax.numerics import _matrices, _random
from coxjax.numerics._arrays import Flag, Index, Tree

Array: TypeAlias = Any
"""An array of either library. A union would need a cast wherever a caller knows which it gave."""
Source: TypeAlias = jax.Array | np.random.Generator
"""Of random numbers: a key, or on the host a generator."""


def namespace(array: object) -> ModuleType:
    """Return `jax.numpy` for a JAX array, traced or not, and else NumPy."""
    return jnp if isinstance(array, jax.Array) else np


def while_loop(
    goes_on: Callable[[Tree], Flag], advance: Callable[[Tree], Tree], state: Tree
) -> Tree:
    """Do as `jax.lax.while_loop`; in Python if the state holds no JAX array."""
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(state)):
        return jax.lax.while_loop(goes_on, advance, state)
    while goes_on(state):
        state = advance(state)
    return state


def branch(is_first: Flag, first: Callable[[], Tree], second: Callable[[], Tree]) -> Tree:
    """Do as `jax.lax.cond`; in Python if the condition is not a JAX array."""
    if isinstance(is_first, jax.Array):
        return jax.lax.cond(is_first, first, second)
    return first() if is_first else second()


def with_row(rows: Array, index: Index | np.ndarray, row: Array | float) -> Array:
    """Return a copy of `rows` with another row at `index`."""
    if isinstance(rows, jax.Array):
        return rows.at[index].set(row)
    rows = rows.copy()
    rows[index] = row
    return rows


def log_sum_exp(logs: Array) -> Array:
    """Return log Σ exp along the first axis."""
    xp = namespace(logs)
    top = logs.max(axis=0)
    top = xp.where(xp.isfinite(top), top, 0.0)
    return top + xp.log(xp.exp(logs - top[None]).sum(axis=0))


def softmax(logs: Array) -> Array:
    """Return exp(logs), scaled to add up to 1 along the first axis."""
    return namespace(logs).exp(logs - log_sum_exp(logs)[None])


def fold_in(source: Source, index: Index | np.ndarray) -> Source:
    """Return a source for one use; a generator simply goes on."""
    return source if isinstance(source, np.random.Generator) else jax.random.fold_in(source, index)


def uniform(source: Source, shape: tuple[int, ...]) -> Array:
    """Draw uniformly between 0 and 1."""
    if isinstance(source, np.random.Generator):
        return source.random(shape)
    return _random.uniform(source, shape)


def normal(source: Source, shape: tuple[int, ...]) -> Array:
    """Draw from the standard normal law."""
    if isinstance(source, np.random.Generator):
        return source.standard_normal(shape)
    return _random.normal(source, shape)


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Return a symmetric matrix's eigenvalues, rising, and its eigenvectors as columns."""
    if isinstance(matrix, jax.Array):
        return _matrices.eigh(matrix)
    return np.linalg.eigh(matrix) if np.isfinite(matrix).all() else (matrix[0] * np.nan, matrix)


def choleskys(matrices: Array) -> Array:
    """Return the lower factor of each of a stack; NaN for one that is not positive definite."""
    if isinstance(matrices, jax.Array):
        return jax.vmap(_matrices.cholesky)(matrices)

    def factor(matrix: np.ndarray) -> np.ndarray:
        try:
            return np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            return matrix * np.nan

    return np.stack([factor(matrix) for matrix in matrices])


def lower_inverses(factors: Array) -> Array:
    """Invert each of a stack of lower triangular matrices."""
    if isinstance(factors, jax.Array):
        return jax.vmap(_matrices.lower_inverse)(factors)
    return np.linalg.inv(factors)
