"""Exposure and covariates as users hand them over, read into named columns with an index."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from coxjax.data._axis import Axis
from coxjax.data._categories import Categories, encoded
from coxjax.data._times import as_frame, as_series, is_foreign
from coxjax.data._units import unitless

TIME = "time"
"""The column that holds the times of a table with no index, if they are plain numbers."""
_NUMBERS = {"boolean", "decimal", "empty", "floating", "integer", "mixed-integer-float"}
_LABELS = {"categorical", "string"}
_TIMES = {"date", "datetime", "datetime64", "period", "timedelta", "timedelta64"}


@dataclasses.dataclass(frozen=True)
class Table:
    """Columns of floats, and what to call them in a message.

    Attributes
    ----------
    index
        None if the rows have nothing but their order.
    is_constant
        Whether one row holds at all times.
    """

    what: str
    columns: dict[str, np.ndarray]
    index: pd.Index | None
    is_constant: bool
    categories: Categories = ()

    @property
    def size(self) -> int:
        return len(next(iter(self.columns.values())))

    @property
    def is_numbered(self) -> bool:
        """Whether the rows have no labels but 0, 1, 2 and so on, unnamed."""
        index = self.index
        return index is None or (index.name is None and index.equals(pd.RangeIndex(len(index))))


def is_numeric(column: pd.Series) -> bool:
    """Say whether a column holds numbers or truth values, some of which may be missing."""
    is_category = isinstance(column.dtype, pd.CategoricalDtype)
    return not is_category and pd.api.types.infer_dtype(column) in _NUMBERS


def read_covariates(given: object, axis: Axis) -> Table | None:
    """Read a table, a named column, or a dict of columns and constants; None if it is empty."""
    name = getattr(given, "name", None)
    if isinstance(name, str) and np.ndim(given) == 1:  # type: ignore[arg-type]
        given = {name: given}
    if given is None or (table := _read(given, "covariates", axis)).columns == {}:
        return None
    return table


def categories_in(covariates: object, axis: Axis) -> Categories:
    """Return the labels of the covariates that hold any."""
    table = read_covariates(covariates, axis)
    return () if table is None else table.categories


def read_exposure(given: Any, axis: Axis, is_binned: bool) -> Table | None:
    """Read a number, a column, or a table that holds one column besides its times."""
    if given is None:
        return None
    if as_frame(given := unitless(given, "exposure")) is None:
        table = _read({"exposure": given}, "exposure", axis)
        is_constant = np.ndim(given) == 0 or (_is_lone(table.index) and not is_binned)
        return dataclasses.replace(table, is_constant=is_constant)
    if isinstance(given, pd.DataFrame) and given.shape[1] == 1:
        return read_exposure(given.iloc[:, 0], axis, is_binned)
    table = _read(given, "exposure", axis)
    columns = [x for name, x in table.columns.items() if name != TIME or not is_foreign(given)]
    if len(columns) != 1:
        raise ValueError(
            f"exposure is a table of {len(columns)} columns. Pass a single column, with times as "
            "its index."
        )
    return dataclasses.replace(table, columns={"exposure": columns[0]})


def _is_lone(index: pd.Index | None) -> bool:
    return isinstance(index, pd.RangeIndex) and len(index) == 1


def _read(given: Any, what: str, axis: Axis) -> Table:
    frame, has_index = as_frame(given), isinstance(given, pd.DataFrame)
    if isinstance(given, Mapping):
        frame, has_index = _joined(given, what)
    if frame is None or not (
        frame.columns.is_unique and all(isinstance(name, str) and name for name in frame.columns)
    ):
        raise ValueError(
            f"{what} has type {type(given).__name__}, or lacks distinct names. Give a pandas "
            "DataFrame with a named column for each, and times as its index; a table of Polars "
            "or pyarrow; or a dict."
        )
    index = frame.index if has_index else None
    if not has_index:
        times = [name for name, x in frame.items() if pd.api.types.infer_dtype(x) in _TIMES]
        if len(times) == 1:
            index = pd.Index(frame.pop(times[0]))
        elif is_foreign(given) and TIME in frame and frame.shape[1] > 1 and not axis.is_dated:
            index = pd.Index(frame[TIME])
    columns, categories = {}, {}
    for name, column in frame.items():
        if isinstance(column.dtype, pd.CategoricalDtype) and is_numeric(
            plain := column.astype(object)
        ):
            columns[name] = _floats(plain, what)
        elif what == "covariates" and pd.api.types.infer_dtype(column) in _LABELS:
            columns[name], categories[name] = encoded(column)
        else:
            columns[name] = _floats(column, what)
    is_constant = _is_lone(frame.index if index is None else index)
    return Table(what, columns, index, is_constant, tuple(sorted(categories.items())))


def _joined(columns: Mapping[Any, Any], what: str) -> tuple[pd.DataFrame, bool]:
    """Make a frame of columns and constants, and say whether a column gave it an index."""
    read = {}
    for name, values in columns.items():
        if np.ndim(values) > 1:
            raise ValueError(f"{what} has shape {np.shape(values)}. Give flat columns.")
        is_plain = np.ndim(values) == 1 and not isinstance(values, pd.Series)
        read[name] = as_series(values).array if is_plain else values
    if all(np.ndim(values) == 0 for values in read.values()):
        return pd.DataFrame({name: np.ravel(value) for name, value in read.items()}), False
    return pd.DataFrame(read), any(isinstance(values, pd.Series) for values in read.values())


def _floats(column: pd.Series, what: str) -> np.ndarray:
    values = column.to_numpy(np.float64, na_value=np.nan) if is_numeric(column) else None
    if values is None or np.isinf(values).any():
        remedy = (
            f"If it holds the rows' times, make it the index: table.set_index({column.name!r})."
            if pd.api.types.infer_dtype(column) in _TIMES
            else "Give finite numbers; a covariate may also hold text, or the type 'category'."
        )
        raise ValueError(
            f"The column {column.name!r} of {what} holds {column.dtype} values or an infinity. "
            + remedy
        )
    return values
