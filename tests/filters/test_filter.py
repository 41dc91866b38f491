"""`Model.filter` and `observations=`, against reference values and the twins in `oracles`."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import coxjax as cx
from coxjax.core._filter import interleaved
from coxjax.diffusion import OU, Exp, SpectralPlan
from coxjax.poisson_driven import Polynomial
from tests.filters import oracles
from tests.support import FEW
from tests.terms import cases

COAL, AT = cx.datasets.coal(), np.array([20.0, 45.0, 100.0])
DRIFT = cx.DiffusionCox(OU(0.05, 0.2), Exp(0.3))
LEVELS = cx.MarkovModulated(2, [3.0, 0.9], [0.02, 0.01])
TIMES = np.array([0.0, 0.7, 1.25, 2.5, 2.75, 3.5, 4.45, 4.45, 4.8, 5.0])
GAPPED = cx.Events([*FEW, 5.0], (0, 5), gaps=[(2.5, 3.0)])
PLAN = SpectralPlan(states=32, frequencies=8, substeps=2, knots=64)
slow = pytest.mark.slow


def measured(times, values, sd=0.3):
    values = jnp.asarray(values)[:, None]
    return np.array(times), lambda rates: dist.Normal(jnp.log(rates), sd).log_prob(values)


MEASURED = measured([3.2, 0.7, 1.5, 2.75], [0.2, 1.0, 0.5, 0.8], 0.5)


def test_two_levels_on_coal():
    out = LEVELS.filter({}, COAL, [*AT, 112.0])
    np.testing.assert_allclose(out.rate[:3], [2.97161, 1.34671, 0.91096], atol=1e-5)
    np.testing.assert_allclose(out.expected[:3], [56.77003, 127.17847, 184.08457], atol=1e-5)
    np.testing.assert_allclose(out.smoothed[:3], [2.99996, 1.00342, 0.90021], atol=1e-5)
    assert out.log_likelihood[-1] == pytest.approx(-58.45804, abs=1e-5)


@slow
@pytest.mark.reference
def test_a_drift_on_coal():
    out = DRIFT.filter({}, COAL, [0.0, *AT, 112.0])
    np.testing.assert_allclose(out.rate[:4], [np.exp(0.5), 3.52976, 1.45156, 0.98529], atol=1e-5)
    np.testing.assert_allclose(out.expected[1:4], [54.68295, 123.20303, 187.76045], atol=1e-5)
    np.testing.assert_allclose(out.log_likelihood[1:4], [6.7502, 6.28254, -50.22818], atol=1e-5)
    np.testing.assert_allclose(out.smoothed[1:4], [3.72682, 1.24522, 0.65632], atol=1e-5)
    assert out.log_likelihood[-1] == pytest.approx(float(DRIFT.log_likelihood({}, COAL)), abs=1e-5)
    value = DRIFT.log_likelihood({}, COAL, observations=measured(AT, [1, 0.5, -1]))
    assert value == pytest.approx(-62.03485, abs=1e-4)


def diffusion(terms=(), background=0.0):
    model = cx.DiffusionCox(OU(0.7, 0.9), Exp(), terms=terms, background=background)
    return model, "level", 0.2, oracles.ou(0.7, 0.9, 0.2), background


def modulated(levels, rates):
    model = cx.MarkovModulated(
        len(levels), levels, dist.Exponential(np.ones(len(rates))), terms=cases.TERMS
    )
    if len(levels) > 2:
        model = model.fix({"transitions": (1 - np.eye(3)) / 2})
    return model, "rates", np.array(rates), oracles.chain(levels, rates), 0.0


DRIVEN = cx.PoissonDriven(Polynomial([0.8]), 0.5, terms=cases.TERMS), "weight", 0.6
KNOWN = cx.Poisson(cases.TERMS), "level", 0.2, (np.zeros((1, 1)), np.ones(1), np.exp([0.2])), 0.0
TWO, THREE = modulated([0.7, 3.0], [0.5, 0.8]), modulated([0.2, 1.5, 4.0], [0.5, 0.8, 2.0])
TWINS = {
    "eigenvectors": (diffusion(), GAPPED, PLAN, None),
    "tables": (diffusion(), GAPPED, SpectralPlan(states=48, digits=5), None),
    "splitting": (diffusion(cases.TERMS, 0.4), cases.EVENTS, PLAN, MEASURED),
    "contours": (diffusion(cases.TERMS, 0.4), cases.COUNTS, PLAN, MEASURED),
    "three levels, events": (THREE, cases.EVENTS, None, MEASURED),
    "two levels, counts": (TWO, cases.COUNTS, None, MEASURED),
    "driven": ((*DRIVEN, oracles.births(0.8, 0.5, 0.6), 0.0), cases.EVENTS, None, None),
    "known, events": (KNOWN, cases.EVENTS, None, None),
    "known, counts": (KNOWN, cases.COUNTS, None, None),
}


def twins(*quick):
    return [pytest.param(name, marks=() if name in quick else slow) for name in TWINS]


@pytest.mark.parametrize("name", twins("known, counts"))
def test_against_short_steps_in_time(name):
    (model, free, value, parts, background), data, plan, observations = TWINS[name]
    model, params = model.bind(data), {free: value}
    plan = plan or model.plan(data, "marginal")
    has_terms = bool(model.terms)
    expected, tails = oracles.stepped(parts, data, TIMES, has_terms, background, observations)

    def run(params, data):
        out = model.filter(params, data, TIMES, plan, observations)
        return jnp.stack(out), model.log_likelihood(params, data, plan, observations)

    found, total = jax.jit(run)(params, data.padded())
    np.testing.assert_allclose(found, expected, rtol=2e-4, atol=2e-4)
    assert found[-1, -1] == pytest.approx(float(total), abs=2e-5)
    if tails.size and observations is not None:
        fixed = model._at(params)
        passed = jax.jit(lambda: fixed._filter(data, TIMES, plan, None))()
        tails = oracles.stepped(parts, data, TIMES, has_terms, background)[1]
        np.testing.assert_allclose(passed.tails, tails, atol=1e-4)


@pytest.mark.parametrize("name", twins())
def test_reverse_derivatives_against_differences(name):
    (model, free, value, *_), data, plan, observations = TWINS[name]
    model = model.bind(data)
    plan = plan or model.plan(data, "marginal")
    weights = np.random.default_rng(0).uniform(0.5, 1, (4, TIMES.size))

    def total(scale):
        seen = observations and (observations[0], lambda rates: scale * observations[1](rates))
        return jnp.sum(
            jnp.stack(model.filter({free: scale * value}, data, TIMES, plan, seen)) * weights
        )

    both = jax.jit(jax.value_and_grad(total))
    assert both(1.0)[1] == pytest.approx(float(both(1.001)[0] - both(0.999)[0]) / 0.002, rel=1e-4)


SPARSE = np.array(
    [0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 9, 60, 300, 900, 400, 30, 2, 0, 0, 0, 0, 0, 3, 0.0]
)
LARGE = np.random.default_rng(0).poisson(3000 * np.exp(np.sin(np.arange(24) / 2))) * 1.0


@slow
@pytest.mark.parametrize(
    ("counts", "sigma2", "beta", "level", "background", "dispersion"),
    [
        (SPARSE, 6.0, 0.15, 3.0, 0.0, 0.0),
        (LARGE, 0.5, 0.1, 8.2, 0.0, 0.0),
        (np.where(np.arange(24) // 3 == 4, np.nan, SPARSE % 7), 0.4, 0.02, 0.3, 0.4, 0.2),
    ],
    ids=["sparse", "large", "slow"],
)
def test_log_gaussian_against_a_dense_grid(counts, sigma2, beta, level, background, dispersion):
    data, times = cx.Counts(counts, np.arange(25)), np.arange(25.0)
    model = cx.LogGaussian([], sigma2, beta, background=background, dispersion=dispersion)
    fixed = model._at({"level": level})
    found = jax.jit(lambda: fixed._filter(data.padded(), times, model.plan(data), None))()
    causal, smoothed, logs, tails = oracles.log_gaussian(
        sigma2, beta, np.full(24, level), data, background, dispersion
    )
    out = found.filtered
    np.testing.assert_allclose(out.rate[:-1], causal, rtol=1e-3)
    np.testing.assert_allclose(out.smoothed[:-1], smoothed, rtol=1e-3)
    np.testing.assert_allclose(np.diff(out.expected), causal * data.is_observed, rtol=1e-3)
    np.testing.assert_allclose(np.diff(out.log_likelihood), logs, atol=1e-3)
    np.testing.assert_allclose(found.tails[:24], tails, rtol=0.02, atol=1e-6)
    assert found.error < 0.01


@slow
def test_log_gaussian_with_terms_ends_at_its_likelihood_and_has_its_gradient():
    model = cx.LogGaussian(cases.TERMS, background=0.4, dispersion=0.2).bind(cases.COUNTS)
    params, data = {"sigma2": 0.4, "beta": 0.7, "level": 0.5}, cases.COUNTS.padded()
    ours, theirs = (
        jax.tree.leaves(jax.jit(jax.value_and_grad(function))(params))
        for function in (
            lambda params: model.filter(params, data, [5.0]).log_likelihood[0],
            lambda params: model.log_likelihood(params, data),
        )
    )
    np.testing.assert_allclose(ours, theirs, atol=1e-4)


@slow
def test_counts_that_surprise_two_levels_lose_no_digits():
    data = cx.Counts([1, 0, 999, 2, 60, 1], np.arange(7))
    model = cx.MarkovModulated(2, [1.0, 400.0], [0.1, 0.5])
    out = model.filter({}, data, [2.5, 6.0])
    assert out.log_likelihood[-1] == pytest.approx(float(model.log_likelihood({}, data)), abs=1e-6)
    assert out.smoothed[0] == pytest.approx(400, abs=0.5)


@slow
def test_an_epidemic_is_its_own_filter():
    data = cx.datasets.cholera()
    model = cx.Epidemic().bind(data)
    params, edges = model._guess(data), data.edge_clock
    out = model.filter(params, data, edges)
    means = jax.jit(lambda: model.integrated(None, params, None, edges))()
    np.testing.assert_allclose(np.diff(out.expected), means)
    np.testing.assert_allclose(
        np.diff(out.log_likelihood), stats.poisson.logpmf(data.counts, means)
    )
    np.testing.assert_array_equal(out.rate, out.smoothed)


def test_refusals():
    with pytest.raises(
        NotImplementedError, match=r"no filter.*DiffusionCox, Epidemic, LogGaussian"
    ):
        cx.Renewal().filter({}, COAL, AT)
    with pytest.raises(NotImplementedError, match="These do: DiffusionCox, MarkovModulated"):
        cx.Poisson(level=0.0).log_likelihood({}, COAL, observations=MEASURED)
    with pytest.raises(ValueError, match="1900, outside the window"):
        LEVELS.filter({}, COAL, [1900.0])
    with pytest.raises(ValueError, match="falls after 45"):
        LEVELS.filter({}, COAL, [45.0, 20.0])
    with pytest.raises(ValueError, match=r"gave the shape \(3,\)"):
        LEVELS.log_likelihood({}, COAL, observations=(AT, lambda rates: rates[:, 0]))
    with pytest.raises(TypeError, match="not a pair"):
        LEVELS.log_likelihood({}, COAL, observations=AT)
    unsorted = jax.jit(lambda times: cx.Poisson(level=0.0).filter({}, COAL, times))(AT[::-1])
    assert np.isnan(unsorted).all()


@given(st.lists(st.integers(0, 3), min_size=7, max_size=7))
def test_ties_keep_the_order_of_their_groups(values):
    first, second = np.array(values[:3], float), np.array(values[3:], float)
    times, (early, late) = interleaved(first, second)
    np.testing.assert_array_equal(np.append(times[early], times[late]), values)
    np.testing.assert_array_equal(np.less.outer(early, late), np.less_equal.outer(first, second))


@slow
def test_the_causal_rate_from_a_fixed_start_is_lognormal_through_a_gap():
    model = cx.DiffusionCox(cx.diffusion.Brownian(0.5), Exp(0.2))
    data, times = cx.Events(FEW[1:], (0, 5), gaps=[(0, 1.5)]), np.array([0, 0.003, 0.03, 0.3, 1.5])
    out = model.filter({}, data, times, PLAN)
    np.testing.assert_allclose(out.rate, np.exp(0.2 + 0.125 * times), rtol=0.01)
    np.testing.assert_allclose(out.log_likelihood, 0, atol=1e-3)
