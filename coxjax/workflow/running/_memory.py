"""Sizes in bytes, and the quick refusal of work that cannot fit."""

import contextlib
import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def size_of(tree: object) -> int:
    """Count the bytes in a pytree of arrays, or of their shapes."""
    return sum(
        math.prod(np.shape(leaf)) * (leaf.dtype.itemsize if hasattr(leaf, "dtype") else 8)
        for leaf in jax.tree.leaves(tree)
    )


@functools.cache
def machine_memory() -> int:
    """Return the bytes that this machine or container has; 64 GB where that cannot be read."""
    limits = []
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits, default=64 * 10**9)


def require_memory(size: float, what: str, remedy: str) -> None:
    """Raise `MemoryError` if `size` bytes would leave too little for everything else."""
    if size > 0.75 * machine_memory():
        raise MemoryError(
            f"{what} would take about {size / 1e9:,.1f} GB, and this machine has "
            f"{machine_memory() / 1e9:,.1f} GB. {remedy}"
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
