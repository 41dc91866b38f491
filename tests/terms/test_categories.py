"""Columns of labels keep their meaning through all that is done with data."""

import pickle

import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

import coxjax as cx

LABELS = st.lists(st.sampled_from(["fog", "rain", "sun", "2", "é"]), min_size=2, max_size=6)


def events(labels):
    table = pd.DataFrame({"sky": labels}, np.arange(len(labels), dtype=float))
    return cx.Events([0.5], (0, len(labels)), covariates=table)


@given(LABELS, LABELS)
def test_labels_survive_stacks_bins_and_forecasts(first, second):
    members = cx.unstack(cx.stack([events(first), events(second)]))
    for data, labels in zip(members, (first, second), strict=True):
        counts = pickle.loads(pickle.dumps(data.binned(1)))
        assert list(data.covariates["sky"]) == list(counts.covariates["sky"]) == labels
        assert list(data.covariates["sky"].cat.categories) == sorted({*first, *second})
        for past in data, counts:
            later = past._following(len(labels) + 1, covariates={"sky": "snow"})
            assert list(later.covariates["sky"]) == [*labels, "snow"]


def test_a_categorical_column_keeps_its_order_and_its_numbers():
    size = pd.Categorical(["low", None, "high"], ["low", "high"])
    table = pd.DataFrame({"size": size, "ward": pd.Categorical([3, 1, 3])})
    found = cx.Counts([1, np.nan, 2], range(4), covariates=table).covariates
    assert found["size"].array.equals(size)
    assert found["ward"].tolist() == [3, 1, 3]


def test_tables_of_units_keep_categorical_columns():
    units = pd.DataFrame({"id": [1, 2], "start": 0, "end": 5, "arm": pd.Categorical(["b", "a"])})
    found = cx.from_tables(pd.DataFrame({"id": [1], "time": [2.0]}), units)
    assert [list(data.covariates["arm"]) for data in found.values()] == [["b"], ["a"]]
