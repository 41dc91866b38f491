"""Samplers and simulators with terms, against paths that NumPy draws from the prior."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import coxjax as cx
from coxjax.diffusion import OU, Exp
from coxjax.terms import Covariate, Harmonics, Weekday
from tests.support import assert_mean, standard_error
from tests.terms import prior_paths
from tests.terms.cases import COUNTS, EVENTS, FREE, TERMS, exposure, pairs
from tests.terms.prior_paths import GRID
from tests.terms.test_likelihoods import EXPOSED

pytestmark = pytest.mark.slow
GUARDED = {"DiffusionCox-Events-joint", "Switching-Events-ffbs"}


def runs():
    for name, (model, _) in pairs(FREE, "Renewal-Events").items():
        for method in model.methods:
            if (name, method) == ("PoissonDriven-Counts", "importance"):
                continue  # It has no likelihood there.
            is_exact = method not in ("mala", "laplace")  # One holds the parameters; one is near.
            if is_exact and (method != "gibbs" or name.startswith("Switching")):
                marks = [pytest.mark.reference] * (f"{name}-{method}" in GUARDED)
                yield pytest.param(name, method, marks=marks, id=f"{name}-{method}")


def assert_weighted(draws, values, weights):
    """Compare a chain's mean with one by importance sampling, within the errors of both."""
    mean = weights @ values / weights.sum()
    error = np.sqrt(weights**2 @ (values - mean) ** 2) / weights.sum()
    assert np.all(
        np.abs(draws.mean(axis=(0, 1)) - mean) < 4 * np.hypot(error, standard_error(draws))
    )


@pytest.mark.parametrize(("name", "method"), list(runs()))
def test_the_posterior_and_the_workflow(name, method, tmp_path):
    model, data = pairs(FREE)[name]
    fit = cx.fit(model, data, method=method)
    params = np.random.default_rng(1).normal(size=(60_000, 3)) * [0.7, 0.5, 0.5]
    own, factors = (
        prior_paths.own_rates(model, 60_000),
        prior_paths.factors(data, *params.T[..., None]),
    )
    weights, rates = prior_paths.likelihoods(model, data, own, *factors)
    assert_weighted(fit.posterior["x"], params[:, 0], weights)
    assert_weighted(fit.posterior["harmonics"], params[:, 1:], weights)
    cells, background = [130, 560, 870], float(getattr(model, "background", 0.0))
    assert_weighted(fit.intensity(GRID[cells]), rates[:, cells], weights)
    assert_weighted(fit.curve("without_terms", GRID[cells]), background + own[:, cells], weights)
    assert_weighted(fit.integrated(2.2, 4.1), rates[:, 440:820].sum(axis=1) / 200, weights)

    with pytest.raises(ValueError, match="'x' has no value at 5"):
        fit.forecast(6)
    ahead = fit.forecast(6, exposure=3.0, covariates={"x": -0.3})
    assert_mean(ahead.counts - 3 * ahead.integrated(), 0)
    fit.save(tmp_path / "fit.nc")
    loaded = cx.load(tmp_path / "fit.nc", model)
    np.testing.assert_array_equal(loaded.intensity([1.0]), fit.intensity([1.0]))
    assert fit.residuals().pvalue > 1e-3


@pytest.mark.parametrize("name", pairs(TERMS, "Renewal-Events"))
def test_simulation_has_the_mean_rate(name):
    model, data = pairs(TERMS)[name]
    model, keys = model.bind(data), jax.random.split(jax.random.key(0), 4000)
    drawn = jax.jit(jax.vmap(lambda key: model.simulate(key, {}, data, 256)))(keys)
    assert not drawn.overflow.any()
    own, factors = prior_paths.own_rates(model), prior_paths.factors(data, 0.4, 0.6, -0.2, 0.1)
    rates = prior_paths.likelihoods(model, data, own, *factors)[1]
    means = (rates * exposure(GRID)).reshape(-1, 10, 100).sum(axis=2) / 200
    if data is COUNTS:
        counts = np.asarray(drawn.data.values)
    else:
        counts = np.diff(
            (np.asarray(drawn.data.clock)[..., None] < np.linspace(0, 5, 11)).sum(axis=1)
        )
    error = np.hypot(stats.sem(counts), stats.sem(means))
    assert np.all(np.abs(counts.mean(axis=0) - means.mean(axis=0)) <= 4 * error)


