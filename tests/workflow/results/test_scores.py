"""The evidence and the held-out score, against closed forms, quadrature and reference values."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import coxjax as cx
from coxjax.diffusion import OU, Exp
from coxjax.inference.importance._evidence import bridge
from coxjax.inference.importance._weights import smoothed
from coxjax.poisson_driven import Polynomial
from coxjax.workflow.results._scores import held_out
from tests.support import FEW, coal_with_gap

COAL = cx.datasets.coal()
slow = pytest.mark.slow


def steady(data):
    return cx.fit(cx.Poisson(level=dist.Normal(0, 1)), data)


def test_the_bridge_has_the_error_that_it_reports():
    def estimate(random):
        ours, theirs = random.normal(size=300), random.normal(0.5, 1.5, 600)
        ratios = (3 + stats.norm.logpdf(x) - stats.norm.logpdf(x, 0.5, 1.5) for x in (ours, theirs))
        return bridge(*ratios, 1.0)

    values, errors = np.array([estimate(np.random.default_rng(seed)) for seed in range(200)]).T
    assert abs(values.mean() - 3) < 4 * values.std() / 200**0.5
    assert errors.mean() == pytest.approx(values.std(), rel=0.2)


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_smoothing_finds_the_shape_of_a_pareto_tail(shape):
    logs = np.log(stats.genpareto.ppf((np.arange(4000) + 0.5) / 4000, shape))
    found, k = smoothed(logs)
    assert k == pytest.approx(shape, abs=0.04)
    np.testing.assert_allclose(found[:-20], (logs - logs.max())[:-20], atol=0.05)


@given(st.integers(2, 30))
def test_blocks_share_out_the_events_and_the_observed_time(number):
    data = coal_with_gap()
    rests = data._without_blocks(number)
    assert sum(len(data) - len(rest) for rest in rests) == len(data)
    np.testing.assert_allclose([np.diff(rest.gaps).sum() for rest in rests], 20 + 92 / number)


@slow
@pytest.mark.reference
def test_the_reference_values_on_coal():
    drifting = cx.fit(cx.DiffusionCox(OU(0.05, 0.2), Exp(dist.Normal(0, 1))), COAL)
    table = cx.compare({"steady": steady(COAL), "drifting": drifting}, blocks=14)
    assert list(table.index) == ["drifting", "steady"]
    np.testing.assert_allclose(table["log_evidence"], [-61.815, -91.818], atol=0.02)
    np.testing.assert_allclose(table["held_out"], [-56.456, -92.856], atol=0.3)
    assert table["log_evidence_error"].max() < 0.02
    assert table["probability"].iloc[1] < 1e-12
    assert 0 < table["held_out_difference_error"].iloc[1] < 36 / 2


@slow
@pytest.mark.reference
def test_counts_against_refits_by_quadrature_and_against_arviz():
    data = coal_with_gap().binned(np.arange(1851, 1964))
    fit, levels = steady(data), np.linspace(-1, 2, 601)
    counts = data.counts[data.is_observed]
    terms = stats.poisson.logpmf(counts, np.exp(levels)[:, None])
    whole = terms.sum(axis=1) + stats.norm.logpdf(levels)
    rests = [whole - part.sum(axis=1) for part in np.array_split(terms, 20, axis=1)]
    expected = special.logsumexp(whole) - special.logsumexp(rests, axis=1)
    score = fit.held_out()
    np.testing.assert_allclose(score.pointwise, expected, atol=0.1)
    assert fit.evidence().value == pytest.approx(special.logsumexp(whole, b=0.005), abs=0.02)
    with pytest.warns(cx.FitWarning, match="Pareto k"):
        fit.held_out(2)
    with pytest.raises(ValueError, match="only on the same data"):
        cx.compare({"counts": fit, "events": steady(coal_with_gap())})
    import arviz

    tree = fit.to_datatree(20)
    theirs = arviz.loo(arviz.from_datatree(tree) if arviz.__version__ < "1" else tree, reff=1.0)
    value = theirs.elpd if hasattr(theirs, "elpd") else theirs.elpd_loo
    assert value == pytest.approx(score.value, abs=0.01)


@slow
@pytest.mark.parametrize(
    "model",
    [cx.MarkovModulated(2), cx.PoissonDriven(Polynomial(dist.Normal(np.ones(2), 1.0)), 0.5, 0.8)],
    ids=["sorted", "cut"],
)
def test_priors_are_normalised(model):
    data = cx.Events(FEW, window=(0, 5))
    fit = cx.fit(model, data)

    def value(key):
        return fit.model.log_likelihood(fit.model.sample_prior(key), data, fit.plan)

    logs = np.asarray(jax.lax.map(value, jax.random.split(jax.random.key(0), 100_000)))
    found = fit.evidence()
    assert found.value == pytest.approx(np.log(np.exp(logs[logs > -np.inf]).mean()), abs=0.05)
    assert found.error < 0.03


@pytest.mark.slow
def test_hidden_months_add_kinds_of_bins_that_the_plan_has_room_for():
    counts = np.random.default_rng(5).poisson(np.repeat([2, 6, 2], 12))
    data = cx.Counts(counts, pd.period_range("2021-01", periods=36, freq="M"))
    model = cx.MarkovModulated(2, [2 / 30, 6 / 30], 1 / 365).bind(data)
    whole = model.log_likelihood({}, data)
    hidden = data._without_blocks(20)[1]
    found = held_out(model, data, {}, 20).pointwise[1]
    assert found == pytest.approx(float(whole - model.log_likelihood({}, hidden)))
