"""Many small data sets: `fit_many` against a loop over `fit`, and against a grid under vmap.

    python -m benchmarks.replication [speed | devices | memory]
    python -m benchmarks.replication cold NUMBER

The data sets come from the exp-OU model. Speed is the sum over data sets of the lower bulk ESS of
the two parameters, over the time of the whole call: checks, warm-up and diagnostics included, and
compilation apart. The slower ways run on the first data sets only. `cold` times a new process that
imports coxjax, and simulates and fits so many data sets.
"""

import collections
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import blackjax
import jax
import numpy as np
import numpyro.distributions as dist
from numpyro.infer import NUTS

import coxjax as cx
from benchmarks import grid
from benchmarks.measure import in_new_process, machine, print_table

SETTINGS: dict[str, Any] = {"chains": 4, "draws": 300, "warmup": 200}
"""Of the rival; coxjax runs with its defaults."""
TRUTH, WINDOW = {"rho": 0.1, "level": 0.0}, (0, 90)
COLUMNS = ["", "Data sets", "Seconds a data set", "ESS/s", "Ratio", "Compilation (s)"]


def datasets(number: int) -> list[cx.Events]:
    """Return the first data sets with 65 to 128 events, which share one capacity."""
    drawn = cx.simulate(grid.exp_ou_model(), WINDOW, TRUTH, replicates=max(2 * number, 384))
    return [data for data in drawn if 64 < len(data) <= 128][:number]


def lowest_ess(fits: Any) -> list[float]:
    """Return each fit's lower bulk ESS."""
    return [fit.summary()["ess_bulk"].min() for fit in fits]


def measured(name: str, run: Callable[[], Any]) -> list[Any]:
    """Time the second call of `run`, which returns fits; the first compiles for every plan."""
    start = time.perf_counter()
    run()
    middle = time.perf_counter()
    fits = run()
    seconds = time.perf_counter() - middle
    speed, compilation = sum(lowest_ess(fits)) / seconds, max(middle - start - seconds, 0.0)
    return [name, len(fits), seconds / len(fits), speed, compilation]


def grid_under_vmap(sets: list[cx.Events], step: float) -> list[Any]:
    """Time NUTS on a grid, with every chain of every data set under vmap."""
    warmup, draws = SETTINGS["warmup"], SETTINGS["draws"]

    def chain(key: jax.Array, counts: jax.Array) -> jax.Array:
        kernel, arguments = NUTS(grid.exp_ou), (counts, step)

        def advance(state: Any, _: None) -> Any:
            state = kernel.sample(state, arguments, {})
            return state, jax.numpy.stack([state.z["level"], state.z["rho"]])

        state = kernel.init(key, warmup, None, arguments, {})
        return jax.lax.scan(advance, state, length=warmup + draws)[1][warmup:]

    keys = jax.random.split(jax.random.key(0), (len(sets), SETTINGS["chains"]))
    counts = np.stack([grid.binned(data, step) for data in sets])
    start = time.perf_counter()
    compiled = jax.jit(jax.vmap(jax.vmap(chain, (0, None)))).lower(keys, counts).compile()
    middle = time.perf_counter()
    chains = jax.block_until_ready(compiled(keys, counts))
    seconds = time.perf_counter() - middle
    ess = jax.jit(jax.vmap(blackjax.diagnostics.ess_bulk))(chains).min(axis=1).sum()
    name = f"NumPyro grid, step {step:g}, under `vmap`"
    return [name, len(sets), seconds / len(sets), float(ess) / seconds, middle - start]


def with_ratios(rows: list[list[Any]]) -> list[list[Any]]:
    """Add each row's speed over the first's."""
    return [[*row[:4], row[3] / rows[0][3], row[4]] for row in rows]


def speed(number: int = 64, looped: int = 16, gridded: int = 16) -> None:
    """Compare the ways of fitting many data sets."""
    model, sets = grid.exp_ou_model(), datasets(number)

    def loop(sets: list[cx.Events]) -> list[cx.Fit]:
        return [cx.fit(model, data, seed, paths=10) for seed, data in enumerate(sets)]

    def many(sets: list[cx.Events]) -> Any:
        return cx.fit_many(model, sets)

    rival = grid_under_vmap(sets[:gridded], 1.0)
    rows = [
        measured("Loop over `cx.fit`", partial(loop, sets[:looped])),
        measured("`cx.fit_many`", partial(many, sets)),
        rival,
    ]
    print_table("Many data sets of about 100 events", COLUMNS, with_ratios(rows))


