import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import coxjax as cx


def whole(number, cells, seed=0):
    return np.random.default_rng(seed).integers(0, cells, number).astype(float)


def heaped(number, cells, share, step):
    times = whole(number, cells)
    return np.where(np.arange(number) < share * number, times // step * step, times)


@pytest.mark.parametrize(
    ("times", "step"),
    [
        (whole(450, 500), 1),
        (whole(12, 8), 1),
        (whole(5000, 20) * 7, 7),
        (2.4e8 + 0.0137 + 3.24104 * whole(6000, 5000), 3.24104),
        (np.round(whole(3000, 5000) / 30, 3), 1 / 30),
        (np.float32(0.1 * whole(3000, 5000)), 0.1),
        (np.r_[whole(300, 300), 400.37 + whole(300, 300, 1)], 1),
        (np.r_[whole(450, 500), 500 * np.random.default_rng(1).random(30)], 1),
        (np.r_[whole(200, 1000), np.full(500, 40)], 1),
        (heaped(1500, 20_000, 0.8, 5), 5),
        (heaped(5000, 2000, 0.8, 5), 5),
        (heaped(5000, 2000, 0.1, 5), 1),
    ],
)
def test_an_evident_step_is_inferred(times, step):
    data = cx.Events(times, (times.min() - step, times.max() + 2 * step))
    assert data.resolution == pytest.approx(step, rel=2e-3)
    assert np.unique(data.clock).size == times.size
    np.testing.assert_allclose(data.times, np.sort(times), rtol=1e-14, atol=1e-13)
    assert "inferred" in data._notes()[0]


@pytest.mark.parametrize("digits", [3, 15])
def test_repeated_rows_are_not_rounding(digits):
    times = np.repeat(np.random.default_rng(0).uniform(0, 1000, 200).round(digits), 2)
    with pytest.warns(cx.DataWarning, match="200 of 400.*resolution=0"):
        assert cx.Events(times, (0, 1000)).resolution == 0


def test_real_ties_and_few_ties_are_left_alone():
    real = cx.Events(whole(450, 500), (0, 500), resolution=0)
    for data in (real, cx.datasets.coal(), cx.datasets.sp500()):
        assert (data.resolution, data._many_ties(), data._notes()) == (0, 0, [])
        assert np.array_equal(data.clock, data._axis.to_clock(data.times))


@pytest.mark.parametrize(
    ("rounding", "words"),
    [
        (np.floor, "starts at"),
        (np.round, "centred on"),
        (np.ceil, "ends at"),
        (lambda times: np.floor(times) + 0.5, "centred on"),
    ],
)
def test_a_steady_rate_stays_steady_up_to_the_window_s_edges(rounding, words):
    data = cx.Events(rounding(np.random.default_rng(0).uniform(0, 6, 6000)), (0, 6))
    assert stats.kstest(data.clock / 6, "uniform").pvalue > 0.01
    assert words in data._notes()[0]


def test_times_spread_over_the_observed_part_of_their_cell():
    data = cx.Events([1] * 3000 + [2, 4], (0, 5), [(1.25, 1.5), (2, 4), (4, 5)], resolution=1)
    assert data.clock[-1] == 4
    assert data._exposure_at(data.clock[:-1]).all()
    assert stats.kstest((data._exposed_time(data.clock[:-1]) - 1) / 0.75, "uniform").pvalue > 0.01


@pytest.mark.parametrize(
    ("zone", "start"), [("Europe/London", "2023-10-26"), ("America/Santiago", "2023-08-30")]
)
def test_a_date_is_its_local_day(zone, start):
    days = pd.date_range(start, periods=9).tz_localize(zone, nonexistent="shift_forward")
    data = cx.Events(days[:-1].repeat(300), (days[0], days[-1]), unit="h")
    assert data.resolution == 24
    edges = data._axis.to_clock(days)
    assert np.histogram(data.clock, edges)[0].tolist() == [300] * 8
    assert np.diff(data.clock).max() < 0.9


@pytest.mark.parametrize("shift", [0, 14, pd.offsets.MonthEnd()])
def test_a_month_is_its_calendar_month(shift):
    months = pd.date_range("2020-01", periods=7, freq="MS")
    dates = months[:-1] + (pd.Timedelta(days=shift) if isinstance(shift, int) else shift)
    data = cx.Events(dates.repeat(200), (months[0], months[-1]))
    assert "1 month" in data._notes()[0]
    assert np.histogram(data.clock, data._axis.to_clock(months))[0].tolist() == [200] * 6


def test_dates_on_the_window_s_end_are_pointed_out():
    data = cx.Events(pd.date_range("2020-01-01", "2020-01-31").repeat(3), ("2020-01", "2020-01-31"))
    assert (data.clock > 29).sum() == 6
    assert "2020-01-31, is the time of 3 of the events" in data._notes()[1]


def test_an_inferred_window_holds_the_last_cell():
    with pytest.warns(cx.DataWarning, match="0 to 10,"):
        assert cx.Events(whole(100, 10)).window == (0, 10)


@given(st.integers(0, 1000), st.sampled_from(["D", "h", "min", "s", "W", "Y"]))
def test_unit_and_order_change_nothing(seed, unit):
    minutes = whole(100, 120, seed)
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(minutes[::-1], unit="min")
    window = ("2020-01-01", "2020-01-01 02:00")
    expected = cx.Events(minutes, (0, 120)).clock / 120
    for resolution in (None, "min", pd.Timedelta(seconds=60), np.timedelta64(1, "m")):
        data = cx.Events(dates, window, unit=unit, resolution=resolution)
        np.testing.assert_allclose(data.clock / data.duration, expected, atol=1e-12)


def test_rounding_survives_stacks_and_gives_way_to_new_times():
    times = whole(100, 20)
    data = cx.Events(times, (0, 20))
    back = cx.unstack(cx.stack([data.padded(), cx.datasets.coal()]))[0]
    assert all(map(np.array_equal, jax.tree.leaves(back), jax.tree.leaves(data)))
    assert np.array_equal(back.binned(range(21)).counts, np.bincount(times.astype(int)))
    jittered = back.jittered(1)
    assert np.array_equal(np.floor(jittered.times), np.sort(times))
    simulated = data._with_events(np.array([0.25, 1.5, 9.0]), 2)
    assert simulated.times.tolist() == [0.25, 1.5]
    assert jittered.resolution == simulated.resolution == 0


@pytest.mark.parametrize(("resolution", "words"), [(-1, "positive"), ("1D", "Give a number")])
def test_a_bad_resolution_is_named(resolution, words):
    with pytest.raises(ValueError, match=words):
        cx.Events([1], (0, 2), resolution=resolution)
