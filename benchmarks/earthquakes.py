"""Japan's earthquakes with `sigma` free: what a grid costs, in bias and in time.

The data are not bundled. Give the folder that holds japan_earthquakes.csv; docs/papers.md
describes it.
"""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

import coxjax as cx
from benchmarks import grid
from benchmarks.measure import RUN_COLUMNS, Run, machine, print_table, run_coxjax, run_nuts

SIGMA, LEVEL = dist.LogNormal(0.0, 1.0), dist.Normal(0.0, 1.0)
MODEL = cx.DiffusionCox(cx.diffusion.Cauchy(SIGMA), cx.diffusion.Exp(LEVEL))


def japan(folder: Path) -> cx.Events:
    return cx.Events(pd.read_csv(folder / "japan_earthquakes.csv")["day"], window=(0, 1763))


def on_grid(counts: Any, step: float) -> None:
    """The same model by Euler steps."""
    level, sigma = numpyro.sample("level", LEVEL), numpyro.sample("sigma", SIGMA)
    x = numpyro.sample("x", dist.ImproperUniform(dist.constraints.real, (), (counts.size,)))
    steps = dist.Normal(x[:-1] - step * x[:-1] / (1 + x[:-1] ** 2), np.sqrt(step))
    numpyro.factor("path", steps.log_prob(x[1:]).sum() - x[0] ** 2 / 2)
    grid.observe(counts, step, level + sigma * x)


def grid_posterior(
    data: cx.Events, step: float, centre: Any = (-0.35, -0.2)
) -> tuple[float, float]:
    """Return the mean and sd of log sigma under `on_grid`, with no Monte Carlo error.

    A forward filter over a lattice of states gives the likelihood, and a product rule the moments.
    The rule moves until it is centred on the means of log sigma and the level.
    """
    x = np.arange(-6, 20, np.sqrt(step) / 2)
    moved = dist.Normal(x - step * x / (1 + x**2), np.sqrt(step))
    transition = jnp.exp(moved.log_prob(x[:, None])) * (x[1] - x[0])
    axes = centre[0] + np.linspace(-0.4, 0.4, 13), centre[1] + np.linspace(-0.25, 0.25, 9)
    log_sigma, level = (axis.ravel() for axis in np.meshgrid(*axes))
    log_rate = level + np.exp(log_sigma) * x[:, None]

    def advance(law: jax.Array, count: jax.Array) -> tuple[jax.Array, jax.Array]:
        law *= jnp.exp(count * log_rate - step * jnp.exp(log_rate))
        return transition @ (law / law.sum(axis=0)), jnp.log(law.sum(axis=0))

    start = np.broadcast_to(np.exp(-(x[:, None] ** 2) / 2), log_rate.shape)
    log_likelihood = jax.lax.scan(advance, start, grid.binned(data, step))[1].sum(axis=0)
    weights = np.asarray(jax.nn.softmax(log_likelihood - (log_sigma**2 + level**2) / 2))
    mean = weights @ log_sigma
    if abs(mean - centre[0]) > 0.08 or abs(weights @ level - centre[1]) > 0.05:
        return grid_posterior(data, step, (mean, weights @ level))
    return mean, np.sqrt(weights @ (log_sigma - mean) ** 2)


def cells(run: Run, log_sigma: np.ndarray) -> list[Any]:
    error = log_sigma.std() / np.sqrt(blackjax.ess(log_sigma))
    return [f"{log_sigma.mean():.3f} ± {error:.3f}", *run.cells()]


def bias(data: cx.Events) -> float:
    """Print each grid's bias; return the coarsest step within a quarter of a posterior sd."""
    exact, right, rows = -0.354, [], []  # The exact mean is an independent spectral calculation's.
    for step in (2, 1, 0.5, 0.25, 1 / 8, 1 / 12, 1 / 16):
        mean, sd = grid_posterior(data, step)
        rows.append([float(step), f"{mean:.3f} ({sd:.3f})", f"{(mean - exact) / 0.072:+.2f}"])
        right += [step] * bool(abs(mean - exact) < 0.072 / 4)
    print_table("The grid's posterior", ["Step (days)", "log sigma", "Bias (posterior sds)"], rows)
    return max(right)


def speed(data: cx.Events, step: float) -> None:
    """The rival runs chain by chain: on arrays this long, vectorised NUTS is slower."""
    arguments = grid.binned(data, step), step
    rival = run_nuts(on_grid, arguments, ["level", "sigma"], 400, is_vectorised=False, chains=2)

    def rows() -> Iterator[list[Any]]:
        yield [f"NUTS, grid step {step:.3g}", 1.0, *cells(rival, rival.draws["sigma"])]
        for method in ("joint", "marginal"):
            run = run_coxjax(MODEL, data, method, draws=400, chains=2)
            log_sigma = np.log(run.draws["sigma"])
            yield [f'`"{method}"`', run.speed / rival.speed, *cells(run, log_sigma)]

    columns = ["Sampler", "Against the grid", "log sigma", *RUN_COLUMNS]
    print_table("Japan, compiled", columns, rows())


def main(data: Path | None = None) -> None:
    if data is None:
        print("\nJapan is skipped: no data folder was given.")
    else:
        speed(japan(data), bias(japan(data)))


if __name__ == "__main__":
    print(machine())
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else None)
