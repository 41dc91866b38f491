import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import coxjax as cx
from coxjax.workflow._backtest import _spans, crps
from coxjax.workflow._records import until
from tests.workflow.toy import SHORT, Toy, counts, events, posterior_mean, prior

FORECAST = ["median", "lower", "upper"]


def test_a_row_is_the_forecast_of_a_fit_to_the_past():
    data = events()
    table = cx.backtest(Toy(), data, 2, 2, prob=0.8, **SHORT)
    assert table.index.tolist() == [106, 108]
    assert table.observed.tolist() == np.histogram(data.times, [106, 108, 110])[0].tolist()
    past = cx.Events(data.times[data.times < 108], (100, 108), data.gaps)
    draws = cx.fit(Toy(), past, **SHORT).forecast(110).counts
    row = table.loc[108]
    expected = np.quantile(draws, [0.5, 0.1, 0.9], method="inverted_cdf")
    assert row[FORECAST].tolist() == expected.tolist()
    assert row["tail"] == np.mean(draws >= row.observed)
    assert row.crps == crps(draws.ravel(), row.observed)
    assert len(table.plot().collections[0].get_segments()) == 2


def test_nothing_after_an_origin_reaches_its_forecast():
    data = events()
    busier = cx.Events(np.append(data.times, np.linspace(106, 110, 25)), data.window, data.gaps)
    first, second = (cx.backtest(Toy(), x, 2, [106, 108], **SHORT) for x in (data, busier))
    pd.testing.assert_series_equal(first.loc[106, FORECAST], second.loc[106, FORECAST])
    assert second.observed[106] > first.observed[106]
    assert second["median"][108] > first["median"][108]


def test_a_gap_in_the_horizon_is_left_out_of_the_forecast():
    data = events()
    row = cx.backtest(Toy(prior()), data, 4, [102], **SHORT).iloc[0]
    rate = posterior_mean(np.multiply, np.sum(data.times < 102), 2.0)
    assert abs(row["median"] - 2 * rate) < 1.5


def test_counts_keep_their_bins_their_calendar_and_their_missing_values():
    data = counts()
    table = cx.backtest(Toy(), data, "5D", 2, **SHORT)
    assert table.index.tolist() == list(data.edges[[10, 15]])
    assert table.observed.tolist() == [np.nansum(data.counts[10:15]), data.counts[15:].sum()]
    assert table["median"].tolist() == pytest.approx([4 * 6, 5 * 6], rel=0.2)
    assert table.plot(log=True).get_xlabel() == "Origin"


def test_horizons_follow_the_calendar():
    months = cx.Counts(pd.Series(5, pd.period_range("2020-01", periods=14, freq="M")))
    starts = months._axis.from_clock(_spans(months, 365.2425 / 12, 3)[:, 0])
    assert starts.tolist() == list(pd.date_range("2020-12-01", periods=3, freq="MS"))
    short = events().binned(np.append(np.arange(100, 109.6, 0.5)[:-1], 110))
    assert _spans(short, 2.0, [106]).tolist() == [[6, 8]]


@pytest.mark.parametrize(
    ("data", "horizon", "origins", "words"),
    [
        (events(), 2, 5, "from 100 to 102 must start after"),
        (events(), 2, [109], "to 111 must"),
        (events(), 0, 1, "positive length"),
        (events(), 2, 0, "whole number"),
        (events(), 2, [], "empty"),
        (counts(), "36h", 2, "splits a bin"),
    ],
)
def test_bad_requests_get_a_remedy(data, horizon, origins, words):
    with pytest.raises(ValueError, match=words):
        cx.backtest(Toy(), data, horizon, origins)


@given(st.lists(st.integers(0, 30), min_size=1, max_size=20), st.integers(0, 40))
def test_the_score_is_the_energy_distance(draws, observed):
    draws = np.array(draws)
    expected = np.abs(draws - observed).mean() - np.abs(draws[:, None] - draws).mean() / 2
    assert crps(draws, observed) == pytest.approx(expected, abs=1e-9)


@given(st.floats(100.1, 109.9))
def test_a_record_until_a_time_is_the_one_made_then(end):
    times, steps = events().times, pd.Series([2.0, 3.0, 4.0], [100.0, 102.5, 107.0])
    found = until(cx.Events(times, (100, 110), [(103, 105)], exposure=steps), end - 100)
    gaps = [(103, min(105, end))] * (end > 103)
    expected = cx.Events(times[times < end], (100, end), gaps, exposure=steps)
    np.testing.assert_array_equal(found.times, expected.times)
    assert (found.window, found.gaps) == (expected.window, expected.gaps)
    pd.testing.assert_series_equal(found.exposure, expected.exposure)
