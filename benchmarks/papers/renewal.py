"""The two tables of van Lieshout's section 6, and its Figure 2, from simulated data.

Run with ``python -m benchmarks.papers.renewal [folder for the figure]``. All 3,000 data sets, a
thousand for each window, are drawn and estimated in one `jax.vmap`.
"""

import dataclasses
import sys
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist

import coxjax as cx
from benchmarks.measure import print_table
from coxjax.sequential import Erlang, monte_carlo_likelihood, monte_carlo_mle, naive_mle

TRUTH = {"rate": 40.0}
MODEL = cx.Renewal(Erlang(2, dist.LogNormal(np.log(40.0), 2.0)))  # The prior only starts searches.
ENDS = (4.0, 1.0, 0.25)
PUBLISHED_NAIVE = ("42.1, 25.2", "47.4, 136.2", "128.1, 10⁴")
PUBLISHED_MONTE_CARLO = ("40.9, 22.8", "40.8, 76.7", "40.8, 457.3")
DRAWS = 128


def window(end: float) -> cx.Events:
    """Return (0, end) with its middle half hidden."""
    return cx.Events([], window=(0, end), gaps=[(end / 4, 3 * end / 4)])


PLAN = dataclasses.replace(MODEL.plan(window(4.0)), missing=96)


def exact_maximum(data: cx.Events) -> jax.Array:
    """Maximise the closed form by bisection on its slope in the log rate."""

    def halve(_: Any, bracket: jax.Array) -> jax.Array:
        middle = bracket.mean()
        rate = {"rate": jnp.exp(middle)}
        slope = jax.jacfwd(MODEL.log_likelihood)(rate, data, PLAN)["rate"]
        return bracket.at[jnp.where(slope > 0, 0, 1)].set(middle)

    return jnp.exp(jax.lax.fori_loop(0, 24, halve, jnp.array([-5.0, 7.0])).mean())


def replicate(key: jax.Array, like: cx.Events) -> dict[str, Any]:
    """Draw one data set and estimate its rate in three ways."""
    data_key, estimate_key = jax.random.split(key)
    data, _, overflow = MODEL.simulate(data_key, TRUTH, like, 128)
    estimate = monte_carlo_mle(estimate_key, MODEL, data, PLAN, draws=DRAWS, max_rounds=3)
    return {
        "naive": naive_mle(MODEL, data).params["rate"],
        "monte_carlo": estimate.params["rate"],
        "exact": exact_maximum(data),
        "converged": estimate.converged,
        "size": data.size,
        "overflow": overflow | estimate.overflow,
    }


def moments(values: np.ndarray) -> str:
    """Write a mean with its standard error, and a variance."""
    values = values[np.isfinite(values)]
    error = values.std() / np.sqrt(values.size)
    return f"{values.mean():.1f} ± {error:.1f}, {values.var(ddof=1):,.1f}"


def figure(out: Path) -> None:
    """Draw the Monte Carlo log-likelihood ratio of one data set over the closed form."""
    data = cx.simulate(MODEL, window(4.0), TRUTH, seed=1)
    rates = np.linspace(32, 50, 19)

    @jax.jit
    def ratios(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        likelihood = monte_carlo_likelihood(key, MODEL, TRUTH, data, PLAN, draws=10_000)
        exact = jax.vmap(lambda rate: MODEL.log_likelihood({"rate": rate}, data, PLAN))(rates)
        return jax.vmap(likelihood.log_ratio)({"rate": rates}), exact - exact[8]

    estimated, exact = ratios(jax.random.key(0))
    _, ax = plt.subplots(figsize=(5, 3.2), layout="constrained")
    ax.plot(rates, exact, label="Closed form")
    ax.plot(rates, estimated, "o", label="Monte Carlo, 10,000 draws at 40")
    ax.set(xlabel="Rate", ylabel="Log-likelihood ratio")
    ax.legend()
    plt.savefig(out / "renewal_likelihood.png", dpi=100)
    plt.close()


def main(data: Path | None, out: Path, replicates: int = 1000) -> None:
    """Print the tables, and write the figure to `out`; no file in `data` is needed."""
    likes = cx.stack([window(end) for end in ENDS for _ in range(replicates)])
    keys = jax.random.split(jax.random.key(0), len(ENDS) * replicates)
    results = jax.device_get(jax.jit(jax.vmap(replicate))(keys, likes))
    if results["overflow"].any():
        raise RuntimeError(f"{results['overflow'].sum()} data sets outgrew {PLAN}.")
    naive, full = [], []
    for index, end in enumerate(ENDS):
        part = {name: x.reshape(len(ENDS), -1)[index] for name, x in results.items()}
        name = f"[0, {end / 4:g}] ∪ [{3 * end / 4:g}, {end:g}]"
        usable = np.isfinite(part["naive"]).sum()
        naive.append([name, PUBLISHED_NAIVE[index], moments(part["naive"]), usable])
        difference = np.sqrt(np.mean((part["monte_carlo"] - part["exact"]) ** 2))
        estimates = moments(part["monte_carlo"]), moments(part["exact"])
        counts = part["converged"].sum(), (part["size"] == 0).sum()
        full.append([name, PUBLISHED_MONTE_CARLO[index], *estimates, difference, *counts])
    print_table(
        "Section 6.1: mean and variance of the naive estimate of a rate of 40",
        ["Observed", "Published", "Here", "Sets with a whole wait"],
        naive,
    )
    print_table(
        "Section 6.2: mean and variance of the maximum likelihood estimate",
        [
            "Observed",
            "Published",
            "Monte Carlo",
            "Closed form",
            "RMS difference",
            "Converged",
            "Empty sets",
        ],
        full,
    )
    figure(out)


if __name__ == "__main__":
    main(None, Path(sys.argv[1] if len(sys.argv) > 1 else "."))
