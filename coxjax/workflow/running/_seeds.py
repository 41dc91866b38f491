"""Random keys, derived on the host so that making them compiles nothing.

A *seed* is a tuple of integers: the user's own, then indices that tell its uses apart. A key
travels to the device as two 32-bit words.
"""

import enum
from typing import TypeAlias

import numpy as np

Seed: TypeAlias = tuple[int, ...]


class Use(enum.IntEnum):
    """What keys are for. Saved fits depend on these numbers."""

    CHAINS = 0
    PATHS = 1
    QUERIES = 2
    FORECAST = 3
    IMPUTE = 4
    SIMULATE = 5
    MEMBER = 6
    HOST = 7
    SCORES = 8


def _sequence(seed: Seed, use: Use) -> np.random.SeedSequence:
    return np.random.SeedSequence(seed[0], spawn_key=(*seed[1:], int(use)))


def key_words(seed: Seed, use: Use, number: int) -> np.ndarray:
    """Return `number` keys, ``(number, 2)``; asking for more leaves the first unchanged."""
    return _sequence(seed, use).generate_state(2 * number).reshape(number, 2)


def generator(seed: Seed) -> np.random.Generator:
    """Return NumPy's generator, for what is drawn on the host."""
    return np.random.default_rng(_sequence(seed, Use.HOST))
