"""The diffusion samplers against NUTS on a grid: ESS per second, and time to the first answer."""

import itertools
import tempfile
import time
from collections.abc import Iterator

import blackjax
import jax
import numpy as np
from numpyro.infer import MCMC, NUTS

import coxjax as cx
from benchmarks import grid
from benchmarks.measure import RUN_COLUMNS, Run, in_new_process, machine, print_table, run_coxjax

ROUNDS = 5


def cold_fit(is_free: bool = False, method: str | None = None, plots: bool = False) -> None:
    """Print the seconds that a fit takes, and its lowest bulk ESS; `is_free` frees `sigma` too."""
    start = time.perf_counter()
    model = cx.DiffusionCox() if is_free else grid.exp_ou_model()
    fit = cx.fit(model, grid.exp_ou_data(), method=method)
    if plots:
        fit.plot()
    print(time.perf_counter() - start, fit.summary()["ess_bulk"].min())


def script(cache: str) -> None:
    """Fit, plot and forecast, as a first script would."""
    cx.enable_cache(cache)
    fit = cx.fit(cx.DiffusionCox(), grid.exp_ou_data())
    fit.plot()
    fit.forecast(450)


def cached() -> None:
    """Print the time of that script in two new processes, imports included."""
    rows = []
    with tempfile.TemporaryDirectory() as cache:
        for name in ("First", "Second"):
            start = time.perf_counter()
            in_new_process("benchmarks.diffusion", f"script({cache!r})")
            rows.append([name, time.perf_counter() - start])
    print_table("A fit, a plot and a forecast, with `cx.enable_cache()`", ["Run", "Seconds"], rows)


def cold_grid() -> None:
    """Do as `cold_fit` for NUTS on a grid of step 1, with as many chains and draws."""
    start = time.perf_counter()
    settings = {"num_warmup": 500, "num_samples": 1000, "num_chains": 4, "progress_bar": False}
    mcmc = MCMC(NUTS(grid.exp_ou), chain_method="vectorized", **settings)
    mcmc.run(jax.random.key(0), grid.binned(grid.exp_ou_data(), 1.0), 1.0)
    draws = jax.device_get(mcmc.get_samples(group_by_chain=True))
    seconds = time.perf_counter() - start
    print(seconds, min(blackjax.diagnostics.ess_bulk(draws[name]) for name in ("level", "rho")))


def coxjax_runs(method: str, draws: int) -> Iterator[Run]:
    """Yield runs with one seed after another."""
    for seed in itertools.count():
        yield run_coxjax(grid.exp_ou_model(), grid.exp_ou_data(), method, draws=draws, seed=seed)


def compiled() -> None:
    """Print every sampler's speed on the exp-OU data. They take turns, as a shared core drifts."""
    samplers = {
        "NUTS, grid step 0.25": grid.runs(0.25),
        "NUTS, grid step 1": grid.runs(1.0),
        '`"joint"`': coxjax_runs("joint", 1000),
        '`"marginal"`': coxjax_runs("marginal", 2000),
        "NUTS, grid step 1, chain by chain": grid.runs(1.0, is_vectorised=False),
        '`"gibbs"`': itertools.islice(coxjax_runs("gibbs", 500), 1),
    }
    rounds = [[next(runs, None) for runs in samplers.values()] for _ in range(ROUNDS)]
    speeds = np.array([[run.speed if run else np.nan for run in runs] for runs in rounds])

    def ratios(column: int, rival: int) -> str:
        low, middle, high = np.nanquantile(speeds[:, column] / speeds[:, rival], [0, 0.5, 1])
        return f"{middle:.3g}" + f" ({low:.3g} to {high:.3g})" * int(low < high)

    rows = []
    for column, name in enumerate(samplers):
        runs = sorted(filter(None, (runs[column] for runs in rounds)), key=lambda run: run.speed)
        typical = runs[len(runs) // 2]._replace(setup=rounds[0][column].setup)
        rows.append([name, ratios(column, 0), ratios(column, 1), *typical.cells()])
    print_table(
        f"The exp-OU posterior, compiled: the median of {ROUNDS} rounds, and the range",
        ["Sampler", "Against step 0.25", "Against step 1", *RUN_COLUMNS],
        rows,
    )


def cold() -> None:
    """Print the time of a whole fit in a new process, imports aside."""
    calls = {
        "NUTS, grid step 1": "cold_grid()",
        "`cx.fit`, the same model": "cold_fit()",
        "`cx.fit`, all three parameters free": "cold_fit(is_free=True)",
        '`"marginal"`, and a plot': "cold_fit(method='marginal', plots=True)",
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
    cached()


if __name__ == "__main__":
    print(machine())
    main()
