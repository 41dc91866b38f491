import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import coxjax as cx
from coxjax.poisson_driven import Driver, Polynomial, monotone
from tests.poisson_driven import oracles
from tests.poisson_driven.oracles import BROKEN
from tests.support import assert_mean, standard_error


@pytest.mark.slow
@pytest.mark.reference
def test_posterior_matches_importance_sampling():
    """The prior puts most of its mass on drivers that go negative, so the wall matters."""
    prior = dist.Normal(np.array([1.0, 0.0, 0.0]), np.array([1.0, 0.5, 0.1]))
    fit = cx.fit(cx.PoissonDriven(Polynomial(prior), baseline=0.5, weight=0.8), BROKEN)

    rng = np.random.default_rng(0)
    coefficients = rng.normal(prior.loc, prior.scale, (600_000, 3))
    lowest = np.clip(-coefficients[:, 1] / (2 * coefficients[:, 2]), 0, 5)
    values = [np.polynomial.polynomial.polyval(t, coefficients.T, False) for t in (0, 5, lowest)]
    is_valid = np.min(values, axis=0) >= 0
    coefficients, top = coefficients[is_valid], np.max(values, axis=0)[is_valid]
    counts = rng.poisson(5 * top)
    times = rng.uniform(0, 5, (top.size, counts.max()))
    rates = np.polynomial.polynomial.polyval(times.T, coefficients.T, False).T
    is_kept = rng.uniform(0, top[:, None], times.shape) < rates
    jumps = np.where(is_kept & (np.arange(counts.max()) < counts[:, None]), times, np.inf)
    weights = oracles.conditional_likelihood(jumps, 0.5, 0.8, BROKEN)
    weights /= weights.sum()
    for power in 1, 2:
        mean = weights @ coefficients**power
        error = np.sqrt(weights**2 @ (coefficients**power - mean) ** 2)
        assert_mean(fit.posterior["coefficients"] ** power, mean, slack=2 * error)


@pytest.mark.slow
def test_a_quartic_on_any_time_scale():
    coal, estimates, curves = cx.datasets.coal(), [], []
    for unit in 1.0, 3e7, 1e-6:
        series = monotone(cx.Events(coal.clock * unit, window=(0, 112 * unit)))
        model = series.model(Polynomial(degree=4))
        with pytest.warns(cx.FitWarning, match="boundary"):  # The best quartic ends at 0.
            estimate = cx.mle(model, series.data)
        estimates.append(estimate.params["coefficients"] * (112 * unit) ** np.arange(1, 6))
        if unit >= 1:
            fit = cx.fit(model, series.data, paths=250)
            curves.append(series.mean_curve(fit, np.array([24, 49, 74]) * unit))
    np.testing.assert_allclose(estimates[1:], [estimates[0]] * 2, rtol=1e-4)
    assert_mean(curves[0] - curves[1], 0)
    np.testing.assert_allclose(curves[0].mean(axis=(0, 1)), [77, 135, 156], rtol=0.1)


class Wave(Driver):
    height: cx.core.Parameter = cx.core.parameter(dist.constraints.positive)

    def rate(self, times):
        return self.height * (1 + jnp.sin(times))

    def default_priors(self, scale):
        return {"height": dist.Exponential(1 / scale.rate)}


@pytest.mark.slow
def test_a_driver_of_ones_own_through_the_workflow():
    model = cx.PoissonDriven(Wave(), baseline=0.5, weight=0.8)
    fit = cx.fit(model, BROKEN, paths=250)
    heights = np.linspace(0.005, 6, 600)
    bound, plan = fit.model, fit.plan

    def log_posterior(height):
        params = {"height": height}
        return bound.log_prior(params) + bound.log_likelihood(params, BROKEN, plan)

    weights = jax.nn.softmax(jax.jit(jax.vmap(log_posterior))(heights))
    assert_mean(fit.posterior["height"], float(weights @ heights))
    kept = fit.posterior["height"][:, fit.path_draws]
    np.testing.assert_allclose(fit.curve("mean_jumps", [4])[..., 0], kept * (5 - np.cos(4)))
    assert_mean(fit.impute().counts - fit.integrated(2.5, 4), 0)


@pytest.mark.slow
@pytest.mark.reference
def test_coarse_counts_against_weighted_draws_from_the_prior():
    edges, exposure = np.array([0, 2, 2.5, 4, 5]), np.array([1.0, 1.0, 2.0, 0.5])
    data = cx.Counts([6, np.nan, 9, 1], edges, exposure=exposure)
    random, size = np.random.default_rng(0), 400_000
    weight, jumps = random.gamma(4, 0.25, size), random.exponential(1 / 0.7, (size, 16)).cumsum(1)
    areas = np.stack([np.maximum(edge - jumps, 0).sum(axis=1) for edge in edges], axis=1)
    means = exposure * (0.2 * np.diff(edges) + weight[:, None] * np.diff(areas))
    weights = stats.poisson.pmf([6, 9, 1], means[:, [0, 2, 3]]).prod(axis=1)
    model = cx.PoissonDriven(Polynomial([0.7]), baseline=0.2, weight=dist.Gamma(4.0, 4.0))
    fit = cx.fit(model, data)
    for draws, values in (
        (fit.posterior["weight"], weight),
        (fit.curve("jumps", [0.5])[..., 0], (jumps < 0.5).sum(axis=1)),
        (fit.impute().counts, means[:, 1]),
    ):
        assert_mean(draws, np.average(values, weights=weights), slack=5e-3)
    with pytest.raises(NotImplementedError, match=r"Use cx\.fit"):
        cx.mle(model, data)


@pytest.mark.slow
def test_fine_bins_give_the_posterior_of_the_events():
    events = cx.simulate(cx.PoissonDriven(Polynomial([0.5]), 1.0, 0.4), (0, 30), seed=2)
    exact, binned = (cx.fit(cx.PoissonDriven(), data) for data in (events, events.binned(0.25)))
    for query in (lambda fit: np.log(fit.posterior["weight"]), lambda fit: fit.intensity([3, 25])):
        expected = query(exact)
        assert_mean(query(binned), expected.mean(axis=(0, 1)), slack=3 * standard_error(expected))
