"""Terms, exposure and dispersion, against SciPy."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import integrate, special, stats

import coxjax as cx
from coxjax.numerics._discrete import log_negative_binomial
from coxjax.terms import Covariate, Harmonics, Trend, Weekday
from tests.support import FEW, assert_mean

EXPOSURE = pd.Series([2.0, 0.0, 0.5], [0.0, 2.5, 3.0])
X = pd.DataFrame({"x": [1.0, np.nan, -0.5, 0.2]}, [0.0, 2.6, 3.0, 4.0])
EVENTS = cx.Events(FEW, (0, 5), exposure=EXPOSURE, covariates=X)
TERMS = [Covariate("x", 0.4), Harmonics(0.3, harmonics=[0.6, -0.2]), Trend(0.1)]
WAVE = {"b1": 0.5, "a": 4, "d1": -2, "c1": 1.5, "d2": 1, "c2": 2, "b2": 1, "change_time": 2.2}


def factor(t):
    angle = 2 * np.pi * t / 0.3
    x = np.select([t < 3, t < 4], [1.0, -0.5], 0.2)
    return np.exp(0.4 * x + 0.6 * np.cos(angle) - 0.2 * np.sin(angle) + 0.1 * t)


def exposure(t):
    return np.select([t < 2.5, t < 3], [2.0, 0.0], 0.5)


def wave(t):
    height = (4 * special.ndtr(1.3) - 0.5) / special.ndtr(1)
    rise, fall = special.ndtr(1.5 * t - 2), special.ndtr(1 - 2 * (t - 2.2))
    return np.where(t < 2.2, 0.5 + 4 * rise, 1 + height * fall)


def area(rate, low=0, high=5):
    points = [t for t in (2.2, 2.5, 3, 4) if low < t < high]
    return integrate.quad(rate, low, high, points=points or None, limit=400)[0]


@pytest.mark.parametrize(
    ("model", "own"),
    [(cx.Poisson(TERMS, 0.3), lambda t: np.exp(0.3)), (cx.Epidemic(**WAVE, terms=TERMS), wave)],
    ids=["Poisson", "Epidemic"],
)
def test_likelihood_integrals_and_simulation_on_events(model, own):
    def rate(t):
        return own(t) * factor(t) * exposure(t)

    model, key, data = model.bind(EVENTS), jax.random.key(0), EVENTS.padded()

    @jax.jit
    def answers(data):
        draws = jax.vmap(lambda key: model.simulate(key, {}, data, 48).data)(
            jax.random.split(key, 400)
        )
        found = model.log_likelihood_with_info({}, data, cx.core.Plan("marginal"))
        return *found, model.integrated(key, {}, None, np.array([3.2, 4.7])), draws

    value, info, integral, draws = jax.device_get(answers(data))
    assert value == pytest.approx(np.log(rate(np.array(FEW))).sum() - area(rate), abs=1e-8)
    assert info.error < 1e-4
    assert integral[0] == pytest.approx(area(lambda t: own(t) * factor(t), 3.2, 4.7))
    for end in (0.1, 2.9, 5):
        expected = area(rate, 0, end)
        assert abs(np.sum(draws.clock < end) / 400 - expected) < 4 * (expected / 400) ** 0.5


def test_weekdays_and_dated_periods_follow_the_local_calendar():
    times = pd.to_datetime(["2023-03-11 23:30", "2023-03-12 12:00", "2023-03-13 00:30"])
    data = cx.Events(times.tz_localize("America/New_York"), ("2023-03-11", "2023-03-14"), unit="h")
    model = cx.Poisson([Weekday(np.log([1, 1, 1, 1, 2, 3]))], 0.0)
    value = jax.jit(lambda: model.bind(data).log_likelihood({}, data))()
    assert value == pytest.approx(np.log(2 * 3) - (2 * 24 + 3 * 23 + 24))
    dated, plain = (cx.Poisson([Harmonics(x, harmonics=[0.5, 0.1])], 0.0) for x in ("1D", 24))
    assert jax.jit(lambda: dated.log_likelihood({}, data) - plain.log_likelihood({}, data))() == 0


@pytest.mark.parametrize("dispersion", [0.0, 1e-9, 9e-5, 2e-4, 0.3, 40.0])
def test_the_negative_binomial(dispersion):
    counts, means = np.array([0.0, 0, 3, 40, 5000]), np.array([0.0, 2, 0.5, 55, 4900])
    expected = stats.poisson.logpmf(counts, means)
    if dispersion > 1e-6:
        expected = stats.nbinom.logpmf(counts, 1 / dispersion, 1 / (1 + dispersion * means))
    found = jax.jit(log_negative_binomial)(counts, means, dispersion)
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_refusals_name_the_remedy():
    with pytest.raises(ValueError, match="no covariate 'rain'; they have: x"):
        cx.fit(cx.Poisson([Covariate("rain")]), EVENTS)
    with pytest.raises(ValueError, match="applies to counts"):
        cx.fit(cx.Poisson(dispersion=None), EVENTS)
    with pytest.raises(ValueError, match="has a unit, but the times are numbers"):
        cx.fit(cx.Poisson([Harmonics("1D")]), EVENTS)


@pytest.mark.slow
@pytest.mark.reference
def test_a_covariate_on_events_through_the_workflow(tmp_path):
    model = cx.Poisson([Covariate("x", dist.Normal(0, 1))], dist.Normal(0, 1))
    fit = cx.fit(model, EVENTS)
    slope, level = np.meshgrid(*2 * [np.linspace(-4, 4, 161)])
    rates = np.exp(level[..., None] + slope[..., None] * np.array([1, -0.5, 0.2]))
    weights = stats.poisson.pmf([4, 2, 4], rates * [5, 0.5, 0.5]).prod(axis=2)
    weights *= stats.norm.pdf(slope) * stats.norm.pdf(level)
    assert_mean(fit.posterior["x"], np.average(slope, weights=weights))
    with pytest.raises(ValueError, match="'x' has no value at 5"):
        fit.forecast(7)
    future = pd.DataFrame({"x": [0.0, 1.0]}, [5.0, 6.0])
    ahead = fit.forecast(7, exposure=3.0, covariates=future)
    assert_mean(ahead.counts, np.average(3 * (np.exp(level) + rates[..., 0]), weights=weights))
    np.testing.assert_allclose(ahead.intensity([6.5]), fit.intensity([1.0]))
    np.testing.assert_allclose(
        fit.curve("x", [1])[..., 0], np.exp(fit.posterior["x"][:, fit.path_draws])
    )
    assert fit.residuals().draws.sum(axis=1).mean() == pytest.approx(9.5, abs=1.5)
    fit.save(tmp_path / "fit.nc")
    loaded = cx.load(tmp_path / "fit.nc", model)
    np.testing.assert_array_equal(
        loaded.forecast(7, exposure=3.0, covariates=future).counts, ahead.counts
    )
    others = cx.simulate(model, EVENTS, replicates=2)
    assert [x.data.covariates.equals(EVENTS.covariates) for x in cx.fit_many(model, others)] == [
        True
    ] * 2


@pytest.mark.slow
@pytest.mark.reference
def test_dispersion_against_quadrature():
    counts = np.random.default_rng(0).negative_binomial(3, 0.2, 30)
    fit = cx.fit(cx.Poisson(level=dist.Normal(2, 1), dispersion=None), cx.Counts(counts, range(31)))
    d, level = np.meshgrid(np.linspace(0.01, 1.5, 150), np.linspace(1.5, 3.5, 101))
    logs = stats.nbinom.logpmf(counts[:, None, None], 1 / d, 1 / (1 + d * np.exp(level))).sum(0)
    weights = np.exp(logs) * stats.chi2.pdf(d, 1) * stats.norm.pdf(level, 2)
    assert_mean(fit.posterior["dispersion"], np.average(d, weights=weights))
    squares = np.exp(level) + (1 + d) * np.exp(2 * level)
    assert_mean(fit.forecast(31).counts ** 2, np.average(squares, weights=weights))
    assert fit.residuals().pvalue > 0.05


@pytest.mark.slow
def test_a_covariate_in_the_log_gaussian_model_is_an_exposure():
    x, counts = np.sin(np.arange(12.0)), np.random.default_rng(0).poisson(5, 12)
    data = cx.Counts(counts, range(13), covariates=pd.DataFrame({"x": x}))
    twin = cx.LogGaussian((), 0.2, 0.5, 1.0).log_likelihood(
        {}, cx.Counts(counts, range(13), exposure=np.exp(0.4 * x))
    )
    model = cx.LogGaussian([Covariate("x", 0.4)], 0.2, 0.5, 1.0)
    assert model.log_likelihood({}, data) == pytest.approx(float(twin))
    fit = cx.fit(model, data)
    np.testing.assert_allclose(fit.curve("mean", [3.2]), np.exp(1 + 0.4 * x[3]))
    low, high = (fit.forecast(13, covariates={"x": value}).intensity([12.5]) for value in (0, 1))
    np.testing.assert_allclose(high / low, np.exp(0.4))
