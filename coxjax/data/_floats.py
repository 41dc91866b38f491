"""What the digits of a float say about how it was rounded."""

import numpy as np
from numpy.typing import ArrayLike


def is_single(values: ArrayLike, slack: ArrayLike = 0.0) -> np.ndarray:
    """Say which floats have passed through single precision, as 0.10000000149 has and 0.5 need not.

    Such a value is a float32, to within `slack`, but neither whole nor the short decimal that it
    prints as.
    """
    values = np.asarray(values, dtype=np.float64)
    with np.errstate(over="ignore", invalid="ignore"):
        single = values.astype(np.float32)
        is_long = np.abs(single.astype(str).astype(np.float64) - values) > slack
        return (np.abs(single - values) <= slack) & is_long & (single % 1 != 0)


def shortest(value: float, error: float) -> float:
    """Return the decimal with the fewest digits within `error` of `value`."""
    shortened = (float(f"{value:.{digits}g}") for digits in range(1, 18))
    return next(short for short in shortened if abs(short - value) <= error)
