"""What a user waits for a rate and its band, from coxjax, from mgcv and from NumPyro.

    python -m benchmarks.waits FOLDER

Each is a whole program, timed from its start to its end, with no compilation cache. NumPyro has
the model and the default priors of `cx.DiffusionCox()`, on mgcv's 400 bins.
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.first_calls import mgcv
from benchmarks.measure import ROOT, machine, print_table
from benchmarks.ordinary import SERIES

NAMES = "coal", "sp500", "danish", "japan"
OURS = """
import sys, numpy as np, coxjax as cx
fit = cx.fit(cx.DiffusionCox(), cx.Events(np.loadtxt(sys.argv[1]), (0, float(sys.argv[2]))))
fit.rate()
print(fit.summary().ess_bulk.min())
"""


def seconds_and_ess(*arguments: object) -> list[object]:
    """Run a Python program that prints an ESS."""
    start = time.perf_counter()
    printed = subprocess.check_output([sys.executable, *map(str, arguments)], cwd=ROOT)
    return [time.perf_counter() - start, f"{float(printed):,.0f}"]


def row(folder: Path, name: str) -> list[object]:
    """Time the three on one series of events."""
    model, data = SERIES[name](folder)
    priors = {key: [float(x.loc), float(x.scale)] for key, x in model.bind(data).priors.items()}
    with tempfile.TemporaryDirectory() as scratch:
        np.savetxt(file := Path(scratch, "times"), data.clock)
        given = file, float(data.duration)
        ours = seconds_and_ess("-c", OURS, *given)
        nuts = seconds_and_ess(ROOT / "benchmarks/numpyro_band.py", *given, json.dumps(priors))
    return [name, f"{len(data):,}", *ours, mgcv(model, data), *nuts]


if __name__ == "__main__":
    print(machine())
    if len(sys.argv) < 2:
        print("Skipped: the real series need the data folder of docs/papers.md.")
    else:
        columns = ["Series", "Events", "coxjax (s)", "ESS", "mgcv (s)", "NumPyro (s)", "ESS"]
        print_table("A rate and its band", columns, (row(Path(sys.argv[1]), x) for x in NAMES))
