"""How the cost of a fit grows with the events and the counts, and exact simulation's cost."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import signal

import coxjax as cx
from benchmarks import grid
from benchmarks.measure import in_new_process, machine, print_table, run_coxjax, timed

TRUTH = {"rho": 0.05, "level": 0.0}


def sweeps(events: int) -> None:
    """Print the number of events, and the seconds that a step of one tuned chain takes."""
    data = cx.simulate(grid.exp_ou_model(), (0, events / np.exp(0.2)), TRUTH)
    draws = max(20, 200_000 // events)
    run = run_coxjax(grid.exp_ou_model(), data, "joint", draws=draws, warmup=160, chains=1)
    print(len(data), run.seconds / draws)


def whole_fit(events: int) -> None:
    """Print the cells of a default fit to 1,000 days of a drifting rate with a daily cycle."""
    random, cells = np.random.default_rng(0), 96_000
    decay, days = np.exp(-TRUTH["rho"] / 96), (np.arange(cells) + 0.5) / 96
    drift = signal.lfilter([1], [1, -decay], random.normal(0, 0.1 / 96**0.5, cells))
    rates = np.exp(drift + 0.8 * np.cos(2 * np.pi * days))
    times = np.repeat(days, random.poisson(events * rates / rates.sum()))
    start = time.perf_counter()
    data = cx.Events(times + random.uniform(-0.5, 0.5, times.size) / 96, (0, 1000))
    fit = cx.fit(cx.DiffusionCox(terms=[cx.terms.Harmonics(1.0)]), data)
    seconds, table = time.perf_counter() - start, fit.summary()
    rho = "{mean:.4f}±{sd:.4f}".format(**table.loc["rho"])
    print(f"{len(data):,} {fit.plan.method} {seconds:.0f} {table['ess_bulk'].min():.0f}", rho)


def long_series() -> None:
    rows = []
    for events in (10_000, 100_000, 1_000_000):
        memory, printed = in_new_process("benchmarks.scaling", f"whole_fit({events})")
        rows.append([*printed.split(), memory])
    columns = ["Events", "Method", "Seconds", "Lowest bulk ESS", "rho", "Peak memory (GB)"]
    print_table("A cold `cx.fit` with no options", columns, rows)


def by_events() -> None:
    rows, before = [], np.nan  # The time for each event, in the row above.
    for events in (1_000, 10_000, 100_000):
        memory, printed = in_new_process("benchmarks.scaling", f"sweeps({events})")
        size, seconds = map(float, printed.split())
        rows.append(
            [f"{size:,.0f}", 1000 * seconds, 10 * seconds / size / before if rows else "", memory]
        )
        before = seconds / size
    columns = ["Events", "A step (ms)", "Growth for ten times the events", "Peak memory (GB)"]
    print_table('One chain of `"joint"` on longer and longer exp-OU series', columns, rows)


def by_counts() -> None:
    rows = []
    for each in (2, 10, 40):
        model = cx.DiffusionCox(
            cx.diffusion.OU(0.1, dist.LogNormal(np.log(0.2), 0.5)), cx.diffusion.Exp()
        )
        like = cx.Counts(np.full(60, each), np.arange(61))
        data = cx.simulate(model, like, {"sigma": 0.2, "level": np.log(each) - 0.1})
        run = run_coxjax(model, data, "joint", draws=200, warmup=150)
        rows.append([data.total / len(data), run.seconds / 0.2, run.speed])
    columns = ["Mean count", "A step of four chains (ms)", "Bulk ESS/s"]
    print_table('`"joint"` on 60 bins, with `sigma` and `level` free', columns, rows)


def euler(key: jax.Array) -> jax.Array:
    """Draw a count from the exp-OU model with Euler steps of 0.01; it gives no event times."""
    start_key, step_key, count_key = jax.random.split(key, 3)

    def step(x: jax.Array, noise: jax.Array) -> tuple[jax.Array, jax.Array]:
        return x - 0.01 * TRUTH["rho"] * x + 0.1 * noise, x

    start = jax.random.normal(start_key) / np.sqrt(2 * TRUTH["rho"])
    path = jax.lax.scan(step, start, jax.random.normal(step_key, (40_000,)))[1]
    return jax.random.poisson(count_key, 0.01 * jnp.exp(grid.SIGMA * path).sum())


def simulation() -> None:
    def exact(key: jax.Array) -> cx.Events:
        return grid.exp_ou_model().simulate(key, TRUTH, (0, 400), 2048).data

    keys = jax.random.split(jax.random.key(0), 256)
    timings = {
        "Euler steps of 0.01": timed(jax.vmap(euler), keys),
        "Exact": timed(jax.vmap(exact), keys),
    }
    rival = timings["Euler steps of 0.01"].run
    print_table(
        "Simulation of the exp-OU model on (0, 400), 256 replicates under `vmap`",
        ["Method", "A replicate (ms)", "Speed against Euler", "Compilation (s)"],
        [[name, t.run / 0.256, rival / t.run, t.compile] for name, t in timings.items()],
    )


def main() -> None:
    simulation()
    by_counts()
    by_events()
    long_series()


if __name__ == "__main__":
    print(machine())
    main()
