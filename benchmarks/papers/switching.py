"""Gonçalves, Dutra and Silva: the studies of section 4 and the applications of section 5.

Run ``python -m benchmarks.papers.switching [OUT [DATA]]``. The studies use scenarios of our own,
counted in 120 bins so that all their fits share one compilation.
"""

import sys
import warnings
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd

import coxjax as cx
from benchmarks import switching_scenarios as scenarios
from benchmarks.measure import print_table
from benchmarks.switching_scenarios import Truth
from coxjax.switching import peak, time_to_fall

REPLICATIONS = 50
_END = 60.0
_TIMES = np.linspace(0.125, _END - 0.125, 240)


def _fit(model: Any, data: Any, **settings: int) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cx.FitWarning)  # The tables show R-hat and dispersion.
        return cx.fit(model, data, **settings)


def _moments(draws: np.ndarray) -> str:
    return f"{draws.mean():.4g} ({draws.std():.3g})"


def _rhat(fit: Any) -> str:
    return f"{fit.summary()['r_hat'].max():.3f}"


def _study(
    truth: Truth, seed: int = 0, width: float = 1.0, rates: Any = None, chains: int = 4
) -> Any:
    data = truth.events(seed, _END).binned(np.linspace(0, _END, 121))
    model = scenarios.three_forms(data.total / _END, rates or dist.Gamma(1.0, 10.0), width)
    return _fit(model, data, seed=seed, chains=chains)


def _accuracy(fit: Any, truth: Truth) -> tuple[float, float]:
    """Return the mean of ∫|λ - truth| / ∫truth, and the share of time inside the 95% band."""
    draws, true = fit.intensity(_TIMES).reshape(-1, _TIMES.size), truth.rate(_TIMES)
    low, high = np.quantile(draws, [0.025, 0.975], axis=0)
    return np.abs(draws - true).mean() / true.mean(), np.mean((low <= true) & (true <= high))


def scaling() -> None:
    """Section 4.1: the same intensity at four heights."""
    rows = []
    for events in (100, 1000, 10_000, 100_000):
        truth = scenarios.three_regimes(events)
        fit = _study(truth)
        slopes = [_moments(fit.posterior[f"slope_{k}"] / truth.slopes[k]) for k in (1, 2)]
        jumps = _moments(fit.stats["jumps"])
        rows.append([f"{events:,}", *_accuracy(fit, truth), *slopes, jumps, _rhat(fit)])
    columns = ["Events", "Error", "Coverage", "Rise / true", "Fall / true", "Jumps (2)", "R-hat"]
    print_table("More events", columns, rows)


def sensitivity() -> None:
    """Section 4.2: wider priors on the forms, and a vaguer one on the rates."""
    rows = []
    for events in (100, 10_000):
        truth = scenarios.three_regimes(events)
        for name, changes in (
            ("as above", {}),
            ("forms 3 times as wide", {"width": 3.0}),
            ("rates Gamma(0.5, 5)", {"rates": dist.Gamma(0.5, 5.0)}),
        ):
            fit = _study(truth, **changes)
            rise, rate = fit.posterior["slope_1"] / truth.slopes[1], fit.posterior["rates"][..., 1]
            error = _accuracy(fit, truth)[0]
            rows.append([f"{events:,}", name, error, _moments(rise), _moments(rate), _rhat(fit)])
    columns = ["Events", "Priors", "Error", "Rise / true", "Rate of leaving it", "R-hat"]
    print_table("Other priors", columns, rows)


def replications() -> None:
    """Section 4.3: new data sets; with random visits, a forecast of the next 30 units too."""
    rows, future = [], np.linspace(_END, _END + 30, 3000)
    for name, is_random in (("Three regimes, 1,000 events", False), ("Random visits", True)):
        results, r_hats, hits = [], [], 0
        for seed in range(REPLICATIONS):
            truth = scenarios.three_regimes(1000)
            truth = scenarios.many_jumps(24, 4000, seed) if is_random else truth
            fit = _study(truth, seed, chains=2)
            r_hats.append(fit.summary()["r_hat"].max())
            results.append(_accuracy(fit, truth))
            if is_random:
                low, high = np.quantile(fit.forecast(future[-1]).integrated(), [0.025, 0.975])
                hits += low <= 30 * truth.rate(future).mean() <= high
        forecasts = f"{hits} of {REPLICATIONS}" if is_random else "-"
        worst = f"{np.median(r_hats):.3f}; {np.max(r_hats):.3f}"
        rows.append([name, *map(_moments, np.transpose(results)), forecasts, worst])
    columns = ["Scenario", "Error", "Coverage", "Forecasts that cover", "R-hat: median; worst"]
    print_table(f"{REPLICATIONS} replications", columns, rows)


