"""Predictions in cells, against the closed forms of a log-Gaussian rate."""

import numpy as np
import pandas as pd
import pytest

import coxjax as cx
from coxjax.diffusion import OU, Exp
from coxjax.diffusion._base import Path
from coxjax.log_gaussian._base import FieldPath
from coxjax.workflow.results._paths import PathDraws
from coxjax.workflow.results._prediction import predict
from tests.support import assert_mean, assert_same_mean

RHO, SIGMA, LEVEL, START = 0.8, 0.6, 3.0, 0.5
MODEL = cx.DiffusionCox(OU(RHO, SIGMA), Exp(LEVEL))
DATA = cx.Events([0.5], (0, 4), [(1, 4)])


def predicted(model, data, like, method="importance"):
    """Predict from 4,000 copies of a path that is at START at the times 0, 1 and 4."""
    one = Path(np.array([0.0, 1, 4]), np.full(3, START), np.zeros(2), np.True_)
    paths = Path._make(np.broadcast_to(x, (4, 1000, *x.shape)) for x in one)
    source = PathDraws.of(model.bind(data), data, {}, paths, np.arange(1000), (0,))
    return predict(source, data, like, method, 0, None)


def moments(length, is_pinned=False, factor=lambda t: 1.0):
    """The mean and the variance of the count in (0, length), by quadrature."""
    t = np.append((np.arange(1500) + 0.5) * length / 1500, length)
    mean = START * np.exp(-RHO * t)
    covariance = (np.exp(-RHO * abs(t[:, None] - t)) - np.exp(-RHO * (t[:, None] + t))) / (2 * RHO)
    if is_pinned:
        gain = covariance[-1] / covariance[-1, -1]
        mean, covariance = (
            mean + gain * (START - mean[-1]),
            covariance - np.outer(gain, covariance[-1]),
        )
    masses = np.exp(LEVEL + SIGMA * mean + SIGMA**2 * np.diag(covariance) / 2) * factor(t)
    masses = masses[:-1] * length / 1500
    return masses.sum(), masses.sum() + masses @ np.expm1(SIGMA**2 * covariance[:-1, :-1]) @ masses


def assert_moments(counts, mean, variance):
    assert_mean(counts, mean)
    assert_mean((counts - mean) ** 2, variance)


def test_a_forecast_has_the_law_of_the_model_and_its_parts_agree():
    ahead = predicted(MODEL, DATA, DATA._following(7))
    assert_moments(ahead.counts, *moments(3))
    integrals = ahead.integrated()
    assert_mean((ahead.counts - integrals) ** 2 / integrals, 1)
    np.testing.assert_allclose(ahead.intensity(4), np.exp(LEVEL + SIGMA * START))
    early = np.array([np.sum(times < 5) for times in ahead.events.flat]).reshape(4, -1)
    assert_moments(early, *moments(1))
    assert [len(times) for times in ahead.events.flat] == ahead.counts.ravel().tolist()
    table = ahead.summary(1)
    assert table.index.tolist() == [4, 5, 6]
    assert table["mean"][4] == early.mean()
    assert table["mean"].sum() == pytest.approx(ahead.summary()["mean"].item())


def test_an_imputation_has_the_law_of_the_bridge():
    filled = predicted(MODEL, DATA, DATA._complement())
    assert_moments(filled.counts, *moments(3, is_pinned=True))
    assert filled.summary().index.tolist() == [1]


@pytest.mark.slow
def test_exposure_terms_and_bins_enter_a_forecast():
    model = cx.DiffusionCox(OU(RHO, SIGMA), Exp(LEVEL), terms=[cx.terms.Harmonics(2, 1, [1, 0])])
    exposure = pd.Series([2.0, 0.0, 1.0], [4.0, 4.6, 6.0])
    ahead = predicted(model, DATA, DATA._following(7, exposure))

    def factor(t):
        return np.exp(np.cos(np.pi * t)) * np.select([t < 0.6, t < 2], [2, 0], 1)

    assert_moments(ahead.counts, *moments(3, factor=factor))
    counts = cx.Counts([3, 4, 5, 6], np.arange(5), exposure=2.0)
    ahead = predicted(MODEL, counts, counts._following(7))
    assert_moments(ahead.binned[..., 0], *moments(1, factor=lambda t: 2))
    np.testing.assert_array_equal(ahead.binned.sum(axis=2), ahead.counts)
    assert ahead.summary(2).index.tolist() == [4, 6]


@pytest.mark.slow
def test_the_exact_samplers_forecast_event_by_event_with_the_same_law():
    ahead = predicted(MODEL, DATA, DATA._following(7), "joint")
    assert ahead._drawn.dtype == object
    assert_moments(ahead.counts, *moments(3))


@pytest.mark.slow
def test_an_integral_over_many_cycles_between_two_knots_has_no_noise_from_them():
    wave = cx.terms.Harmonics(0.1, 1, [1, 0])
    model = cx.DiffusionCox(OU(RHO, 1e-6), Exp(LEVEL), terms=[wave])
    integrals = predicted(model, DATA, DATA._complement())._source.between(np.array([0.0, 4.0]))
    np.testing.assert_allclose(integrals, 4 * np.exp(LEVEL) * np.i0(1), rtol=1e-4)


@pytest.mark.slow
def test_counts_in_constant_bins_are_negative_binomial_about_their_rate():
    data = cx.Counts([30, np.nan, 50, 60], np.arange(5), exposure=2.0)
    model = cx.LogGaussian(sigma2=0.5, beta=0.3, level=3.0, dispersion=0.1).bind(data)
    one = FieldPath.on(np.full(32, 4.0), data.padded())
    paths = FieldPath._make(np.broadcast_to(x, (4, 1000, *x.shape)) for x in one)
    source = PathDraws.of(model, data, {}, paths, np.arange(1000), (0,))
    mean = 2 * np.exp(4)
    filled = predict(source, data, data._complement(), "importance", 0, None)
    assert_moments(filled.binned[..., 1], mean, mean + 0.1 * mean**2)
    ahead = predict(source, data, data._following(6), "importance", 0, None)
    means = 2 * ahead.intensity([4.5, 5.5])
    assert_mean(np.log(means / 2), 2.75 + 1.25 * np.exp([-0.3, -0.6]))
    assert_mean((ahead.binned - means) ** 2 / (means + 0.1 * means**2), 1)


@pytest.mark.slow
def test_a_rough_rate_is_forecast_from_the_filter_as_from_whole_paths(monkeypatch):
    model = cx.DiffusionCox(OU(RHO, SIGMA), Exp())
    data = cx.Events([0.5, 1.5, 3.0, 3.6, 3.7, 3.8, 3.9, 3.95], (0, 4))
    fit = cx.fit(model, data, method="marginal", draws=500)
    monkeypatch.setattr("coxjax.diffusion._path._MEMORIES", 0)
    ahead = fit.forecast(5)
    assert fit._kept is None
    ours, theirs = np.log(ahead.intensity(4)), np.log(fit.intensity(4))
    assert ours.shape == theirs.shape
    assert_same_mean(ours, theirs)
    assert_same_mean((ours - theirs.mean()) ** 2, (theirs - theirs.mean()) ** 2)
