"""`cx.mle` of the log-Gaussian model, beside TMB's Laplace approximation.

    python -m benchmarks.laplace [FOLDER]

The data are those of `log_gaussian`. The rival needs R with TMB (Debian's r-cran-tmb), and is
skipped without. Both sides are timed once compiled, standard errors included.
"""

import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import coxjax as cx
from benchmarks.log_gaussian import simulated
from benchmarks.measure import machine, print_table
from benchmarks.papers.log_gaussian import MODEL, aegiss

TEMPLATE = """
#include <TMB.hpp>
template<class Type> Type objective_function<Type>::operator() () {
  DATA_VECTOR(count); DATA_VECTOR(seen); DATA_MATRIX(design);
  PARAMETER_VECTOR(coefficients); PARAMETER(log_sigma2); PARAMETER(log_beta);
  PARAMETER_VECTOR(field);
  Type sigma2 = exp(log_sigma2), decay = exp(-exp(log_beta));
  Type loss = density::SCALE(density::AR1(decay), sqrt(sigma2))(field);
  vector<Type> log_rate = design * coefficients;
  for (int i = 0; i < count.size(); i++)
    loss -= seen(i) * dpois(count(i), exp(log_rate(i) + field(i) - sigma2 / 2), true);
  return loss;
}
"""
SCRIPT = """
library(TMB)
setup <- system.time({ compile("field.cpp"); dyn.load(dynlib("field")) })[["elapsed"]]
table <- as.matrix(read.table("table.txt"))
data <- list(count = table[, 1], seen = table[, 2], design = table[, -(1:2)])
start <- list(coefficients = c(2, rep(0, ncol(table) - 3)), log_sigma2 = -1, log_beta = -1,
              field = rep(0, nrow(table)))
seconds <- Inf
for (turn in 1:3) seconds <- min(seconds, system.time({
  model <- MakeADFun(data, start, random = "field", DLL = "field", silent = TRUE)
  best <- nlminb(model$par, model$fn, model$gr)
  sdreport(model)
})[["elapsed"]])
cat("\\n", sprintf("%.6f", c(seconds, setup, -best$objective, exp(tail(best$par, 2)))))
"""


def rival(data: cx.Counts) -> list[Any] | None:
    """Return TMB's cells, or None if it is absent."""
    probe = ["Rscript", "-e", "library(TMB)"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        return None
    times = np.arange(len(data)) + 0.5
    waves = [f(2 * np.pi * k * times / 365) for k in (1, 2) for f in (np.cos, np.sin)]
    days = [data.weekday == day for day in range(1, 7)]
    columns = [data.values, data.is_observed, times**0, *days, *waves, times / len(data)]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        np.savetxt(folder / "table.txt", np.transpose(columns))
        (folder / "field.cpp").write_text(TEMPLATE)
        (folder / "fit.R").write_text(SCRIPT)
        output = subprocess.check_output(["Rscript", "fit.R"], cwd=folder, text=True)
    return [float(cell) for cell in output.splitlines()[-1].split()]


def main(folder: Path | None = None) -> None:
    """Print the table."""
    data, seconds = simulated() if folder is None else aegiss(folder), []
    for _ in range(4):
        start = time.perf_counter()
        found = cx.mle(MODEL, data)
        seconds.append(time.perf_counter() - start)
    own = (float(found.params[name]) for name in ("sigma2", "beta"))
    rows = {"`cx.mle`": [min(seconds), seconds[0] - min(seconds), found.log_likelihood, *own]}
    if cells := rival(data):
        rows["TMB"] = cells
    else:
        print("R with TMB is absent, so the rival is skipped.")
    print_table(
        "Maximum likelihood: 730 days, 14 parameters",
        ["Fit", "Seconds", "Compilation (s)", "Log-likelihood", "σ²", "β"],
        ([name, *cells[:2], f"{cells[2]:.3f}", *cells[3:]] for name, cells in rows.items()),
    )


if __name__ == "__main__":
    print(machine())
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else None)
