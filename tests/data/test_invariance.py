"""One analysis has one likelihood: in any row order or unit, from any origin, and pooled."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
import quantities
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import coxjax as cx
from coxjax.terms import Covariate, Trend

SIZE = 12
SEEDS = st.integers(0, 2**16)
ORIGINS = st.sampled_from([0.0, -37.0, 2001.0, 1.7e9])
UNITS = {"D": 24.0, "h": 1.0, "min": 1 / 60}
"""In hours."""
WITH_X, WITHOUT = cx.Poisson([Covariate("x"), Trend()]), cx.Poisson([Trend()])
LIKE = cx.Events([], (0, SIZE), covariates=pd.DataFrame({"x": [0.0, 1.0]}, [0.0, 1.0]))
BOUND = {True: WITH_X.bind(LIKE), False: WITHOUT.bind(LIKE)}


@jax.jit
def _log_likelihood(model, params, data):
    return model.log_likelihood(params, data, cx.core.Plan(model.methods[0]))


def log_likelihood(data, hours=1.0, trend=0.05):
    """That of the rate exp(0.3 + trend × t + 0.4 x) an hour, as a density in hours."""
    has_x, is_events = bool(data.covariates.columns.size), isinstance(data, cx.Events)
    params = {"level": 0.3 + np.log(hours), "trend": trend * hours} | ({"x": 0.4} if has_x else {})
    padded = data.padded((128, 16, 64) if is_events else (32,))._without_zone()
    value = float(_log_likelihood(BOUND[has_x], params, padded))
    return value - is_events * len(data) * np.log(hours)


def axes(origin, unit):
    """Ways to write hours since the start: a function, its keywords, and the hours in a unit."""
    start = pd.Timestamp("2024-03-30 20:00", tz="CET") + pd.Timedelta(days=origin % 365)

    def durations(hours):
        return pd.to_timedelta(np.round(3600 * np.asarray(hours)), "s")

    return [
        (lambda hours: pd.Index(origin + 8.0 * np.asarray(hours)), {}, 1 / 8),
        (lambda hours: start + durations(hours), {"unit": unit}, UNITS[unit]),
        (lambda hours: durations(np.add(hours, origin % 99)), {"unit": unit}, UNITS[unit]),
    ]


def rows(random):
    exposure = random.choice([0.0, 0.5, 1.0, 3.0], SIZE)
    exposure[0] = 2.0
    return exposure, random.normal(size=SIZE)


def shuffled(values, index, random):
    return pd.Series(values, index).iloc[random.permutation(len(index))]


@given(SEEDS, ORIGINS, st.sampled_from(list(UNITS)), st.sampled_from(["start", "middle", "end"]))
def test_counts_however_they_are_written(seed, origin, unit, label):
    random = np.random.default_rng(seed)
    exposure, x = rows(random)
    means = exposure * np.exp(0.3 + 0.05 * (np.arange(SIZE) + 0.5) + 0.4 * x)
    counts = random.poisson(means)
    hours = np.arange(-2, SIZE + 1) + {"start": 0, "middle": 0.5, "end": 1}[label]
    for written, keywords, length in axes(origin, unit):
        labels = written(hours)
        data = cx.Counts(
            shuffled(counts, labels[2:-1], random),
            exposure=shuffled(exposure, labels[2:-1], random),
            covariates={"x": shuffled(np.r_[9, 9, x, 9], labels, random)},
            label=label,
            **keywords,
        )
        expected = stats.poisson.logpmf(counts, means).sum()
        assert log_likelihood(data, length) == pytest.approx(expected, abs=1e-8)


@given(SEEDS, ORIGINS, st.sampled_from(list(UNITS)))
def test_events_however_they_are_written(seed, origin, unit):
    random, starts = np.random.default_rng(seed), np.arange(SIZE)
    exposure, x = rows(random)
    times = (random.permutation(15 * SIZE)[:30] + 0.5) / 15
    times = times[exposure[times.astype(int)] > 0]
    factors = exposure * np.exp(0.3 + 0.4 * x)
    expected = np.log(factors[times.astype(int)]).sum() + 0.05 * times.sum()
    expected -= factors @ np.diff(np.exp(0.05 * np.arange(SIZE + 1))) / 0.05
    for written, keywords, length in axes(origin, unit):
        data = cx.Events(
            written(times),
            written([0, SIZE]),
            exposure=shuffled(exposure, written(starts), random),
            covariates=shuffled(x, written(starts), random).rename("x"),
            **keywords,
        )
        assert log_likelihood(data, length) == pytest.approx(expected, abs=1e-6)


@given(SEEDS, ORIGINS, st.sets(st.integers(1, SIZE - 1), max_size=3), st.sampled_from([0, 0.25]))
def test_a_series_that_is_cut_and_pooled_again(seed, origin, cuts, step):
    random, ends = np.random.default_rng(seed), np.array([0, *sorted(cuts), SIZE])
    times = random.integers(0, 4 * SIZE, 40) / 4 + (0 if step else random.integers(0, 64, 40) / 256)
    whole = cx.Events(times, (0, SIZE), resolution=step)
    parts = [
        cx.Events(
            (origin + times[(times >= low) & (times < high)]) * quantities.h,
            (origin + low, origin + high),
            resolution=60 * step * quantities.min,
        )
        for low, high in itertools.pairwise(ends)
    ]
    parts = [parts[index] for index in random.permutation(len(parts))]
    assert log_likelihood(cx.pooled(parts)) == pytest.approx(log_likelihood(whole), abs=1e-8)
    counts = cx.pooled([part.binned(1) for part in parts])
    assert log_likelihood(counts) == pytest.approx(log_likelihood(whole.binned(1)), abs=1e-8)


@given(SEEDS)
def test_pooled_trials_have_the_sum_of_their_likelihoods_but_for_a_constant(seed):
    random = np.random.default_rng(seed)
    trials = [
        cx.Events(random.uniform(2, end, 5), (0, end), [(1, 2)], exposure=random.uniform(1, 2))
        for end in random.uniform(3, SIZE, 3)
    ]
    first, second = (
        sum(log_likelihood(data, trend=trend) for data in trials)
        - log_likelihood(cx.pooled(trials), trend=trend)
        for trend in (0.05, -0.2)
    )
    assert first == pytest.approx(second)


@pytest.mark.parametrize("resolution", [1, None])
def test_pooled_rounded_trials_have_no_ties_in_any_order(resolution):
    random = np.random.default_rng(0)
    times = np.floor(random.uniform(0, 20, (150, 2)))
    trials = [cx.Events(pair, (0, 20), resolution=resolution) for pair in times]
    data = cx.pooled(trials)
    assert (data.resolution, np.unique(data.clock).size) == (1, 300)
    assert stats.kstest(data.clock % 1, "uniform").pvalue > 0.01
    np.testing.assert_array_equal(np.floor(data.clock), np.sort(times, axis=None))
    for again in trials[::-1], [cx.pooled(trials[:70]), cx.pooled(trials[70:])]:
        np.testing.assert_allclose(cx.pooled(again).clock, data.clock, rtol=1e-12)


def test_ties_between_trials_that_no_step_explains_are_pointed_out():
    trial = cx.Events(np.random.default_rng(0).uniform(0, 20, 30), (0, 20))
    with pytest.warns(cx.DataWarning, match="30 of 60 events are ties"):
        cx.pooled([trial, trial])
