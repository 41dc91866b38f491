"""What `cx.fit(model, data)` does with no options, cold, on ordinary series.

    python -m benchmarks.first_calls FOLDER [NAME ...]

Each of three seeds runs in a new process with no compilation cache. A row has the worst of them.
"""

import json
import sys
import time
import warnings
from collections.abc import Iterable
from pathlib import Path

import numpy as np

import coxjax as cx
from benchmarks.measure import in_new_process, machine, print_table
from benchmarks.ordinary import TWENTY, WITH_TERMS

SERIES = TWENTY | WITH_TERMS
SEEDS = (0, 1, 2)
COLUMNS = ["Series", "Model", "Method", "Seconds", "R-hat", "Bulk ESS", "Tail ESS"]


def first_call(folder: str, name: str, seed: int) -> None:
    """Fit one series, and print what came of it as JSON."""
    warnings.simplefilter("ignore")
    model, data = SERIES[name](Path(folder))
    start = time.perf_counter()
    fit = cx.fit(model, data, seed, progress=False)
    seconds, table = time.perf_counter() - start, fit.summary()
    highs = [
        seconds,
        table.r_hat.max(),
        np.sum(fit.stats.get("is_divergent", 0)),
        len(fit.warnings),
    ]
    lows = [table.ess_bulk.min(), table.ess_tail.min()]
    print(json.dumps([type(model).__name__, fit.plan.method, np.array(highs).tolist(), lows]))


def row(folder: Path, name: str) -> list[object]:
    """Return the worst figures over the seeds."""
    calls = (f"first_call({str(folder)!r}, {name!r}, {seed})" for seed in SEEDS)
    results = [json.loads(in_new_process("benchmarks.first_calls", call)[1]) for call in calls]
    models, methods, highs, lows = zip(*results, strict=True)
    seconds, r_hat, divergences, said = np.max(highs, axis=0)
    cells = [f"{seconds:.0f}", f"{r_hat:.3f}", *(f"{ess:,.0f}" for ess in np.min(lows, axis=0))]
    return [name, models[0], ", ".join(sorted(set(methods))), *cells, int(divergences), int(said)]


def main(folder: Path, names: Iterable[str] = ()) -> None:
    """Print the table."""
    print_table(
        f"First calls: the worst of {len(SEEDS)} seeds",
        [*COLUMNS, "Divergences", "Warnings"],
        (row(folder, name) for name in names or SERIES),
    )


if __name__ == "__main__":
    print(machine())
    if len(sys.argv) < 2:
        print("Skipped: the real series need the data folder of docs/papers.md.")
    else:
        main(Path(sys.argv[1]).resolve(), sys.argv[2:])
