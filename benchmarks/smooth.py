"""What a user of `SmoothCox` waits for: import, fit and plot, in a new process.

    python -m benchmarks.smooth FOLDER [RELEASE]

With a checkout of the second release, each time is also given in units of R, as in `first_calls`.
"""

import sys
from pathlib import Path

import numpy as np

from benchmarks.first_calls import COAL, python
from benchmarks.measure import in_new_process, machine, print_table

NAMES = "storms", "purchases", "births"
FIRST_CALL = """
import time; start = time.perf_counter()
import pathlib, coxjax as cx
from benchmarks.ordinary import SERIES
usual, data = SERIES[{name!r}](pathlib.Path({folder!r}))
fit = cx.fit(cx.SmoothCox(usual.terms, dispersion=getattr(usual, "dispersion", 0.0)), data)
fit.plot()
seconds, table = time.perf_counter() - start, fit.summary()
print(seconds, table.r_hat.max(), table[["ess_bulk", "ess_tail"]].min(axis=None), len(fit.warnings))
"""


def row(folder: Path, name: str, unit: float) -> list[object]:
    """Fit one series, with the terms and the dispersion of its usual model."""
    printed = in_new_process("sys", FIRST_CALL.format(name=name, folder=str(folder)).strip())[1]
    seconds, r_hat, ess, warnings = map(float, printed.split())
    return [name, seconds, seconds / unit, f"{r_hat:.3f}", f"{ess:,.0f}", int(warnings)]


if __name__ == "__main__":
    print(machine())
    if len(sys.argv) < 2:
        print("Skipped: the real series need the data folder of docs/papers.md.")
    else:
        folder, *release = (Path(argument).resolve() for argument in sys.argv[1:])
        unit = python(COAL, release[0]) if release else np.nan
        rows = (row(folder, name, unit) for name in NAMES)
        columns = ["Series", "Seconds", "In R", "R-hat", "ESS", "Warnings"]
        print_table(f"First calls; R is {unit:.1f} s", columns, rows)
