"""Run the benchmarks on JAX's default device, each in its own process, and print the tables."""

import argparse
import subprocess
import sys
from pathlib import Path

BENCHMARKS = (
    "waits",
    "first_calls",
    "queries",
    "diffusion",
    "terms",
    "forecasts",
    "earthquakes",
    "scaling",
    "likelihood",
    "switching",
    "poisson_driven",
    "log_gaussian",
    "sequential",
    "replication",
    "smooth",
    "residuals",
    "known_rates",
    "backtests",
    "comparing",
    "shared",
    "laplace",
    "turns",
)
TAKE_DATA = {
    name: []
    for name in ("first_calls", "queries", "forecasts", "earthquakes", "log_gaussian", "laplace")
}
TAKE_DATA |= {"waits": [], "smooth": [], "backtests": [], "switching": ["--data"]}

parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", help=f"gpu, or some of: {', '.join(BENCHMARKS)}")
parser.add_argument("--data", type=Path, help="the folder of the data sets in docs/papers.md")
parser.add_argument("--small", action="store_true", help="a short trial of gpu")
arguments = parser.parse_args()
for name in arguments.names or BENCHMARKS:
    folder = [*TAKE_DATA[name], str(arguments.data)] if arguments.data and name in TAKE_DATA else []
    print(f"\n## {name}\n", flush=True)
    small = ["--small"] * (arguments.small and name == "gpu")
    subprocess.run([sys.executable, "-m", f"benchmarks.{name}", *folder, *small], check=True)
