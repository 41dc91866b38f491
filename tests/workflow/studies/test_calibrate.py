import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import coxjax as cx
from coxjax.workflow.studies._calibrate import uniformity
from tests.workflow.toy import SHORT, Toy, events, prior


class Lenient(Toy):
    def _check(self, data):
        pass


def calibrated(**faults):
    return cx.calibrate(
        Lenient(prior(), **faults), events(), 150, times=[104], batch_size=30, **SHORT
    )


@pytest.fixture(scope="module")
def right():
    return calibrated()


def test_a_right_sampler_passes(right):
    assert list(right.pvalues) == ["rate", "intensity(104)"]
    for name, row in right.summary().iterrows():
        assert row["pvalue"] > 0.01
        assert abs(row["coverage"] - 0.9) < 4 * np.sqrt(0.09 / 150)
        assert abs(row["bias"]) < 4 * row["bias_stderr"]
        assert 0.1 < row["contraction"] < 1
        assert 0 <= right.ranks[name].min() < right.ranks[name].max() <= 99
    simulated = cx.simulate(Lenient(prior()), events(), replicates=150)
    np.testing.assert_array_equal(right.fits[77].data.times, simulated[77].times)


def test_a_broken_sampler_is_caught():
    wrong = calibrated(bias=1.25)
    assert wrong.pvalues["rate"] < 1e-4
    assert wrong.bias["rate"] > 4 * wrong.bias_stderr["rate"]


def test_the_plot_shows_the_ranks(right):
    axes = right.plot()
    assert [ax.get_xlabel() for ax in axes] == ["Rank of rate", "Rank of intensity(104)"]
    heights = axes[0].patches[1].get_data().values
    np.testing.assert_array_equal(heights, np.bincount(right.ranks["rate"] // 10))
    pyplot.close("all")


def test_the_test_holds_its_level_and_sees_a_wrong_width():
    random = np.random.default_rng(0)
    pvalues = [uniformity(random.integers(100, size=100), 99, random) for _ in range(1000)]
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01
    for width in (0.7, 1.4):
        ranks = random.binomial(99, stats.norm.cdf(random.normal(size=300) / width))
        assert uniformity(ranks, 99, random) < 1e-3


def test_default_priors_and_nothing_to_rank_are_refused():
    with pytest.raises(ValueError, match=r"default prior of rate.*one prior for all"):
        cx.calibrate(Toy(), events(), 100)
    with pytest.raises(ValueError, match="no free parameter"):
        cx.calibrate(Toy(1.0), events(), 100)
