"""Using all of a CPU's cores: XLA runs a small program on one, so each core gets its own call."""

import threading
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from typing import ParamSpec, TypeVar

import jax

from coxjax.numerics._precision import in_float64

_P = ParamSpec("_P")
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def _as_here(function: Callable[_P, _Result]) -> Callable[_P, _Result]:
    """Give a function, which another thread will call, float64 and this thread's default device."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]

    def placed(*args: _P.args, **kwargs: _P.kwargs) -> _Result:
        with jax.default_device(device):
            return function(*args, **kwargs)

    return in_float64(placed)


def each(
    function: Callable[[_Item], _Result], items: Sequence[_Item], threads: int
) -> list[_Result]:
    """Call a compiled function on each item, `threads` at a time, and wait for the results."""

    def call(item: _Item) -> _Result:
        result = function(item)
        jax.block_until_ready(jax.tree.leaves(result)[0])
        return result

    if threads == 1 or len(items) < 2:
        return list(map(call, items))
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(_as_here(call), items))


def in_background(preparation: Callable[[], _Result]) -> Future[_Result]:
    """Start work that only saves time later. If it fails, so will the call that needs it."""
    pool = ThreadPoolExecutor(1)
    future = pool.submit(_as_here(preparation))
    pool.shutdown(wait=False)
    return future


def in_threads(
    function: Callable[[_Item, Callable[[], None]], _Result], items: Sequence[_Item], threads: int
) -> Generator[_Result, None, None]:
    """Yield ``function(item, pulse)`` for each item in order, running `threads` at a time.

    `function` calls `pulse` between its chunks of work. Until the first such call the other items
    wait, so that their shared program is compiled once; after an interrupt it ends the work.
    """
    if threads == 1 or len(items) < 2:
        yield from (function(item, lambda: None) for item in items)
        return
    is_compiled, is_stopped = threading.Event(), threading.Event()

    def pulse() -> None:
        is_compiled.set()
        if is_stopped.is_set():
            raise CancelledError

    @_as_here
    def run(index: int) -> _Result:
        try:
            if index:
                is_compiled.wait()
                pulse()
            return function(items[index], pulse)
        finally:
            is_compiled.set()

    pool = ThreadPoolExecutor(threads)
    try:
        yield from pool.map(run, range(len(items)))
    finally:
        is_stopped.set()
        pool.shutdown(cancel_futures=True)
