"""How near an estimate comes to a known rate, and how often its 95% band holds it.

    python -m benchmarks.known_rates [ESTIMATOR ...]

Each rate gives ten sets of events. The first three shapes are those of Adams, Murray and MacKay
(2009), at two sizes; then come a step, and one path of an exp-OU process. mgcv needs R.
"""

import functools
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
from scipy import signal, stats

import coxjax as cx
from benchmarks.measure import ROOT, machine, print_table

Rate = Callable[[np.ndarray], np.ndarray]
Estimator = Callable[[list[np.ndarray], float], np.ndarray]
"""From series and their end, ``(series, PLACES, 3)``: the rate, and the ends of its band."""

REPLICATES, PLACES = 10, (np.arange(200) + 0.5) / 200


def rough(times: np.ndarray) -> np.ndarray:
    """Return a rate near 10 whose log has an sd of 0.6 and a memory of 10, on (0, 100)."""
    noise, decay = np.random.default_rng(1).normal(size=10**4), np.exp(-0.001)
    noise[1:] *= np.sqrt(1 - decay**2)
    logs = 0.6 * signal.lfilter([1], [1, -decay], noise)
    return 10 * np.exp(np.interp(times, np.linspace(0, 100, logs.size), logs))


SHAPES: dict[str, tuple[Rate, float]] = {
    "Decay": (lambda t: 2 * np.exp(-t / 15) + np.exp(-(((t - 25) / 10) ** 2)), 50),
    "Chirp": (lambda t: 5 * np.sin(t**2) + 6, 5),
    "Lines": (lambda t: np.interp(t, [0, 25, 50, 75, 100], [2, 3, 1, 2.5, 3]), 100),
}
RATES = [(name, *shape, size) for name, shape in SHAPES.items() for size in (1, 10)]
RATES += [("Step", lambda t: np.where(t < 50, 1.0, 5.0), 100, 1), ("Rough", rough, 100, 1)]


def cases() -> Iterator[tuple[str, list[np.ndarray], float, np.ndarray]]:
    """Yield each rate's name, its series, their end, and the truth at `PLACES`."""
    random = np.random.default_rng(0)
    for name, shape, end, size in RATES:
        top = 1.01 * size * shape(np.linspace(0, end, 10**4)).max()
        points = [random.uniform(0, end, random.poisson(top * end)) for _ in range(REPLICATES)]
        series = [np.sort(t[top * random.random(t.size) < size * shape(t)]) for t in points]
        yield name, series, end, size * shape(end * PLACES)


def posterior(model: cx.core.Model, series: list[np.ndarray], end: float) -> np.ndarray:
    """Return the mean and the band of 500 draws."""

    def band(times: np.ndarray) -> np.ndarray:
        fit = cx.fit(model, cx.Events(times, (0, end)), chains=2, draws=250)
        rates = fit.intensity(end * PLACES).reshape(-1, PLACES.size)
        return np.column_stack([rates.mean(axis=0), *np.quantile(rates, [0.025, 0.975], axis=0)])

    return np.array(list(map(band, series)))


def mgcv(series: list[np.ndarray], end: float) -> np.ndarray:
    """Return mgcv's spline and its band."""
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, str(index)) for index in range(len(series))]
        for file, times in zip(files, series, strict=True):
            np.savetxt(file, times)
        script = ROOT / "benchmarks/mgcv.R"
        subprocess.run(["Rscript", script, files[0], str(end), *files[1:]], check=True)
        return np.array([np.loadtxt(f"{file}.band") for file in files])


ESTIMATORS: dict[str, Estimator] = {
    "SmoothCox": functools.partial(posterior, cx.SmoothCox()),
    "DiffusionCox": functools.partial(posterior, cx.DiffusionCox()),
} | ({"mgcv": mgcv} if shutil.which("Rscript") else {})


def scores(bands: np.ndarray, truth: np.ndarray) -> tuple[float, float, float]:
    """Return the mean RMSE, the coverage and the mean width."""
    mean, low, high = np.moveaxis(bands, 2, 0)
    error = np.sqrt(((mean - truth) ** 2).mean(axis=1)).mean()
    return error, np.mean((low <= truth) & (truth <= high)), np.mean(high - low)


def rows(names: Sequence[str]) -> Iterator[list[str]]:
    """Yield a row for each rate, and one for all that are not rough."""

    def cells(found: np.ndarray) -> list[str]:
        return [f"{error:.3f}, {share:.0%}, {width:.2f}" for error, share, width in found]

    found = []
    for name, series, end, truth in cases():
        found.append([scores(ESTIMATORS[x](series, end), truth) for x in names])
        yield [name, f"{np.mean(list(map(len, series))):,.0f}", *cells(np.array(found[-1]))]
    table = np.array(found[:-1])
    means = stats.gmean(table / table[:, -1:])
    means[:, 1] = table[..., 1].mean(axis=0)
    yield [f"The first seven, against {names[-1]}", "", *cells(means)]


if __name__ == "__main__":
    print(machine())
    chosen = sys.argv[1:] or list(ESTIMATORS)
    # Chains this short fall short of the usual ESS, but add about 1% at most to an RMSE.
    warnings.filterwarnings("ignore", "The chains have not mixed", cx.FitWarning)
    print_table("RMSE, coverage and width", ["Rate", "Events", *chosen], rows(chosen))
