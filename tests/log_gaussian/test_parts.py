import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import root
from scipy.stats import multivariate_normal

import coxjax as cx
from coxjax.log_gaussian import Harmonics, Trend, Weekday, minimum_contrast, regression
from coxjax.log_gaussian._field import Field, Pseudo

DAYS = pd.date_range("2024-01-01", periods=120)
NUMBERED = cx.Counts([1, 2, 3, 4], [0, 1, 2, 3])


@jax.jit
def _colour(model, data, pseudo, noise):
    field = Field(model._at({}), data, pseudo)
    log_rate, log_density = field.colour(noise)
    jacobian = jax.jacrev(lambda noise: field.colour(noise)[0])(noise)
    return log_rate, log_density, jacobian, field.whiten(log_rate, noise)


@given(st.integers(0, 2**32), st.floats(-6, 2), st.floats(-4, 4))
def test_the_field_has_the_dense_gaussian_density(seed, log_sigma2, log_beta):
    rng, sigma2, beta = np.random.default_rng(seed), np.exp(log_sigma2), np.exp(log_beta)
    edges = np.append(0, np.cumsum(rng.uniform(0.1, 2, 6)))
    pseudo, noise = Pseudo(rng.uniform(0, 20, 6), rng.normal(size=6)), rng.normal(size=6)
    model, data = cx.LogGaussian((), sigma2, beta, 0.3), cx.Counts(np.ones(6), edges)
    log_rate, log_density, jacobian, back = jax.device_get(_colour(model, data, pseudo, noise))
    times = (edges[1:] + edges[:-1]) / 2
    covariance = sigma2 * np.exp(-beta * np.abs(times[:, None] - times))
    dense = multivariate_normal(np.full(6, 0.3 - sigma2 / 2), covariance).logpdf(log_rate)
    dense += np.linalg.slogdet(jacobian)[1] + 3 * np.log(2 * np.pi)
    assert log_density == pytest.approx(dense, abs=1e-7)
    np.testing.assert_allclose(back, noise, atol=1e-9)


def test_regression_solves_the_score_equations_without_the_gap():
    rng, time = np.random.default_rng(0), np.arange(120) + 0.5
    counts, exposure = rng.poisson(20, 120).astype(float), rng.uniform(0.5, 2, 120)
    counts[30:50] = np.nan
    model = cx.LogGaussian([Weekday(), Harmonics(60, 2), Trend()])
    result = regression(model, cx.Counts(counts, DAYS, exposure=exposure))
    waves = [f(2 * np.pi * k * time / 60) for k in (1, 2) for f in (np.cos, np.sin)]
    days = [DAYS.day_of_week == day for day in range(1, 7)]
    design, seen = np.column_stack([*days, *waves, time / 120, np.ones(120)]), ~np.isnan(counts)
    score = lambda x: (counts - exposure * np.exp(design @ x))[seen] @ design[seen]  # noqa: E731
    expected = root(score, 3.0 * (np.arange(12) == 11), tol=1e-12).x
    np.testing.assert_allclose(result.mean, exposure * np.exp(design @ expected), rtol=1e-7)
    np.testing.assert_allclose(result.params["weekday"], expected[:6], atol=1e-7)
    np.testing.assert_allclose(result.params["harmonics"], expected[6:10], atol=1e-7)
    with pytest.raises(ValueError, match="no single maximum"):
        regression(model, cx.Counts(np.zeros(120), DAYS))


def test_minimum_contrast_recovers_the_field_only_if_it_knows_the_gap():
    rng, field = np.random.default_rng(0), [0.0]
    for noise in rng.normal(size=40_000):
        field.append(np.exp(-0.5) * field[-1] + np.sqrt(0.2 * -np.expm1(-1)) * noise)
    counts = rng.poisson(10 * np.exp(np.array(field) - 0.1))
    counts[1000:5000] = 0
    edges = 2.0 * np.arange(counts.size)
    aware = minimum_contrast(cx.Counts(counts, edges, [(2000, 10_000)]), np.full(counts.size, 10))
    assert aware.params == pytest.approx({"sigma2": 0.2, "beta": 0.25}, rel=0.15)
    naive = minimum_contrast(cx.Counts(counts, edges), np.full(counts.size, counts.mean()))
    assert naive.beta < 0.1
    np.testing.assert_array_equal(aware.plot().lines[-1].get_ydata(), aware.pair_correlation)
    with pytest.warns(UserWarning, match="boundary"):
        minimum_contrast(cx.Counts(np.full(50, 9), np.arange(50)), np.full(50, 10))


@pytest.mark.parametrize(
    ("mistake", "error", "words"),
    [
        (lambda: cx.LogGaussian().bind(cx.datasets.coal()), TypeError, "binned"),
        (lambda: cx.LogGaussian([Weekday]), TypeError, "not a term"),
        (lambda: cx.LogGaussian([Weekday()]).bind(NUMBERED), ValueError, "needs dates"),
        (
            lambda: cx.LogGaussian([Weekday()]).bind(cx.Counts([1, 2], DAYS[:14:7])),
            ValueError,
            "at most a day",
        ),
        (lambda: Weekday(np.zeros(7)), ValueError, "Give 6 values"),
        (lambda: Harmonics("soon"), ValueError, "positive number"),
        (lambda: Harmonics(7, 0), ValueError, "whole number"),
        (lambda: cx.LogGaussian([Harmonics(7, 4)]).bind(NUMBERED), ValueError, "cannot show"),
        (lambda: cx.LogGaussian().plan(NUMBERED, "mala"), ValueError, "model.fix"),
        (lambda: minimum_contrast(NUMBERED, np.ones(3)), ValueError, "4 bins"),
        (
            lambda: minimum_contrast(cx.Counts([1, 2, 3], [0, 1, 2, 9]), np.ones(3)),
            ValueError,
            "even bins",
        ),
    ],
)
def test_mistakes_name_their_remedy(mistake, error, words):
    with pytest.raises(error, match=words):
        mistake()
