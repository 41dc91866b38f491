import copy

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import coxjax as cx
from coxjax.workflow.running import _memory
from tests.workflow.toy import SHORT, Toy, events, prior


@pytest.fixture(scope="module")
def tilted():
    return cx.fit(Toy(prior(), tilt=0.5), events(), paths=30, **SHORT)


def base_rate(fit):
    return fit.posterior["rate"][:, fit.path_draws] * fit.paths.level


@given(st.lists(st.floats(100, 110), max_size=9))
def test_times_come_back_in_the_order_given(tilted, times):
    expected = base_rate(tilted)[..., None] * (1 + 0.5 * (np.array(times) - 100))
    np.testing.assert_allclose(tilted.intensity(times), expected, strict=True)


def test_integrals(tilted):
    base = base_rate(tilted)
    np.testing.assert_allclose(tilted.integrated(), 35 * base, strict=True)
    np.testing.assert_allclose(tilted.integrated(102, 104), 5 * base, strict=True)
    np.testing.assert_allclose(tilted.integrated([102, 100, 104], 104), base[..., None] * [5, 8, 0])
    assert not tilted.integrated(101, 101).any()


def test_curves(tilted):
    np.testing.assert_array_equal(tilted.curve("regime", [105])[..., 0, 1], tilted.paths.level > 1)
    with pytest.raises(ValueError, match="'level', 'regime'"):
        tilted.curve("form", [105])


def test_dates_are_read_on_the_data_s_axis(counts_fit):
    day = counts_fit.integrated("2020-03-02", pd.Timestamp("2020-03-02T15:00Z"))
    np.testing.assert_allclose(day, counts_fit.intensity(counts_fit.data.window)[..., 1])
    with pytest.raises(ValueError, match="Use datetimes"):
        counts_fit.intensity([3.0])


def test_bad_queries_get_a_remedy(tilted, monkeypatch):
    with pytest.raises(ValueError, match=r"110.5, outside the window \(100, 110\).*forecast"):
        tilted.intensity([105, 110.5])
    with pytest.raises(ValueError, match="Swap"):
        tilted.integrated(105, 101)
    with pytest.raises(ValueError, match="2 starts and 3 ends"):
        tilted.integrated([101, 102], [103, 104, 105])
    monkeypatch.setattr(_memory, "memory", lambda: 10**6)
    with pytest.raises(MemoryError, match="fewer times"):
        tilted.intensity(np.linspace(100, 110, 2000))


def test_a_nan_is_an_error():
    broken = cx.fit(Toy(prior()), events(), paths=30, **SHORT)
    broken.paths.level[1, 2] = np.nan
    with pytest.raises(RuntimeError, match="NaN in 1 of 120 draws, first at 101"):
        broken.intensity([102, 101])


def test_time_rescaling_cuts_out_gaps(tilted):
    def area(clock):
        return clock + clock**2 / 4

    clock, check = tilted.data.clock, tilted.residuals()
    observed = area(clock) - (clock > 4) * (area(5) - area(3))
    expected = base_rate(tilted).reshape(-1, 1) * np.diff(observed, prepend=0)
    np.testing.assert_allclose(check.draws, expected)
    np.testing.assert_array_equal(check.times, tilted.data.times)


def test_time_rescaling_tells_poisson_from_regular(fit):
    from scipy import stats

    check = fit.residuals()
    tests = stats.kstest(check.draws, "expon", axis=1)
    assert check.pvalue == pytest.approx(tests.pvalue.mean())
    assert check.pvalue > 0.05
    regular = cx.Events(np.linspace(100.1, 103, 30), (100, 110), [(103, 110)])
    assert cx.fit(Toy(prior()), regular, **SHORT).residuals().pvalue < 0.001
    with pytest.raises(ValueError, match="no events"):
        cx.fit(Toy(prior()), events(0), **SHORT).residuals()


def test_dispersion_tells_poisson_from_scattered(counts_fit):
    check = counts_fit.residuals()
    assert check.values.shape == (18,)
    assert check.pvalue > 0.05
    assert 0.4 < check.statistic < 1.8
    scattered = copy.copy(counts_fit.data)
    scattered.values = scattered.values * (np.arange(20) % 2)
    with pytest.warns(cx.FitWarning, match="scatter"):
        assert cx.fit(Toy(), scattered, **SHORT).residuals().pvalue < 0.01
