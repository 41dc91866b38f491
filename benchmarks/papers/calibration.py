"""Simulation-based calibration of every family's default sampler, and of one that is broken.

    python -m benchmarks.papers.calibration [FOLDER [NAME ...]]

The data sets are small, so that the priors, and any mistake about them, matter. Each has a gap, and
the intensity is ranked once in observed time and once in the gap.
"""

import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd

import coxjax as cx
from benchmarks.measure import print_table

REPLICATES = 300
SETTINGS: dict[str, Any] = {"chains": 1, "draws": 400, "warmup": 200}
GAP = (8, 11)
EVENTS = cx.Events([], window=(0, 20), gaps=[GAP])
COUNTS = cx.Counts(np.zeros(20), np.arange(21), gaps=[GAP])
TIMES = [4.5, 9.5]
COLUMNS = ["Model", "Fits", "Quantities", "Lowest p", "Of", "Coverage", "Contraction"]


def around(median: float, spread: float = 0.3) -> dist.Distribution:
    """Return a log-normal prior."""
    return dist.LogNormal(np.log(median), spread)


class NoJacobian(cx.Epidemic):
    """Broken on purpose: the sampler's target has a stray 1/a, as if a Jacobian were lost."""

    def log_prior(self, params: dict[str, Any]) -> jax.Array:
        return super().log_prior(params) - jax.numpy.log(params["a"])


def epidemic(family: type[cx.Epidemic] = cx.Epidemic) -> cx.Epidemic:
    """Return a wave of some tens of cases, whose height the data leave uncertain."""
    rise = {"b1": around(0.3), "a": around(3, 0.6), "d1": dist.Normal(-2, 0.5), "c1": around(0.3)}
    fall = {"d2": dist.Uniform(0, 2), "c2": around(0.4), "b2": around(0.3)}
    return family(**rise, **fall, change_time=dist.Uniform(7, 13))


def studies() -> dict[str, tuple[Any, Any]]:
    """Return each model with the data that it is calibrated on."""
    diffusion = cx.diffusion.OU(around(0.3, 0.5), around(0.4))
    forms = [cx.switching.Constant(around(0.5)), cx.switching.Line(around(2), dist.Normal(0, 0.15))]
    driver = cx.poisson_driven.Polynomial(dist.Normal(np.array([0.5, 0]), np.array([0.15, 0.02])))
    trend = cx.log_gaussian.Trend(dist.Normal(0, 0.05))
    cycle = cx.terms.Harmonics(6, harmonics=dist.Normal(0, 0.5))
    steps = pd.DataFrame({"exposure": [1, 3, 0.5], "x": [1, -1, 0.3]}, [0.0, 6.0, 14.0])
    exposed = cx.Events([], (0, 20), [GAP], exposure=steps["exposure"], covariates=steps[["x"]])
    terms = [cycle, cx.terms.Covariate("x", dist.Normal(0, 0.5))]
    link = cx.diffusion.Exp(dist.Normal(0, 0.2))
    field = around(0.4, 0.6), around(0.3, 0.6), dist.Normal(1, 0.5)
    return {
        "DiffusionCox": (cx.DiffusionCox(diffusion, link), EVENTS),
        "DiffusionCox-terms": (
            cx.DiffusionCox(diffusion, link, terms=terms, background=around(0.4, 0.6)),
            exposed,
        ),
        "SmoothCox": (
            cx.SmoothCox([cycle], around(0.4, 0.5), around(0.15), dist.Normal(0, 0.3)),
            EVENTS,
        ),
        "Switching": (cx.Switching(forms, rates=dist.Gamma(4, 20)), EVENTS),
        "MarkovModulated": (cx.MarkovModulated(2, around(1, 0.45), dist.Gamma(4, 20)), EVENTS),
        "Epidemic": (epidemic(), COUNTS),
        "PoissonDriven": (cx.PoissonDriven(driver, around(0.5), around(0.1)), EVENTS),
        "PoissonDriven-counts": (cx.PoissonDriven(driver, around(0.5), around(0.1)), COUNTS),
        "LogGaussian": (cx.LogGaussian([trend], *field), COUNTS),
        "LogGaussian-dispersed": (
            cx.LogGaussian([trend], *field, background=around(1, 0.6), dispersion=around(0.2, 0.8)),
            COUNTS,
        ),
        "Renewal": (cx.Renewal(cx.sequential.Gamma(around(2), around(2))), EVENTS),
        "Stationary": (
            cx.Renewal(cx.sequential.Gamma(around(6), around(3)), start="stationary"),
            cx.Events([], window=(0, 20), gaps=[(0, 1.5), GAP]),
        ),
        "Pairwise": (cx.Pairwise(around(1.5), dist.Beta(3, 3), radius=0.25), EVENTS),
        "Poisson": (cx.Poisson(terms, dist.Normal(0, 0.3)), exposed),
        "Poisson-dispersed": (cx.Poisson([trend], dist.Normal(2, 0.5), around(0.3, 0.7)), COUNTS),
        "Broken": (epidemic(NoJacobian), COUNTS),
    }


def calibrated(name: str, out: Path) -> list[Any]:
    """Calibrate one model; write its plot and its whole table, and return its row."""
    model, like = studies()[name]
    result = cx.calibrate(model, like, REPLICATES, times=TIMES * (name != "Pairwise"), **SETTINGS)
    result.plot()[0].figure.savefig(out / f"calibration-{name}.png", dpi=80)
    result.summary().to_csv(out / f"calibration-{name}.csv")
    worst = min(result.pvalues, key=result.pvalues.__getitem__)
    ranges = (list(values.values()) for values in (result.coverage, result.contraction))
    cells = [REPLICATES - len(result.fits.failures), len(result.pvalues), result.pvalues[worst]]
    return [name, *cells, f"`{worst}`", *(f"{min(x):.2f} to {max(x):.2f}" for x in ranges)]


def main(data: Path | None, out: Path, names: Iterable[str] = ()) -> None:
    """Print the table, and write a plot of each model's ranks."""
    rows = (calibrated(name, out) for name in names or studies())
    print_table("Calibration of the default samplers; coverage is of 90% intervals", COLUMNS, rows)


if __name__ == "__main__":
    main(None, Path(sys.argv[1] if len(sys.argv) > 1 else "."), sys.argv[2:])
