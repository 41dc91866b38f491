"""What each model's view of the future is worth: `cx.backtest` on real series.

python -m benchmarks.backtests FOLDER [SERIES ...]
"""

import sys
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import coxjax as cx
from benchmarks import ordinary
from benchmarks.measure import print_table

SERIES: dict[str, tuple[object, object]] = {
    "coal": (10, [1883, 1903, 1923, 1943]),
    "software": (15_000, [30_000, 45_000, 60_000, 75_000]),
    "aftershocks": (4, [1, 3, 7, 11]),
}
"""The horizon and the origins, by the names of `ordinary.SERIES`."""
MODELS = cx.DiffusionCox(), cx.DiffusionCox(cx.diffusion.Brownian()), cx.SmoothCox()
COLUMNS = ["Series", "Horizon", "Observed", "`OU`", "`Brownian`", "`SmoothCox`"]


def rows(folder: Path, names: Sequence[str]) -> Iterator[list[object]]:
    """Yield for each series the mean CRPS of each model, and how many of its intervals held."""
    for name in names:
        data, cells = ordinary.SERIES[name](folder)[1], []
        for model in MODELS:
            table = cx.backtest(model, data, *SERIES[name], chains=2, draws=250)
            held = table.observed.between(table.lower, table.upper)
            cells.append(f"{table.crps.mean():.3g}; {held.sum()} of {held.size}")
            print(name, model, table, sep="\n", file=sys.stderr)
        yield [name, SERIES[name][0], ", ".join(map(str, table.observed)), *cells]


if __name__ == "__main__":
    if len(sys.argv) < 2:
        print("Skipped: the real series need the data folder of docs/papers.md.")
    else:
        with warnings.catch_warnings(action="ignore", category=cx.FitWarning):
            found = rows(Path(sys.argv[1]), sys.argv[2:] or list(SERIES))
            print_table("Mean CRPS; 90% intervals that held", COLUMNS, found)
