"""Matrix factorisations that are safe under `vmap` and in threads.

On a CPU, jaxlib 0.10 hands the matrices of a batch to XLA's threads, and blocks one of those
until they are done. As many such calls at once as there are threads wait for each other for ever.
So a CPU gets one matrix at a time here, and every derivative is written with products alone.
"""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from coxjax.numerics._platforms import singly

_Pair = tuple[jax.Array, jax.Array]


@jax.custom_jvp
def eigh(matrix: jax.Array) -> _Pair:
    """Return a symmetric matrix's eigenvalues, rising, and its eigenvectors as columns."""
    return singly(lambda one: tuple(jnp.linalg.eigh(one)))(matrix)


@eigh.defjvp
def _(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[_Pair, _Pair]:
    values, vectors = eigh(*primals)
    change = vectors.T @ (tangents[0] + tangents[0].T) @ vectors / 2
    # Within a pair that only rounding tells apart, any basis serves, so that is held still.
    apart, sizes = values[None] - values[:, None], jnp.abs(values[None]) + jnp.abs(values[:, None])
    is_apart = jnp.abs(apart) > 1e-11 * sizes
    turn = change * jnp.where(is_apart, 1 / jnp.where(is_apart, apart, 1.0), 0.0)
    return (values, vectors), (jnp.diag(change), vectors @ turn)


@jax.custom_jvp
def cholesky(matrix: jax.Array) -> jax.Array:
    """Return the lower factor; NaN unless the matrix is positive definite."""
    if len(matrix) == 1:  # A call of LAPACK costs far more, and under `vmap` is a loop.
        return jnp.sqrt(jnp.where(matrix > 0, matrix, jnp.nan))
    return singly(jnp.linalg.cholesky)(matrix)


@cholesky.defjvp
def _(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> _Pair:
    factor = cholesky(*primals)
    back = lower_inverse(factor)
    change = back @ (tangents[0] + tangents[0].T) @ back.T / 2
    return factor, factor @ (jnp.tril(change) - jnp.diag(jnp.diag(change)) / 2)


@jax.custom_jvp
def lower_inverse(factor: jax.Array) -> jax.Array:
    """Invert a lower triangular matrix."""
    if len(factor) == 1:
        return 1 / jnp.asarray(factor)
    return singly(lambda one: solve_triangular(one, jnp.eye(len(one)), lower=True))(factor)


@lower_inverse.defjvp
def _(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> _Pair:
    back = lower_inverse(*primals)
    return back, -back @ jnp.tril(tangents[0]) @ back


@jax.custom_jvp
def inverse(matrix: jax.Array) -> jax.Array:
    """Invert any square matrix."""
    return singly(jnp.linalg.inv)(matrix)


@inverse.defjvp
def _(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> _Pair:
    back = inverse(*primals)
    return back, -back @ tangents[0] @ back
