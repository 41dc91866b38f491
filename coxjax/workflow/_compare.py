"""`compare`: fits of several models to one data set, ranked."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
from scipy import special

from coxjax.core._model import require
from coxjax.data import Counts, Data
from coxjax.numerics._machine import cores
from coxjax.numerics._threads import in_threads
from coxjax.workflow.results._result import Fit
from coxjax.workflow.results._scores import summed_error


def compare(fits: Mapping[str, Fit], blocks: int = 20) -> pd.DataFrame:
    """Rank fits to the same data by their evidence, the best first.

    Parameters
    ----------
    fits
        By name. Each must have an evidence; a model that takes no gaps gets NaN for ``held_out``.
    blocks
        For `Fit.held_out`; counts with fewer observed bins get one for each.

    Returns
    -------
    pandas.DataFrame
        ``log_evidence`` and ``held_out``; each less that of the first row, as ``..._difference``;
        the errors of all four, as ``..._error``; and ``probability``, that of each model if all
        were equally likely beforehand.
    """
    if not (isinstance(fits, Mapping) and fits and all(isinstance(x, Fit) for x in fits.values())):
        raise TypeError('Give results of cx.fit by name: cx.compare({"steady": a, "drifting": b}).')
    first, data = next((name, fit.data) for name, fit in fits.items())
    for name, fit in fits.items():
        if not _is_same(data, fit.data):
            raise ValueError(
                f"{name!r} is a fit to {fit.data!r}, and {first!r} to {data!r}. "
                "Scores compare only on the same data; fit every model to one of them."
            )
        if _takes_first_as_given(fit) != _takes_first_as_given(fits[first]):
            given, other = (name, first) if _takes_first_as_given(fit) else (first, name)
            raise ValueError(
                f"With no window, {given!r} takes the first event as given, but {other!r} must "
                "explain it, so their scores differ by the unit of time. Give the Events the "
                "window=(start, end) in which they were watched, and fit again."
            )
    for name, fit in fits.items():
        if "evidence" not in fit._run:
            require(fit.model, "_log_likelihood", f"likelihood, so {name!r} cannot be compared")
    if isinstance(data, Counts):
        blocks = min(blocks, max(int(data.is_observed.sum()), 2))
    evidences = {name: fit.evidence() for name, fit in fits.items()}
    names = sorted(fits, key=lambda name: -evidences[name].value)
    values, errors = np.array([(evidences[x].value, evidences[x].error) for x in names]).T

    def scored(name: str, pulse: Callable[[], None]) -> np.ndarray:
        pulse()  # The models share no program, so they compile side by side.
        fit = fits[name]
        return fit.held_out(blocks).pointwise if fit.model.takes_gaps else np.full(blocks, np.nan)

    pointwise = np.array([*in_threads(scored, names, cores())])
    columns = {
        "log_evidence": values,
        "log_evidence_error": errors,
        "probability": special.softmax(values),
        "held_out": pointwise.sum(axis=1),
        "held_out_error": [summed_error(row) for row in pointwise],
        "log_evidence_difference": values - values[0],
        "log_evidence_difference_error": np.append(0.0, np.hypot(errors[1:], errors[0])),
        "held_out_difference": (pointwise - pointwise[0]).sum(axis=1),
        "held_out_difference_error": [summed_error(row - pointwise[0]) for row in pointwise],
    }
    return pd.DataFrame(columns, pd.Index(names, name="model"))


def _takes_first_as_given(fit: Fit) -> bool:
    """A process that is defined point by point starts at its first event, if it has no window."""
    return hasattr(fit.model, "papangelou") and bool(getattr(fit.data, "is_window_inferred", False))


def _is_same(first: Data, second: Data) -> bool:
    """Say whether the same things were observed; exposure and covariates belong to the models."""

    def observed(data: Data) -> list[np.ndarray]:
        own = [data.values, data.edge_clock] if isinstance(data, Counts) else [data.clock]
        ends = np.array([data.duration, data._axis.origin, data._axis.epoch])
        return [*own, data._gap_array(), ends]

    return type(first) is type(second) and all(
        map(np.array_equal, observed(first), observed(second))
    )
