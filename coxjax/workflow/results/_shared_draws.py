"""What a fit of many series holds, and so what its file does."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from coxjax.inference._hierarchy import Hierarchy


class SharedDraws(NamedTuple):
    """The draws of a `SharedFit`; the varying `values` are ``(chain, draw, series, ...)``."""

    hierarchy: Hierarchy
    keys: Sequence[Hashable]
    defaults: tuple[str, ...]
    posterior: dict[str, np.ndarray]
    stats: dict[str, np.ndarray]
    values: np.ndarray
    seed: int
    warmup: int
    warnings: list[str]
