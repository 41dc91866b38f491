"""Exposure and covariates, on the data and through what is made of them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import coxjax as cx

EXPOSURE = pd.Series([2.0, 0.0, 0.5], [-1.0, 4.0, 5.0])
RAIN = pd.DataFrame({"rain": [1.0, np.nan, 3.0, 9.0]}, [0.0, 4.5, 5.0, 12.0])
DATA = cx.Events([1.0, 5.0, 9.0], (0, 10), exposure=EXPOSURE, covariates=RAIN)


def test_rows_hold_until_the_next_and_zero_exposure_is_a_gap():
    assert DATA.gaps == [(4.0, 5.0)]
    assert DATA.exposure.to_dict() == {0.0: 2.0, 4.0: 0.0, 4.5: 0.0, 5.0: 0.5}
    np.testing.assert_array_equal(DATA.covariates["rain"], [1, 1, np.nan, 3])
    marks = cx.Events([1.0], (0, 10), exposure=EXPOSURE > 0)
    assert (marks.gaps, marks._steps) == ([(4.0, 5.0)], None)


def test_they_survive_binning_and_stacking():
    counts = DATA.binned([0, 3, 10])
    np.testing.assert_array_equal(counts.exposure, [2, 2, 0, 0.5])
    np.testing.assert_array_equal(counts.covariates["rain"], [1, 1, np.nan, 3])
    other = cx.Events([], (0, 3), covariates={"rain": 7})
    first, second = cx.unstack(cx.stack([DATA, other]))
    pd.testing.assert_frame_equal(first.covariates, DATA.covariates)
    assert (second.exposure.tolist(), second.covariates["rain"].tolist()) == ([1.0], [7.0])
    pd.testing.assert_frame_equal(cx.unstack(cx.stack([counts]))[0].covariates, counts.covariates)


@given(st.permutations(range(4)))
def test_counts_take_a_row_a_bin_or_rows_by_time(order):
    days = pd.date_range("2020-01-01", periods=4)
    table = pd.DataFrame({"n": [3, 1, 4, 1], "x": [0.5, 0.5, 2.0, 2.0]}, days).iloc[list(order)]
    forms = table[["x"]], table[["x"]].reset_index(drop=True), table[["x"]].sort_index()[::2]
    for covariates in forms:
        data = cx.Counts(table["n"], covariates=covariates)
        assert data.covariates["x"].tolist() == [0.5, 0.5, 2.0, 2.0]
    exposure = pd.Series([1.0, 3.0], [days[0], days[1] + pd.Timedelta(hours=6)])
    assert cx.Counts(table["n"], exposure=exposure).exposure.tolist() == [1, 2.5, 3, 3]


@given(st.lists(st.tuples(st.integers(0, 9), st.integers(1, 9)), min_size=1, max_size=5))
def test_pooled_events_count_the_trials_that_watch(trials):
    data = cx.pooled([cx.Events([a + b / 2], (a, a + b), resolution=0) for a, b in trials])
    assert data.times.tolist() == sorted(a + b / 2 for a, b in trials)
    edges = np.arange(data.window[0], data.window[1] + 1)
    expected = [sum(a <= time < a + b for a, b in trials) for time in edges[:-1]]
    assert data._exposed_between(edges - edges[0]).tolist() == expected


def test_tables_keep_a_unit_with_no_event():
    units = pd.DataFrame(
        {"id": [7, 8], "start": 0, "end": [5, 9], "dose": [1, 3], "sex": ["f", "m"]}
    )
    with pytest.warns(cx.DataWarning, match="left out: 'sex' of units"):
        found = cx.from_tables(pd.DataFrame({"id": [8, 8], "time": [6.0, 2.0]}), units)
    assert [(key, data.times.tolist(), data.window) for key, data in found.items()] == [
        (7, [], (0, 5)),
        (8, [2, 6], (0, 9)),
    ]
    assert found[8].covariates.to_dict("list") == {"dose": [3.0]}
    with pytest.raises(ValueError, match="id=9, which units lacks"):
        cx.from_tables(pd.DataFrame({"id": [9], "time": [1.0]}), units)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"covariates": RAIN.iloc[2:]}, "'rain' has no value at 0"),
        ({"covariates": RAIN}, "'rain' has no value at 4.5"),
        ({"covariates": pd.DataFrame({"sky": [b"grey"]})}, "Give finite numbers"),
        ({"covariates": np.ones((3, 1))}, "Give a pandas DataFrame"),
        ({"exposure": pd.Series([1.0, 0.0], [0.0, 0.5])}, "1.0 has an exposure of 0"),
        ({"exposure": -EXPOSURE}, "cannot be negative"),
        ({"exposure": EXPOSURE.iloc[1:]}, "exposure has no value at 0"),
        ({"exposure": pd.Series([1.0, 2.0], [0.0, 0.0])}, "two rows at 0"),
    ],
)
def test_bad_steps_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        cx.Events([1.0], (0, 10), **arguments)


def test_no_model_ignores_an_exposure():
    with pytest.raises(ValueError, match=r"takes no exposure on Events.*Epidemic, Markov"):
        cx.fit(cx.Pairwise(radius=0.1), DATA)


def test_a_rounded_time_keeps_the_row_of_its_given_time():
    times, rows = np.repeat([0.9, 1.0, 3.0], 50), pd.Series([1.0, 2, 3, 4], [0, 1, 3, 3.1])
    clock = cx.Events(times, (0, 4), exposure=rows, resolution=0.5).clock
    assert np.sum(clock < 1) == 50
    assert np.sum(clock > 3.1) > 30


def test_trials_with_a_column_of_categories_can_be_pooled():
    events = pd.DataFrame({"id": [1, 2, 2], "time": [0.5, 0.2, 0.7]})
    units = pd.DataFrame({"id": [1, 2], "start": 0, "end": 1, "odour": pd.Categorical(["a", "b"])})
    with pytest.warns(cx.DataWarning, match="leaves out the categories of 'odour'"):
        both = cx.pooled(cx.from_tables(events, units))
    assert both.times.tolist() == [0.2, 0.5, 0.7]
    assert both.exposure.tolist() == [2]
    assert both.covariates.empty
