"""What a user waits for: import, `cx.fit(model, data)` and its plot, in a new process.

    python -m benchmarks.first_calls FOLDER [NAME ...] [--seeds N] [--release CHECKOUT]

The seconds are those of seed 0, with no compilation cache. Further seeds run in the same process,
and the diagnostics are the worst of all. With a checkout of the second release, each time is also
given in units of R, the time in which that imports and fits the coal data. mgcv, where R has it,
draws a rate and its band for the events that have no terms.
"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable
from pathlib import Path

import numpy as np

import coxjax as cx
from benchmarks.measure import ROOT, in_new_process, machine, print_table
from benchmarks.ordinary import SERIES
from coxjax.inference.importance._target import Expands

COAL = "import coxjax as cx; cx.fit(cx.DiffusionCox(), cx.datasets.coal())"
SCRIPT = (
    "import coxjax as cx; {}cx.fit(cx.DiffusionCox(), cx.datasets.sp500())"
    ".plot(forecast='2016-01-01')"
)
COLUMNS = ["Series", "Model", "Route", "Seconds", "In R", "mgcv (s)", "R-hat", "ESS", "Warnings"]
FIRST_CALL = """
import time; start = time.perf_counter()
import json, pathlib, warnings, coxjax as cx
from benchmarks.ordinary import SERIES
warnings.simplefilter("ignore")
model, data = SERIES[{name!r}](pathlib.Path({folder!r}))
fits = [cx.fit(model, data)]
fits[0].plot()
seconds = time.perf_counter() - start
fits += [cx.fit(model, data, seed) for seed in range(1, {seeds})]
from benchmarks.first_calls import worst
print(json.dumps([seconds, *worst(fits)]))
"""


def worst(fits: list[cx.Fit]) -> list[object]:
    """Return the routes taken, the highest R-hat, the lowest ESS and the most warnings."""

    def route(fit: cx.Fit) -> str:
        if fit.plan.method != "importance":
            return fit.plan.method
        return "Gaussian" if isinstance(fit.plan, Expands) else "likelihood"

    tables = [fit.summary() for fit in fits]
    return [
        ", ".join(sorted(set(map(route, fits)))),
        max(table.r_hat.max() for table in tables),
        min(table[["ess_bulk", "ess_tail"]].min(axis=None) for table in tables),
        max(len(fit.warnings) for fit in fits),
    ]


def seconds_of(*command: object, folder: Path = ROOT) -> float:
    """Time a program from its start to its end."""
    start = time.perf_counter()
    subprocess.run(list(map(str, command)), cwd=folder, check=True, capture_output=True)
    return time.perf_counter() - start


def python(code: str, folder: Path = ROOT) -> float:
    """Time some code on the coxjax in a folder."""
    return seconds_of(sys.executable, "-c", code, folder=folder)


def mgcv(model: cx.core.Model, data: cx.data.Data) -> float | str:
    """Time mgcv's curve, if it can stand in for this model."""
    is_alike = isinstance(data, cx.Events) and len(data) > 10 and not model.terms
    if not (is_alike and shutil.which("Rscript")):
        return ""
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(file := Path(folder, "times"), data.clock)
        return seconds_of("Rscript", ROOT / "benchmarks/mgcv.R", file, float(data.duration))


def row(folder: Path, name: str, seeds: int, unit: float) -> list[object]:
    """Fit one series."""
    code = FIRST_CALL.format(name=name, folder=str(folder), seeds=seeds)
    seconds, route, r_hat, ess, said = json.loads(in_new_process("sys", code.strip())[1])
    model, data = SERIES[name](folder)
    times = [seconds, seconds / unit, mgcv(model, data)]
    return [name, type(model).__name__, route, *times, f"{r_hat:.3f}", f"{ess:,.0f}", said]


def script(release: Path | None) -> None:
    """Time a script that fits, forecasts and plots, and then its second run with a cache."""
    before = python(SCRIPT.format(""), release) if release else np.nan
    with tempfile.TemporaryDirectory() as folder:
        cached = SCRIPT.format(f"cx.enable_cache({folder!r}); ")
        runs = {"Cold": python(cached), "Second run with `cx.enable_cache()`": python(cached)}
    rows = [[name, seconds, seconds / before] for name, seconds in runs.items()]
    print_table(
        "Import, fit `sp500`, and plot a forecast",
        ["Run", "Seconds", "Against the release, cold"],
        rows,
    )


def main(folder: Path, names: Iterable[str], seeds: int, release: Path | None) -> None:
    """Print the tables."""
    unit = python(COAL, release) if release else np.nan
    rows = (row(folder, name, seeds, unit) for name in names or SERIES)
    print_table(f"First calls; R is {unit:.1f} s", COLUMNS, rows)
    if not names:
        script(release)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="of the data sets in docs/papers.md")
    parser.add_argument("names", nargs="*")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--release", type=Path, help="a checkout of the second release")
    given = parser.parse_args()
    print(machine())
    if given.folder is None:
        print("Skipped: the real series need the data folder of docs/papers.md.")
    else:
        main(given.folder.resolve(), given.names, given.seeds, given.release)
