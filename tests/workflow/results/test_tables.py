import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot

import coxjax as cx
from coxjax.workflow.results._changes import Pool
from tests.support import assert_mean


def test_totals_leave_out_the_gaps(fit):
    table, rates = fit.totals(4, prob=0.8), fit.intensity(100)
    assert table.index.tolist() == [100, 104, 108]
    assert table.observed.tolist() == np.histogram(fit.data.times, [100, 104, 108, 110])[0].tolist()
    np.testing.assert_allclose(table["mean"], rates.mean() * np.array([3, 3, 2]))
    np.testing.assert_allclose(table.upper, np.quantile(rates, 0.9) * np.array([3, 3, 2]))
    with pytest.raises(ValueError, match="edges has 111, outside"):
        fit.totals([100, 111])
    with pytest.raises(ValueError, match="this fit has none"):
        fit.totals(4, covariates={"x": 0})
    with pytest.raises(NotImplementedError, match="MarkovModulated"):
        fit.changes()


def test_totals_of_counts_take_the_exposure_and_whole_bins(counts_fit):
    data, table = counts_fit.data, counts_fit.totals("1W")
    assert table.index.tolist() == list(data.edges[[0, 7, 14]])
    assert table.observed.tolist() == [np.nansum(x) for x in np.split(data.counts, [7, 14])]
    np.testing.assert_allclose(table["mean"], 12 * counts_fit.intensity("2020-03-01").mean())
    assert counts_fit.totals("36h").observed.sum() == data.total
    assert counts_fit.totals(["2020-03-01", "2020-03-02T12:00"]).observed.isna().all()


def test_a_prediction_by_period(fit, counts_fit):
    ahead = fit.forecast(115)
    counts = np.array([np.histogram(times, [110, 112, 114, 115])[0] for times in ahead.events.flat])
    table = ahead.summary(2, prob=0.5)
    assert table.columns.tolist() == ["mean", "median", "lower", "upper"]
    np.testing.assert_array_equal(table["mean"], counts.mean(axis=0))
    np.testing.assert_array_equal(table.lower, np.quantile(counts, 0.25, 0, method="inverted_cdf"))
    assert fit.impute().summary().index.tolist() == [103]
    ahead = counts_fit.forecast("2020-03-24")
    assert ahead.summary("2D")["mean"].iloc[0] == ahead.binned[..., :2].sum(axis=2).mean()
    assert counts_fit.impute().summary().index.tolist() == list(counts_fit.data.edges[[4, 11]])
    with pytest.raises(ValueError, match="inside a bin"):
        ahead.summary(["2020-03-21", "2020-03-22T12:00"])


@given(st.integers(0, 10**6), st.floats(0.6, 1))
def test_changes_are_told_from_brief_excursions(seed, share):
    random, number = np.random.default_rng(seed), 400
    blips = random.uniform(0, 100, number)
    falls = np.where(np.arange(number) < share * number, random.laplace(70, 2, number), np.nan)
    times = np.stack([random.normal(20, 0.1, number), falls, blips, blips + 0.01], axis=1)
    rise, fall = Pool.of(times, np.tile([3.0, 0.5, 2.0, 0.5], (number, 1))).changes()
    assert (np.median(rise[0]), np.median(fall[0])) == pytest.approx((20, 70), abs=0.6)
    assert np.exp([np.median(rise[1]), np.median(fall[1])]) == pytest.approx([3, 0.5])
    assert fall.shape[1] / number == pytest.approx(share, abs=0.02)


def test_no_jumps_are_no_changes():
    assert Pool.of(np.full((10, 3), np.nan), np.ones((10, 3))).changes() == []


def test_replicates_are_poisson_about_the_paths_and_arviz_draws_them(fit, counts_fit):
    import arviz

    tree = counts_fit.to_datatree()
    drawn = tree["posterior_predictive"]["counts"].to_numpy()
    assert np.isnan(drawn).all(axis=(0, 1)).tolist() == np.isnan(counts_fit.data.counts).tolist()
    assert_mean(np.nanmean(drawn, axis=2), 2 * counts_fit.intensity("2020-03-01").mean())
    for tree in counts_fit.to_datatree(), fit.to_datatree():
        if arviz.__version__ < "1":
            arviz.plot_ppc(arviz.from_datatree(tree), num_pp_samples=5)
        else:
            arviz.plot_ppc_dist(tree, num_samples=5)
    pyplot.close("all")
    assert np.nansum(tree["observed_data"]["counts"]) == len(fit.data)


@pytest.mark.slow
def test_the_coal_disasters_fell_to_a_third_around_1890():
    table = cx.fit(cx.MarkovModulated(2), cx.datasets.coal()).changes()
    (change,) = table.itertuples()
    assert 1884 < change.lower < 1890 < change.upper < 1899
    assert change.probability > 0.95
    assert 0.25 < change.ratio < 0.35


@pytest.mark.slow
def test_totals_without_a_covariate_keep_the_path_and_the_background():
    law = pd.DataFrame({"law": np.arange(24) >= 14}, np.arange(24))
    data = cx.Counts(np.where(law.law, 20, 40), np.arange(25), covariates=law, exposure=2.0)
    fit = cx.fit(cx.LogGaussian([cx.terms.Covariate("law")], background=3.0), data)
    factor = np.exp(-fit.posterior["law"][:, fit.path_draws])
    without = fit.integrated(12, 14) + 30 + (fit.integrated(14, 24) - 30) * factor
    table = fit.totals(12, covariates={"law": 0})
    np.testing.assert_allclose(table["mean"], [fit.totals(12)["mean"][0], 2 * without.mean()])
    with pytest.raises(ValueError, match="'lwa', which the data lack"):
        fit.totals(12, covariates={"lwa": 0})
