"""Exact draws of the missing points, and the fits that rest on them."""

import dataclasses

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import coxjax as cx
from coxjax.sequential import Erlang, Weibull
from coxjax.terms import Covariate, Harmonics
from tests.sequential import oracles
from tests.sequential.oracles import BROKEN
from tests.support import FEW, assert_mean

slow = pytest.mark.slow
DRAWS = 8000


def drawn(model, data, capacity=64, draws=DRAWS):
    plan = dataclasses.replace(model.plan(data, "importance"), missing=capacity)
    model, keys = model.bind(data), jax.random.split(jax.random.key(0), draws)
    paths, overflow = jax.jit(jax.vmap(lambda key: model.draw_path(key, {}, data.padded(), plan)))(
        keys
    )
    return np.asarray(paths.points), np.asarray(overflow)


def assert_no_point_as_often_as_the_likelihood_says(points, shape, rate, is_stationary):
    """To watch a part of a gap, and see nothing, multiplies the likelihood by that chance."""
    whole = oracles.erlang_log_likelihood(shape, rate, BROKEN, is_stationary)
    for low, high in BROKEN.gap_clock:
        for start in np.linspace(low, high - 0.25, 3):
            gaps = np.sort(np.append(BROKEN.gap_clock, [start, min(start + 0.25, high)]))
            data = cx.Events(BROKEN.times, (0, 8), gaps.reshape(-1, 2))
            chance = np.exp(oracles.erlang_log_likelihood(shape, rate, data, is_stationary) - whole)
            found = np.sum(~((points > start) & (points < start + 0.25)).any(axis=1))
            assert stats.binomtest(found, DRAWS, chance).pvalue > 1e-4, (start, found, chance)


@pytest.mark.parametrize(
    ("shape", "rate", "start"),
    [
        (4, 9.0, "renewal"),
        pytest.param(6, 11.0, "stationary", marks=slow),
        pytest.param(1, 2.0, "renewal", marks=slow),
    ],
)
def test_the_number_and_the_places_of_the_missing_points(shape, rate, start):
    points, overflow = drawn(cx.Renewal(Erlang(shape, rate), start), BROKEN)
    assert not overflow.any()
    assert np.all(np.isin(points, BROKEN.clock).sum(axis=1) == len(BROKEN))
    assert_no_point_as_often_as_the_likelihood_says(points, shape, rate, start == "stationary")
    if start == "renewal":
        terms = oracles.by_quadrature(stats.gamma(shape, scale=1 / rate), BROKEN, 0.005)
        oracles.assert_law(np.isfinite(points).sum(axis=1) - len(BROKEN), terms)


@slow
def test_more_room_completes_the_same_draw_of_a_long_gap():
    model, data = cx.Renewal(Erlang(2, 4.0)), cx.Events([0.5, 256.3], (0, 257), [(0.75, 256)])
    (small, overflow), (large, none) = (drawn(model, data, n, 3000) for n in (512, 1024))
    counts = np.isfinite(large).sum(axis=1) - 2
    oracles.assert_law(counts, oracles.erlang_count_law(2, 4.0, 0.5, (0.75, 256), 256.3, 700))
    assert not none.any()
    assert 0.2 < overflow.mean() < 0.8
    np.testing.assert_array_equal(overflow, counts > 512)
    np.testing.assert_allclose(small[~overflow, :514], large[~overflow, :514])


@slow
def test_terms_and_an_exposure_against_the_chain(tmp_path):
    exposure, x = pd.Series([1.0, 2.0], [0.0, 2.8]), pd.DataFrame({"x": [3.0, 4.0]}, [0.0, 3.7])
    data = cx.Events(BROKEN.times, (0, 8), BROKEN.gaps, exposure=exposure, covariates=x)
    terms = [Covariate("x", dist.Normal(0, 0.5)), Harmonics(1.3, harmonics=[0.6, -0.2])]
    model = cx.Renewal(Erlang(3), "stationary", terms)
    fit, chain = cx.fit(model, data), cx.fit(model, data, method="regenerate")
    assert fit.plan.method == "importance"
    for low, high in (0, 0.3), (2.5, 2.9), (3.3, 3.7), (3.7, 4.2), (6.6, 7.1), (7.1, 8):
        ours, theirs = (
            ((x.paths.points > low) & (x.paths.points < high)).sum(axis=-1) for x in (fit, chain)
        )
        assert_mean(ours - theirs, 0.0)
    assert_mean(fit.intensity([4.4]) - chain.intensity([4.4]), 0.0)
    ahead = fit.forecast(9, exposure=2.0, covariates={"x": 3.5})
    assert_mean(ahead.counts - 2 * ahead.integrated(), 0.0)
    assert fit.residuals().pvalue > 1e-3
    fit.plot()
    fit.save(tmp_path / "fit.nc")
    loaded = cx.load(tmp_path / "fit.nc", model)
    np.testing.assert_array_equal(loaded.impute().counts, fit.impute().counts)


def test_with_no_gap_any_law_is_weighed_and_the_path_is_the_events():
    data, twin = cx.Events(FEW, window=(0, 6)), stats.weibull_min(1.5, scale=0.5)
    fit = cx.fit(cx.Renewal(Weibull(1.5, 0.5)), data, paths=2)
    assert fit.plan.method == "importance"
    waits = np.diff(FEW, prepend=0)
    assert fit.evidence().value == pytest.approx(twin.logpdf(waits).sum() + twin.logsf(6 - FEW[-1]))
    np.testing.assert_allclose(fit.intensity([FEW[-1] + 0.2]), twin.pdf(0.2) / twin.sf(0.2))


def test_other_laws_with_gaps_are_refused():
    model = cx.Renewal(Weibull(1.5, 0.5))
    with pytest.raises(ValueError, match=r"only Erlang.*not Weibull.*method='regenerate'"):
        cx.fit(model, BROKEN, method="importance")
    with pytest.raises(NotImplementedError, match=r"only Erlang.*cx\.fit"):
        model.draw_path(jax.random.key(0), {}, BROKEN, model.plan(BROKEN))