def _lines(name: str, fit: Any, published: list[str]) -> list[list[str]]:
    ours = {
        "integrated intensity": fit.integrated(),
        "falling slope": fit.posterior["slope_0"],
        "rising slope": fit.posterior["slope_1"],
    }
    return [
        [f"{name}: {what}", printed, _moments(draws), _rhat(fit)]
        for (what, draws), printed in zip(ours.items(), published, strict=True)
    ]


def two_lines(data: Path | None, out: Path) -> None:
    """Sections 5.1 and 5.2: coal, and BRL/USD with its forecast."""
    figure, axes = plt.subplots(2, figsize=(8, 6), layout="constrained")
    fit = _fit(scenarios.coal_model(), cx.datasets.coal())
    fit.plot(ax=axes[0])
    rows = _lines("Coal", fit, ["197.6 (13.8)", "-0.0406 (0.0388)", "0.162 (0.371)"])
    if data is None:
        print("No data folder was given, so BRL/USD is skipped.")
    else:
        fit = _fit(scenarios.exchange_model(), scenarios.exchange(data))
        forecast = fit.forecast(244)
        fit.plot(ax=axes[1], forecast=forecast)
        rows += _lines("BRL/USD", fit, ["1143.1 (34.3)", "-0.310 (0.065)", "0.118 (0.036)"])
        ahead = _moments(forecast.integrated())
        rows.append(["BRL/USD: months 216 to 244", "151.4 (35.8)", ahead, _rhat(fit)])
    print_table("Two lines: mean (sd)", ["Quantity", "Published", "coxjax", "Worst R-hat"], rows)
    figure.savefig(out / "switching_lines.png", dpi=80)


def _dates(draws: np.ndarray) -> str:
    ordered = np.sort(draws.ravel().astype("datetime64[D]"))
    low, middle, high = (ordered[int(share * ordered.size)] for share in (0.025, 0.5, 0.975))
    return f"{middle} ({low} to {high})".replace("NaT", "never")


def epidemics(data: Path | None, out: Path) -> None:
    """Section 5.3, with the paper's bounds on a and d2. Romania had not settled, so b2 is small."""
    if data is None:
        print("No data folder was given, so the epidemics are skipped.")
        return
    dengue, series = pd.read_csv(data / "dengue_weekly.csv")[52:], {}
    for country in ("Switzerland", "Romania"):
        table = pd.read_csv(data / f"covid_{country.lower()}_daily.csv")
        series[country] = cx.Counts(table["count"], table["date"])
    for state, column in (("Ceará", "ceara"), ("Paraná", "parana")):
        series[state] = cx.Counts(dengue[column], dengue["week_start"])
    # The most for a, the least for d2, the most for b2, and the daily rate to fall to.
    settings = [
        (1300, -10, 500, None),
        (2000, 0, 10, 20),
        (250, -10, 500, None),
        (1e4, 0, 500, 110),
    ]
    figure, axes = plt.subplots(4, figsize=(8, 10), layout="constrained")
    rows = []
    for (name, counts), (a, d2, b2, level), ax in zip(series.items(), settings, axes, strict=True):
        model = cx.Epidemic(a=dist.Uniform(0, a), d2=dist.Uniform(d2, 3), b2=dist.Uniform(0, b2))
        fit = _fit(model, counts)
        fit.plot(ax=ax).set_ylabel(f"{name}: cases a day")
        top = peak(fit)
        fall = f"{level}: {_dates(time_to_fall(fit, level))}" if level else "-"
        scatter = [
            text.split()[3] for text in fit.warnings if text.startswith("The counts scatter")
        ]
        cases = f"{counts.total:,.0f}"
        rows.append(
            [name, cases, _dates(top.time), _moments(top.rate), fall, *(scatter or "-"), _rhat(fit)]
        )
    columns = ["Place", "Cases", "Peak", "Its daily rate", "Falls to", "Dispersion", "R-hat"]
    print_table("Epidemics", columns, rows)
    figure.savefig(out / "switching_epidemics.png", dpi=80)


def main(data: Path | None, out: Path) -> None:
    """Print the tables, and write the figures to `out`."""
    out.mkdir(parents=True, exist_ok=True)
    two_lines(data, out)
    epidemics(data, out)
    scaling()
    sensitivity()
    replications()


if __name__ == "__main__":
    folders = [Path(argument) for argument in sys.argv[1:]]
    main(folders[1] if len(folders) > 1 else None, folders[0] if folders else Path())
