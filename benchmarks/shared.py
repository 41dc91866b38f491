"""`cx.fit_shared` on exp-OU series whose level varies, against NumPyro's NUTS on a grid."""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import coxjax as cx
from benchmarks import grid
from benchmarks.measure import RUN_COLUMNS, Run, machine, print_table, run_nuts, timed
from coxjax.inference._hierarchy import Hierarchy, Spread
from coxjax.numerics._compilation import OPTIONS
from coxjax.workflow.studies._shared_target import shared_plan

END, SPREAD = 80, dist.HalfNormal(1.0)
NOTHING = cx.Events([], (0, 1))


def simulated(number: int) -> list[cx.Events]:
    """Return series of about 100 events."""
    levels = np.random.default_rng(0).normal(0, 0.3, number)
    return [
        cx.simulate(grid.exp_ou_model(), (0, END), {"rho": 0.05, "level": level}, seed=seed)
        for seed, level in enumerate(levels)
    ]


def hierarchy(members: list[cx.Events]) -> Hierarchy:
    """Return the model that the chain of `cx.fit_shared` samples."""
    series = cx.stack(members)
    model = grid.exp_ou_model().bind(series)
    return Hierarchy(model, (Spread("level", SPREAD),), series, shared_plan(model, series))


def on_grid(counts: Any) -> None:
    """The rival, with a step of 1; `counts` is ``(cell, series)``."""
    level, rho = numpyro.sample("level", grid.LEVEL), numpyro.sample("rho", grid.RHO)
    spread = numpyro.sample("level_spread", SPREAD)
    own = numpyro.sample("own", dist.Normal().expand([counts.shape[1]]))
    noise = numpyro.sample("noise", dist.Normal().expand(counts.shape))
    grid.observe(counts, 1.0, level + spread * own + grid.SIGMA * grid.ou_path(noise, rho, 1.0))


def speed() -> None:
    """Print both samplers' speed on 50 series.

    The rival is timed on two chains of 300 draws after warm-up, on one core. `fit_shared` is timed
    on a whole second call, with its search, its tuning and its diagnostics.
    """
    members = simulated(50)
    counts = jnp.stack([grid.binned(data, 1.0) for data in members], axis=1)
    clocks = [(time.perf_counter(), time.process_time())]
    for _ in range(2):
        draws = cx.fit_shared(grid.exp_ou_model(), members, {"level": SPREAD}).posterior
        clocks.append((time.perf_counter(), time.process_time()))
    (first, _), (seconds, work) = np.diff(clocks, axis=0)
    logs = {name: np.log(draws[name]) for name in ("rho", "level_spread")}
    runs = {
        "NUTS, grid step 1": run_nuts(on_grid, (counts,), list(draws), 300, chains=2),
        "`cx.fit_shared`, by CPU time": Run(draws | logs, work, first - seconds),
        "`cx.fit_shared`, by the clock": Run(draws | logs, seconds, first - seconds),
    }
    rival = runs["NUTS, grid step 1"].speed
    rows = (
        [name, run.speed / rival, *run.cells(), *(run.draws[key].mean() for key in logs)]
        for name, run in runs.items()
    )
    print_table("50 series", ["Sampler", "Ratio", *RUN_COLUMNS, "log rho", "log spread"], rows)


def growth() -> None:
    """Print the time of a step of the chain, on copies of ten series, with the same moves."""
    members, key, rows = simulated(10), jax.random.key(0), []
    few = hierarchy(members)
    plan = few.plan(NOTHING)
    state, tuning = jax.jit(lambda: few.initialise(key, NOTHING, plan), compiler_options=OPTIONS)()
    for copies in (1, 10, 100):
        model = Hierarchy(few.model, few.spreads, cx.stack(members * copies), few.inner_plan)
        values, approximation = jax.tree.map(
            lambda leaf, n=copies: np.concatenate(n * [leaf]) if leaf.ndim > 1 else leaf,
            (state.values, tuning.approximation),
        )
        sampler = model.sampler(NOTHING, plan, tuning._replace(approximation=approximation))
        start = state._replace(values=values, shared=state.shared._replace(steps=np.int64(2)))
        seconds = timed(sampler.step, key, start, options=OPTIONS).run
        rows.append([f"{10 * copies:,}", 1e3 * seconds, 1e2 * seconds / copies])
    print_table("More series", ["Series", "A step of one chain (ms)", "For each (ms)"], rows)


if __name__ == "__main__":
    print(machine())
    speed()
    growth()
