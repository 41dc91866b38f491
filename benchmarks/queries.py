"""What follows a fit: the seconds of each query's first call, on the ordinary series.

    python -m benchmarks.queries FOLDER [NAME ...] [--release CHECKOUT]

Each series has a new process with no compilation cache. Each query gets the fit as `cx.fit`
returned it, with nothing drawn. The two scores follow the fit at once, as they use its programs.
Before each other query, all that was compiled is forgotten.
A forecast runs for a tenth of the window. `impute` is of a second fit, in which a twentieth of the
observed time is a gap. With a checkout of the second release, times are in units of R, the time in
which that imports and fits the coal data.
"""

import argparse
import copy
import json
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path

import jax
import numpy as np

import coxjax as cx
from benchmarks.first_calls import COAL, python
from benchmarks.measure import in_new_process, machine, print_table
from benchmarks.ordinary import SERIES


def _times(fit: cx.Fit, shares: object) -> object:
    return fit.data._axis.from_clock(np.multiply(shares, float(fit.data.duration)))


def _forecast(fit: cx.Fit) -> cx.Prediction:
    held = {name: values.iloc[-1] for name, values in fit.data.covariates.items()}
    return fit.forecast(_times(fit, [1.1])[0], covariates=held or None)


def _saved(fit: cx.Fit) -> float:
    with tempfile.TemporaryDirectory() as folder:
        fit.save(file := Path(folder, "fit.nc"))
        return file.stat().st_size / 1e6


SCORES = ("evidence", "held_out")
QUERIES: dict[str, Callable[[cx.Fit], object]] = {
    "evidence": lambda fit: fit.evidence(),
    "held_out": lambda fit: fit.held_out(),
    "plot": lambda fit: fit.plot(),
    "intensity": lambda fit: fit.intensity(_times(fit, np.linspace(0, 1, 200))),
    "integrated": lambda fit: fit.integrated(),
    "forecast": _forecast,
    "impute": lambda fit: fit.impute(),
    "residuals": lambda fit: fit.residuals() if len(fit.data) else None,
    "save": _saved,
}


def first_call(fit: cx.Fit, query: str) -> tuple[float, object]:
    """Return the seconds that a query takes on a fit that has answered none, and its answer."""
    fit = copy.copy(fit)
    if query not in SCORES:
        jax.clear_caches()
    start = time.perf_counter()
    answer = QUERIES[query](fit)
    return time.perf_counter() - start, answer


def measure(folder: str, name: str) -> None:
    """Print the seconds of the fit and of each query, and the file's size in MB."""
    warnings.simplefilter("ignore")
    model, data = SERIES[name](Path(folder))
    start = time.perf_counter()
    fit = cx.fit(model, data)
    seconds = time.perf_counter() - start
    found = {query: first_call(fit, query) for query in SCORES}
    gapped = cx.fit(model, data._without_blocks(20)[10])
    for query in list(QUERIES)[len(SCORES) :]:
        found[query] = first_call(gapped if query == "impute" else fit, query)
    print(json.dumps([seconds, *(each for each, _ in found.values()), found["save"][1]]))


def row(folder: Path, name: str, unit: float) -> list[object]:
    """Time one series."""
    printed = in_new_process("benchmarks.queries", f"measure({str(folder)!r}, {name!r})")[1]
    *seconds, size = json.loads(printed)
    return [name, *(round(each / unit, 2) for each in seconds), round(size, 1)]


def main(folder: Path, names: Iterable[str], release: Path | None) -> None:
    """Print the table."""
    unit = python(COAL, release) if release else 1.0
    title = f"First calls, in units of R = {unit:.1f} s" if release else "First calls, in seconds"
    rows = (row(folder, name, unit) for name in names or [x for x in SERIES if x != "bikes"])
    print_table(title, ["Series", "fit", *QUERIES, "File (MB)"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="of the data sets in docs/papers.md")
    parser.add_argument("names", nargs="*")
    parser.add_argument("--release", type=Path, help="a checkout of the second release")
    given = parser.parse_args()
    print(machine())
    if given.folder is None:
        print("Skipped: the real series need the data folder of docs/papers.md.")
    else:
        main(given.folder.resolve(), given.names, given.release)
