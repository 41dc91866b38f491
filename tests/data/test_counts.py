import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import coxjax as cx

NAN = np.nan


@pytest.mark.parametrize(
    ("starts", "end"),
    [
        ([10, 12, 14], 16),
        (["2020-01-01", "2020-01-08", "2020-01-15"], pd.Timestamp("2020-01-22")),
        (["2019-12", "2020-01", "2020-02"], pd.Timestamp("2020-03-01")),
        (["2018-01-01", "2019-01-01", "2020-01-01"], pd.Timestamp("2021-01-01")),
        (
            pd.date_range("2020-03-27", periods=3, tz="Europe/London"),
            pd.Timestamp("2020-03-30", tz="Europe/London"),
        ),
    ],
)
def test_even_starts_get_their_last_edge(starts, end):
    assert cx.Counts([1, 2, 3], starts).window[1] == end


@pytest.mark.parametrize(
    "counts",
    [
        [1, NAN, 3],
        [1, None, 3],
        pd.Series([1, None, 3], dtype="Int64"),
        pl.Series([1, None, 3]),
        np.ma.array([1, 2, 3], mask=[0, 1, 0]),
    ],
)
def test_a_missing_count_is_a_gap(counts):
    data = cx.Counts(counts, [0, 1, 2, 4], exposure=[1, 1, 5])
    assert data.gaps == [(1, 2)]
    assert data.total == 4
    assert data._exposed_time(4.0) == 11


def test_a_gap_that_covers_part_of_a_bin_splits_it():
    data = cx.Counts([4, 0, 6], [0, 1, 2, 3], gaps=[(0.5, 2.25)])
    assert data.edges.tolist() == [0, 0.5, 1, 2, 2.25, 3]
    assert np.array_equal(data.counts, [4, NAN, NAN, NAN, 6], equal_nan=True)
    assert len(cx.Counts([1, 2, 0, 3], np.arange(5) * 0.1, gaps=[(0.2, 0.3)])) == 4


def test_forecast_bins_follow_the_calendar():
    future = cx.Counts([1, 2], ["2019-12", "2020-01"], exposure=[3, 4])._following("2020-04-10")
    assert list(future.edges[2:].strftime("%m-%d")) == ["02-01", "03-01", "04-01", "04-10"]
    assert future._pieces()[1].tolist() == [0, 0, 4, 4, 4]


def test_weekdays_are_local():
    days = pd.date_range("2024-01-01", periods=3, tz="Pacific/Auckland")
    assert cx.Counts([1, 1, 1], days).weekday.tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, -2], [0, 1, 2]), "-2 in bin 1"),
        (([1.5, 2], [0, 1, 2]), "1.5 in bin 0"),
        (([1, np.inf], [0, 1, 2]), "inf in bin 1"),
        ((["a", "b"], [0, 1, 2]), "numbers"),
        (([], [0, 1]), "one count for each bin"),
        (([1, 2], [0, 1, 2, 3]), "2 counts and 4 edges"),
        (([1, 2, 3], [0, 1, 3]), "not evenly spaced: 3"),
        (([1, 2], [0, 2, 1]), "1.0 follows 2.0"),
        (([1, 2], [0, 1, 2], [(1, 2)]), "count of 2 but lies inside a gap"),
        (([1, 2], [0, 1, 2], [(1.2, 1.4)]), "gap in its middle"),
        (([1, 2], [0, 1, 2], (), [1, 0]), "exposure in bin 1 is 0"),
        (([1, 2], [0, 1, 2], (), [1, 1, 1]), "exposure has shape"),
    ],
)
def test_bad_counts_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        cx.Counts(*arguments)


@given(st.sets(st.floats(0, 10), max_size=30), st.sets(st.integers(1, 9)))
def test_binning_agrees_with_a_histogram(times, cuts):
    edges = [0, *sorted(cuts), 10]
    counts = cx.Events(list(times), (0, 10)).binned(edges)
    expected = np.histogram(list(times), edges)[0]
    assert np.array_equal(counts.counts, expected)
    assert np.array_equal(cx.unstack(cx.stack([counts, cx.datasets.cholera()]))[0].counts, expected)


def test_kinds_do_not_stack():
    with pytest.raises(ValueError, match="Events and Counts"):
        cx.stack([cx.datasets.coal(), cx.datasets.cholera()])
