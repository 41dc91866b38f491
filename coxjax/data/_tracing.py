"""Data inside `jit`, `vmap` and `grad`, where values cannot be read or checked."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from coxjax.data._categories import Categories


def is_traced(tree: object) -> bool:
    """Say whether any leaf is being traced, and so cannot be checked on the host."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def require_concrete(data: object) -> None:
    """Raise if a data set is traced."""
    if is_traced(data):
        raise ValueError(
            "These data are being traced, and this needs their values. Do it outside jit, vmap and "
            "grad, with a concrete data set or stack, and use the result inside: as in "
            "model = model.bind(like) and plan = model.plan(like, method, capacity=n)."
        )


def _holds_tracer(value: object) -> bool:
    """Look in a user's argument, which may be an iterator, or a list of a million numbers."""
    items = list(value.values()) if isinstance(value, Mapping) else value
    if not isinstance(items, list | tuple):
        return isinstance(value, jax.core.Tracer)
    return not set(map(type, items)) <= {int, float, str} and any(map(_holds_tracer, items))


def refuse_traced(kind: str, **arguments: object) -> None:
    """Raise if an argument of the constructor `kind` is traced."""
    for name, value in arguments.items():
        if _holds_tracer(value):
            fields = "clock=, size=" if kind == "Events" else "values="
            raise ValueError(
                f"{name} is being traced, and cx.{kind} checks its arguments on the host. Make a "
                f"template outside jit, vmap and grad, like = cx.{kind}(...), with any numbers; "
                f"inside, call like.replace({fields}, exposure=, covariates=). The window, the "
                "gaps and the bins stay those of the template."
            )


def arrays_for(*values: object) -> Any:
    """Return `jax.numpy` if any value is traced, or else NumPy, so that the host can check it."""
    return jnp if is_traced(values) else np


def in_place_of(old: Any, new: ArrayLike, name: str) -> Any:
    """Return `new` with the shape and the type of `old`; one number stands for every entry."""
    xp, shape = arrays_for(new), np.shape(old)
    new = xp.asarray(new, dtype=old.dtype)
    if new.shape not in ((), shape):
        raise ValueError(
            f"{name} has shape {new.shape}, and that of the data, with any padding, is {shape}. "
            "Give an array of that shape, or make a new data set."
        )
    return new + xp.zeros(shape, new.dtype)


def with_columns(
    old: Mapping[str, Any], new: Mapping[str, ArrayLike] | None, categories: Categories
) -> dict[str, Any]:
    """Return the covariates `old`, with those in `new` replaced."""
    columns = dict(old)
    if not (new is None or hasattr(new, "items")):
        raise TypeError(f"covariates has type {type(new).__name__}. Give a dict of arrays by name.")
    for name, values in () if new is None else new.items():
        if name not in old:
            raise ValueError(
                f"covariates has {name!r}, which the data lack; they have: "
                f"{', '.join(old) or 'none'}. Give the template that column, with any numbers."
            )
        if name in dict(categories):
            raise ValueError(f"The covariate {name!r} holds labels. Make a new data set.")
        columns[name] = in_place_of(old[name], values, f"The covariate {name!r}")
    return columns
