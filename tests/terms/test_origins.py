"""Under default priors, where a covariate has its 0 changes nothing but the level's value."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import coxjax as cx
from coxjax.core._coordinates import Coordinates
from coxjax.core._model import has
from coxjax.diffusion import OU, Cdf, Exp
from coxjax.sequential import Erlang, LogNormal, Weibull
from coxjax.switching import Constant, Exponential, Line, Varying
from coxjax.terms import Covariate
from tests.support import assert_same_mean

TERMS = [Covariate("x"), Covariate("z", 0.1)]
FORMS = [Constant(Varying()), Line(), Exponential()]
MODELS = {
    "Poisson": cx.Poisson(TERMS),
    "LogGaussian": cx.LogGaussian(TERMS, background=None),
    "Exp": cx.DiffusionCox(OU(0.1, 0.2), terms=TERMS),
    "Cdf": cx.DiffusionCox(OU(0.1, 0.2), Cdf(), terms=TERMS),
    "Epidemic": cx.Epidemic(b1=0, terms=TERMS),
    "MarkovModulated": cx.MarkovModulated(2, terms=TERMS),
    "Switching": cx.Switching(FORMS, terms=TERMS),
    "PoissonDriven": cx.PoissonDriven(terms=TERMS),
    "Erlang": cx.Renewal(Erlang(2), terms=TERMS),
    "Weibull": cx.Renewal(Weibull(), "stationary", TERMS),
    "LogNormal": cx.Renewal(LogNormal(), terms=TERMS),
}


def series(origin, seed=0, rate=1.5):
    """Events with a gap that lacks its covariates, whose effect is 0.05."""
    rng, x = np.random.default_rng(seed), np.arange(24.0) - 11.5
    times = np.repeat(np.arange(24), rng.poisson(rate * np.exp(0.05 * x)) * (np.arange(24) != 7))
    table = pd.DataFrame({"x": x + origin, "z": rng.normal(size=24) - origin / 10}, np.arange(24.0))
    return cx.Events(times + rng.random(times.size), (0, 24), [(7, 8)], covariates=table)


def slow_but(names, *quick):
    return [x if x in quick else pytest.param(x, marks=pytest.mark.slow) for x in names]


def data_for(model, origin, **options):
    data = series(origin, **options)
    if isinstance(model, cx.Renewal) and not isinstance(model.law, Erlang):  # No gap, for these.
        return cx.Events(data.times, data.window, covariates=data.covariates)
    return data if isinstance(data, model._takes) else data.binned(1)


@pytest.mark.parametrize("name", slow_but(MODELS, "Poisson", "LogGaussian"))
def test_a_vector_has_one_prior_and_one_likelihood_from_any_origin(name):
    model, rng = MODELS[name], np.random.default_rng(1)
    near = data_for(model, 0.0)
    plan = model.bind(near).plan(near, "marginal" if "marginal" in model.methods else None)

    @jax.jit
    def density(model, data, offsets):
        coordinates = Coordinates.given(model, data)
        start = coordinates.to_vector(model._guess(data))
        params, log_prior = coordinates.from_vector(start + offsets)
        has_likelihood = has(model, "_log_likelihood")
        fit = model.log_likelihood(params, data, plan) if has_likelihood else 0.0
        return start, coordinates.to_vector(params) - offsets, log_prior, fit, params["x"]

    offsets = 0.05 * rng.normal(size=Coordinates(model.bind(near)).size)
    expected = density(model.bind(near), near, offsets)
    assert np.isfinite(expected[2] + expected[3])
    for origin in (*rng.uniform(-3000, 3000, 2), 1e6):
        far = data_for(model, origin)
        for found, wanted in zip(density(model.bind(far), far, offsets), expected, strict=True):
            np.testing.assert_allclose(found, wanted, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("name", slow_but([x for x in MODELS if x != "Switching"], "Poisson"))
def test_the_parameters_stay_those_where_the_covariates_are_zero(name):
    data = data_for(MODELS[name], 30.0)
    model = MODELS[name].bind(data)
    params = jax.device_get(jax.jit(type(model)._guess)(model, data)) | {"x": 0.02}
    plain = MODELS[name].fix(params).bind(data)
    plan = model._likelihood_plan({}, data, None)
    value = jax.jit(lambda: model.log_likelihood(params, data, plan))()
    assert value == pytest.approx(jax.jit(lambda: plain.log_likelihood({}, data, plan))())


def test_the_prior_is_that_of_the_rate_at_the_mean():
    data = cx.Counts([2, 4, 5], range(4), covariates={"x": [9.0, 10, 14]})
    rate, slope = 11.5 / 3, stats.norm(0, 1 / np.std([9, 10, 14])).logpdf(0.2)
    poisson = cx.Poisson([Covariate("x")]).bind(data)
    expected = stats.norm(np.log(rate), 2.5).logpdf(-1 + 0.2 * 11) + slope
    assert poisson.log_prior({"x": 0.2, "level": -1.0}) == pytest.approx(expected)
    assert "level=Normal(1.344, 2.5) at x = 11" in repr(poisson)
    assert poisson.priors["level"].scale == 2.5

    chain = cx.MarkovModulated(2, rates=1.0, terms=[Covariate("x")]).bind(data)
    levels = stats.lognorm(1.5, scale=rate * np.exp(-0.2 * 11)).logpdf([0.3, 0.7]).sum() + np.log(2)
    params = {"x": 0.2, "levels": jnp.array([0.3, 0.7])}
    assert chain.log_prior(params) == pytest.approx(levels + slope)

    draws = jax.vmap(poisson.sample_prior)(jax.random.split(jax.random.key(0), 2000))
    assert stats.kstest(draws["level"] + 11 * draws["x"], "norm", (np.log(rate), 2.5)).pvalue > 0.01


def test_what_the_user_gives_holds_at_zero():
    data, given = series(2000.0), dist.Normal(0, 3)
    model = cx.Poisson([Covariate("x", 0.1)], given).bind(data)
    assert model.log_prior({"level": 1.0}) == pytest.approx(given.log_prob(1.0))
    pinned = cx.Epidemic(terms=TERMS).bind(data).fix({"b1": 0.5})
    assert type(pinned.priors["a"]) is dist.LogNormal

    class Floored(Exp):
        def log_intensity(self, y):
            return jnp.logaddexp(0, self.level + y)

    own = cx.DiffusionCox(link=Floored(), terms=TERMS).bind(data)
    assert type(own.priors["level"]) is dist.Normal


@pytest.mark.slow
def test_a_fit_with_a_calendar_year(tmp_path):
    model, options = cx.Poisson([Covariate("x")]), {"chains": 2, "draws": 400}
    near, far = (cx.fit(model, series(origin, rate=12), **options) for origin in (0, 2000))
    assert_same_mean(near.posterior["x"], far.posterior["x"])
    assert far.posterior["x"].mean() == pytest.approx(0.05, abs=0.02)
    assert_same_mean(near.posterior["level"], far.posterior["level"] + 2000 * far.posterior["x"])
    far.save(tmp_path / "fit.nc")
    loaded = cx.load(tmp_path / "fit.nc", model)
    assert loaded.evidence().value == pytest.approx(near.evidence().value, abs=0.1)
    levels = np.exp(far.posterior["level"][:, far.path_draws])
    np.testing.assert_allclose(loaded.curve("without_terms", [1.0])[..., 0], levels)
    np.testing.assert_allclose(loaded.paths.rate, levels)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*not mixed well")
@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("LogGaussian", "joint"),
        ("Exp", "joint"),
        ("Exp", "marginal"),
        ("Epidemic", "marginal"),
        ("MarkovModulated", "marginal"),
        ("MarkovModulated", "ffbs"),
        ("Switching", "gibbs"),
        ("PoissonDriven", "marginal"),
        ("Erlang", "regenerate"),
    ],
)
def test_every_sampler_takes_a_calendar_year(name, method):
    model, options = MODELS[name], {"method": method, "chains": 2, "draws": 400}
    near, far = (cx.fit(model, data_for(model, x, rate=4), **options) for x in (0, 2000))
    assert_same_mean(near.posterior["x"], far.posterior["x"])
    assert_same_mean(near.intensity([3.0, 20.0]), far.intensity([3.0, 20.0]))


def test_a_rate_that_floats_cannot_hold_is_reported():
    data = series(1e6)
    model = MODELS["MarkovModulated"].bind(data)
    assert "values of levels mean nothing" in model._doubts({"x": np.array([0.05])}, data)[0]
    assert not model._doubts({"x": np.array([0.01])}, data)
