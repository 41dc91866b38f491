"""Terms and dispersion on real series: published estimates, and the coverage of forecasts.

python -m benchmarks.forecasts FOLDER
"""

import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import coxjax as cx
from benchmarks import ordinary
from benchmarks.measure import print_table
from coxjax.terms import Covariate, Harmonics, Trend, Weekday

HORIZON, ORIGINS = "14D", 3


def estimates(folder: Path) -> None:
    """Print maximum likelihood estimates of three regressions."""
    weekly = pd.read_csv(folder / "flu_men_weekly.csv")["meningococcus"].to_numpy()[1:]
    cases = {
        "Meningococcal cases": (
            cx.Poisson([Harmonics(365), Trend()]),
            ordinary.meningococcal(folder),
        ),
        "Meningococcus by week": (
            cx.Poisson([Harmonics(52)], dispersion=None),
            cx.Counts(weekly, np.arange(weekly.size + 1)),
        ),
        "Newark delays": (cx.Poisson([Covariate("rain")]), ordinary.newark(folder)),
    }
    for name, case in cases.items():
        print(f"\n{name}: {cx.mle(*case)}")


def series(folder: Path) -> Iterator[tuple[str, pd.Series, Any, list[Any]]]:
    """Yield each dated series of counts, with its exposure and its terms."""
    for name in (
        "covid_switzerland_daily",
        "covid_romania_daily",
        "aegiss_daily",
        "aegiss_daily_unswapped",
    ):
        counts = pd.read_csv(folder / f"{name}.csv", index_col="date", parse_dates=True)["count"]
        yield name, counts, None, [Weekday()]
    dengue = pd.read_csv(folder / "dengue_weekly.csv", index_col="week_start", parse_dates=True)
    weekly = pd.read_csv(folder / "flu_men_weekly.csv")
    weekly.index = pd.Timestamp("2001-01-01") + pd.to_timedelta(7 * weekly["t"], "D")
    for name, counts in (*dengue.items(), *weekly[["influenza", "meningococcus"]].items()):
        yield str(name), counts, None, [Harmonics("1Y")] * (name in weekly)
    hours = pd.read_csv(folder / "ewr_hourly.csv", index_col="hour", parse_dates=True)
    yield "ewr_hourly", hours["delayed"], hours["departures"].to_numpy(), [Harmonics("1D")]


def scores(model: Any, data: cx.Counts) -> list[object]:
    """Return how many of the totals lie in their 90% interval, and the mean score."""
    table = cx.backtest(model, data, HORIZON, ORIGINS)
    return [
        f"{table.observed.between(table.lower, table.upper).sum()} of {ORIGINS}",
        table.crps.mean(),
    ]


def coverage(folder: Path) -> Iterator[list[Any]]:
    """Yield a row for each series and model."""
    for name, counts, exposure, terms in series(folder):
        data = cx.Counts(counts, exposure=exposure, label="start")
        for family in (cx.LogGaussian, cx.Epidemic)[: 1 + name.startswith("covid")]:
            cells = (scores(family(terms=terms, dispersion=d), data) for d in (0, None))
            yield [name, family.__name__, *(cell for pair in cells for cell in pair)]


def main(folder: Path) -> None:
    """Print both."""
    estimates(folder)
    columns = ["Series", "Model", "Poisson: covered", "CRPS", "With dispersion: covered", "CRPS"]
    with warnings.catch_warnings(action="ignore", category=cx.FitWarning):
        print_table("90% forecasts of two weeks' totals", columns, coverage(folder))


if __name__ == "__main__":
    if len(sys.argv) < 2:
        print("Skipped: the real series need the data folder of docs/papers.md.")
    else:
        main(Path(sys.argv[1]))
