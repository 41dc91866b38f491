"""Section 6 of Wang and Walker: runs the two examples that follow it, and tabulates them.

Run with ``python -m benchmarks.papers.poisson_driven``.
"""

import contextlib
import runpy
from pathlib import Path

import numpy as np

from benchmarks.measure import ROOT, print_table


def main(data: Path | None, out: Path) -> None:
    """Print the posteriors of the simulated studies, and the fitted mean of the coal data."""
    with contextlib.chdir(out):
        studies = runpy.run_path(str(ROOT / "examples" / "poisson_driven_studies.py"))
        coal = runpy.run_path(str(ROOT / "examples" / "poisson_driven_coal.py"))
    rows = []
    for name, fit in studies["fits"].items():
        table = fit.summary()
        posterior = ", ".join(f"{m:.3g} ({s:.2g})" for m, s in table[["mean", "sd"]].to_numpy())
        truth = ", ".join(f"{value:g}" for value in studies["DRIVERS"][name])
        rows.append([name, len(fit.data), truth, posterior, table["ess_bulk"].min()])
    columns = ["Driver", "Events", "True coefficients", "Posterior mean (sd)", "Lowest ESS"]
    print_table("Simulated studies", columns, rows)
    years = [1875, 1900, 1925, 1950, 1963]
    curve = coal["series"].mean_curve(coal["fit"], years).mean(axis=(0, 1))
    rows = [["Observed", *np.searchsorted(coal["data"].times, years)], ["Fitted mean", *curve]]
    print_table("Coal-mine explosions so far, with a quartic driver", ["", *map(str, years)], rows)


if __name__ == "__main__":
    main(None, Path())
