"""One series, written in every form that is accepted, gives one clock."""

import datetime as dt
import decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import coxjax as cx

NEW_YORK = "America/New_York"
zones = st.sampled_from([None, "UTC", NEW_YORK, "Asia/Kolkata", "America/Santiago"])


def containers(index):
    """The values of a pandas index, in each library's containers."""
    items = index.to_pydatetime() if hasattr(index, "tz") else index.to_pytimedelta()
    polars = pl.Series(items.tolist())
    series = pd.Series(index, index=np.arange(len(index))[::-1])
    yield from (index, series, series.to_frame(), series.astype("category"), series.astype(object))
    yield from (index.array, list(index), iter(index), items, items.tolist())
    yield from (polars, polars.to_frame(), index.astype(str), pl.Series(list(index.astype(str))))
    for tick in ("s", "ms", "ns"):
        yield index.as_unit(tick)
        if getattr(index, "tz", None) is None:
            yield from (index.as_unit(tick).to_numpy(), list(index.as_unit(tick).to_numpy()))


def tables(starts, ends):
    yield pd.DataFrame({"from": starts, "to": ends})
    yield pl.DataFrame({"from": list(containers(starts))[9], "to": list(containers(ends))[9]})
    yield from (pd.IntervalIndex.from_arrays(starts, ends), zip(starts, ends, strict=True))


@given(st.sets(st.integers(0, 40 * 86_400), min_size=1, max_size=6), zones, st.booleans())
def test_every_form_of_times_gives_one_clock(seconds, zone, is_dated):
    seconds = np.array(list(seconds))
    start = pd.Timestamp("2023-08-20", tz=zone) if is_dated else pd.Timedelta(hours=5)
    times = start + pd.to_timedelta(seconds, "s")
    ends = start + pd.to_timedelta([0, 50], "D")
    for form, window in zip(containers(times), containers(ends), strict=True):
        data = cx.Events(form, window, unit="h")
        np.testing.assert_allclose(data.clock, np.sort(seconds) / 3600, atol=1e-12)
        assert data.duration == 1200
    for form in containers(times):
        np.testing.assert_allclose(data._axis.to_clock(form), seconds / 3600, atol=1e-12)


@pytest.mark.parametrize("start", [pd.Timestamp("2020-03-01", tz=NEW_YORK), pd.Timedelta(0)])
def test_every_form_of_gaps_gives_the_same_instants(start):
    at = lambda *hours: start + pd.to_timedelta(hours, "h")  # noqa: E731
    for gaps in tables(at(300, 10), at(310, 20)):
        assert cx.Events(at(5), at(0, 400), gaps, "h").gap_clock.tolist() == [[10, 20], [300, 310]]
    for gaps in tables(at(20), at(30)):
        assert cx.Counts([1, 2, 0], at(0, 10, 20), gaps).is_observed.tolist() == [True, True, False]
    for watched in tables(at(310, 0, 20, 50), at(400, 10, 60, 300)):
        data = cx.Events(at(5), watched=watched, unit="h")
        assert (data.gap_clock.tolist(), data.duration) == ([[10, 20], [300, 310]], 400)


def test_every_form_of_numbers_gives_one_clock():
    series = pd.Series([3, 1])
    forms = [series, series.to_frame(), series.astype("Int64"), series.astype("Float64"), {3, 1}]
    forms += [pl.Series([3, 1]), pl.DataFrame({"t": [3.0, 1.0]}), np.array([[3], [1]])]
    forms += [[decimal.Decimal(3), 1], range(1, 4, 2), [np.array(3.0), np.float32(1)]]
    for form in forms:
        for window in ((0, 5), pd.Interval(0, 5), pl.DataFrame({"a": [0], "b": [5]})):
            assert cx.Events(form, window).clock.tolist() == [1, 3]


def test_durations_are_measured_in_the_unit():
    times = np.array([1, 2, 9], "m8[D]")
    for window in (np.array([0, 240], "m8[h]"), (0, dt.timedelta(10)), (0, 10), ("0D", "10 days")):
        data = cx.Events(times, window)
        assert (data.times.tolist(), data.window) == ([1, 2, 9], (0, 10))
    assert data._axis.to_clock([dt.timedelta(hours=12)]) == data._axis.to_clock(0.5)
    assert data._notes() == ["The unit of time is one day."]
    counts = cx.Counts([3, 4, 5], pd.timedelta_range("0D", periods=4), unit="h")
    assert counts.edges.tolist() == [0, 24, 48, 72]
    with pytest.warns(cx.DataWarning, match="read in days"):
        cx.Events(np.array([1, 9], "m8[s]"), (0, 10))
    with pytest.raises(ValueError, match="Use numbers"):
        cx.Events([1], (0, 10), [(dt.timedelta(2), dt.timedelta(3))])


def test_nanoseconds_may_be_centuries_apart():
    times = np.array(["1980-05-01", "2010-07-01"], "M8[ns]")
    assert (cx.Events(times, ("1300-01-01", "2020-01-01")).times == times).all()
    tick = np.timedelta64(1, "ns")
    fine = cx.Events(times + tick, ("1300-01-01", pd.Timestamp(times[1] + 2 * tick)))
    assert (fine.times == times).all()
    years = np.arange("1700", "2020", dtype="M8[Y]")
    counts = cx.Counts(np.ones(320), years.astype("M8[ns]"))
    assert (counts.edges == np.arange("1700", "2021", dtype="M8[Y]").astype("M8[s]")).all()


@pytest.mark.parametrize("wrap", [np.float32, lambda x: np.float32(x).tolist(), np.float64])
@pytest.mark.parametrize("edges", [(0.1, 0.3, 0.7, 0.9), (1 / 3, 2 / 3, 4 / 3, 5 / 3)])
def test_a_rounded_float_is_on_the_edge(wrap, edges):
    for times, ends in ((wrap(edges), edges), (edges, wrap(edges))):
        data = cx.Events(times, (ends[0], ends[3]), [ends[1:3]])
        assert data.clock.tolist() == [0, *data.gap_clock[0], data.duration]
        assert np.array_equal(data.binned(times).counts, [2, np.nan, 2], equal_nan=True)
        assert len(cx.Counts([1, 0, 1], ends, [times[1:3]])) == 3
    with pytest.raises(ValueError, match="outside"):
        cx.Events([0.3 + 1e-9], (0.1, 0.3))


@pytest.mark.parametrize(
    "texts",
    [
        ["2 Mar 2020", "25 March 2020"],
        ["March 2nd, 2020", "Wed, 25 Mar 2020 00:00:00"],
        ["02-Mar-2020", "25MAR2020"],
        ["2020/03/02", "2020.3.25"],
        ["20200302", "2020-W13-3"],
        ["02/03/2020", "25/03/2020 00:00"],
        ["2.3.2020", "25.3.2020"],
        ["3/2/2020 12:00 AM", "3/25/2020"],
    ],
)
def test_dates_with_one_reading_are_read(texts):
    assert cx.Events(texts, ("2020-03-01", "2020-04-01")).clock.tolist() == [1, 24]


def test_the_times_settle_the_order_of_the_window_and_gaps():
    data = cx.Events(["25/03/2020"], ("01/03/2020", "01/04/2020"), [("02/03/2020", "04/03/2020")])
    assert (data.duration, data.gap_clock.tolist()) == (31, [[1, 3]])


@pytest.mark.parametrize(
    "texts",
    [
        ["02/03/2020", "04/03/2020"],
        ["25/03/2020", "03/25/2020"],
        ["25/03/20"],
        ["2020/25/03"],
        ["2 March"],
        ["2 Mar 20"],
        ["2020"],
        ["12:30"],
        ["today"],
        ["2 Mar 2020 10:00 EST"],
        ["2 Mar 2020 10:00 GMT+1"],
    ],
)
def test_text_with_two_readings_or_none_is_refused(texts):
    with pytest.raises(ValueError, match=texts[0].replace("+", ".")):
        cx.Events(texts, ("1900-01-01", "2100-01-01"))


def test_a_period_is_the_whole_of_it():
    months = pd.period_range("2020-01", periods=4, freq="M")
    data = cx.Events(months[[0, 3]], (months[0], months[3]), [months[1]])
    assert (data.duration, data.gap_clock.tolist()) == (121, [[31, 60]])
    assert 0 < data.clock[0] < 31 < 91 < data.clock[1] < 121
    assert np.array_equal(data.binned(months).counts, [1, np.nan, 0, 1], equal_nan=True)
    assert data._following(pd.Period("2020-05")).duration == 152


def test_a_date_is_the_start_of_its_day_where_midnight_is_skipped():
    times = pd.DatetimeIndex(["2023-09-03 12:00"], tz="America/Santiago")
    assert cx.Events(times, ("2023-09-03", "2023-09-04"), unit="h").duration == 23


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"times": [[1, 2], [3]], "window": (0, 5)}, "cx.pooled"),
        ({"times": pd.Series([[1, 2], [3]]), "window": (0, 5)}, "cx.pooled"),
        ({"times": pl.Series([[1, 2], [3]]), "window": (0, 5)}, "cx.pooled"),
        ({"times": {"a": [1]}, "window": (0, 5)}, "cx.pooled"),
        ({"times": pd.DataFrame({"a": [1], "b": [2]}), "window": (0, 5)}, "2 columns"),
        ({"times": [1], "window": [(0, 2), (3, 5)]}, "watched="),
        ({"times": [1], "window": np.array([(0, 2), (3, 5)])}, "watched="),
        ({"times": [1], "window": pd.interval_range(0, 2)}, "watched="),
        ({"times": [1], "window": pd.DataFrame([(0, 2), (3, 5)])}, "watched="),
        ({"times": [1], "window": (0, 2), "watched": [(0, 2)]}, "stands in"),
        ({"times": [2.5], "watched": [(0, 2), (3, 5)]}, "2.5 is in no watched interval"),
        ({"times": [1], "watched": (0, 2)}, "list of pairs"),
        ({"times": [1], "watched": []}, "empty"),
        ({"times": [1], "watched": [(0, 0), (1, 2)]}, "interval at 0.0 is empty"),
        ({"times": [1], "watched": [(0, 2), (5, 3)]}, "ends before"),
        ({"times": [dt.time(3)], "window": (0, 5)}, "no time"),
    ],
)
def test_other_shapes_are_pointed_the_way(arguments, message):
    with pytest.raises(ValueError, match=message):
        cx.Events(**arguments)