def devices() -> None:
    """Run `meshes` in a process that has two CPU devices."""
    print(in_new_process("benchmarks.replication", "quietly(meshes)", JAX_NUM_CPU_DEVICES="2")[1])


def meshes(number: int = 64) -> None:
    """Compare meshes of one and of two CPU devices."""
    model, sets, rows = grid.exp_ou_model(), datasets(number), []
    for size in (1, 2):
        mesh = jax.sharding.Mesh(jax.devices("cpu")[:size], "devices")
        many = partial(cx.fit_many, model, mesh=mesh)
        name = f"`cx.fit_many` on a mesh of {size}"
        rows.append(measured(name, partial(many, sets)))
    print_table("The gain from a second device", COLUMNS, with_ratios(rows))


def result_size(number: int) -> None:
    """Fit a study with short chains, which need as much working memory; print its results' GB."""
    model, random = cx.Renewal(cx.sequential.Erlang(2, dist.Gamma(4, 2))), np.random.default_rng(0)
    sets = [cx.Events(random.uniform(0, 45, 100), (0, 50), [(45, 50)]) for _ in range(number)]
    fits = cx.fit_many(model, sets, draws=10, warmup=0, method="regenerate")
    results = [(fit.posterior, fit.stats, fit.paths, fit.data) for fit in fits]
    print(sum(leaf.nbytes for leaf in jax.tree.leaves(results)) / 1e9)


def memory() -> None:
    """Compare peak memory, each study in a new process."""
    rows: list[list[Any]] = []
    for number in (256, 2560):
        peak, printed = in_new_process("benchmarks.replication", f"quietly(result_size, {number})")
        rest = peak - float(printed)
        rows.append([number, peak, float(printed), rest / (rows[0][1] - rows[0][2]) if rows else 1])
    print_table(
        "Peak memory", ["Data sets", "Peak (GB)", "Results (GB)", "Ratio, less results"], rows
    )


def whole_study(number: int) -> None:
    """Simulate and fit, and print what was found and how long each took."""
    start = time.perf_counter()
    sets = cx.simulate(grid.exp_ou_model(), WINDOW, TRUTH, replicates=number)
    middle = time.perf_counter()
    fits = cx.fit_many(grid.exp_ou_model(), sets)
    end = time.perf_counter()
    sizes = fits.summary()[["ess_bulk", "ess_tail"]].min(axis=1).groupby("dataset").min()
    plans = collections.Counter(
        f"{fit.plan.method} on {getattr(fit.plan, 'knots', 0)} knots" for fit in fits if fit
    )
    row = [middle - start, end - middle, f"{(sizes >= 400).sum() / number:.1%}", sizes.median()]
    columns = ["Simulating (s)", "Fitting (s)", "With an ESS of 400", "Median ESS", "Warnings"]
    print_table(f"{number:,} data sets: {dict(plans)}", columns, [[*row, len(fits.warnings)]])


def cold(number: int = 1000) -> None:
    """Run `whole_study` in a new process, with no compilation cache."""
    start = time.perf_counter()
    peak, printed = in_new_process("benchmarks.replication", f"quietly(whole_study, {number})")
    seconds = time.perf_counter() - start
    print(f"{printed}\n\nThe process took {seconds:.0f} s and {peak:.2f} GB.")


def main() -> None:
    """Print all the tables."""
    cold()
    speed()
    devices()
    memory()


def quietly(part: Callable[..., Any], *arguments: Any) -> Any:
    """Run a part without the warnings that such short chains give."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cx.FitWarning)
        return part(*arguments)


if __name__ == "__main__":
    parts = {"main": main, "speed": speed, "devices": devices, "memory": memory, "cold": cold}
    numbers = [int(word) for word in sys.argv[1:] if word.isdigit()]
    for name in [word for word in sys.argv[1:] if not word.isdigit()] or ["main"]:
        quietly(parts[name], *numbers)
    print(f"\n{machine()}")
