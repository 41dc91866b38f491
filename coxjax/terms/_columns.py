"""How a term reads a covariate, and checks that the data have it."""

from collections.abc import Iterable, Sequence

import jax
import numpy as np

from coxjax.data import Data
from coxjax.terms._frame import Bins


def check_name(argument: str, name: object) -> None:
    """Raise unless this could name a column."""
    if not (isinstance(name, str) and name):
        raise ValueError(f"{argument}={name!r}. Give the name of a column of the covariates.")


def absent(name: str, names: Iterable[str]) -> ValueError:
    """Return the error for a covariate that is not among these."""
    return ValueError(
        f"The data have no covariate {name!r}; they have: {', '.join(names) or 'none'}. "
        "Give it as a column of covariates= in cx.Events or cx.Counts."
    )


def column(bins: Bins, name: str) -> jax.Array:
    """Return a covariate in each bin; NaN where it is missing."""
    if name not in bins.covariates:
        raise absent(name, bins.covariates)
    return bins.covariates[name]


def check_numbers(data: Data, name: str) -> None:
    """Raise unless the data have this covariate, and it holds numbers."""
    if name not in data._covariate_names:
        raise absent(name, data._covariate_names)
    for label in dict(data._categories).get(name, ())[:1]:
        raise ValueError(
            f"The covariate {name!r} holds labels, such as {label!r}. Give it as numbers, or use "
            f"cx.terms.Factor({name!r})."
        )


def check_filled(data: Data, name: str, in_gaps: bool) -> None:
    """Raise if a covariate has no value somewhere that the data observe, or in their gaps."""
    starts, lengths, values = data._covariate_rows(name)
    for start in starts[((lengths > 0) | in_gaps & (starts < data.duration)) & np.isnan(values)][
        :1
    ]:
        raise ValueError(
            f"The covariate {name!r} has no value at {data._axis.show(start)}. Give its "
            "future values as forecast(end, covariates=...), and those in gaps with the data."
        )


def observed(datasets: Sequence[Data], name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return a covariate's values where the series were observed, and how long each held."""
    _, lengths, values = np.hstack([data._covariate_rows(name) for data in datasets])
    return values[lengths > 0], lengths[lengths > 0]
