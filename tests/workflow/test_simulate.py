import numpy as np
import pytest

import coxjax as cx
from tests.workflow.toy import Toy, counts, events, prior


def assert_totals(datasets, mean, variance):
    totals = np.array([data.total for data in datasets])
    assert abs(totals.mean() - mean) < 4 * np.sqrt(variance / totals.size)
    squares = (totals - mean) ** 2
    assert abs(squares.mean() - variance) < 4 * squares.std() / np.sqrt(totals.size)


def test_parameters_are_given_or_drawn_for_each_replicate():
    given = cx.simulate(Toy(prior()), events(), {"rate": 3.0}, replicates=2000)
    assert_totals(given, 24, 24 + 24**2 / 4)
    drawn = cx.simulate(Toy(prior()), events(), replicates=2000)
    assert_totals(drawn, 16, 16 + 16**2 * (7 / 6 * 5 / 4 - 1))
    assert all(data.window == (100, 110) and data.gaps == [(103, 105)] for data in drawn[:20])
    times = np.concatenate([data.times for data in drawn])
    assert not ((times > 103) & (times < 105)).any()


def test_large_replicates_are_completed_and_never_redrawn():
    """The first capacity is 256, and the mean is 320."""
    datasets = cx.simulate(Toy(40.0), events(), replicates=600)
    assert_totals(datasets, 320, 320 + 320**2 / 4)
    fewer = cx.simulate(Toy(40.0), events(), replicates=100)
    assert all(np.array_equal(a.clock, b.clock) for a, b in zip(fewer, datasets, strict=False))
    first = next(index for index, data in enumerate(datasets) if len(data) > 256)
    with pytest.raises(RuntimeError, match=f"Replicate {first} .*max_events=256"):
        cx.simulate(Toy(40.0), events(), replicates=600, max_events=256)


def test_counts_copy_bins_exposure_and_calendar():
    like = counts()
    datasets = cx.simulate(Toy(0.5), like, replicates=500)
    assert_totals(datasets, 18, 18 + 18**2 / 4)
    assert datasets[0].edges.equals(like.edges)
    np.testing.assert_array_equal(np.isnan(datasets[0].counts), np.isnan(like.counts))


def test_a_window_alone():
    data = cx.simulate(Toy(), ("2020-01-01", "2020-02-01"), {"rate": 1.0}, seed=3)
    assert isinstance(data, cx.Events)
    assert data.times.month.unique().tolist() == [1]
    with pytest.raises(ValueError, match=r"default prior of rate.*window alone"):
        cx.simulate(Toy(), (0, 10))


def test_bad_arguments_get_a_remedy():
    with pytest.raises(ValueError, match="not a free parameter"):
        cx.simulate(Toy(), (0, 10), {"speed": 1.0})
    with pytest.raises(ValueError, match="replicates=0"):
        cx.simulate(Toy(1.0), (0, 10), replicates=0)
    with pytest.raises(MemoryError, match="Ask for fewer"):
        cx.simulate(Toy(1.0), (0, 10), replicates=10**12)
