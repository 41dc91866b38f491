"""Speed of the switching family: ``python -m benchmarks.switching [part ...] [--data FOLDER]``.

The paper's measure is seconds of compiled sampling for 100 effective draws of the log posterior.
"""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import coxjax as cx
from benchmarks import switching_scenarios as scenarios
from benchmarks.measure import RUN_COLUMNS, Run, machine, print_table, run_coxjax, run_nuts

COLUMNS = ["s per 100 effective", "ms per step", "ESS", "R-hat", "Compile and warm-up (s)"]


def log_posterior(
    model: Any, data: Any, method: str, draws: int, warmup: int = 300, chains: int = 4
) -> Run:
    """Time draws of the log posterior."""
    run = run_coxjax(model, data, method, draws=draws, warmup=warmup, chains=chains)
    return run._replace(draws={"logdensity": run.stats["logdensity"]})


def cells(run: Run) -> list[Any]:
    """Return the cells under `COLUMNS`; a step is one of one chain."""
    rhat = run.worst(blackjax.diagnostics.rhat, np.max)
    step = 1e3 * run.seconds / run.draws["logdensity"].size
    return [100 / run.speed, step, run.speed * run.seconds, f"{rhat:.3f}", run.setup]


def methods(_: Path | None) -> None:
    """Compare the two methods on 30,000 events."""
    data, model = scenarios.three_regimes(30_000).events(0), scenarios.three_forms(500, 0.05)
    runs = {name: log_posterior(model, data, name, 400, 400, 2) for name in ("ffbs", "gibbs")}
    rows = [[name, *cells(run), run.speed / runs["gibbs"].speed] for name, run in runs.items()]
    print_table(f"{len(data):,} events in three regimes", ["Method", *COLUMNS, "Ratio"], rows)


def applications(folder: Path | None) -> None:
    """Time the paper's two models of real data."""
    rows = [
        ["Coal", *cells(log_posterior(scenarios.coal_model(), cx.datasets.coal(), "ffbs", 3000))]
    ]
    if folder is None:
        print("No data folder was given, so BRL/USD is skipped.")
    else:
        run = log_posterior(scenarios.exchange_model(), scenarios.exchange(folder), "ffbs", 1500)
        rows.append(["BRL/USD", *cells(run)])
    print_table("The paper's applications", ["Data", *COLUMNS], rows)


def jumps(_: Path | None) -> None:
    """Lengthen the window tenfold, at 50 events a visit, with priors that tell forms apart."""
    rows, model = [], scenarios.three_forms(5, 0.1)
    starts = (dist.LogNormal(np.log(start), 0.25) for start in (1, 3, 9))
    forms = [replace(form, start=start) for form, start in zip(model.forms, starts, strict=True)]
    for number in (10, 100):
        data = scenarios.many_jumps(number, 50 * number).events(0)
        run = log_posterior(replace(model, forms=forms), data, "ffbs", 1000, 500)
        rows.append([number, len(data), *cells(run)])
    print_table("Ten times the jumps", ["Jumps", "Events", *COLUMNS], rows)


def _by_expm(waits: jax.Array, level: Any, rate: Any) -> None:
    """The rival: sorted levels, and a product of matrix exponentials."""
    ordered = dist.ImproperUniform(dist.constraints.positive_ordered_vector, (), (2,))
    levels, rates = numpyro.sample("levels", ordered), numpyro.sample("rates", rate.expand([2]))
    generator = rates[:, None] * (1 - 2 * jnp.eye(2)) - jnp.diag(levels)
    # The closed form for two states, which is far cheaper than jax.scipy.linalg.expm.
    (a, b), (c, d) = generator
    distance = jnp.sqrt((a - d) ** 2 + 4 * b * c)
    slow, fast = (a + d + distance) / 2, (a + d - distance) / 2
    projector, times = (generator - fast * jnp.eye(2))[None] / distance, waits[:, None, None]
    matrices = jnp.exp(slow * times) * projector + jnp.exp(fast * times) * (
        jnp.eye(2)[None] - projector
    )

    def advance(weights: jax.Array, matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
        weights = weights @ matrix * levels
        return weights / weights.sum(), jnp.log(weights.sum())

    weights, logs = jax.lax.scan(advance, jnp.full(2, 0.5), matrices[:-1])
    likelihood = logs.sum() + jnp.log((weights @ matrices[-1]).sum())
    numpyro.factor("posterior", likelihood + level.log_prob(levels).sum())


def modulated(_: Path | None) -> None:
    """Compare `MarkovModulated` with NUTS on the coal data, under the same priors."""
    data, level, rate = cx.datasets.coal(), dist.LogNormal(0.5, 1.5), dist.LogNormal(-3.6, 1.5)
    ours = run_coxjax(cx.MarkovModulated(2, level, rate), data, "marginal")
    waits = np.diff(data.clock, prepend=0, append=data.duration)
    rival = run_nuts(lambda waits: _by_expm(waits, level, rate), (waits,), ["levels", "rates"], 500)
    means = np.log(ours.draws["rates"]).mean(axis=(0, 1)), rival.draws["rates"].mean(axis=(0, 1))
    rows = [
        [name, *run.cells(), run.speed / rival.speed, f"{mean[0]:.2f}, {mean[1]:.2f}"]
        for name, run, mean in zip(("marginal", "NUTS"), (ours, rival), means, strict=True)
    ]
    print_table("Two states on coal", ["Method", *RUN_COLUMNS, "Ratio", "Mean log rates"], rows)


def epidemic(_: Path | None) -> None:
    """Fit one curve at two heights, as 100 daily counts."""
    rows, days = [], np.arange(100) + 0.5
    shape = np.exp(-(((days - 40) / np.where(days < 40, 12, 20)) ** 2) / 2) + 0.01
    for cases in (330, 330_000):
        counts = np.random.default_rng(0).poisson(cases * shape / shape.sum())
        run = log_posterior(cx.Epidemic(), cx.Counts(counts, np.arange(101)), "marginal", 1000, 500)
        rows.append([f"{counts.sum():,}", *cells(run)])
    print_table("An epidemic as counts", ["Cases", *COLUMNS], rows)


PARTS = {part.__name__: part for part in (methods, applications, jumps, modulated, epidemic)}


def main(parts: list[str] | None = None, data: Path | None = None) -> None:
    """Print the tables of the named parts, by default all."""
    print(machine())
    for name in parts or PARTS:
        PARTS[name](data)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(PARTS))
    parser.add_argument("--data", type=Path, help="the folder of real data files")
    main(**vars(parser.parse_args()))
