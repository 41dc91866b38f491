"""The diffusion paper: its simulations, fits, forecasts and applications (Tables 4, 1, 2 and 3)."""

import sys
import time
import warnings
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd

import coxjax as cx
from benchmarks import earthquakes
from benchmarks.measure import print_table
from coxjax.diffusion import OU, Cauchy, Cdf, DoubleWell, Exp

LEVELS, MOST_EVENTS = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99), 2**15
FAR_WELLS = DoubleWell(rho=0.05, mu=1.5, sigma=0.15, start=0.0)
TABLE_4 = {
    "exp-OU": (OU(0.05, 0.2), Exp(0), "487.3 (102.7)", "10.95 (6.93)"),
    "cdf-OU": (OU(0.05, 0.2), Cdf(3), "599.6 (82.9)", "8.10 (5.31)"),
    "exp-DW": (FAR_WELLS, Exp(0), "681.2 (469.7)", "11.43 (6.89)"),
    "cdf-DW": (FAR_WELLS, Cdf(3), "601.2 (349.7)", "7.49 (4.19)"),
}


def moments(draws: np.ndarray, digits: int = 3) -> str:
    return f"{draws.mean():.{digits}f} ({draws.std():.{digits}f})"


def table_4(replicates: int = 50_000) -> None:
    def row(name: str, diffusion: Any, link: Any, count: str, tenth: str) -> list[Any]:
        start = time.process_time()
        sets = cx.simulate(cx.DiffusionCox(diffusion, link), (0, 400), replicates=replicates)
        counts, tenths = np.array([[len(data), data.clock[9]] for data in sets]).T
        return [
            name,
            count,
            moments(counts, 1),
            tenth,
            moments(tenths, 2),
            time.process_time() - start,
        ]

    print_table(
        f"Table 4: mean (sd) over {replicates:,} replicates",
        ["Model", "Events, published", "coxjax", "Tenth event, published", "coxjax", "CPU seconds"],
        (row(name, *rest) for name, rest in TABLE_4.items()),
    )


def fitted(name: str, model: cx.DiffusionCox, data: cx.Events, out: Path) -> cx.Fit:
    with warnings.catch_warnings(action="ignore", category=cx.FitWarning):
        fit = cx.fit(model, data)
    for message in fit.warnings:
        print(f"{name}: {message}")
    figure = fit.plot().figure
    figure.savefig(out / f"diffusion_{name}.png")
    plt.close(figure)
    return fit


def table_1(out: Path) -> None:
    """The paper's priors are flat; these are flat over a wide range."""
    ou = cx.DiffusionCox(OU(dist.Uniform(0, 1), 0.2), Exp(dist.Uniform(-4, 4)))
    well = cx.DiffusionCox(DoubleWell(0.1, 0.5, 0.2), Cdf(dist.Uniform(0, 20)))
    cases = {
        "exp-OU": (ou, {"level": (0.0, "0.134 (0.142)"), "rho": (0.05, "0.097 (0.031)")}),
        "cdf-DW": (well, {"ceiling": (3.0, "3.192 (0.399)")}),
    }
    rows = []
    for name, (model, facts) in cases.items():
        data = cx.simulate(model, (0, 400), {key: fact[0] for key, fact in facts.items()})
        posterior = fitted(name, model, data, out).posterior
        rows += [
            [name, len(data), key, *fact, moments(posterior[key])] for key, fact in facts.items()
        ]
    columns = ["Model", "Events", "Parameter", "Truth", "Published, on its own draw", "coxjax"]
    print_table("Table 1: posterior mean (sd) on simulated data", columns, rows)


def table_2() -> None:
    """Forecast (1000, 2000) under the true exp-Cauchy model and under exp-OU, and score by (12)."""
    truth, edges = cx.DiffusionCox(Cauchy(0.4), Exp(np.log(0.2))), np.linspace(1000, 2000, 21)
    sets = cx.simulate(truth, (0, 1000), replicates=64)
    data = min(sets, key=lambda data: abs(len(data) - 353))
    # The true path is not kept, so new data continue its posterior under the true parameters.
    future = cx.fit(truth, data, paths=250).forecast(2000, max_events=MOST_EVENTS)
    new = np.array([np.histogram(x, edges)[0] for x in future.events[~future.censored]])
    quantiles, scores = [], []
    for name, diffusion in ("exp-OU", OU()), ("exp-Cauchy", Cauchy()):
        fit = cx.fit(cx.DiffusionCox(diffusion), data, paths=250)
        ahead = fit.forecast(2000, seed=1, max_events=MOST_EVENTS)
        areas = ahead.integrated(edges[:-1], edges[1:]).reshape(-1, 20)
        areas = np.nan_to_num(areas, nan=np.inf)  # A censored draw counts as above all others.
        above = np.mean(~(ahead.intensity(np.linspace(1000, 2000, 10_001)) <= 4), axis=2)
        for what, draws in ("I", areas.sum(axis=1)), ("p", above):
            levels = np.quantile(draws, LEVELS, method="inverted_cdf")
            quantiles.append([what, name, *levels, *[int(ahead.censored.sum())]])
        apart = np.minimum(np.abs(areas[None] - new[:, None]), 1e100)
        both = (
            2 / np.pi * np.arctan(apart**2 / 1000),
            apart / np.minimum(areas + new[:, None], 1e100),
        )
        scores.append([name, *(moments(score.mean(axis=(1, 2))) for score in both)])
    columns = ["", "Model", *(f"{100 * level:g}%" for level in LEVELS), "Censored"]
    print_table(f"Table 2: quantiles of forecasts from {len(data)} events", columns, quantiles)
    print_table(
        f"Equation (12): mean (sd) over {len(new)} new data sets", ["Model", "f₁", "f₂"], scores
    )


def table_3(folder: Path | None, out: Path) -> None:
    well = cx.DiffusionCox(DoubleWell(0.1, 1, 0.2), Cdf(dist.Uniform(0, 20)))
    ceiling = fitted("coal", well, cx.datasets.coal(), out).posterior["ceiling"]
    rows = [["Coal", "ceiling", "5.105 (1.094)", moments(ceiling)]]
    if folder is None:
        print("\nThe S&P 500 in trading days, and Japan, are skipped: no data folder was given.")
    else:
        days = pd.read_csv(folder / "sp500_large_moves.csv")["trading_day"]
        ou = cx.DiffusionCox(OU(dist.Uniform(0, 1), 0.2), Exp(dist.Uniform(-4, 3)))
        index = fitted("sp500", ou, cx.Events(days / 10, (0, 352.1)), out).posterior
        fit = fitted("japan", earthquakes.MODEL, earthquakes.japan(folder), out)
        rows += [
            ["S&P 500", "level", "-0.517 (0.866)", moments(index["level"])],
            ["S&P 500", "rho", "0.013 (0.0083)", moments(index["rho"], 4)],
            ["Japan", "exp(level)", "0.801 (0.119)", moments(np.exp(fit.posterior["level"]))],
            ["Japan", "sigma", "0.782 (0.132)", moments(fit.posterior["sigma"])],
        ]
        print(fit, "\nJapan's log sigma:", moments(np.log(fit.posterior["sigma"])))
    print_table("Table 3: posterior mean (sd)", ["Data", "Parameter", "Published", "coxjax"], rows)


def main(data: Path | None, out: Path) -> None:
    table_4()
    table_1(out)
    with warnings.catch_warnings(action="ignore", category=cx.FitWarning):
        table_2()
    table_3(data, out)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else None, Path("."))
