"""Updates per second of the two birth-and-death kernels, beside plain Python loops.

Run with ``python -m benchmarks.sequential``. The target is van Lieshout's: the points missing from
(1, 3) of an Erlang(2, rate 40) renewal process on (0, 4). The loops keep a sorted list, and touch
only a point's two neighbours; the kernels take any hereditary model, and so pass over all points.
"""

import bisect
import itertools
import math
import random
import time
from collections.abc import Callable, Iterator
from typing import Any

import blackjax
import jax
import numpy as np

import coxjax as cx
from benchmarks.measure import machine, print_table, timed
from coxjax.sequential import Erlang, birth_death, metropolis

RATE, START, END, CAPACITY = 40.0, 1.0, 3.0, 72
UPDATES_PER_DRAW = 80


def papangelou(left: float, at: float, right: float) -> float:
    """Return the Papangelou intensity of Erlang(2) waits between two points."""
    return RATE**2 * (at - left) * (right - at) / (right - left)


def python_metropolis(points: list[float]) -> Iterator[tuple[int, int]]:
    """Yield the number of missing points and of updates; `points` ends in two observed events."""
    while True:
        for _ in range(UPDATES_PER_DRAW):
            size = len(points) - 2
            if random.random() < 0.5:
                at = START + (END - START) * random.random()
                index = bisect.bisect(points, at)
                odds = papangelou(points[index - 1], at, points[index]) * (END - START)
                if random.random() * (size + 1) < odds:
                    points.insert(index, at)
            elif size:
                index = 1 + int(random.random() * size)
                odds = papangelou(*points[index - 1 : index + 2]) * (END - START)
                if random.random() * odds < size:
                    del points[index]
        yield len(points) - 2, UPDATES_PER_DRAW


def python_birth_death(points: list[float]) -> Iterator[tuple[int, int]]:
    """Yield the number of missing points and of jumps, once a lifetime, with the paper's bound."""
    while True:
        remaining = 1.0
        for jumps in itertools.count():
            rates = list(
                itertools.accumulate(
                    (min(right, END) - max(left, START)) * RATE**2 * (right - left) / 4
                    for left, right in itertools.pairwise(points)
                )
            )
            size = len(points) - 2
            remaining += math.log(1 - random.random()) / (rates[-1] + size)
            if remaining <= 0:
                yield size, jumps
                break
            choice = random.random() * (rates[-1] + size)
            if choice >= rates[-1]:
                del points[1 + int(random.random() * size)]
                continue
            index = bisect.bisect(rates, choice)
            left, right = points[index : index + 2]
            at = random.uniform(max(left, START), min(right, END))
            if random.random() * RATE**2 * (right - left) / 4 < papangelou(left, at, right):
                points.insert(index + 1, at)


def cells(sizes: np.ndarray, updates: float, seconds: float) -> list[float]:
    """Return updates per second, and the ESS per second and mean of the counts (chain, draw)."""
    sizes = sizes[:, 20:].astype(float)
    return [updates / seconds, float(blackjax.ess(sizes)) / seconds, sizes.mean()]


def time_loop(loop: Callable[..., Any], data: cx.Events, draws: int) -> list[Any]:
    """Time a Python loop."""
    random.seed(0)
    index = np.searchsorted(data.clock, START)
    start = time.perf_counter()
    results = list(itertools.islice(loop(data.clock[index - 1 : index + 1].tolist()), draws))
    seconds, (sizes, updates) = time.perf_counter() - start, np.transpose(results)
    return [*cells(sizes[None], updates.sum(), seconds), "", 1.0]


def time_kernel(build: Callable[..., Any], data: cx.Events, chains: int, draws: int) -> list[Any]:
    """Time a kernel's chains, under vmap if there are several."""

    def chain(key: jax.Array, model: Any, data: cx.Events) -> Any:
        kernel = build(model, data)

        def step(state: Any, key: jax.Array) -> Any:
            state, info = kernel.step(key, state)
            return state, (state.size, getattr(info, "num_jumps", UPDATES_PER_DRAW), info.overflow)

        return jax.lax.scan(step, kernel.init(None), jax.random.split(key, draws))[1]

    keys, model = jax.random.split(jax.random.key(0), chains), cx.Renewal(Erlang(2, RATE))
    function, keys = (chain, keys[0]) if chains == 1 else (jax.vmap(chain, (0, None, None)), keys)
    timing = timed(function, keys, model, data, repeats=2)
    sizes, updates, overflow = (
        np.reshape(x, (chains, draws)) for x in jax.device_get(timing.result)
    )
    if overflow.any():
        raise RuntimeError(f"The points outgrew {CAPACITY=}.")
    return [*cells(sizes, updates.sum(), timing.run), timing.compile]


def main(draws: int = 2000) -> None:
    """Print the table."""
    print(machine())
    like = cx.Events([], window=(0, 4), gaps=[(START, END)])
    data = cx.simulate(cx.Renewal(Erlang(2, RATE)), like, seed=1)
    rows = []
    for name, loop, build in [
        ("metropolis", python_metropolis, lambda *a: metropolis(*a, CAPACITY, UPDATES_PER_DRAW)),
        ("birth_death", python_birth_death, lambda *a: birth_death(*a, CAPACITY)),
    ]:
        plain = time_loop(loop, data, draws)
        rows.append([f"`{name}` as a Python loop", 1, *plain])
        for chains in (1, 64):
            row = time_kernel(build, data, chains, max(draws // chains, 100))
            rows.append([f"`{name}`", chains, *row, row[0] / plain[0]])
    columns = ["Updates/s", "ESS/s of the count", "Mean count", "Compile (s)", "Times the loop"]
    print_table("Sampling the missing points", ["Sampler", "Chains", *columns], rows)


if __name__ == "__main__":
    main()
