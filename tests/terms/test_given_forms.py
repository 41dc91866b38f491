"""Periods that carry a unit, and the calendar of stacked data sets."""

import datetime

import jax
import numpy as np
import pandas as pd
import pytest

import coxjax as cx
from tests.data.test_units import u  # noqa: F401


def test_a_period_with_a_unit_is_converted_or_refused(u):  # noqa: F811
    data = cx.Events(np.array([0.5, 1.5]) * u.s, (0, 2))
    for period in 250 * u.ms, np.timedelta64(250_000_000, "ns"), datetime.timedelta(seconds=0.25):
        assert cx.terms.Harmonics(period)._periods(data) == [0.25]
    for periods in np.array([250, 2000]) * u.ms, [250 * u.ms, 2]:
        assert cx.terms.Harmonics(periods)._periods(data) == [0.25, 2]
    with pytest.raises(ValueError, match="not one of time"):
        cx.terms.Harmonics(3 * u.m)
    with pytest.raises(ValueError, match="the times are numbers"):
        cx.Poisson([cx.terms.Harmonics(250 * u.ms)]).bind(cx.Events([1.0], (0, 2)))


def test_weekday_on_a_stack_is_right_within_the_bound_dates_and_nan_beyond():
    effects = np.linspace(-1, 1, 6)
    datasets, expected, logs = [], [], np.append(0, effects)
    for first, number in ("2024-01-03", 5), ("2024-02-10", 9), ("2025-06-01", 5):
        days = pd.date_range(first, periods=number + 1, tz="Asia/Tokyo")
        times = days[[0, 1, 3]] + pd.Timedelta(hours=2)
        datasets.append(cx.Events(times, days[[0, -1]]))
        expected.append(logs[times.day_of_week].sum() - np.exp(logs[days[:-1].day_of_week]).sum())
    model = cx.Poisson([cx.terms.Weekday(effects)], 0.0).bind(cx.stack(datasets[:2]))
    plan = model.plan(cx.stack(datasets))
    found = jax.jit(jax.vmap(lambda data: model.log_likelihood({}, data, plan)))(cx.stack(datasets))
    np.testing.assert_allclose(found, [*expected[:2], np.nan])