@pytest.mark.parametrize("method", ["regenerate", "metropolis"])
def test_a_renewal_process_against_its_likelihood(method):
    """The likelihood integrates the gap's points out in closed form, and the sampler draws them."""
    law = cx.sequential.Erlang(2, dist.LogNormal(0.5, 0.4))
    model = cx.Renewal(law, terms=FREE).bind(EVENTS)
    fit, plan = cx.fit(model, EVENTS, method=method), model.plan(EVENTS)
    params = jax.vmap(model.sample_prior)(jax.random.split(jax.random.key(0), 40_000))
    logs = jax.jit(lambda: jax.lax.map(lambda x: model.log_likelihood(x, EVENTS, plan), params))()
    for name, values in params.items():
        assert_weighted(fit.posterior[name], np.asarray(values), np.exp(logs))
    ahead = fit.forecast(7, exposure=3.0, covariates={"x": -0.3})
    assert_mean(ahead.counts - 3 * ahead.integrated(), 0)
    times = np.linspace(3.1, 3.35, 201)
    areas = np.trapezoid(fit.intensity(times), times)
    np.testing.assert_allclose(fit.integrated(3.1, 3.35), areas, rtol=1e-3)


@pytest.mark.reference
@pytest.mark.parametrize("method", ["joint", "marginal"])
def test_a_covariate_and_a_background_on_coal(method):
    """The values are from quadrature over a dense solution of the forward equation."""
    terms, background = [Covariate("x", dist.Normal(0, 1))], dist.LogNormal(np.log(0.25), 0.5)
    model = cx.DiffusionCox(OU(0.05, 0.2), Exp(0.3), terms=terms, background=background)
    posterior = cx.fit(model, EXPOSED, method=method).posterior
    for draws, mean, sd in (
        (posterior["x"], 0.5, 0.334),
        (np.log(posterior["background"]), -1.959, 0.376),
    ):
        assert_mean(draws, mean, 5e-4)
        assert_mean((draws - mean) ** 2, sd**2, 5e-4)


class Bump(cx.terms.Term):
    height: cx.core.Parameter = cx.core.parameter()

    def effect(self, bins):
        return self.height / (1 + (bins.time - 4) ** 2)


def test_weekdays_a_users_term_and_a_gap_without_its_covariate():
    start, day = pd.Timestamp("2024-03-01 09:00"), pd.Timedelta(days=1)
    x = pd.DataFrame({"x": [1.0, np.nan, -0.5]}, start + day * np.array([0, 2.5, 3]))
    gaps = [(start + 2.5 * day, start + 3 * day)]
    data = cx.Events(start + day * EVENTS.clock, (start, start + 5 * day), gaps, covariates=x)
    terms = [Weekday([0.5, 0, 0, -0.4, 0.8, -0.6]), Covariate("x", 0.4), Bump(dist.Normal(0, 1))]
    fit = cx.fit(cx.DiffusionCox(OU(0.7, 0.5), Exp(0.2), terms=terms), data)
    heights, plan = np.linspace(-3, 4, 57), fit.model.plan(data, "marginal")
    logs = jax.lax.map(lambda h: fit.model.log_likelihood({"height": h}, data, plan), heights)
    weights = np.exp(logs) * stats.norm.pdf(heights)
    assert_mean(fit.posterior["height"], np.average(heights, weights=weights))
    ahead = fit.forecast(start + 8 * day, covariates={"x": 0.0})
    assert_mean(ahead.counts - ahead.integrated(), 0)
    assert np.isinf(fit.plot().lines[0].get_ydata()).mean() == pytest.approx(0.1, abs=0.02)
    with pytest.raises(ValueError, match="'x' has no value"):
        fit.impute()


def test_the_monte_carlo_estimate_of_a_renewal_process_with_terms():
    like = cx.Events([], (0, 40), [(15, 25)], exposure=pd.Series([1.0, 2.0], [0.0, 20.0]))
    truth = cx.Renewal(cx.sequential.Erlang(2, 3.0), terms=[Harmonics(8, harmonics=[0.6, 0])])
    data = cx.simulate(truth, like)
    exact, drawn = (
        cx.mle(cx.Renewal(law, terms=[Harmonics(8)]), data)
        for law in (cx.sequential.Erlang(2), cx.sequential.Gamma(2.0))
    )
    assert np.all(abs(exact.params["harmonics"] - [0.6, 0]) < 4 * exact.stderr["harmonics"])
    for name, value in exact.params.items():
        assert np.all(abs(drawn.params[name] - value) < 4 * drawn.mc_error[name])
    assert abs(drawn.log_likelihood - exact.log_likelihood) < 4 * drawn.likelihood_error + 0.01
