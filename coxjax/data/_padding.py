"""Capacities: the few array sizes that compiled programs share."""

import numpy as np
from numpy.typing import ArrayLike


def round_up(size: float, smallest: int = 16) -> int:
    """Return the first capacity that holds `size`: powers of two, and from 2,048 half steps too."""
    power = 1 << (max(int(np.ceil(size)), smallest, 1) - 1).bit_length()
    return power * 3 // 4 if power > 2048 and size <= power * 3 // 4 else power


def pad(array: ArrayLike, size: int, value: ArrayLike) -> np.ndarray:
    """Extend the first axis of `array` to `size` with `value`."""
    array = np.asarray(array)
    if size < len(array):
        raise ValueError(f"A capacity of {size} cannot hold {len(array)} entries. Raise it.")
    filler = np.full((size - len(array), *array.shape[1:]), value, dtype=array.dtype)
    return np.concatenate([array, filler])
