"""Covariates that hold labels.

A label is held as a float made from its text, so it is the same number in every data set, stack and
forecast, and no column is ever recoded. The labels themselves are kept beside the arrays.
"""

import hashlib
from collections.abc import Iterable
from typing import TypeAlias

import numpy as np
import pandas as pd

Categories: TypeAlias = tuple[tuple[str, tuple[str, ...]], ...]
"""The names of the columns that hold labels, each with its labels in order."""

_BYTES = 6  # of a code, which a float then holds exactly


def codes_of(labels: Iterable[str]) -> np.ndarray:
    """Return the number that stands for each label."""
    digests = (hashlib.blake2b(label.encode(), digest_size=_BYTES).digest() for label in labels)
    return np.array([int.from_bytes(digest) for digest in digests], np.float64)


def encoded(column: pd.Series) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return a column's codes, NaN for a blank; and its labels, in its own order or sorted."""
    column = column.astype("category")
    labels = tuple(map(str, column.cat.categories))
    return np.append(codes_of(labels), np.nan)[column.cat.codes], labels


def decoded(columns: dict[str, np.ndarray], categories: Categories) -> dict[str, object]:
    """Put the labels back in the columns that hold their codes."""
    return columns | {
        name: pd.Categorical.from_codes(
            pd.Index(codes_of(labels)).get_indexer(columns[name]), pd.Index(labels)
        )
        for name, labels in categories
    }


def united(many: Iterable[Categories]) -> Categories:
    """Return all the labels of each column: sorted, unless some data set has another order."""
    found: dict[str, list[tuple[str, ...]]] = {}
    for name, labels in (pair for categories in many for pair in categories):
        found.setdefault(name, []).append(labels)

    def joined(lists: list[tuple[str, ...]]) -> tuple[str, ...]:
        labels = dict.fromkeys(label for labels in lists for label in labels)
        is_sorted = all(list(labels) == sorted(labels) for labels in lists)
        return tuple(sorted(labels) if is_sorted else labels)

    return tuple((name, joined(found[name])) for name in sorted(found))
