"""Running one compiled function over many independent draws, in batches of a few fixed sizes."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import numpy as np

from coxjax.core import Model, Plan, Simulation
from coxjax.core._method import Record
from coxjax.numerics._arrays import Tree, take
from coxjax.numerics._compilation import default_platform
from coxjax.numerics._machine import cores
from coxjax.numerics._threads import each
from coxjax.workflow.running._memory import require_memory
from coxjax.workflow.running._messages import collecting, progress_bar, warn

MOST_ENLARGEMENTS = 6
_BATCH_BYTES = 2**21
_MOST_LANES = 256
_EVENT_BYTES = 256
_PATIENCE = 2.0  # seconds
_In = TypeVar("_In")
_Out = TypeVar("_Out")


def ever_larger(model: Model, plan: Plan) -> Iterator[Plan]:
    """Yield a plan and then its enlargements, for a loop that stops once one has room."""
    yield plan
    for _ in range(MOST_ENLARGEMENTS):
        plan, previous = model.enlarged(plan), plan
        if plan == previous:
            return
        yield plan


def out_of_room(who: str, plan: Plan) -> RuntimeError:
    """Return the error for an overflow that larger plans did not cure."""
    return RuntimeError(
        f"{who} still overflows the capacities of {plan}. The priors probably allow far more "
        "extreme paths than the data need: narrow them, fix a parameter, or try another method."
    )


def batch_size(number: int, bytes_each: float) -> int:
    """Choose how many of `number` draws run at once: a power of two, smaller for larger draws."""
    affordable = 1 << max(int(_BATCH_BYTES / max(bytes_each, 1)).bit_length() - 1, 0)
    return min(affordable, 1 if number == 1 else 16 if number <= 64 else _MOST_LANES)


def over_draws(function: Callable[..., _Out], *inputs: Tree) -> _Out:
    """Apply `jax.vmap`, but not to a single draw: a mapped loop copies its state at every turn."""
    if len(jax.tree.leaves(inputs)[0]) > 1:
        return jax.vmap(function)(*inputs)
    return jax.tree.map(lambda leaf: jax.numpy.asarray(leaf)[None], function(*take(inputs, 0)))


def in_batches(
    function: Callable[[_In], _Out], inputs: _In, rows: np.ndarray, size: int
) -> Iterator[tuple[np.ndarray, _Out]]:
    """Call `function` on `size` of the `rows` of `inputs` at a time; yield rows and results.

    The last batch is filled up with repeats, so that all have one shape. On a CPU each takes a
    core. Work of over a few seconds shows its progress.
    """

    def call(batch: np.ndarray) -> _Out:
        return function(take(inputs, np.resize(batch, size)))

    batches = [rows[start : start + size] for start in range(0, rows.size, size)]
    threads = cores() if default_platform() == "cpu" else 1
    rounds = [batches[n : n + threads] for n in range(0, len(batches), threads)]
    with progress_bar(None, rows.size, "draw", _PATIENCE) as bar:
        for some in rounds:
            for batch, result in zip(some, each(call, some, threads), strict=True):
                bar.update(batch.size)
                yield batch, take(jax.device_get(result), slice(batch.size))


def with_room(
    function: Callable[[_In, int], tuple[_Out, Simulation]],
    inputs: _In,
    *,
    number: int,
    bytes_each: int,
    capacity: int,
    most: int,
    check: Callable[[Record], None],
    may_grow: Callable[[], bool] = lambda: True,
) -> Iterator[tuple[np.ndarray, tuple[_Out, Simulation]]]:
    """Yield, in groups, the last result of ``function(inputs, capacity)`` for each of the draws.

    A draw that overflows is repeated, with its own key and four times the capacity, up to `most`.
    Those repeats run as soon as they fill a batch, so a hopeless draw shows early. `check` sees
    every path, also one that overflowed; its warnings are given once, at the end.
    """

    messages: list[str] = []

    def size_at(capacity: int) -> int:
        return batch_size(number, bytes_each + 8 * capacity)

    def complete(
        rows: np.ndarray, capacity: int
    ) -> Iterator[tuple[np.ndarray, tuple[_Out, Simulation]]]:
        require_memory(
            _EVENT_BYTES * capacity, f"A capacity of {capacity:,} events", "Lower max_events."
        )
        larger, pending = min(4 * capacity, most), rows[:0]
        run = in_batches(lambda batch: function(batch, capacity), inputs, rows, size_at(capacity))
        for batch, result in run:
            with collecting(messages):
                check(result[1].path)
            repeats = np.asarray(result[1].overflow, dtype=bool) & (capacity < most and may_grow())
            if not repeats.all():
                yield batch[~repeats], take(result, ~repeats)
            pending = np.append(pending, batch[repeats])
            while pending.size >= size_at(larger):
                ready, pending = np.split(pending, [size_at(larger)])
                yield from complete(ready, larger)
        if pending.size:
            yield from complete(pending, larger)

    yield from complete(np.arange(number), min(capacity, most))
    if messages:
        warn("\n".join(messages))
