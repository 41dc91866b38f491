"""Section 7 of van Lieshout: calls to NHS Direct, with 18 days unrecorded.

Run with ``python -m benchmarks.papers.log_gaussian folder``; the folder holds aegiss_daily.csv,
with the columns date and count.
"""

import sys
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import coxjax as cx
from benchmarks.measure import print_table
from coxjax.log_gaussian import Harmonics, Trend, Weekday, minimum_contrast, regression

MODEL = cx.LogGaussian([Weekday(), Harmonics(period=365, order=2), Trend()])
GAP = ("2001-09-13", "2001-10-01")


def aegiss(folder: Path, gaps: Any = (GAP,)) -> cx.Counts:
    """Read the daily counts of 2001 and 2002."""
    table = pd.read_csv(folder / "aegiss_daily.csv").query("date < '2003'")
    return cx.Counts(table["count"], table["date"], gaps=gaps)


def dates(folder: Path) -> None:
    """Print the estimates with the dates as published, and with day and month exchanged back."""
    rows = []
    for name, file, gap in (
        ("As published", "aegiss_daily.csv", GAP),
        ("Exchanged back", "aegiss_daily_unswapped.csv", ("2001-08-27", "2001-10-01")),
    ):
        table = pd.read_csv(folder / file).query("date < '2003'")
        estimate = cx.mle(MODEL, cx.Counts(table["count"], table["date"], gaps=[gap]), restarts=0)
        values, errors = estimate.params, estimate.stderr
        cells = [f"{values[key]:.3f} ({errors[key]:.3f})" for key in ("sigma2", "beta")]
        weekend = np.exp(values["weekday"][4:]).mean() / np.exp([0, *values["weekday"][:4]]).mean()
        rows.append([name, *cells, weekend])
    print_table("The dates: estimate (s.e.)", ["Dates", "σ²", "β", "Weekend / weekday"], rows)


def main(data: Path | None, out: Path) -> None:
    """Print the estimates of sections 7.1 and 7.2, and draw Figures 4, 5 and 7."""
    if data is None:
        print("Skipped van Lieshout's section 7, which needs aegiss_daily.csv.")
        return
    figure, axes = plt.subplots(2, 2, figsize=(9, 6), layout="constrained")
    rows = []
    cases = ("Gap ignored", (), "0.12, 0.55"), ("Gap declared", (GAP,), "0.11, 0.91")
    for ax, (name, gaps, published) in zip(axes[0], cases, strict=True):
        counts = aegiss(data, gaps)
        mean = regression(MODEL, counts)
        contrast = minimum_contrast(counts, mean.mean, lags=14)
        contrast.plot(ax).set_title(name)
        axes[1, 0].plot(mean.mean[:728].reshape(-1, 7).mean(axis=1), label=name)
        rows.append([name, published, contrast.sigma2, contrast.beta])
    print_table("Minimum contrast", ["", "Published σ², β", "σ²", "β"], rows)
    axes[1, 0].plot(counts.values[:728].reshape(-1, 7).mean(axis=1), ".", color="0.3")
    axes[1, 0].set(xlabel="Week", ylabel="Calls a day")

    fits = {
        "MALA, at the estimates": cx.fit(
            MODEL.fix(mean.params | contrast.params), counts, method="mala"
        ),
        "Full posterior": cx.fit(MODEL, counts),
    }
    rows = [["Regression alone", mean.mean[~counts.is_observed].sum(), "-", "-", "-"]]
    for name, fit in fits.items():
        total, missed = fit.integrated(*GAP), fit.impute().counts
        low, high = np.quantile(missed, [0.025, 0.975])
        rows.append([name, total.mean(), total.std(), missed.std(), f"{low:.0f} to {high:.0f}"])
        axes[1, 1].hist(total.ravel(), 40, density=True, histtype="step", label=name)
    columns = ["", "Total intensity: mean", "sd", "Calls: sd", "Calls: 95% interval"]
    print_table("Calls missed from 13 to 30 September 2001 (published: around 150)", columns, rows)
    print(f"\n{fits['Full posterior'].summary().loc[['sigma2', 'beta']].to_string()}")
    axes[1, 1].set(xlabel="Total intensity in the gap", ylabel="Density")
    for ax in axes[1]:
        ax.legend(frameon=False)
    figure.savefig(out / "log-gaussian-aegiss.png", dpi=80)
    dates(data)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else None, Path())
