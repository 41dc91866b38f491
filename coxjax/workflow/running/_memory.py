"""Sizes in bytes, and the quick refusal of work that cannot fit."""

import contextlib
import math
from collections.abc import Iterator

import jax
import numpy as np

from coxjax.numerics._machine import memory


def size_of(tree: object) -> int:
    """Count the bytes in a pytree of arrays, or of their shapes."""
    return sum(
        math.prod(np.shape(leaf)) * (leaf.dtype.itemsize if hasattr(leaf, "dtype") else 8)
        for leaf in jax.tree.leaves(tree)
    )


def bytes_needed(lowered: jax.stages.Lowered) -> int:
    """Compile a program, and return what XLA says that a device needs for it; 0 if it does not."""
    found = lowered.compile().memory_analysis()
    parts = "temp", "argument", "output"
    return sum(getattr(found, f"{part}_size_in_bytes", 0) for part in parts)


def require_memory(size: float, what: str, remedy: str) -> None:
    """Raise `MemoryError` if `size` bytes would leave too little for everything else."""
    if size > 0.75 * memory():
        raise MemoryError(
            f"{what} would take about {size / 1e9:,.1f} GB, and this machine has "
            f"{memory() / 1e9:,.1f} GB. {remedy}"
        )


@contextlib.contextmanager
def exhaustion_explained(what: str, remedy: str) -> Iterator[None]:
    """Turn a device's failure to allocate into a `MemoryError` with the remedy."""
    try:
        yield
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error) and "Out of memory" not in str(error):
            raise
        raise MemoryError(f"{what} ran out of the device's memory. {remedy}") from error
