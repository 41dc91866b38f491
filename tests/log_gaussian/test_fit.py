"""Every fit here has one model structure and 32 padded bins, and so shares one compilation."""

import blackjax
import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy.stats import poisson

import coxjax as cx
from coxjax.inference._adaptation import StepSize
from coxjax.log_gaussian import Trend, _mala
from coxjax.log_gaussian._base import FieldState
from coxjax.log_gaussian._whitening import Posterior
from tests.support import assert_mean

MODEL = cx.LogGaussian([Trend()])
LONG = {"draws": 4000, "paths": 1000}
EDGES = np.array([0, 1, 1.5, 3, 4, 5, 6, 7.0])
EXPOSURE = np.array([1, 2, 0.5, 1, 1, 1, 1.0])
SMALL = cx.Counts([np.nan, 7, 1, np.nan, 4], EDGES[:6], exposure=EXPOSURE[:5])


def log_rates(rng, edges, level, trend, sigma2, beta):
    """Draw the log rate in each bin, (draws, bins), one step at a time."""
    times = (edges[1:] + edges[:-1]) / 2
    field = [np.sqrt(sigma2) * rng.normal(size=level.size)]
    for step in np.diff(times):
        decay = np.exp(-beta * step)
        field.append(
            decay * field[-1] + np.sqrt(sigma2 * (1 - decay**2)) * rng.normal(size=level.size)
        )
    return (np.array(field) + level - sigma2 / 2 + np.outer(times, trend)).T


def assert_weighted(draws, theirs, weights):
    mean = weights @ theirs
    assert_mean(draws, mean, slack=2 * np.sqrt(weights**2 @ (theirs - mean) ** 2))


@pytest.mark.slow
@pytest.mark.reference
@pytest.mark.parametrize("method", [None, "joint"])
def test_posterior_imputation_and_forecast_match_importance_sampling(method):
    model = cx.LogGaussian([Trend()], beta=dist.LogNormal(-0.5, 1.0))
    fit = cx.fit(model, SMALL, method=method, **LONG)
    rng, size = np.random.default_rng(0), 1_000_000
    prior = {
        "level": rng.normal(np.log(12.5 / 2.75), 2.5, size),
        "trend": rng.normal(0, 0.4, size),
        "sigma2": rng.normal(size=size) ** 2,
        "beta": rng.lognormal(-0.5, 1, size),
    }
    logs = log_rates(rng, EDGES, **prior)
    means = np.exp(logs) * EXPOSURE * np.diff(EDGES)
    weights = poisson.pmf([7, 1, 4], means[:, [1, 2, 4]]).prod(axis=1)
    weights /= weights.sum()
    for name, values in prior.items():
        scaled = np.log if name in ("sigma2", "beta") else np.asarray
        for power in 1, 2:
            assert_weighted(scaled(fit.posterior[name]) ** power, scaled(values) ** power, weights)
    with pytest.warns(cx.FitWarning, match="assumes an exposure of 1,"):
        forecast = fit.forecast(7)
    rates = np.concatenate([fit.intensity(EDGES[:5]), forecast.intensity(EDGES[5:7] + 0.1)], axis=2)
    for power in 1, 2:
        assert_weighted(np.log(rates) ** power, logs**power, weights)
    assert_weighted(fit.impute().binned[..., [0, 3]] == 0, np.exp(-means[:, [0, 3]]), weights)
    assert_weighted(forecast.binned == 0, np.exp(-means[:, 5:]), weights)
    np.testing.assert_allclose(fit.integrated(0.5, 2), rates[..., :3].sum(axis=2) / 2)
    parts = fit.curve("mean", [0.2, 5]) * np.exp(fit.curve("field", [0.2, 5]))
    np.testing.assert_allclose(parts, rates[..., [0, 4]])


def test_counts_of_zero_throughout():
    edges, rng, size = np.arange(31.0), np.random.default_rng(0), 200_000
    fit = cx.fit(MODEL, cx.Counts(np.zeros(30), edges), **LONG)
    level, trend = rng.normal(np.log(0.5 / 30), 2.5, size), rng.normal(0, 2 / 30, size)
    beta = rng.lognormal(np.log(50 / 30), 1.5, size)
    total = np.exp(log_rates(rng, edges, level, trend, rng.normal(size=size) ** 2, beta)).sum(
        axis=1
    )
    weights = np.exp(-total) / np.exp(-total).sum()
    assert_weighted(fit.posterior["level"], level, weights)
    assert_weighted(fit.integrated(), total, weights)


