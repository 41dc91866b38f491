"""Likelihoods with terms, an exposure, a background and a dispersion."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import coxjax as cx
from coxjax.diffusion import OU, Exp
from coxjax.terms import Covariate, Harmonics
from tests.support import FEW
from tests.terms import prior_paths
from tests.terms.cases import EVENTS, EXPOSURE, FREE, TERMS, X, factor, pairs

COAL = cx.datasets.coal()
STEPS = pd.DataFrame({"x": [1, 0, -0.5], "exposure": [1, 0.5, 2]}, [1851.0, 1881, 1921])
WITH_X = cx.Events(COAL.times, COAL.window, covariates=STEPS[["x"]])
EXPOSED = cx.Events(COAL.times, COAL.window, covariates=STEPS[["x"]], exposure=STEPS["exposure"])
SLOPE, WAVE = [Covariate("x", 0.4)], [Harmonics(11, harmonics=[0.3, -0.2])]
WITHOUT = "Switching-Events", "Switching-Counts", "PoissonDriven-Counts"
slow = [pytest.mark.slow, pytest.mark.reference]


def drift(**arguments):
    return cx.DiffusionCox(OU(0.05, 0.2), Exp(0.3), **arguments)


def levels(terms):
    return cx.MarkovModulated(2, [3, 0.9], [0.02, 0.01], terms=terms)


@pytest.mark.parametrize(
    ("model", "data", "expected"),
    [
        pytest.param(drift(terms=SLOPE), WITH_X, -59.48260, marks=pytest.mark.slow),
        pytest.param(drift(terms=SLOPE, background=0.25), EXPOSED, -66.76114, marks=slow),
        pytest.param(drift(terms=WAVE), COAL, -65.51193, marks=slow),
        (levels(SLOPE), EXPOSED, -71.37200),
        pytest.param(levels(WAVE), COAL, -63.7500, marks=slow),
        (cx.LogGaussian((), 0.4, 0.05, 0.5, dispersion=0.1), COAL.binned(1), -177.02747),
    ],
)
def test_reference_values_on_coal(model, data, expected):
    """The values are from dense solutions of the forward equations."""
    value, info = jax.jit(lambda: model.bind(data).log_likelihood_with_info({}, data))()
    assert value == pytest.approx(expected, abs=1e-4)
    assert info.error < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("name", pairs(TERMS, *WITHOUT, "Renewal-Events"))
def test_against_an_average_over_paths(name):
    model, data = pairs(TERMS)[name]
    own = prior_paths.own_rates(model, 40_000)
    draws = prior_paths.likelihoods(
        model, data, own, *prior_paths.factors(data, 0.4, 0.6, -0.2, 0.1)
    )[0]
    value = jax.jit(lambda: model.bind(data).log_likelihood({}, data))()
    assert abs(np.exp(value) - draws.mean()) < 4 * stats.sem(draws) < 0.2 * draws.mean()


@pytest.mark.slow
@pytest.mark.parametrize("name", pairs(FREE, *WITHOUT))
def test_gradients_against_differences(name):
    model, data = pairs(FREE)[name]
    model = model.bind(data)
    plan = model._likelihood_plan({}, data, None)

    @jax.jit
    @jax.value_and_grad
    def value(vector):
        return model.log_likelihood({"x": vector[0], "harmonics": vector[1:]}, data, plan)

    for point in np.array([[0.0, 0, 0], [0.4, 0.6, -0.2]]):
        slopes = [(value(point + h)[0] - value(point - h)[0]) / 2e-4 for h in 1e-4 * np.eye(3)]
        np.testing.assert_allclose(value(point)[1], slopes, atol=2e-3)


def test_terms_and_exposure_rescale_the_time_of_a_renewal_process():
    exposure = EXPOSURE.drop(2.5)
    data = cx.Events(FEW, (0, 5), exposure=exposure, covariates=X)

    def speed(t):
        return factor(t) * np.where(t < 3, 2.0, 0.5)

    own = [integrate.quad(speed, 0, t, points=[2.6, 3, 4], limit=200)[0] for t in (*FEW, 5)]
    waits, law = np.diff(own, prepend=0), stats.gamma(1.7, scale=1 / 2.5)
    expected = law.logpdf(waits[:-1]).sum() + law.logsf(waits[-1]) + np.log(speed(data.clock)).sum()
    model = cx.Renewal(cx.sequential.Gamma(1.7, 2.5), terms=TERMS).bind(data)
    assert jax.jit(lambda: model.log_likelihood({}, data))() == pytest.approx(expected, abs=1e-6)


def test_what_cannot_take_a_term_refuses_it():
    renewal = cx.Renewal(cx.sequential.Erlang(2, 1.0), terms=TERMS)
    counts = EVENTS.binned(0.5)
    for call, message in [
        (lambda: drift(terms=SLOPE).plan(WITH_X, "gibbs"), "takes no terms"),
        (lambda: drift(background=1.0).plan(COAL, "gibbs"), "no background"),
        (lambda: cx.Pairwise(radius=0.1).bind(EVENTS), "takes no exposure"),
        (lambda: cx.sequential.birth_death(renewal, EVENTS, 64), "terms or an exposure"),
        (lambda: cx.sequential.naive_mle(cx.Renewal(), EVENTS), "no exposure"),
        (lambda: cx.poisson_driven.monotone(EXPOSED), "takes no exposure"),
        (lambda: cx.log_gaussian.regression(cx.LogGaussian(background=1), counts), "no background"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_an_option_at_zero_is_no_parameter():
    class Floored(cx.diffusion.Link):
        background: cx.core.Parameter = cx.core.parameter()

    assert cx.DiffusionCox(OU(1, 1), Floored(), background=0).free == ("background",)
    assert cx.LogGaussian(background=None).free == ("sigma2", "beta", "level", "background")
    assert repr(cx.LogGaussian(dispersion=0)) == "LogGaussian()"
