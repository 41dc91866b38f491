"""Timing, memory and tables, as every benchmark takes them. Importing this turns float64 on."""

import os
import platform
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import blackjax
import jax
import numpy as np
import numpyro
from numpyro.infer import NUTS

import coxjax as cx
from coxjax.workflow.running._draws import Draws, Settings
from coxjax.workflow.running._placement import Program
from coxjax.workflow.running._runner import run_chains
from coxjax.workflow.running._seeds import Use, key_words

jax.config.update("jax_enable_x64", True)
ROOT = Path(__file__).parent.parent
_NUTS_CHUNK = 100


class Timing(NamedTuple):
    """Seconds to compile, the best of a few compiled runs, and the result."""

    compile: float
    run: float
    result: Any


class Run(NamedTuple):
    """Draws shaped (chain, draw, ...); seconds for them; seconds for compilation and warm-up."""

    draws: dict[str, np.ndarray]
    seconds: float
    setup: float
    stats: Any = None

    def worst(self, statistic: Callable[..., Any], pick: Callable[..., Any] = np.min) -> float:
        """Return the worst value of a diagnostic over all parameters that move."""
        arrays = [np.reshape(v, (*v.shape[:2], -1)) for v in self.draws.values()]
        joined = np.concatenate(arrays, axis=2)
        return float(pick(statistic(joined[..., joined.std(axis=(0, 1)) > 0])))

    @property
    def speed(self) -> float:
        """The lowest bulk ESS per second of compiled sampling."""
        return self.worst(blackjax.diagnostics.ess_bulk) / self.seconds

    def cells(self) -> list[Any]:
        """Return the cells under `RUN_COLUMNS`."""
        tail = self.worst(blackjax.diagnostics.ess_tail) / self.seconds
        rhat = self.worst(blackjax.diagnostics.rhat, np.max)
        return [self.speed, tail, f"{rhat:.3f}", self.setup, self.seconds]


RUN_COLUMNS = ["Bulk ESS/s", "Tail ESS/s", "R-hat", "Compile and warm-up (s)", "Sampling (s)"]


def timed(
    function: Callable[..., Any], *args: Any, repeats: int = 3, options: Any = None
) -> Timing:
    """Compile `function`, with XLA's `options` if any, then time it."""
    start = time.perf_counter()
    compiled = jax.jit(function, compiler_options=options).lower(*args).compile()
    compile_seconds, best = time.perf_counter() - start, np.inf
    for _ in range(repeats):
        start = time.perf_counter()
        result = jax.block_until_ready(compiled(*args))
        best = min(best, time.perf_counter() - start)
    return Timing(compile_seconds, best, result)


def run_coxjax(
    model: cx.core.Model,
    data: Any,
    method: str | None = None,
    *,
    draws: int = 1000,
    warmup: int = 500,
    chains: int = 4,
    seed: int = 0,
) -> Run:
    """Time the loop of `cx.fit`, on one core, from the end of warm-up."""
    start, clock = time.perf_counter(), {}
    model, settings = model.bind(data), Settings(chains, draws, warmup, paths=0)
    problem, plan = (model, data.padded()._without_zone()), model.plan(data, method)
    words = key_words((seed,), Use.CHAINS, chains)

    def report(steps: int) -> None:
        clock[steps] = time.perf_counter()

    while True:
        (result,) = run_chains(Program(plan, False, None), words, problem, settings, report)
        if isinstance(result, Draws):
            seconds = clock[warmup + draws] - clock[warmup]
            return Run(result.posterior, seconds, clock[warmup] - start, result.stats)
        plan = model.enlarged(plan, result.tuning)


def run_nuts(*arguments: Any, **options: Any) -> Run:
    """Return the first of `nuts_runs`."""
    return next(nuts_runs(*arguments, **options))


def nuts_runs(
    model: Callable[..., None],
    args: tuple[Any, ...],
    names: Sequence[str],
    draws: int = 1000,
    is_vectorised: bool = True,
    chains: int = 4,
) -> Iterator[Run]:
    """Warm up NumPyro's NUTS for 500 steps, then time run after run of them.

    The draws are unconstrained.
    """
    start, kernel = time.perf_counter(), NUTS(model)
    keys = jax.random.split(jax.random.key(0), chains)
    # Given several keys, the kernel maps itself over the chains.
    states = [kernel.init(key, 500, None, args, {}) for key in ([keys] if is_vectorised else keys)]

    def step(state: Any, _: None) -> Any:
        state = kernel.sample(state, args, {})
        return state, {name: state.z[name] for name in names}

    advance = jax.jit(lambda state: jax.lax.scan(step, state, length=_NUTS_CHUNK))
    advance = advance.lower(states[0]).compile()

    def run(chain: int, steps: int) -> Any:
        chunks = []
        for _ in range(steps // _NUTS_CHUNK):
            states[chain], chunk = advance(states[chain])
            chunks.append(chunk)
        return jax.tree.map(lambda *parts: np.concatenate(parts), *chunks)

    for chain in range(len(states)):
        run(chain, 500)
    setup = time.perf_counter() - start
    join = (lambda both: both.swapaxes(0, 1)) if is_vectorised else (lambda *each: np.stack(each))
    while True:
        start = time.perf_counter()
        runs = [run(chain, draws) for chain in range(len(states))]
        yield Run(jax.tree.map(join, *runs), time.perf_counter() - start, setup)


def in_new_process(module: str, call: str, **variables: str) -> tuple[float, str]:
    """Evaluate `call` in `module` with no compilation cache; return peak GB and what it printed."""
    code = f"from {module} import *\n{call}\nimport benchmarks.measure as m; print(m.peak_memory())"
    environment = os.environ | variables
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    output = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, env=environment)
    *printed, peak = output.decode().splitlines()
    return float(peak), "\n".join(printed)


def peak_memory() -> float:
    """Return this process's peak resident memory in GB."""
    status = Path("/proc/self/status")
    if status.exists():  # Linux's ru_maxrss includes the parent's peak.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def print_table(title: str, columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, with floats to three significant figures."""

    def cell(value: Any) -> str:
        if not isinstance(value, float | np.floating):
            return str(value)
        return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.3g}"

    print(f"\n{title}\n\n| {' | '.join(columns)} |\n|{'---|' * len(columns)}")
    for row in rows:
        print(f"| {' | '.join(map(cell, row))} |", flush=True)


def machine() -> str:
    """Describe the hardware and the versions."""
    return (
        f"{os.cpu_count()} cores ({platform.machine()}), {jax.devices()[0].device_kind}; Python "
        f"{platform.python_version()}, JAX {jax.__version__}, BlackJAX {blackjax.__version__}, "
        f"NumPyro {numpyro.__version__}"
    )
