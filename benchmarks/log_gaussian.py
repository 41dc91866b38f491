"""The full log-Gaussian fit against NumPyro's NUTS on the same posterior.

Run with ``python -m benchmarks.log_gaussian [folder]``. The folder holds aegiss_daily.csv; without
it, counts are simulated in the same bins from the estimates for those data.
"""

import sys
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import coxjax as cx
from benchmarks.measure import RUN_COLUMNS, Run, machine, print_table, run_coxjax, run_nuts
from benchmarks.papers.log_gaussian import GAP, MODEL, aegiss
from coxjax.numerics._gauss_markov import recurrence

DRAWS = 500


def simulated() -> cx.Counts:
    """Return a stand-in for the AEGISS counts."""
    like = cx.Counts(np.zeros(730), np.arange("2001", "2003", dtype="M8[D]"), gaps=[GAP])
    params = {
        "weekday": [-0.08, -0.09, -0.14, -0.05, 0.1, 0.17],
        "harmonics": [0.05, 0.16, 0.0, 0.06],
        "trend": 0.00084,
        "sigma2": 0.11,
        "beta": 0.9,
        "level": 2.0,
    }
    return cx.simulate(MODEL, like, params)


def rival(priors: dict[str, Any], data: cx.Counts, is_centred: bool) -> Any:
    """Write the model for NumPyro, with a ready design matrix and the trend per window."""
    time, size = np.arange(len(data)) + 0.5, len(data)
    days = 1.0 * (data.weekday[:, None] == np.arange(1, 7))
    waves = np.transpose([f(2 * np.pi * k * time / 365) for k in (1, 2) for f in (np.cos, np.sin)])
    priors = priors | {"trend": dist.Normal(0.0, priors["trend"].scale * size)}

    def model() -> None:
        p = {name: numpyro.sample(name, prior) for name, prior in priors.items()}
        decay = jnp.exp(-p["beta"])
        spread = jnp.sqrt(p["sigma2"] * jnp.where(np.arange(size) == 0, 1, 1 - decay**2))
        if is_centred:
            free = dist.ImproperUniform(dist.constraints.real, (), (size,))
            field = numpyro.sample("field", free)
            steps = dist.Normal(decay * jnp.pad(field[:-1], (1, 0)), spread)
            numpyro.factor("steps", steps.log_prob(field).sum())
        else:
            noise = numpyro.sample("noise", dist.Normal(np.zeros(size), 1.0))
            field = recurrence(jnp.full(size, decay), spread * noise)
        mean = p["level"] + days @ p["weekday"] + waves @ p["harmonics"] + p["trend"] * time / size
        log_rate = mean - p["sigma2"] / 2 + field
        numpyro.factor("counts", data.is_observed @ (data.values * log_rate - jnp.exp(log_rate)))

    return model


def main(data: Path | None = None) -> None:
    """Print each sampler's speed on its worst parameter, and its posterior means as a check."""
    print(machine())
    counts = simulated() if data is None else aegiss(data)
    priors = MODEL.bind(counts).priors
    ours = run_coxjax(MODEL, counts, "joint", draws=DRAWS)
    logs = {name: np.log(ours.draws[name]) for name in ("sigma2", "beta")}
    runs: dict[str, Run] = {"coxjax": ours._replace(draws=ours.draws | logs)}
    for name, is_centred in ("NUTS, centred", True), ("NUTS, non-centred", False):
        runs[name] = run_nuts(rival(priors, counts, is_centred), (), list(priors), DRAWS)
    best = max(run.speed for name, run in runs.items() if name != "coxjax")
    rows = []
    for name, run in runs.items():
        means = [float(np.exp(run.draws[name]).mean()) for name in logs]
        rows.append([name, run.speed / best, *run.cells(), *means])
    title = f"{'Simulated' if data is None else 'AEGISS'} counts: 730 days, 14 parameters"
    print_table(title, ["Sampler", "Ratio to the better NUTS", *RUN_COLUMNS, "σ²", "β"], rows)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else None)
