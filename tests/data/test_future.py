"""The exposure that forecasts and imputations take, and what they say of it."""

import numpy as np
import pandas as pd
import pytest

import coxjax as cx
from coxjax.data._future import assumption
from tests.support import assert_mean
from tests.workflow.toy import SHORT, Toy

HOURS = pd.date_range("2024-03-18", periods=21 * 24, freq="h", tz="CET")
DAYS = pd.date_range("2024-01-01", periods=730)


def both_kinds(exposure):
    """The same exposure by unit steps, on events and on counts."""
    size = len(exposure)
    events = cx.Events([], (0, size), exposure=pd.Series(exposure, np.arange(size) * 1.0))
    return events, cx.Counts(np.zeros(size), range(size + 1), exposure=exposure), events.binned(1)


def exposure_of(data):
    return data._observed_rows().at(np.arange(data.duration) + 0.5).exposure.tolist()


@pytest.mark.parametrize("height", [1.0, 2.0])
def test_zero_exposure_is_a_gap_in_either_kind(height):
    for data in both_kinds(height * np.array([0, 1, 0, 0, 1, 1, 0])):
        assert data.gaps == [(0, 1), (2, 4), (6, 7)]
        assert exposure_of(data._complement()) == [height, 0, height, height, 0, 0, height]
        assert exposure_of(data._following(9))[6:] == [0, height, height]
        closed = pd.Series([0.0, 3.0], [7.0, 8.0])
        assert exposure_of(data._following(9, closed))[6:] == [0, 0, 3]
        assert assumption(data) is None


def test_a_varied_exposure_is_named():
    for data in both_kinds([4, 0, 2.5, 0]):
        assert exposure_of(data._complement()) == [0, 4, 0, 2.5]
        assert "exposure of 2.5" in assumption(data)
        assert "varied from 2.5 to 4" in assumption(data)


@pytest.mark.parametrize(
    ("times", "is_open"),
    [
        (HOURS, (HOURS.hour >= 9) & (HOURS.hour < 16)),
        (HOURS, HOURS.hour.isin([9, 10, 11, 14, 15]) & (HOURS.day_of_week < 5)),
        (DAYS[:16], DAYS[:16].day_of_week < 5),
        (DAYS, DAYS.day > 1),
    ],
)
def test_gaps_that_recur_are_named(times, is_open):
    missing = cx.Counts(pd.Series(np.where(is_open, 1, np.nan), times))
    closed = cx.Counts(pd.Series(1 * is_open, times), exposure=is_open)
    for data in missing, closed, cx.Events([], missing.window, missing.gaps):
        assert "regular gaps" in assumption(data)


@pytest.mark.parametrize("share", [0.01, 0.05, 0.2])
def test_gaps_at_random_are_not(share):
    counts = np.where(np.random.default_rng(0).random(DAYS.size) < share, np.nan, 1)
    assert assumption(cx.Counts(counts, DAYS)) is None


def test_a_forecast_and_its_plot_warn_unless_they_are_given_the_exposure():
    exposure = [2] * 9 + [0] + [2] * 9 + [1.4]
    data = cx.Counts(np.multiply(exposure, 5), range(21), exposure=exposure)
    fit = cx.fit(Toy(), data, **SHORT)
    rate = fit.intensity(5.0)[..., 0]
    with pytest.warns(cx.FitWarning, match="assumes an exposure of 1.4"):
        assert_mean(fit.forecast(23).counts - 3 * 1.4 * rate, 0)
    with pytest.warns(cx.FitWarning, match="assumes an exposure of 1.4"):
        fit.plot(forecast=23)
    assert_mean(fit.forecast(23, exposure=2).counts - 3 * 2 * rate, 0)
    assert_mean(fit.impute().counts - 2 * rate, 0)


def test_a_covariate_may_be_missing_at_zero_exposure():
    model, params = cx.Poisson([cx.terms.Covariate("x")]), {"level": 0.3, "x": 0.5}
    x = {"x": [1.0, np.nan, 2.0]}
    closed = cx.Counts([2, 0, 1], range(4), exposure=[1, 0, 1], covariates=x)
    missing = cx.Counts([2, np.nan, 1], range(4), covariates=x)
    first, second = (model.bind(data).log_likelihood(params, data) for data in (closed, missing))
    assert first == pytest.approx(second)
