"""Labels, periods and widths name the bins that pandas counted in."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import coxjax as cx
from coxjax.data import pooled

NAN = np.nan
START = pd.Timestamp("2022-11-17")
HOURS = np.random.default_rng(0).choice(24 * 800, 3000, replace=False)


def events_in(zone):
    return (START.tz_localize(zone) + pd.to_timedelta(HOURS + 0.5, "h")).sort_values()


def assert_holds(data, times):
    """Each bin has as many of the times in it as its count says."""
    assert np.array_equal(data.counts, np.diff(times.searchsorted(data.edges)))
    assert data.total == len(times)


@pytest.mark.parametrize("zone", [None, "Europe/London"])
@pytest.mark.parametrize(
    ("rule", "label"),
    [
        *[(rule, None) for rule in ("ME", "QE", "YE", "2ME", "QE-NOV", "MS", "QS", "YS", "D")],
        *[(rule, None) for rule in ("7D", "6h", "24h")],
        *[(rule, "end") for rule in ("W", "2W", "W-WED", "ME", "D")],
    ],
)
def test_resampled_counts_lie_in_their_bins(rule, label, zone):
    times = events_in(zone)
    series = pd.Series(1, times).resample(rule).sum()
    table = series.reset_index()
    for arguments in (
        (series,),
        (series.to_frame(),),
        (series, series.index),
        (series[::-1],),
        (table[0], table["index"]),
        (pl.Series(series.tolist()), pl.Series(series.index.to_pydatetime().tolist())),
    ):
        assert_holds(cx.Counts(*arguments, label=label), times)


@pytest.mark.parametrize("rule", ["Y", "Q", "M", "W", "D", "h"])
def test_periods_are_their_bins(rule):
    times = events_in(None)
    periods = times.to_period(rule)
    series = periods.value_counts().reindex(pd.period_range(periods[0], periods[-1]), fill_value=0)
    assert_holds(cx.Counts(series), times)
    assert_holds(cx.Counts(series.tolist()[::-1], list(series.index)[::-1]), times)
    assert_holds(cx.Counts(series.to_timestamp(how="end")), times)


def test_other_labels_of_ends():
    times = events_in(None)
    hourly = pd.Series(1, times).resample("h", label="right").sum()
    assert_holds(cx.Counts(hourly, label="end"), times)
    assert cx.Counts([1, 2], [5, 10], label="end").edges.tolist() == [0, 5, 10]
    months = pd.date_range("2020-01", periods=7, freq="MS")
    for rule in ("BME", "BMS", "ME"):
        labels = pd.date_range("2020-01", periods=6, freq=rule)
        assert (cx.Counts(np.ones(6), labels).edges == months).all()
    assert (cx.Counts([1], labels[:1]).edges == months[:2]).all()
    assert (cx.Counts(np.ones(5), labels[:5], label="start").edges == labels).all()


def test_intervals_are_their_bins():
    data = cx.Counts(pd.cut(pd.Series([0.5, 2, 2.5, 6]), [0, 1, 3, 7]).value_counts())
    assert (data.edges.tolist(), data.counts.tolist()) == ([0, 1, 3, 7], [1, 2, 1])


def test_pandas_weeks_need_a_label():
    series = pd.Series(1, events_in(None)).resample("W").sum()
    mondays = pd.date_range(START, periods=len(series), freq="W-MON")
    for edges in (series.index, series.reset_index()["index"], mondays):
        with pytest.warns(cx.DataWarning, match="label='end'"):
            assert cx.Counts(series, edges).window[0] == edges[0]
    assert cx.Counts(series, label="start").window[0] == series.index[0]


@given(st.permutations(range(8)), st.sampled_from(["D", "h", "MS", "ME", "7D"]), st.integers(1, 6))
def test_order_changes_nothing_and_an_absent_bin_is_missing(order, rule, absent):
    counts = pd.Series(np.arange(8.0), pd.date_range("2023-03-22", periods=8, freq=rule, tz="CET"))
    expected = cx.Counts(counts.where(counts != absent), exposure=counts + 1)
    shuffled = counts.iloc[[row for row in order if row != absent]]
    with pytest.warns(cx.DataWarning, match="1 of 8 bins.*missing, not as zero"):
        data = cx.Counts(shuffled, exposure=counts + 1)
    assert np.array_equal(data.edge_clock, expected.edge_clock)
    assert np.array_equal(data.counts, expected.counts, equal_nan=True)
    assert np.array_equal(data._pieces()[1], expected._pieces()[1])
    assert cx.Counts(shuffled, gaps=expected.gaps).gaps == expected.gaps


def test_business_days_and_edges_newest_first():
    with pytest.warns(cx.DataWarning, match="4 of 15 bins"):
        data = cx.Counts(np.ones(11), pd.bdate_range("2024-01-01", periods=11))
    assert data.weekday[~data.is_observed].tolist() == [5, 6, 5, 6]
    assert cx.Counts([1, 2], [5, 2, 0], exposure=[3, 4]).exposure.tolist() == [4, 3]


@pytest.mark.parametrize(
    ("starts", "width"),
    [
        (1.7e9 + 0.1 * np.arange(30), 0.1),
        (np.float32(1000 + 0.1 * np.arange(30)), 0.1),
        (np.round(2020 + np.arange(30) / 12, 3), 1 / 12),
        (pd.to_datetime(1.7e9 + 0.1 * np.arange(30), unit="s"), 0.1),
    ],
)
def test_starts_are_even_to_rounding(starts, width):
    data = cx.Counts(np.ones(30), starts, unit="s")
    np.testing.assert_allclose(np.diff(data.edge_clock), width, rtol=1e-3)
    assert np.ptp(np.diff(data.edge_clock)) < 1e-12


def test_a_width_makes_bins():
    assert cx.Events([1, 5, 12], (0, 12)).binned(5).edges.tolist() == [0, 5, 10, 12]
    assert cx.Events([0.3], (0, 0.6)).binned(0.1).counts.tolist() == [0, 0, 0, 1, 0, 0]
    times = events_in("America/Santiago")
    data = cx.Events(times, ("2022-11-17", "2025-02-01"), unit="h")
    for width in ("1W", "7D", 168, pd.Timedelta(weeks=1), "1 week", "D", "1M", "QE", "Y"):
        binned = data.binned(width)
        assert_holds(binned, times)
        assert set(binned.edges.hour) <= {0, 1}
        assert np.mean(binned.edges.hour) < 0.01
    assert binned.edges[1:-1].is_year_start.all()


def test_forecast_bins_are_local_days_where_midnight_is_skipped():
    days = pd.date_range("2023-08-28", periods=4, tz="America/Santiago")
    future = cx.Counts(np.ones(4), days, unit="h")._following("2023-09-05")
    assert np.diff(future.edge_clock)[4:].tolist() == [24, 24, 23, 24]
    again = cx.Counts(np.ones(8), future.edges[:-1], unit="h")._following("2023-09-06")
    assert np.diff(again.edge_clock)[4:].tolist() == [24, 24, 23, 24, 24]


def test_totals_in_narrow_bins_warn():
    weekly = [0, 0, 0, 0, 0, 0, 70] * 12
    days = pd.date_range("2021-01-01", periods=184)
    for counts, edges in ((weekly, range(85)), (weekly, days[:84]), ([9] * 100 + weekly, days)):
        with pytest.warns(cx.DataWarning, match="weekly totals"):
            cx.Counts(counts, edges)
    with pytest.warns(cx.DataWarning, match="monthly totals"):
        cx.Counts(300 * days.is_month_end, days)
    rng = np.random.default_rng(0)
    assert len(cx.Counts(rng.negative_binomial(0.1, 0.01, 100_000), range(100_000))) == 100_000


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"counts": [1, 2]}, "Give edges"),
        ({"counts": pd.Series([1, 2])}, "Give edges"),
        ({"counts": [[1, 2], [3]], "edges": [0, 1]}, "cx.pooled"),
        ({"counts": [1, 2], "edges": [0, 1], "label": "right"}, "'start' or 'end'"),
        ({"counts": [1, 2], "edges": [0, 1, 2], "label": "end"}, "Leave it out"),
        ({"counts": [1, 2, 3], "edges": [1, 0, 1]}, "add up those that repeat"),
        ({"counts": [1, 2], "edges": [pd.Interval(0, 2), pd.Interval(1, 3)]}, "overlaps"),
        ({"counts": [1] * 4, "edges": [0, 1, 2, 1e9]}, "mistyped"),
        ({"counts": [1] * 4, "edges": [0, 1, 2, 3.4]}, "3.4 follows 2"),
    ],
)
def test_bad_bins_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        cx.Counts(**arguments)


def test_pooling_adds_the_counts_and_exposures_of_those_that_observe():
    days = pd.date_range("2020-01-01", periods=7)
    first = cx.Counts([5, 6], days[4:6], exposure=2)
    data = pooled({"a": first, "b": cx.Counts([1, NAN], days[:2]), "c": cx.Counts([7], days[5:])})
    assert (data.edges == days.delete(3)).all()
    assert np.array_equal(data.counts, [1, NAN, NAN, 5, 13], equal_nan=True)
    assert data._pieces()[1].tolist() == [1, 0, 0, 2, 3]


def test_pooling_keeps_the_likelihood_up_to_a_constant():
    rng = np.random.default_rng(0)
    trials = [cx.Events(rng.uniform(0, end, 9), (0, end)).binned(0.1) for end in (0.7, 1.2, 0.9)]

    def log_likelihood(data, slope):
        means = data.exposure * np.diff(np.exp(slope * data.edges)) / slope
        return np.sum(data.counts * np.log(means) - means)

    both = pooled(trials)
    gaps = [sum(log_likelihood(t, s) for t in trials) - log_likelihood(both, s) for s in (1, -2)]
    assert gaps[0] == pytest.approx(gaps[1])


@pytest.mark.parametrize(
    ("datasets", "message"),
    [
        ([], "at least one"),
        ([cx.Events([1], (0, 2)), cx.Counts([1], [0, 2])], "cannot be pooled"),
        ([cx.Counts([1], [0, 2]), cx.Counts([1], [1, 3])], "same bins"),
        ([cx.Counts([1], [0, 2]), cx.datasets.cholera()], "same unit"),
    ],
)
def test_what_cannot_be_pooled_is_named(datasets, message):
    with pytest.raises(ValueError, match=message):
        pooled(datasets)
