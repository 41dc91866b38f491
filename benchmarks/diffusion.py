"""The diffusion samplers against NUTS on a grid: ESS per second, and time to the first answer."""

import time

import blackjax
import jax
import numpy as np
from numpyro.infer import MCMC, NUTS

import coxjax as cx
from benchmarks import grid
from benchmarks.measure import RUN_COLUMNS, in_new_process, machine, print_table, run_coxjax


def cold_fit() -> None:
    """Print the seconds that a default fit takes, and its lowest bulk ESS."""
    start = time.perf_counter()
    fit = cx.fit(grid.exp_ou_model(), grid.exp_ou_data())
    print(time.perf_counter() - start, fit.summary()["ess_bulk"].min())


def cold_default_fit() -> None:
    """The same with every parameter free, under its default prior."""
    start = time.perf_counter()
    fit = cx.fit(cx.DiffusionCox(), grid.exp_ou_data())
    print(time.perf_counter() - start, fit.summary()["ess_bulk"].min())


def cold_grid() -> None:
    """The same for NUTS on a grid of step 1, with as many chains and draws."""
    start = time.perf_counter()
    settings = {"num_warmup": 500, "num_samples": 1000, "num_chains": 4, "progress_bar": False}
    mcmc = MCMC(NUTS(grid.exp_ou), chain_method="vectorized", **settings)
    mcmc.run(jax.random.key(0), grid.binned(grid.exp_ou_data(), 1.0), 1.0)
    draws = jax.device_get(mcmc.get_samples(group_by_chain=True))
    seconds = time.perf_counter() - start
    print(seconds, min(blackjax.diagnostics.ess_bulk(draws[name]) for name in ("level", "rho")))


def compiled() -> None:
    """Print every sampler's speed on the exp-OU data."""
    runs = {f"NUTS, grid step {step:g}": grid.run(step) for step in (0.25, 1.0)}
    fine, coarse = (run.speed for run in runs.values())
    runs["NUTS, grid step 1, chain by chain"] = grid.run(1.0, is_vectorised=False)
    for method, draws in (("joint", 2000), ("marginal", 2000), ("gibbs", 500)):
        runs[f'`"{method}"`'] = run_coxjax(
            grid.exp_ou_model(), grid.exp_ou_data(), method, draws=draws
        )
    print_table(
        "The exp-OU posterior, compiled",
        ["Sampler", "Against step 0.25", "Against step 1", *RUN_COLUMNS],
        [[name, run.speed / fine, run.speed / coarse, *run.cells()] for name, run in runs.items()],
    )


def cold() -> None:
    """Print the time of a whole fit in a new process, imports aside."""
    calls = {
        "NUTS, grid step 1": "cold_grid()",
        "`cx.fit`, the same model": "cold_fit()",
        "`cx.fit`, all three parameters free": "cold_default_fit()",
    }
    results = {
        name: np.array(in_new_process("benchmarks.diffusion", call)[1].split(), dtype=float)
        for name, call in calls.items()
    }
    rival = results["NUTS, grid step 1"][0]
    print_table(
        "The exp-OU posterior, cold",
        ["Fit", "Seconds", "Against the grid", "Lowest bulk ESS"],
        [[name, seconds, seconds / rival, ess] for name, (seconds, ess) in results.items()],
    )


def main() -> None:
    compiled()
    cold()


if __name__ == "__main__":
    print(machine())
    main()
