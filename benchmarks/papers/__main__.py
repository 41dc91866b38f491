"""Print the papers' tables beside coxjax's, and draw their figures."""

import argparse
import importlib
from pathlib import Path

STUDIES = ("diffusion", "switching", "poisson_driven", "renewal", "log_gaussian", "calibration")

parser = argparse.ArgumentParser("python -m benchmarks.papers", description=__doc__)
parser.add_argument("names", nargs="*", help=f"some of: {', '.join(STUDIES)}")
parser.add_argument("--data", type=Path, help="the folder of the data sets in docs/papers.md")
parser.add_argument("--out", type=Path, default=Path("figures"), help="where the figures go")
arguments = parser.parse_args()
arguments.out.mkdir(parents=True, exist_ok=True)
for name in arguments.names or STUDIES:
    print(f"\n## {name}", flush=True)
    importlib.import_module(f"benchmarks.papers.{name}").main(arguments.data, arguments.out)
