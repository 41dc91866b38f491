import numpy as np
import pandas as pd
import pytest

import coxjax as cx
from tests.support import assert_mean
from tests.workflow.toy import SHORT, Toy, counts, events, prior


def assert_poisson(drawn, means):
    scores = (drawn - means) / np.sqrt(means)
    assert_mean(scores, 0)
    assert_mean(scores**2, 1)


def test_forecast_continues_each_path(fit):
    ahead = fit.forecast(115)
    np.testing.assert_allclose(ahead.integrated(), 5 * fit.intensity(110)[..., 0])
    assert_poisson(ahead.counts, ahead.integrated())
    assert [len(times) for times in ahead.events.flat] == ahead.counts.ravel().tolist()
    times = np.concatenate(ahead.events.ravel())
    assert 110 < times.min() < 110.01 < 114.99 < times.max() < 115
    assert not ahead.censored.any()
    np.testing.assert_array_equal(ahead.counts, fit.forecast(115).counts)
    assert (ahead.counts != fit.forecast(115, seed=1).counts).any()


def test_imputation_fills_only_the_gaps(fit):
    filled = fit.impute()
    assert_poisson(filled.counts, fit.integrated(103, 105))
    times = np.concatenate(filled.events.ravel())
    assert 103 < times.min() < times.max() < 105


def test_draws_that_overflow_are_completed_or_marked(fit):
    """At the data's mean rate, a draw from the tilted model would need far less room."""
    steep = cx.fit(Toy(prior(), tilt=2.0), events(), **SHORT)
    whole = steep.forecast(130)
    assert (whole.counts > 256).any()
    assert (whole.counts < 256).any()
    assert_poisson(whole.counts, whole.integrated())
    np.testing.assert_allclose(whole.intensity(130), 61 * steep.intensity(100))
    with pytest.warns(cx.FitWarning, match="lower bounds") as caught:
        cut = steep.forecast(130, max_events=256)
    assert len(caught) == 1
    np.testing.assert_array_equal(cut.censored, whole.counts > 256)
    np.testing.assert_array_equal(cut.counts, np.minimum(whole.counts, 256))


def test_counts_get_new_bins_and_exposure(counts_fit):
    ahead = counts_fit.forecast("2020-03-23T12:00", exposure=[1, 2, 8])
    assert ahead.edges[0] == pd.Timestamp("2020-03-21", tz="Asia/Tokyo")
    assert_poisson(ahead.binned, counts_fit.intensity("2020-03-21") * np.array([[[1, 2, 4]]]))
    np.testing.assert_array_equal(ahead.binned.sum(axis=2), ahead.counts)
    assert ahead.events[0, 0].tz == ahead.edges.tz
    filled = counts_fit.impute()
    assert np.flatnonzero(filled.binned.any(axis=(0, 1))).tolist() == [4, 11]
    assert_poisson(filled.counts, 4 * counts_fit.intensity("2020-03-02")[..., 0])


def test_counts_without_times_are_spread_with_a_warning():
    ahead = cx.fit(Toy(draws_times=False), counts(), paths=20, **SHORT).forecast("2020-03-23")
    assert_poisson(ahead.binned, 2 * ahead.intensity(["2020-03-21", "2020-03-22"]))
    with pytest.warns(cx.FitWarning, match="evenly"):
        times = ahead.events[1, 3]
    assert np.diff(times.searchsorted(ahead.edges)).tolist() == ahead.binned[1, 3].tolist()


def test_bad_requests_get_a_remedy(fit):
    with pytest.raises(ValueError, match="after the window"):
        fit.forecast(109)
    with pytest.raises(ValueError, match="takes no exposure on Events"):
        fit.forecast(111, exposure=2)
    with pytest.raises(ValueError, match="later end"):
        fit.forecast(115).intensity(116)
    with pytest.raises(AttributeError, match="Counts"):
        _ = fit.forecast(115).binned
    with pytest.raises(MemoryError, match="earlier end"):
        fit.forecast(1e12, max_events=10**12)
    whole = cx.Counts(np.ones(20), np.arange(21))
    with pytest.raises(ValueError, match="no gaps"):
        cx.fit(Toy(), whole, **SHORT).impute()
