"""How often the residual checks raise a false alarm, and how often they find an omitted cycle."""

import warnings

import numpy as np

import coxjax as cx
from benchmarks.measure import machine, print_table
from coxjax.terms import Harmonics, Term

SERIES, CYCLIC, LEVEL = 200, 50, 0.05
WINDOW, PERIOD = (0, 64), 6.0


def switching(terms: list[Term]) -> cx.MarkovModulated:
    """Return a model of about 220 events."""
    return cx.MarkovModulated(2, [2.0, 5.0], 0.1, terms=terms)


def binned(terms: list[Term]) -> cx.LogGaussian:
    """Return a model of about 20 events in a bin."""
    return cx.LogGaussian(terms, sigma2=0.1, beta=0.2, level=3.0)


def alarms(truth: cx.core.Model, model: cx.core.Model, like: object, number: int) -> list[str]:
    """Fit `model` to series from `truth`, and count the failures of each check."""
    fits = cx.fit_many(model, cx.simulate(truth, like, replicates=number), paths=8)
    pvalues = [[fit.residuals(causal).pvalue for causal in (True, False)] for fit in fits]
    return [f"{count} of {number}" for count in np.sum(np.less(pvalues, LEVEL), axis=0)]


if __name__ == "__main__":
    print(machine())
    warnings.simplefilter("ignore", cx.FitWarning)
    bins, rows = cx.Counts(np.zeros(WINDOW[1]), np.arange(WINDOW[1] + 1)), []
    for truth, model, like, swing in (
        (switching, cx.MarkovModulated(2, rates=0.1), WINDOW, 0.6),
        (binned, cx.LogGaussian(), bins, 0.4),
    ):
        cycle, name = [Harmonics(PERIOD, harmonics=[swing, 0.0])], type(model).__name__
        rows.append([name, "none", *alarms(truth([]), model, like, SERIES)])
        rows.append([name, f"±{swing}", *alarms(truth(cycle), model, like, CYCLIC)])
    print_table(
        f"Series with p < {LEVEL}, under default priors",
        ["Model", "Omitted cycle in the log rate", "Causal", "Given the path"],
        rows,
    )
