"""Timing, memory and tables, as every benchmark takes them. Importing this turns float64 on."""

import os
import platform
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import blackjax
import jax
import numpy as np
import numpyro
from numpyro.infer import MCMC, NUTS

import coxjax as cx
from coxjax.core._compilation import OPTIONS, program

jax.config.update("jax_enable_x64", True)
ROOT = Path(__file__).parent.parent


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
    record: Callable[[Any, Any], dict[str, Any]] = lambda state, info: state.position,
) -> Run:
    """Warm a coxjax sampler up, with more room if it asks, then time its chains under vmap.

    It is compiled as `cx.fit` compiles it.
    """
    start = time.perf_counter()
    model, data = model.bind(data), data.padded()
    plan = model.plan(data, method)
    warmup_keys, keys = jax.random.split(jax.random.key(seed), (2, chains))

    def warm(key: jax.Array, model: Any, data: Any, plan: Any) -> Any:
        return model.warmup(key, data, plan, warmup)

    def sample(key: jax.Array, state: Any, tuning: Any, model: Any, data: Any) -> Any:
        def step(state: Any, key: jax.Array) -> Any:
            state, info = model.sampler(data, plan, tuning).step(key, state)
            return state, (record(state, info), info.overflow)

        return jax.lax.scan(step, state, jax.random.split(key, draws))[1]

    while True:
        warm_all = program(static_argnums=3)(jax.vmap(warm, (0, None, None, None)))
        state, tuning = jax.block_until_ready(warm_all(warmup_keys, model, data, plan))
        if not np.any(getattr(tuning, "overflow", False)):
            setup = time.perf_counter() - start
            sample_all = jax.vmap(sample, (0, 0, 0, None, None))
            timing = timed(sample_all, keys, state, tuning, model, data, repeats=1, options=OPTIONS)
            if not timing.result[1].any():
                return Run(jax.device_get(timing.result[0]), timing.run, setup + timing.compile)
        plan = model.enlarged(plan, jax.device_get(tuning))


def run_nuts(
    model: Callable[..., None], args: tuple[Any, ...], names: Sequence[str], draws: int = 1000
) -> Run:
    """Time NumPyro's NUTS: four vectorised chains, 500 warm-up steps, unconstrained draws."""
    start = time.perf_counter()
    mcmc = MCMC(
        NUTS(model),
        num_warmup=500,
        num_samples=1,
        num_chains=4,
        chain_method="vectorized",
        progress_bar=False,
    )
    mcmc.run(jax.random.key(0), *args)
    state = jax.block_until_ready(mcmc.last_state)
    setup = time.perf_counter() - start

    def step(state: Any, _: None) -> Any:
        state = mcmc.sampler.sample(state, args, {})
        return state, {name: state.z[name] for name in names}

    timing = timed(lambda state: jax.lax.scan(step, state, length=draws)[1], state, repeats=1)
    chains = {name: np.swapaxes(value, 0, 1) for name, value in timing.result.items()}
    return Run(jax.device_get(chains), timing.run, setup)


def in_new_process(module: str, call: str) -> tuple[float, str]:
    """Evaluate `call` in `module` with no compilation cache; return peak GB and what it printed."""
    code = f"from {module} import *; {call}; import benchmarks.measure as m; print(m.peak_memory())"
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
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
