"""Forgetting compiled programs before there are too many.

XLA maps a thousand or so regions of memory for each sampler that it compiles, and JAX keeps them
all. Linux allows a process 65,530 by default, so some fifty samplers would end it with a
segmentation fault.
"""

import threading
import time

import jax

from coxjax.numerics._machine import mapped_share

_CROWDED = 0.6
_PAUSE = 3.0  # seconds between looks, each of which takes up to 50 ms


class Evictor:
    """Called between computations, it clears JAX's caches if the process is getting crowded."""

    def __init__(self) -> None:
        self._next_look, self._most = 0.0, _CROWDED

    def __call__(self) -> None:
        is_main = threading.current_thread() is threading.main_thread()
        if not is_main or time.monotonic() < self._next_look:
            return
        if mapped_share() > self._most:
            jax.clear_caches()
            # What others hold must not make every look clear them again.
            self._most = max(_CROWDED, (mapped_share() + 1) / 2)
        self._next_look = time.monotonic() + _PAUSE


evict_if_crowded = Evictor()
