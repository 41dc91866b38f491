"""What a fit gets from the filter: the rate's table, causal residuals and held-out blocks."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import coxjax as cx
from coxjax.diffusion import OU, Exp, SpectralPlan
from coxjax.workflow.results._bands import rate_table
from coxjax.workflow.results._residuals import _count_tails, causal_residuals
from coxjax.workflow.results._scores import held_out
from tests.support import FEW, assert_mean, coal_with_gap, real_table
from tests.terms import cases

slow = pytest.mark.slow
with pytest.warns(cx.DataWarning):
    INFERRED = cx.Events(FEW)
DRIFT = cx.DiffusionCox(OU(0.7, 0.9), Exp(0.2))
LEVELS = cx.MarkovModulated(2, [0.7, 3.0], [0.5, 0.8], terms=cases.TERMS)
PLAN = SpectralPlan(states=40, frequencies=8, substeps=2, knots=64)


@pytest.mark.parametrize(
    ("model", "data", "plan"),
    [
        (cx.Poisson(level=0.3), INFERRED, None),
        pytest.param(DRIFT, INFERRED, PLAN, marks=slow),
        pytest.param(DRIFT, cases.EVENTS, PLAN, marks=slow),
        pytest.param(DRIFT, cases.COUNTS, PLAN, marks=slow),
        pytest.param(LEVELS, cases.EVENTS, None, marks=slow),
        pytest.param(LEVELS, cases.COUNTS, None, marks=slow),
    ],
    ids=["known", "inferred", "exposed", "counts", "levels", "levels-counts"],
)
def test_one_pair_of_passes_gives_the_ratios_of_likelihoods(model, data, plan, monkeypatch):
    monkeypatch.delattr("coxjax.workflow.results._scores._by_ratios")
    model, parts = model.bind(data), cx.unstack(cx.stack([data, *data._without_blocks(4)]))
    found = held_out(model, data, {}, 4, plan).pointwise
    plan = plan or model.plan(cx.stack(parts), "marginal")
    capacities = np.max([part._capacities() for part in parts], axis=0).tolist()
    whole, *rests = (model.log_likelihood({}, x.padded(tuple(capacities)), plan) for x in parts)
    np.testing.assert_allclose(found, whole - np.array(rests), atol=2e-4)


@slow
@pytest.mark.reference
def test_the_causal_band_is_the_prior_at_first_and_centres_on_the_filter():
    model, clock = cx.DiffusionCox(OU(0.05, 0.2), Exp(0.3)), np.array([45.0, 0.0, 20.0])
    table = rate_table(model, cx.datasets.coal(), PLAN, {}, None, clock, 0.9, True, None)
    assert list(table.columns) == ["mean", "median", "lower", "upper"]
    np.testing.assert_array_equal(table.index, 1851 + clock)
    np.testing.assert_allclose(table["mean"], [1.45156, np.exp(0.5), 3.52976], atol=1e-4)
    prior = stats.lognorm(0.4**0.5, scale=np.exp(0.3)).ppf([0.5, 0.05, 0.95])
    np.testing.assert_allclose(table.iloc[1, 1:], prior, rtol=0.01)


@slow
def test_the_smoothers_table_agrees_with_the_paths_of_the_exact_sampler():
    model = cx.DiffusionCox(OU(0.05, 0.2), Exp(dist.Normal(0, 1)), terms=[cx.terms.Trend(-0.01)])
    data, times = coal_with_gap(), [1851, 1871, 1891, 1963]
    exact = cx.fit(model, data, method="joint")
    table = rate_table(
        exact.model, data, PLAN, exact.posterior, None, np.subtract(times, 1851.0), 0.8, False, None
    )
    rates = exact.intensity(times)
    assert_mean(rates, table["mean"].to_numpy(), slack=0.02)
    for level, column in ((0.1, "lower"), (0.5, "median"), (0.9, "upper")):
        assert_mean(rates < table[column].to_numpy(), level, slack=0.01)
    np.testing.assert_allclose(exact.rate(times)["mean"], rates.mean(axis=(0, 1)))


@slow
def test_a_dated_fit_with_a_gap_and_a_covariate_that_it_lacks_there():
    days = pd.date_range("2024-01-01", periods=60)
    x = np.where(np.arange(60) // 10 == 2, np.nan, np.arange(60) % 3 - 1.0)
    counts = np.where(np.isnan(x), np.nan, np.random.default_rng(0).poisson(9, 60))
    data = cx.Counts(counts, days, covariates=pd.DataFrame({"x": x}, days))
    fit = cx.fit(cx.Poisson([cx.terms.Covariate("x", 0.1)]), data)
    causal, smoothed = fit.rate(causal=True), fit.rate()
    assert causal.index[0] == pd.Timestamp("2024-01-01 12:00")
    np.testing.assert_array_equal(causal.isna().all(axis=1), np.isnan(x))
    np.testing.assert_allclose(causal, smoothed, rtol=0.04)
    ones = pd.DataFrame({"x": 1.0}, days)
    for is_causal, table in ((True, causal), (False, smoothed)):
        moved = fit.rate(causal=is_causal, covariates=ones)["mean"][~np.isnan(x)]
        np.testing.assert_allclose(moved, table["mean"].iloc[2], rtol=1e-9)
    check = fit.residuals(causal=True)
    tails = stats.poisson.sf(counts - 1, causal["mean"])[~np.isnan(x)]
    np.testing.assert_allclose(check.tail, tails, atol=0.02)
    np.testing.assert_allclose(fit.residuals().tail, tails, atol=0.02)


def test_tails_of_counts():
    counts, means = np.array([0.0, 1, 7, 40]), np.array([[2.0, 0.3, 9, 12]])
    poisson, dispersed = (_count_tails(counts, means, np.array([[d]])) for d in (0.0, 0.5))
    np.testing.assert_allclose(poisson, stats.poisson.sf(counts - 1, means))
    np.testing.assert_allclose(dispersed, stats.nbinom.sf(counts - 1, 2, 1 / (1 + means / 2)))


def checks(model, series):
    plan = model.plan(cx.stack(series), "marginal" if "marginal" in model.methods else None)
    return [causal_residuals(model, data, plan, {}, (0,)) for data in series]


@pytest.mark.parametrize("is_counts", [False, True])
def test_an_omitted_cycle_is_found_and_a_steady_rate_passes(is_counts):
    random, model, times = np.random.default_rng(0), cx.Poisson(level=np.log(4)), np.arange(101)

    def draw(swing):
        events = np.sort(random.uniform(0, 100, random.poisson(800)))
        is_kept = 2 * random.random(events.size) < 1 + swing * np.sin(2 * np.pi * events / 7)
        data = cx.Events(events[is_kept], (0, 100))
        return data.binned(times) if is_counts else data

    steady, cyclic = (
        checks(model, [draw(swing) for _ in range(n)]) for swing, n in ((0, 200), (0.8, 20))
    )
    assert stats.binomtest(sum(x.pvalue < 0.05 for x in steady), 200, 0.05, "greater").pvalue > 0.01
    assert sum(x.pvalue < 0.3 for x in steady) > 20
    assert all(x.pvalue < 0.01 for x in cyclic)
    scores = cyclic[0].draws if is_counts else stats.norm.isf(np.exp(-cyclic[0].draws))
    scores = scores - scores.mean(axis=1, keepdims=True)
    lagged = (scores[:, 7:] * scores[:, :-7]).sum(axis=1) / (scores**2).sum(axis=1)
    np.testing.assert_allclose(cyclic[0].autocorrelation[[0, 7]], [1, lagged.mean()])


@slow
def test_the_road_casualties_fail():
    table = real_table("uk_road_casualties.csv")
    table.index = pd.period_range("1969-01", periods=len(table), freq="M")
    terms = [cx.terms.Harmonics("1Y", 3), cx.terms.Covariate("law")]
    data = cx.Counts(table["drivers"], covariates=table[["law"]], unit="M")
    check = cx.fit(cx.LogGaussian(terms, dispersion=None), data).residuals(causal=True)
    assert check.pvalue < 0.05
    assert check.autocorrelation[12] > 0.15
