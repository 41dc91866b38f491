"""Splines: the basis against SciPy's, the prior against the penalty, and fits against a grid."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.interpolate import CubicSpline

import coxjax as cx
from coxjax.terms import Factor, Harmonics, Spline
from coxjax.terms._frame import Bins
from tests.support import assert_mean, assert_same_mean
from tests.terms.cases import COUNTS, EVENTS, families

X = np.random.default_rng(0).gamma(2.0, size=60)
DATA = cx.Counts(
    np.random.default_rng(1).poisson(6 * np.exp(np.sin(X))), range(61), covariates={"x": X}
)


def basis(term, values):
    """Return the functions of a bound term at these values, one in each row."""
    bins = Bins(values, 0 * values, 0 * values, {"x": values})
    unit = np.eye(term.coefficients.shape()[0])
    return np.asarray(jax.jit(jax.vmap(lambda x: term._replace(coefficients=x).effect(bins)))(unit))


def bound(term, data=DATA):
    return cx.Poisson([term]).bind(data).terms[0]


def test_the_prior_is_the_penalty_on_natural_cubic_splines():
    term = bound(Spline("x"))
    knots = np.quantile(X, np.linspace(0, 1, 9))
    curves = CubicSpline(knots, basis(term, knots).T, bc_type="natural")
    np.testing.assert_allclose(basis(term, X), curves(X).T, atol=1e-10)
    np.testing.assert_allclose(basis(term, X).mean(axis=1), 0, atol=1e-12)
    for end, step in (knots[0], -3.0), (knots[-1], 3.0):
        line = curves(end) + step * curves(end, 1)
        np.testing.assert_allclose(basis(term, np.array([end + step]))[:, 0], line, atol=1e-10)
    grid = np.linspace(knots[0], knots[-1], 200_001)
    bends = curves(grid, 2) * term.coefficients.scale
    penalty = bends.T @ bends
    np.testing.assert_allclose(penalty / penalty[1, 1], np.diag([0.0, *7 * [1]]), atol=1e-6)


@given(st.floats(1e-6, 1e6), st.floats(-1e3, 1e3))
def test_a_covariates_unit_and_origin_do_not_matter(unit, origin):
    moved = cx.Counts(DATA.counts, range(61), covariates={"x": unit * (X + origin)})
    first, second = (Spline("x")._bound([data]) for data in (DATA, moved))
    powers = unit ** np.arange(3.0, -1, -1)[:, None, None]
    np.testing.assert_allclose(second._pieces * powers, first._pieces, atol=1e-6)
    np.testing.assert_allclose(second._spreads, first._spreads, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.reference
def test_the_smoothness_scales_the_prior_and_its_draws():
    model = cx.Poisson([Spline("x", 4)], 0.0).bind(DATA)
    spreads, values = model.priors["x"].scale, np.array([0.3, -0.1, 0.05, 0.02])
    exact = stats.norm.logpdf(values, 0, spreads / [1, 3, 3, 3]).sum()
    found = jax.jit(model.log_prior)({"x": values, "x_smoothness": 9.0})
    assert found == pytest.approx(exact + stats.expon.logpdf(9, scale=100))
    assert jax.jit(model.fix({"x_smoothness": 9.0}).log_prior)({"x": values}) == pytest.approx(
        exact
    )
    draws = jax.jit(jax.vmap(model.sample_prior))(jax.random.split(jax.random.key(0), 2000))
    white = (
        draws["x"]
        / spreads[None]
        * draws["x_smoothness"][:, None] ** np.array([[0, 0.5, 0.5, 0.5]])
    )
    assert stats.kstest(np.ravel(white), "norm").pvalue > 1e-3


def test_periodic_splines_are_waves():
    times = np.linspace(-3, 30, 50)
    angles = 2 * np.pi * np.outer([1, 2, 3], times) / 7
    waves = np.stack([np.cos(angles), np.sin(angles)], axis=1).reshape(6, -1)
    for term in Spline(size=5, period=7), Spline("x", 6, 7):
        np.testing.assert_allclose(basis(bound(term), times), waves, atol=1e-12)


def test_a_spline_of_time_stays_within_its_bounds():
    term = bound(Spline())._replace(coefficients=np.random.default_rng(2).normal(size=8))
    middles = np.linspace(0, 70, 40)

    @jax.jit
    def measured(reach):
        bins = Bins(middles, 0 * middles, 0 * middles)
        values = jax.vmap(lambda u: term.effect(bins._replace(time=middles + u * reach)))
        return term._range(bins, reach + 0 * middles), values(np.linspace(-1, 1, 41))

    for reach in 0.1, 20.0:
        (low, high), values = measured(reach)
        assert np.all(low <= values.min(axis=0))
        assert np.all(values.max(axis=0) <= high)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"size": 2}, "size=2"),
        ({"name": "x", "period": "1D"}, "period='1D'"),
        ({"period": -1}, "period=-1"),
        ({"name": "x", "local": True}, "applies to a period of time"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        Spline(**arguments)


def regression(design, counts, precision):
    """Return the mode of a penalised Poisson regression, and the curvature there."""
    values = np.append(np.zeros(len(design) - 1), np.log(counts.mean()))
    for _ in range(30):
        means = np.exp(values @ design)
        curvature = design * means @ design.T + np.diag(precision)
        values += np.linalg.solve(curvature, design @ (counts - means) - precision * values)
    return values, curvature


@pytest.mark.slow
@pytest.mark.parametrize("method", [pytest.param(None, marks=pytest.mark.reference), "marginal"])
def test_the_posterior_matches_a_grid_of_weighted_regressions(method):
    fit = cx.fit(cx.Poisson([Spline("x")], dist.Normal(0, 3)), DATA, method=method)
    design = np.vstack([basis(fit.model.terms[0], X), np.ones(60)])
    random, logs, draws = np.random.default_rng(0), [], []
    for log_smoothness in np.linspace(-4, 6, 51):
        spreads = np.append(fit.model.priors["x"].scale, 3.0)
        spreads[1:-1] *= np.exp(-log_smoothness / 2)
        mode, curvature = regression(design, DATA.counts, spreads**-2)
        law = stats.multivariate_t(mode, np.linalg.inv(curvature), 20)
        points = law.rvs(4000, random)
        log = stats.poisson.logpmf(DATA.counts, np.exp(points @ design)).sum(axis=1)
        log += stats.norm.logpdf(points, 0, spreads).sum(axis=1) - law.logpdf(points)
        logs.append(log + stats.expon.logpdf(np.exp(log_smoothness), scale=100) + log_smoothness)
        draws.append(np.column_stack([points[:, :-1], np.full(4000, log_smoothness)]))
    weights, draws = np.exp(np.concatenate(logs)), np.concatenate(draws)
    found = np.dstack([fit.posterior["x"], np.log(fit.posterior["x_smoothness"])])
    mean = np.average(draws, 0, weights)
    assert_mean(found, mean)
    assert_mean((found - mean) ** 2, np.average((draws - mean) ** 2, 0, weights))
    if method is None:
        assert fit.plan.method == "importance"
        assert hasattr(fit.plan, "knots")
        assert fit.evidence().value == pytest.approx(np.log(0.2 * weights.sum() / 4000), abs=0.05)


@pytest.mark.slow
def test_maximum_likelihood_has_no_penalty():
    model = cx.Poisson([Spline("x", 5)])
    found = cx.mle(model, DATA)
    design = np.vstack([basis(bound(Spline("x", 5)), X), np.ones(60)])
    mode, curvature = regression(design, DATA.counts, np.zeros(6))
    assert found.converged
    np.testing.assert_allclose(found.summary()["estimate"], mode, atol=1e-5)
    np.testing.assert_allclose(found.fisher_information, curvature, atol=0.02)
    assert model.bind(DATA).log_likelihood(found.params, DATA) == pytest.approx(
        found.log_likelihood
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "data", "method"),
    [
        ("LogGaussian", COUNTS, "joint"),
        ("MarkovModulated", EVENTS, "ffbs"),
        ("DiffusionCox", EVENTS, "joint"),
    ],
)
def test_chains_agree_with_the_default(family, data, method):
    model = families([Spline(size=4)])[family]
    first, second = (cx.fit(model, data, method=x).posterior for x in (None, method))
    assert_same_mean(first["spline"], second["spline"])
    assert_same_mean(*(np.log(x["spline_smoothness"]) for x in (first, second)))


@pytest.mark.slow
def test_series_share_knots_categories_and_the_calendar(tmp_path):
    random, series, truth = np.random.default_rng(3), {}, {}
    for key, start, labels in (
        ("a", "2024-03-01", ["p", "q"]),
        ("b", "2024-03-04 07:00", ["q", "r"]),
    ):
        hours = pd.date_range(start, periods=96, freq="h")
        table = pd.DataFrame({"x": random.random(96), "kind": random.choice(labels, 96)}, hours)
        angle = 2 * np.pi * (hours.hour + 0.5) / 24
        logs = 4 + np.sin(4 * table["x"]) + table["kind"].map({"p": 0, "q": 0.5, "r": -0.5})
        truth[key] = np.exp(logs + np.cos(angle) + 0.4 * np.sin(angle) * (table["kind"] == "q"))
        series[key] = cx.Counts(random.poisson(truth[key]), hours, unit="h", covariates=table)
    model = cx.Poisson([Spline("x", 5), Factor("kind"), Harmonics("1D", by="kind")])
    shared = cx.fit_shared(model, series, chains=2, draws=500, warmup=400)
    shared.save(tmp_path / "all.nc")
    shared["b"].save(tmp_path / "one.nc")
    times = truth["b"].index + pd.Timedelta("30min")
    rates = shared["b"].intensity(times)
    errors = (rates.mean((0, 1)) - truth["b"]) / rates.std((0, 1))
    assert np.abs(errors).max() < 4.5
    assert np.median(rates.std((0, 1)) / truth["b"]) < 0.05
    for fit in cx.load(tmp_path / "all.nc", model)["b"], cx.load(tmp_path / "one.nc", model):
        np.testing.assert_allclose(fit.intensity(times), rates)
