"""Rows of exposure and covariates belong to their labels, in the data and in a forecast."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import coxjax as cx

VALUES = 10.0 + np.arange(12)
AXES = {
    "years": (pd.Index(2000 + np.arange(12)), None),
    "few digits": (pd.Index(np.round(2020 + np.arange(12) / 12, 3)), None),
    "ends": (pd.Index(5.0 * np.arange(12)), "end"),
    "middles": (pd.Index(1.25 + 2.5 * np.arange(12)), "middle"),
    "durations": (pd.to_timedelta(np.arange(12), "h"), "end"),
    "local days": (pd.date_range("2024-03-26", periods=12, tz="CET"), None),
    "days that end": (pd.date_range("2024-03-26", periods=12), "end"),
    "noons": (pd.date_range("2024-03-26 12:00", periods=12, tz="CET"), "middle"),
    "last seconds": (pd.date_range("2024-03-26 23:59:59", periods=12), None),
    "weeks": (pd.date_range("2024-01-01", periods=12, freq="W"), "end"),
    "month ends": (pd.date_range("2023-10", periods=12, freq="ME"), None),
    "business month ends": (pd.date_range("2023-10", periods=12, freq="BME"), None),
    "month starts": (pd.date_range("2023-10", periods=12, freq="MS"), None),
    "periods": (pd.period_range("2023-10", periods=12, freq="M"), None),
    "intervals": (pd.interval_range(0, 24, 12), None),
}


def both(series):
    return {"exposure": series, "covariates": series.to_frame("x")}


def assert_rows(data, expected, first=0, rtol=0):
    for found in data.exposure, data.covariates["x"]:
        np.testing.assert_allclose(np.asarray(found)[first:], expected, rtol=rtol)


@pytest.mark.parametrize("name", AXES)
def test_a_longer_table_in_any_order_serves_the_past_and_the_future(name):
    (index, label), random = AXES[name], np.random.default_rng(0)
    whole = cx.Counts(pd.Series(1, index), label=label)
    table = pd.Series(VALUES, index).iloc[random.permutation(12)]
    counts = pd.Series(1, index[2:8]).iloc[random.permutation(6)]
    for rows in table, table.loc[index[2:8][::-1]]:
        data = cx.Counts(counts, label=label, **both(rows))
        assert_rows(data, VALUES[2:8])
    end = data._axis.from_clock(data.duration * 1.5)[0] if name == "few digits" else whole.edges[11]
    for rows in table, table.loc[index[8:11][::-1]], pd.Series(VALUES[8:11]):
        assert_rows(data._following(end, **both(rows)), VALUES[8:11], 6)


def test_a_month_is_the_same_by_any_label():
    kinds = [AXES[name][0] for name in ("month ends", "month starts", "periods")]
    for own in kinds:
        for index in kinds:
            for rows in slice(None), slice(2, 8):
                data = cx.Counts(pd.Series(1, own[2:8]), **both(pd.Series(VALUES, index)[rows]))
                assert_rows(data, VALUES[2:8])
    daily = pd.Series(1, pd.date_range("2024-01-30", periods=4))
    assert_rows(cx.Counts(daily, **both(pd.Series(VALUES, kinds[0]))), [13, 13, 14, 14])


@pytest.mark.parametrize(("rule", "label"), [("W", "end"), ("7D", None)])
def test_finer_rows_are_averaged_over_their_bin(rule, label):
    daily = pd.Series(np.arange(1.0, 29), pd.date_range("2024-01-01", periods=28))
    data = cx.Counts(daily.resample(rule).count(), label=label, **both(daily))
    assert_rows(data, [4, 11, 18, 25], rtol=1e-12)


@given(st.permutations(range(5)))
def test_columns_of_one_table_go_by_its_rows(order):
    table = pd.DataFrame({"day": np.array(order), "n": order, "x": 1.0 + np.array(order)})
    for rows in table, table.sort_values("day"), table.set_axis(list("aabcc")), table[::-1]:
        assert_rows(cx.Counts(rows.n, rows.day, **both(rows.x)), 1 + np.arange(5))
    rows = table.sort_values("day")
    assert_rows(cx.Counts(rows.n, range(6), **both(rows.x)), 1 + np.arange(5))
    assert_rows(cx.Counts(rows.n[1:4], rows.day[1:4], **both(table.x)), [2, 3, 4])


@pytest.mark.parametrize("make", [pl.DataFrame, pa.table, lambda x: pl.DataFrame(x).to_arrow()])
def test_tables_with_no_index_go_in_order_or_by_their_times(make):
    days = pd.date_range("2024-03-29", periods=3, tz="CET")[::-1].to_pydatetime().tolist()
    table = make({"day": days, "n": [3, None, 1], "x": [30, 20, 10], "wet": [True, None, False]})
    by_day = make({"day": days[::-1], "x": [10, 20, 30]})
    for x in {"x": table["x"]}, make({"x": [30, 20, 10]}), by_day:
        exposure = x["x"] if isinstance(x, dict) else x
        data = cx.Counts(table["n"], table["day"], exposure=exposure, covariates=x)
        assert_rows(data, [10, 20, 30])
        assert (str(data.edges.tz), data.total, len(data.gaps)) == ("CET", 4, 1)
    wet = cx.Counts(table["n"], table["day"], covariates=table).covariates["wet"]
    np.testing.assert_array_equal(wet, [0, np.nan, 1])
    events = cx.Events(table["day"], data.window, exposure=by_day, covariates=by_day)
    assert_rows(events.binned("1D"), [10, 20, 30])
    doses = make({"time": [50.0, 0], "x": [2, 1]})
    gaps = make({"from": [10], "to": [20]})
    events = cx.Events([5.0], (0, 100), gaps, exposure=doses, covariates=doses)
    assert (events.gaps, events.exposure.to_dict()) == ([(10, 20)], {0: 1, 50: 2})


def test_columns_of_pandas_that_pyarrow_holds():
    days = pd.date_range("2024-03-29", periods=3, tz="CET")
    table = pd.DataFrame({"day": days, "n": [1, 2, 3], "x": [1.5, 2, 3], "wet": days.day > 29})
    table = table.convert_dtypes(dtype_backend="pyarrow").set_index("day")
    data = cx.Counts(table.n, exposure=table.x[::-1], covariates=table[::-1][:3])
    assert_rows(data, [1.5, 2, 3])
    assert data.covariates["wet"].tolist() == [0, 1, 1]


def test_row_numbers_are_times_only_if_there_is_one_for_each_unit():
    rows = pd.DataFrame({"time": [0.0, 25, 50, 75], "x": [1.0, 2, 3, 4]})
    assert cx.Events([1.0], (0, 4), covariates=rows[["x"]]).covariates["x"].tolist() == [1, 2, 3, 4]
    for arguments in {"covariates": rows}, {"exposure": rows.x}, {"covariates": {"x": [1, 2]}}:
        with pytest.raises(ValueError, match="index holds row numbers"):
            cx.Events([1.0], (0, 100), **arguments)
    for table, end in (rows, 2), (rows.iloc[[2, 0, 3, 1]], 100), (rows.iloc[[0, 2, 3]], 100):
        with pytest.warns(cx.DataWarning, match="looks like the numbers of its"):
            cx.Events([1.0], (0, end), covariates=table)
    with pytest.raises(ValueError, match=r"set_index\('day'\)"):
        cx.Events([1.0], (0, 9), covariates=rows.assign(day=pd.Timestamp("2020-01-01")))
    data = cx.Counts(np.ones(40), range(41), covariates={"x": np.arange(40)})
    with pytest.raises(ValueError, match=r"has 3 rows.*give 5 rows"):
        data._following(45, covariates=rows[["x"]][:3])
    for exposure in rows.x, rows.x[:1], [1.0]:
        with pytest.raises(ValueError, match="5 rows"):
            data._following(45, exposure=exposure)
    assert data._following(45, covariates={"x": np.arange(45)}).covariates["x"].iloc[-1] == 44


def test_labels_that_fit_neither_way_are_pointed_out():
    counts = pd.Series([1, 2, 3], [2001, 2002, 2003])
    with pytest.warns(cx.DataWarning, match="no row for the time from 2003") as caught:
        assert_rows(cx.Counts(counts, **both(pd.Series([1.0, 2, 3], counts.index - 1))), [2, 3, 3])
    assert caught[0].filename == __file__
    for arguments in both(pd.Series([1.0, 2, 3], counts.index + 1)).items():
        with pytest.raises(ValueError, match=r"no value.*2001"):
            cx.Counts(counts, **dict([arguments]))
    for index in [10, 11, 12], list("abc"):
        with pytest.warns(cx.DataWarning, match="taken in order"):
            assert_rows(cx.Counts(counts, **both(pd.Series([1.0, 2, 3], index))), [1, 2, 3])
    with pytest.warns(cx.DataWarning, match="in another order"):
        data = cx.Counts(pd.Series([1, 2, 3], [2, 0, 1]), range(4), exposure=pd.Series([1, 2, 3]))
    assert data.exposure.tolist() == [3, 1, 2]


def test_rows_on_events_that_stop_early_or_end_months_are_pointed_out():
    rows = pd.DataFrame({"x": VALUES}, AXES["month starts"][0])
    data = cx.Events([], ("2023-10-01", "2024-10-01"), covariates=rows)
    with pytest.warns(cx.DataWarning, match="no row for the time from 2024-10"):
        data._following("2024-12-01", covariates=rows)
    with pytest.warns(cx.DataWarning, match="ends of months"):
        cx.Events([], ("2024-01", "2024-06"), covariates=rows.set_axis(AXES["month ends"][0]))


@pytest.mark.parametrize(
    "edges",
    [
        pd.Index(2.5 * np.arange(5)),
        pd.date_range("2024-03-31", periods=5, freq="h", tz="CET"),
        pd.date_range("2024-01-01", periods=5, freq="7D"),
        *(pd.date_range("2024-01", periods=5, freq=rule) for rule in ("MS", "QS", "YS")),
    ],
)
def test_times_may_name_the_middles(edges):
    middles = edges[:-1] + (edges[1:] - edges[:-1]) / 2
    data = cx.Counts([4, 3, 2, 1], middles[::-1], label="middle")
    assert (list(data.edges), data.counts.tolist()) == (list(edges), [1, 2, 3, 4])


def test_the_fifteenth_is_the_middle_of_its_month():
    months = pd.date_range("2024-01", periods=5, freq="MS")
    data = cx.Counts(np.ones(4), months[:-1] + pd.Timedelta(days=14), label="middle")
    assert (data.edges == months).all()
    with pytest.raises(ValueError, match="not the middles"):
        cx.Counts(np.ones(5), months, label="middle")


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.table])
def test_tables_of_starts_and_stops(make):
    units = {"id": [1, 2, 1, 1], "start": [4, 0, 0, 8], "stop": [6, 5, 4, 9], "x": [2, 7, 1, 3]}
    events = make({"id": [1, 1, 1], "time": [4.0, 6.0, 8.5]})
    found = cx.from_tables(events, make(units))
    assert (found[1].window, found[1].gaps, len(found[2])) == ((0, 9), [(6, 8)], 0)
    assert found[1].times.tolist() == [4, 6, 8.5]
    model = cx.Poisson([cx.terms.Covariate("x", 0.5)], 0.0)
    expected = 0.5 * (1 + 2 + 3) - np.exp(0.5 * np.array([1, 2, 3])) @ [4, 2, 1]
    assert model.log_likelihood({}, found[1]) == pytest.approx(expected)
    with pytest.raises(ValueError, match="id=1: Two rows of units overlap from 3"):
        cx.from_tables(events, make(units | {"start": [3, 0, 0, 8]}))


def test_dated_stretches_and_the_marks_of_events():
    days = pd.date_range("2024-01-01", periods=3, tz="CET")
    units = pd.DataFrame({"id": "a", "start": days[:2], "end": days[1:], "x": [True, False]})
    with pytest.warns(cx.DataWarning, match="left out: 'grade' of events"):
        found = cx.from_tables(pd.DataFrame({"id": ["a"], "time": days[[1]], "grade": 3}), units)
    assert found["a"].covariates["x"].to_dict() == {days[0]: 1, days[1]: 0}
    assert found["a"]._rows().at(found["a"].clock).covariates["x"] == 1