@pytest.mark.parametrize("spread", [0.3, 0.0])
def test_counts_near_a_billion_with_a_gap_at_each_end(spread):
    rng = np.random.default_rng(1)
    counts = rng.poisson(1e9 * np.exp(spread * rng.normal(size=32))).astype(float)
    counts[:2] = counts[-2:] = np.nan
    fit = cx.fit(MODEL, cx.Counts(counts, np.arange(32)), **LONG)
    rates = fit.intensity(np.arange(32))
    errors = (rates[..., 2:-2] - counts[2:-2]) / np.sqrt(counts[2:-2])
    if spread:  # Each count then speaks for itself.
        assert_mean(errors.mean(axis=2), 0)
        assert_mean((errors**2).mean(axis=2), 1)
        assert 0.04 < np.median(fit.posterior["sigma2"]) < 0.2
    else:
        assert np.abs(np.median(rates, axis=(0, 1)) / 1e9 - 1).max() < 1e-4
    noise = (fit.impute().binned - rates)[..., [0, 1, -2, -1]] / np.sqrt(rates[..., [0, 1, -2, -1]])
    assert_mean(noise**2, 1)


BINS = np.arange(30)
ORDINARY = {
    "steady": np.full(30, 100),
    "sparse": np.full(30, 0.1),
    "one huge count": np.where(BINS == 12, 1e4, 0),
    "a step": np.where(BINS < 15, 0, 100),
}


@pytest.mark.slow
@pytest.mark.reference
@pytest.mark.parametrize("name", ORDINARY)
def test_the_first_call_converges(name):
    counts = np.random.default_rng(0).poisson(ORDINARY[name])
    fit = cx.fit(MODEL, cx.Counts(counts, np.arange(31)))
    assert not fit.warnings
    assert fit.summary()[["ess_bulk", "ess_tail"]].min(axis=None) > 600
    assert blackjax.ess(np.log(fit.intensity(BINS))).min() > 600


def test_the_coordinates_whiten_a_gaussian_posterior():
    """Huge counts make the approximation exact, and the noise standard normal at any σ² and β."""
    data = cx.Counts(np.array([1, 3, 2, np.nan, 5, 4, 9]) * 1e10, EDGES, exposure=EXPOSURE)
    model, seen = MODEL.bind(data), data.is_observed
    log_rate = np.log(np.where(seen, data.values / EXPOSURE / np.diff(EDGES), 1))
    tuning = jax.jit(lambda key: model.initialise(key, data, model.plan(data))[1])(
        jax.random.key(0)
    )
    posterior = Posterior(
        model, data, tuning.approximation._replace(log_rate=log_rate, mean=data.values)
    )

    @jax.jit
    def excess(own, flat):
        return posterior.colour(posterior.whitening(own), flat[:2], flat[2:])[2] + flat @ flat / 2

    for own in np.array([[-1.0, 0.5], [1.0, -3.0]]):
        values = [excess(own, flat) for flat in np.random.default_rng(0).normal(size=(4, 9))]
        assert np.ptp(values) < 1e-3


def test_mala_preserves_the_joint_law():
    model = cx.LogGaussian([Trend(0.1)], sigma2=0.5, beta=0.7, level=1.0)
    plan, tuning = model.plan(SMALL, "mala"), _mala.MalaTuning(StepSize.start(0.3))

    def move(key):
        first, second = jax.random.split(key)
        data, path, _ = model.simulate(first, {}, SMALL, 0)
        state, _ = model.sampler(data, plan, tuning).step(second, FieldState({}, path.log_rate))
        return data.values, path.log_rate, state.log_rate

    counts, before, after = jax.jit(jax.vmap(move))(jax.random.split(jax.random.key(0), 8000))
    rng, ones = np.random.default_rng(0), np.ones(100_000)
    exact = log_rates(rng, EDGES[:6], ones, 0.1 * ones, 0.5, 0.7)
    assert np.mean(before != after) > 0.9
    np.testing.assert_allclose(np.cov(before.T), np.cov(exact.T), atol=0.035)
    assert_mean(np.asarray(before).reshape(4, -1, 5), exact.mean(axis=0), slack=0.005)
    for change in after - before, after**2 - before**2, counts * (after - before):
        assert np.all(np.abs(change.mean(axis=0)) <= 4 * change.std(axis=0) / np.sqrt(len(change)))


@pytest.mark.slow
def test_a_tuned_sampler_follows_new_counts():
    rng, model = np.random.default_rng(0), cx.LogGaussian((), 0.05, 0.2, dist.Normal(0, 3))
    old, *others = (cx.Counts(rng.poisson(x, 50), range(51)).padded() for x in (30, 0.3, 1000))
    plan = model.plan(old, "joint")
    state, tuning = jax.jit(lambda key: model.warmup(key, old, plan, 200))(jax.random.key(0))

    @jax.jit
    def levels(data):
        sampler = model.sampler(data, plan, tuning)

        def step(state, key):
            return sampler.step(key, state)[0], state.position["level"]

        keys = jax.random.split(jax.random.key(1), 600)
        return jax.lax.scan(step, sampler.init(state.position), keys)[1]

    for data in others:
        assert abs(levels(data)[200:].mean() - np.log(data.total / 50)) < 0.1
