"""The float64 rule: the traceable layer asks for it, and host code turns it on for itself."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import numpy as np

from coxjax.numerics._eviction import evict_if_crowded

_P = ParamSpec("_P")
_R = TypeVar("_R")


def require_float64() -> None:
    """Raise, with the fix, unless JAX computes in double precision."""
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise RuntimeError(
            "coxjax's traceable functions need float64, and JAX is set to float32. Call "
            'jax.config.update("jax_enable_x64", True) at the start of your program, or work '
            "inside `with jax.enable_x64(True):`. cx.fit and the rest of the workflow need neither."
        )


def in_float64(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Run a host function with float64 on. It must return NumPy arrays, not JAX ones."""

    @functools.wraps(function)
    def wrapped(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        evict_if_crowded()
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapped
