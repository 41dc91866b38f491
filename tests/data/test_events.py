import datetime as dt
import warnings

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import coxjax as cx

WINDOW = ("2020-03-01", "2020-04-01")
DAYS = [dt.datetime(2020, 3, 9, 12), dt.datetime(2020, 3, 2)]


@pytest.mark.parametrize(
    "times",
    [
        DAYS,
        np.array(DAYS, dtype="datetime64[m]"),
        pd.Series(DAYS),
        pd.DatetimeIndex(DAYS),
        pl.Series(DAYS),
        ["2020-03-09T12:00", "2020-03-02"],
        pd.Series(["2020-03-09 12:00", "2020-03-02"]),
        pl.Series(["2020-03-09 12:00", "2020-03-02"]),
        [DAYS[0], dt.date(2020, 3, 2)],
    ],
)
def test_every_kind_of_datetime_gives_the_same_clock(times):
    data = cx.Events(times, window=WINDOW)
    assert data.clock.tolist() == [1.0, 8.5]
    assert list(data.times) == sorted(DAYS)
    assert cx.Events(times, window=WINDOW, unit="12h").clock.tolist() == [2.0, 17.0]


@pytest.mark.parametrize("wrap", [list, pd.Series, lambda t: pl.Series(t.to_pydatetime().tolist())])
def test_zones_count_elapsed_time_across_a_change_of_clocks(wrap):
    times = pd.DatetimeIndex(["2020-03-28 12:00", "2020-03-29 12:00"], tz="Europe/London")
    data = cx.Events(wrap(times), window=("2020-03-28", "2020-03-30"), unit="h")
    assert data.clock.tolist() == [12.0, 35.0]
    assert (data.times == times).all()
    assert str(data.times.tz) == "Europe/London"


def test_a_large_origin_costs_no_accuracy():
    stamps = pd.Timestamp("2023-11-14 22:13:20.5") + pd.to_timedelta([1, 3], unit="ns")
    data = cx.Events(stamps, window=(stamps[0], stamps[1]), unit="s")
    assert data.duration == pytest.approx(2e-9, rel=1e-6)
    assert (data.times == stamps).all()
    assert cx.Events([1.7e9 + 0.25], window=(1.7e9, 1.7e9 + 1)).clock[0] == 0.25


def test_dates_before_1677_work():
    data = cx.Events(["1348-06-24"], window=("1347-01-01", "1352-01-01"))
    assert data.clock[0] == 540
    assert data.times[0] == pd.Timestamp("1348-06-24")


def test_no_window_warns_and_spans_the_events():
    with pytest.warns(cx.DataWarning, match="window"):
        data = cx.Events([4, 2, 3])
    assert data.window == (2, 4)
    assert data.is_window_inferred


def test_gaps_are_merged_and_their_edges_observed():
    data = cx.Events(
        [0, 2, 6, 7, 10], window=(0, 10), gaps=[(7, 8), (4, 6), (2, 3), (3, 5), (6, 7)]
    )
    assert data.gaps == [(2, 6), (6, 7), (7, 8)]
    assert data._exposed_time(10.0) == 4
    assert data.padded()._exposure_at(np.array([1.0, 2.5, 9.0])).tolist() == [1, 0, 1]


def test_many_ties_warn_and_both_remedies_keep_every_event():
    with pytest.warns(cx.DataWarning, match="binned.*jittered"):
        data = cx.Events([0, 0, 0, 2, 2, 2, 5, 5], window=(0, 5), gaps=[(2, 3)])
    assert np.array_equal(data.binned([0, 1, 4, 5]).counts, [3, 3, np.nan, 0, 2], equal_nan=True)
    jittered = data.jittered(1)
    assert np.histogram(jittered.times, range(6))[0].tolist() == [3, 3, 0, 0, 2]
    assert np.unique(jittered.times).size == 8


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, np.nan], (0, 2)), "nan at position 1"),
        (([1, None], (0, 2)), "None at position 1"),
        (([1, np.inf], (0, 2)), "inf at position 1"),
        ((pd.Series([DAYS[0], pd.NaT]), WINDOW), "NaT at position 1"),
        (([3.5], (0, 2)), "3.5 is outside.*Widen"),
        (([1.5], (0, 3), [(1, 2)]), r"1.5 is inside the gap \(1, 2\)"),
        ((["03/04/2020"], WINDOW), "'03/04/2020'.*ISO"),
        ((["2020-02-30"], WINDOW), "'2020-02-30'"),
        ((["2020-03-02", 5], WINDOW), "numbers throughout"),
        (([1.0], WINDOW), "numbers for both"),
        ((["2020-03-02T00:00Z", "2020-03-03"], WINDOW), "with and without a time zone"),
        (([], (2, 2)), "empty"),
        (([],), "Pass window"),
        (([1], (0, 1, 2)), "pair"),
        (([1], (0, 5), (2, 3)), "list of pairs"),
        (([1], (0, 5), [(3, 2)]), "ends before"),
        (([1], (0, 5), [(3, 6)]), "outside the window"),
        (([[1, 2], [3, 4]], (0, 5)), "single column"),
        (([2**60 + 1], (0, 2**61)), "cannot hold exactly"),
        ((DAYS, WINDOW, (), "fortnight"), "'fortnight'"),
    ],
)
def test_bad_events_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        cx.Events(*arguments)


def test_bins_must_hold_every_event():
    with pytest.raises(ValueError, match="4 is in no bin"):
        cx.Events([1, 4], window=(0, 5)).binned([0, 2, 3])


quarters = st.integers(0, 80).map(lambda n: n / 4)


@given(st.lists(quarters), st.lists(st.tuples(quarters, quarters).map(sorted), max_size=4))
def test_order_origin_and_padding_change_nothing(times, gaps):
    times = [t for t in times if not any(a < t < b for a, b in gaps)]
    with warnings.catch_warnings(action="ignore", category=cx.DataWarning):
        data = cx.Events(times, (0, 20), gaps)
        moved = cx.Events(np.add(times[::-1], 1e9), (1e9, 1e9 + 20), np.add(gaps[::-1], 1e9))
    back = cx.unstack(cx.stack([moved, cx.datasets.coal()]))[0]
    assert back.clock.tolist() == sorted(times)
    assert back.gap_clock.tolist() == data.gap_clock.tolist()
    hidden = sum(any(a < t < b for a, b in gaps) for t in np.arange(0.125, 20, 0.25)) / 4
    assert np.diff(data.gap_clock).sum() == hidden


def test_a_stack_maps():
    batch = cx.stack(
        [cx.Events([1], (0, 5), [(2, 3)]), cx.Events([], (10, 12)), cx.datasets.sp500()]
    )
    totals, exposed = jax.jit(jax.vmap(lambda d: (d.mask.sum(), d._exposed_time(d.duration))))(
        batch
    )
    assert totals.tolist() == [1, 0, 489]
    assert exposed.tolist() == [4, 2, 5112]


def test_bundled_data():
    assert (len(cx.datasets.coal()), cx.datasets.coal().window) == (191, (1851, 1963))
    assert cx.datasets.sp500().times[0] == pd.Timestamp("2000-01-04")
    assert (cx.datasets.cholera().counts.sum(), len(cx.datasets.cholera())) == (616, 43)
