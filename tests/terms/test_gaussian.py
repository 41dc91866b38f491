"""The Gaussian proposal: its mean weight is the likelihood, whatever the terms and the data."""

import dataclasses

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import coxjax as cx
from coxjax.diffusion import OU, Exp
from coxjax.inference.importance._weigher import Weigher
from coxjax.inference.importance._weights import log_evidence
from coxjax.terms import Covariate, Harmonics, Term, Weekday
from tests.support import assert_mean, assert_same_mean, coal_with_gap, exp_ou
from tests.terms.cases import COUNTS, EVENTS, TERMS

reference = [pytest.mark.slow, pytest.mark.reference]
COAL = cx.datasets.coal()
STEPS = pd.DataFrame({"x": [1, 0, -0.5], "exposure": [1, 0.5, 2]}, [1851.0, 1881, 1921])
YEARLY = COAL.binned(np.arange(1851, 1964))
DRIFT = OU(0.05, 0.2), Exp(0.3)


def mean_weight(model, data, knots=None):
    model = model.bind(data)
    plan = model.plan(data, "importance")
    plan = dataclasses.replace(plan, knots=knots or plan.knots)
    weigher = Weigher.of(model, data.padded(), plan)
    weigher.search(np.random.default_rng(0))
    words = np.random.default_rng(1).integers(2**32, size=(2048, 2), dtype=np.uint32)
    value, error = log_evidence(weigher.weigh(np.zeros((2048, 0)), words, 2).logdensity)
    return value, error + weigher.check(np.zeros((1, 0)))[1], weigher


def case(model, data, expected, marks=reference):
    return pytest.param(model, data, expected, marks=marks)


@pytest.mark.parametrize(
    ("model", "data", "expected"),
    [
        case(cx.DiffusionCox(OU(0.05, 0.2), Exp(0.0)), exp_ou(), -343.336087, ()),
        case(
            cx.DiffusionCox(*DRIFT, terms=[Harmonics(11, harmonics=[0.3, -0.2])]), COAL, -65.51193
        ),
        case(
            cx.DiffusionCox(*DRIFT, terms=[Covariate("x", 0.4)]),
            cx.Events(COAL.times, COAL.window, covariates=STEPS[["x"]]),
            -59.48260,
            pytest.mark.slow,
        ),
        case(cx.LogGaussian([], 0.4, 0.05, 0.5), YEARLY, -175.61512, pytest.mark.slow),
        case(cx.LogGaussian([], 0.4, 0.05, 0.5, dispersion=0.1), YEARLY, -177.02747),
        case(cx.DiffusionCox(OU(0.05, 0.2), Exp(dist.Normal(0, 1))), COAL, -61.815),
        case(cx.Poisson(level=dist.Normal(0, 1)), COAL, -91.818, ()),
    ],
)
def test_reference_likelihoods_and_evidences(model, data, expected):
    value, error, _ = mean_weight(model, data)
    assert error < 0.02
    assert value == pytest.approx(expected, abs=4 * error + 1e-3)


class Bend(Term):
    bend: cx.core.Parameter = cx.core.parameter()

    def effect(self, bins):
        return 1 / (1 + self.bend * bins.time**2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "data"),
    [
        pytest.param(
            cx.DiffusionCox(OU(0.7, 0.6, 0.5), Exp(0.2), terms=[*TERMS, Bend(0.3)]),
            EVENTS,
            marks=pytest.mark.reference,
        ),
        pytest.param(
            cx.DiffusionCox(
                OU(0.7, 0.9, dist.Normal(1, 0.3)), Exp(0.2), terms=TERMS, background=0.4
            ),
            COUNTS,
            marks=pytest.mark.reference,
        ),
        (cx.LogGaussian(TERMS, 0.4, 0.7, 0.5, background=0.4, dispersion=0.2), COUNTS),
        (cx.Poisson([*TERMS, Bend(0.3)], 0.2), EVENTS),
    ],
)
def test_gaps_exposure_terms_and_starts_against_the_filters(model, data):
    value, error, _ = mean_weight(model, data)
    assert value == pytest.approx(float(model.log_likelihood({}, data)), abs=4 * error + 2e-3)


@pytest.mark.slow
@pytest.mark.reference
def test_a_long_series_of_few_counts_is_mirrored_in_blocks():
    model = cx.LogGaussian([], 0.5, 0.2, 0.7)
    data = cx.simulate(model, cx.Counts(np.zeros(1500), range(1501)), {})
    value, error, _ = mean_weight(model, data)
    assert error < 0.05
    assert value == pytest.approx(float(model.log_likelihood({}, data)), abs=4 * error)


@pytest.mark.slow
def test_the_knots_error_is_measured_and_falls():
    model = cx.DiffusionCox(OU(0.05, 0.2), Exp(0.0))
    weigher = mean_weight(model, exp_ou(), 64)[2]
    coarse, fine = (mean_weight(model, exp_ou(), knots)[0] for knots in (64, 2048))
    assert abs(fine + 343.336087) < abs(coarse + 343.336087) / 5
    assert weigher.check(np.zeros((1, 0)))[1] > abs(coarse + 343.336087) / 4


@pytest.mark.slow
@pytest.mark.reference
def test_the_default_against_the_exact_sampler_with_a_gap():
    default, exact = (cx.fit(cx.DiffusionCox(), coal_with_gap(), method=x) for x in (None, "joint"))
    assert default.plan.method == "importance"
    for name in default.posterior:
        assert_same_mean(default.posterior[name], exact.posterior[name], name)
    rates = [fit.intensity([1851, 1870, 1891, 1950]) for fit in (default, exact)]
    assert_same_mean(*rates)
    assert_same_mean(*(np.log(rate) ** 2 for rate in rates))
    assert_same_mean(default.integrated(1881, 1901), exact.integrated(1881, 1901))
    assert_mean(default.impute().counts - default.integrated(1881, 1901), 0.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "data"),
    [
        (cx.DiffusionCox(), cx.datasets.cholera()),
        (cx.LogGaussian([Harmonics(11)], dispersion=None), YEARLY),
        (cx.LogGaussian(level=dist.Uniform(0, 0.6)), YEARLY),
    ],
)
def test_the_default_against_the_exact_sampler_on_counts(model, data):
    default, exact = cx.fit(model, data), cx.fit(model, data, method="joint", draws=3000)
    assert default.plan.method == "importance"
    for name in default.posterior:
        assert_same_mean(default.posterior[name], exact.posterior[name], name)
    times = data.edges[[3, 20]]
    assert_same_mean(default.intensity(times), exact.intensity(times))


@pytest.mark.slow
def test_dated_events_with_a_weekday_are_forecast_and_imputed():
    days = np.arange(140)
    offsets = np.repeat(days, np.where(days % 7 >= 5, 10, 2)) + np.random.default_rng(0).random(600)
    times = pd.Timestamp("2024-01-01") + pd.to_timedelta(offsets[np.abs(offsets - 77) > 7], "D")
    data = cx.Events(times, ("2024-01-01", "2024-05-20"), [("2024-03-11", "2024-03-25")])
    fit = cx.fit(cx.DiffusionCox(terms=[Weekday()]), data)
    assert fit.posterior["weekday"][..., 4:].mean() == pytest.approx(np.log(5), abs=0.25)
    assert fit.impute().counts.mean() == pytest.approx(60, rel=0.1)
    assert fit.forecast("2024-05-27").counts.mean() == pytest.approx(30, rel=0.1)
