"""What terms cost `"joint"`, against a model with none and against NUTS on a grid.

The events follow the exp-OU model on (0, 400) weeks, with a yearly harmonic and a covariate that
changes every week.
"""

from typing import Any

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

import coxjax as cx
from benchmarks import grid
from benchmarks.measure import RUN_COLUMNS, machine, print_table, run_coxjax, run_nuts
from coxjax.terms import Covariate, Harmonics

YEAR, END = 52.18, 400
TRUTH = {"rho": 0.05, "level": 0.0, "harmonics": [0.4, -0.2], "x": 0.3}
MODEL = cx.DiffusionCox(
    cx.diffusion.OU(grid.RHO, grid.SIGMA),
    cx.diffusion.Exp(grid.LEVEL),
    terms=[Harmonics(YEAR), Covariate("x", dist.Normal(0, 1))],
)


def covariate(steps: int) -> pd.DataFrame:
    """Return white noise in even steps."""
    values = np.random.default_rng(0).normal(size=steps)
    return pd.DataFrame({"x": values}, np.arange(steps) * END / steps)


def on_grid(counts: Any, step: float, design: Any) -> None:
    """Add a ready design matrix to the rival."""
    waves = numpyro.sample("harmonics", dist.Normal().expand([2]))
    slope = numpyro.sample("x", dist.Normal())
    grid.exp_ou(counts, step, design[:, :2] @ waves + design[:, 2] * slope)


def speed() -> None:
    """Print each sampler's speed, and how far its posterior means are from the exact ones."""
    data = cx.simulate(MODEL, cx.Events([], (0, END), covariates=covariate(END)), TRUTH)
    runs = {'`"joint"`, no terms': run_coxjax(grid.exp_ou_model(), grid.exp_ou_data(), "joint")}
    ours = run_coxjax(MODEL, data, "joint")
    runs['`"joint"`'] = ours = ours._replace(draws=ours.draws | {"rho": np.log(ours.draws["rho"])})
    for step in (2, 1):
        angles = 2 * np.pi * step * (np.arange(END // step) + 0.5) / YEAR
        means = covariate(END)["x"].to_numpy().reshape(-1, step).mean(axis=1)
        design = np.stack([np.cos(angles), np.sin(angles), means], axis=1)
        arguments = grid.binned(data, step), step, design
        runs[f"NUTS, grid step {step}"] = run_nuts(on_grid, arguments, list(TRUTH))

    def distance(draws: dict[str, np.ndarray]) -> float:
        pairs = ((draws[name], ours.draws[name]) for name in TRUTH)
        return max(np.max(abs(x.mean((0, 1)) - y.mean((0, 1))) / y.std((0, 1))) for x, y in pairs)

    rows = (
        [name, run.speed / ours.speed, distance(run.draws) if "NUTS" in name else "", *run.cells()]
        for name, run in runs.items()
    )
    columns = ["Sampler", "Ratio", "Worst bias (posterior sds)", *RUN_COLUMNS]
    print_table(f"{len(data)} events with a harmonic and a covariate", columns, rows)


def steps() -> None:
    """Print the time of a step as the covariate changes more and more often."""
    rows = []
    for size in (1_000, 10_000, 100_000):
        data = cx.Events(grid.exp_ou_data().times, (0, END), covariates=covariate(size))
        draws = max(20, 200_000 // size)
        seconds = (
            run_coxjax(MODEL, data, "joint", draws=draws, warmup=100, chains=1).seconds / draws
        )
        rows.append([f"{size:,}", 1e3 * seconds, 1e6 * seconds / size])
    print_table("Steps of a covariate", ["Steps", "A step of one chain (ms)", "µs for each"], rows)


if __name__ == "__main__":
    print(machine())
    speed()
    steps()
