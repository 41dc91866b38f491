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

HIDDEN = pd.Timedelta(days=14)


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


def covered(model: Any, counts: pd.Series, exposure: Any) -> list[str]:
    """Return the hidden bins that lie in their 90% interval, and that of their total."""
    end = counts.index[-1] + (counts.index[1] - counts.index[0])
    is_seen = counts.index < end - HIDDEN
    exposure = np.ones(counts.size) if exposure is None else exposure
    data = cx.Counts(counts[is_seen], exposure=exposure[is_seen], label="start")
    fit = cx.fit(model, data)
    draws = fit.forecast(end, exposure=exposure[~is_seen]).binned[..., exposure[~is_seen] > 0]
    hidden = counts[~is_seen & (exposure > 0)].to_numpy()
    low, high = np.quantile(draws, [0.05, 0.95], axis=(0, 1), method="inverted_cdf")
    ends = np.quantile(draws.sum(axis=2), [0.05, 0.95])
    inside = f"{np.sum((low <= hidden) & (hidden <= high))} of {hidden.size}"
    return [inside + " (warned)" * bool(fit.warnings), f"{ends[0]:,.0f} to {ends[1]:,.0f}"]


def coverage(folder: Path) -> Iterator[list[Any]]:
    """Yield a row for each series and model."""
    for name, counts, exposure, terms in series(folder):
        total = f"{counts[counts.index > counts.index[-1] - HIDDEN].sum():,}"
        for family in (cx.LogGaussian, cx.Epidemic)[: 1 + name.startswith("covid")]:
            cells = (
                covered(family(terms=terms, dispersion=d), counts, exposure) for d in (0, None)
            )
            yield [name, family.__name__, total, *(cell for pair in cells for cell in pair)]


def main(folder: Path) -> None:
    """Print both."""
    estimates(folder)
    columns = ["Series", "Model", "Hidden total", "Poisson: bins covered", "Total"]
    columns += ["With dispersion: bins covered", "Total"]
    with warnings.catch_warnings(action="ignore", category=cx.FitWarning):
        print_table("90% forecasts of the last two weeks", columns, coverage(folder))


if __name__ == "__main__":
    if len(sys.argv) < 2:
        print("Skipped: the real series need the data folder of docs/papers.md.")
    else:
        main(Path(sys.argv[1]))
