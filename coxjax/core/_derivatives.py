"""Derivatives in the data, which are right or raise.

Many likelihoods have a gradient written by hand, in the parameters alone. JAX would take their
derivative in the data to be 0. So the data pass through an identity that cannot be differentiated,
but for the arrays that a family vouches for.
"""

import functools
from collections.abc import Container

import jax
import jax.numpy as jnp

from coxjax.numerics._arrays import Tree

INPUTS = ("clock", "exposure", "covariates")
"""The arrays of `Events.replace` and `Counts.replace` that vary continuously."""


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _constant(message: str, value: jax.Array) -> jax.Array:
    return value


@_constant.defjvp
def _refuse(message: str, primals: object, tangents: object) -> tuple[jax.Array, jax.Array]:
    raise NotImplementedError(message)


def refusing(tree: Tree, message: str) -> Tree:
    """Return the same arrays, any derivative in which raises with this message."""

    def guard(leaf: object) -> object:
        if not (isinstance(leaf, jax.core.Tracer) and jnp.issubdtype(leaf.dtype, jnp.floating)):
            return leaf
        # Under vmap a tracer may wrap a NumPy array, on which custom_jvp fails; a product does not.
        return _constant(message, 1 * leaf)

    return jax.tree.map(guard, tree)


def guarded(data: Tree, allowed: Container[str], what: str) -> Tree:
    """Return a data set that can be differentiated only in the `allowed` ones of `INPUTS`."""

    def guard(path: jax.tree_util.KeyPath, leaf: object) -> object:
        names = [getattr(key, "name", "").lstrip("_") for key in path]
        name = next((x for x in names[1:] if x in ("exposure", "covariates")), names[0])
        if name in allowed or name == "rounding":  # No likelihood reads the times as given.
            return leaf
        return refusing(
            leaf,
            f"{what} has no derivative in the data's {name}. Take differences of its values, or "
            "hold that array with jax.lax.stop_gradient.",
        )

    return jax.tree_util.tree_map_with_path(guard, data)
