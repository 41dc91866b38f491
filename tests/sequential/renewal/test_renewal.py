import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import coxjax as cx
from coxjax.sequential import Erlang, Gamma, LogNormal, Weibull, naive_mle, naive_profile
from tests.sequential import oracles
from tests.sequential.oracles import BROKEN
from tests.support import FEW, assert_mean

slow = pytest.mark.slow
PLAN = cx.Renewal().plan(BROKEN)


@jax.jit
def log_likelihood(model, data):
    return model.log_likelihood({}, data, PLAN)


def test_erlang_reference_value():
    data = cx.Events([t for t in FEW if not 2.5 < t < 4], window=(0, 5), gaps=[(2.5, 4)])
    value = log_likelihood(cx.Renewal(Erlang(2, 4.0)), data.padded((16, 4)))
    assert value == pytest.approx(-2.507203059264, abs=1e-11)


@given(
    st.floats(0.05, 30),
    st.lists(st.integers(0, 80), max_size=8),
    st.sets(st.integers(1, 80), max_size=16),
)
def test_erlang_likelihood_agrees_with_matrix_exponentials(rate, cuts, times):
    gaps = np.sort(cuts[: len(cuts) // 2 * 2]).reshape(-1, 2) / 10
    times = [t / 10 for t in times if not ((gaps[:, 0] < t / 10) & (t / 10 < gaps[:, 1])).any()]
    data = cx.Events(times, window=(0, 8), gaps=gaps)
    value = log_likelihood(cx.Renewal(Erlang(2, rate)), data.padded((16, 4)))
    assert value == pytest.approx(oracles.erlang_log_likelihood(2, rate, data), abs=1e-9)


@slow
@pytest.mark.parametrize("shape", [1, 5, 20])
def test_erlang_likelihood_at_other_shapes(shape):
    for rate in shape * np.array([1.0, 2.5, 7.0, 25.0]):
        if rate < 150:  # Beyond, the oracle underflows.
            value = log_likelihood(cx.Renewal(Erlang(shape, rate)), BROKEN)
            assert value == pytest.approx(oracles.erlang_log_likelihood(shape, rate, BROKEN))


def test_the_first_event_is_the_origin_of_an_inferred_window():
    with pytest.warns(cx.DataWarning):
        data = cx.Events(FEW)
    value = log_likelihood(cx.Renewal(Weibull(1.5, 0.5)).bind(data), data)
    assert value == pytest.approx(stats.weibull_min(1.5, scale=0.5).logpdf(np.diff(FEW)).sum())


def test_papangelou_intensity_is_a_ratio_of_densities():
    twin, data = stats.weibull_min(1.5, scale=0.5), cx.Events(FEW, window=(0, 6))

    def density(times):
        times = np.sort(times)
        return twin.pdf(np.diff(times, prepend=0)).prod() * twin.sf(6 - times[-1])

    ratios = [density([*FEW, time]) / density(FEW) for time in (0.2, 2.0, 5.5)]
    ratios.append(density(FEW) / density(FEW[1:]))
    found = jax.jit(cx.Renewal(Weibull(1.5, 0.5)).papangelou)(
        {}, np.array([0.2, 2, 5.5, 0.7]), data
    )
    np.testing.assert_allclose(found, ratios)


def test_simulation_has_the_exact_law_of_the_count():
    model, keys = cx.Renewal(Erlang(3, 6.0)), jax.random.split(jax.random.key(0), 3000)
    like = cx.Events([], window=(0, 4), gaps=[(3, 4)])
    drawn = jax.jit(jax.vmap(lambda key: model.simulate(key, {}, like, 32)))(keys)
    assert not np.any(drawn.overflow)
    oracles.assert_law(drawn.data.size, stats.poisson.pmf(np.arange(96), 18).reshape(-1, 3).sum(1))


@slow
def test_more_room_completes_the_same_simulation():
    draw = jax.jit(cx.Renewal(Weibull(0.7, 0.1)).simulate, static_argnums=(2, 3))
    small, large = (draw(jax.random.key(0), {}, (0, 8), room) for room in (16, 256))
    assert small.overflow
    assert not large.overflow
    np.testing.assert_allclose(small.data.clock, large.data.clock[:16])


def erlang_posterior():
    """Return the prior, rates on a grid, and their posterior weights."""
    rates = np.linspace(1, 12, 111)
    weights = np.exp([oracles.erlang_log_likelihood(2, rate, BROKEN) for rate in rates])
    weights *= stats.gamma.pdf(rates, 4)
    return dist.Gamma(4.0, 1.0), rates, weights / weights.sum()


@pytest.mark.parametrize("method", [None, "regenerate", pytest.param("metropolis", marks=slow)])
def test_posterior_agrees_with_quadrature(method):
    prior, rates, weights = erlang_posterior()
    fit = cx.fit(cx.Renewal(Erlang(2, prior)), BROKEN, seed=0, method=method, draws=2000)
    mean = weights @ rates
    assert_mean(fit.posterior["rate"], mean)
    assert_mean((fit.posterior["rate"] - mean) ** 2, weights @ (rates - mean) ** 2)
    terms = [oracles.by_quadrature(stats.gamma(2, scale=1 / r), BROKEN, 0.02) for r in rates[::2]]
    counts = [term @ np.arange(term.size) / term.sum() for term in terms]
    missing = fit.stats["num_missing"] if method else np.isfinite(fit.paths.points).sum(-1) - 10
    assert_mean(missing, np.average(counts, weights=weights[::2]), slack=0.01)
    assert fit.plan.method == (method or "importance")


@slow
def test_bursty_gamma_posterior_agrees_with_quadrature():
    """With events on both edges of a gap, its likelihood is a sum of gamma densities."""
    times = np.cumsum(np.random.default_rng(0).gamma(0.6, 1, 40))
    hidden = np.r_[6:14, 21:33]
    gaps, kept = [times[[5, 14]], times[[20, 33]]], np.delete(times, hidden)
    data = cx.Events(kept, window=(0, times[-1] + 0.5), gaps=gaps)
    shape, rate = np.exp(np.mgrid[-2:1:90j, -3:2:120j])
    twin, sums = stats.gamma(shape, scale=1 / rate), np.arange(1, 400)[:, None, None]
    weights = twin.sf(0.5) * stats.norm.pdf(np.log(shape)) * stats.norm.pdf(np.log(rate))
    for start, wait in zip(np.append(0, kept), np.diff(kept, prepend=0), strict=False):
        is_gap = start in data.gap_clock[:, 0]
        weights *= (
            stats.gamma.pdf(wait, sums * shape, 0, 1 / rate).sum(0) if is_gap else twin.pdf(wait)
        )
    fit = cx.fit(cx.Renewal(Gamma(dist.LogNormal(), dist.LogNormal())), data, seed=0, draws=2000)
    for name, values in {"shape": shape, "rate": rate}.items():
        for power in (1, 2):
            assert_mean(fit.posterior[name] ** power, np.average(values**power, weights=weights))


@slow
def test_fixed_parameters_impute_forecast_and_give_the_hazard():
    twin = stats.lognorm(0.6, scale=np.exp(-0.8))
    fit = cx.fit(cx.Renewal(LogNormal(-0.8, 0.6)), BROKEN, seed=0)
    terms = oracles.by_quadrature(twin, BROKEN)
    oracles.assert_law(fit.impute().counts[:, ::3], terms)
    np.testing.assert_allclose(fit.intensity([1.5]), twin.pdf(0.2) / twin.sf(0.2))
    np.testing.assert_allclose(fit.integrated(1.3, 2.0), -twin.logsf([0.25, 0.45]).sum())
    longer = cx.Events(BROKEN.times, window=(0, 9), gaps=[*BROKEN.gaps, (8, 9)])
    means = [t @ np.arange(t.size) / t.sum() for t in (terms, oracles.by_quadrature(twin, longer))]
    forecast = fit.forecast(9)
    assert_mean(forecast.counts, means[1] - means[0])
    assert_mean(forecast.counts - forecast.integrated(), 0.0)


@pytest.mark.parametrize("law", [Erlang(2), Gamma(), Weibull(), LogNormal()])
def test_default_priors_follow_the_unit_of_time(law):
    def mean_wait(unit):
        data = cx.Events(np.multiply(FEW, unit), window=(0, 5 * unit))
        priors = cx.Renewal(law).bind(data).priors
        sign, name = next((s, n) for s, n in [(-1, "rate"), (1, "scale"), (1, "mu")] if n in priors)
        return np.exp(sign * float(priors[name].loc))

    assert mean_wait(1000) == pytest.approx(1000 * mean_wait(1))


def test_ties_are_refused_unless_the_law_allows_them():
    coal = cx.datasets.coal()
    for law in (Erlang(2), Gamma()):
        with pytest.raises(ValueError, match=r"tied at 1875.*jittered"):
            cx.fit(cx.Renewal(law), coal, seed=0)
    with pytest.raises(ValueError, match="tied with the start of the window"):
        cx.Renewal(Erlang(2)).bind(cx.Events([0, 1], window=(0, 2)))
    value = log_likelihood(cx.Renewal(Erlang(1, 2.0)).bind(coal), coal)
    assert value == pytest.approx(191 * np.log(2) - 2 * 112)


def test_refusals_name_the_remedy():
    with pytest.raises(NotImplementedError, match=r"only Erlang.*cx\.mle"):
        cx.Renewal(Gamma(2.0, 1.0)).log_likelihood({}, BROKEN)
    with pytest.raises(TypeError, match=r"cx\.sequential\.Law"):
        cx.Renewal(dist.Gamma(2.0, 1.0))
    with pytest.raises(TypeError, match="takes Events"):
        cx.Renewal().bind(cx.Counts([1, 2], [0, 1, 2]))


WAITS = np.array([0.4, 0.25, 0.55, 0.3, 0.5, 0.2, 0.6, 0.8])


def test_naive_estimator_uses_the_whole_waits():
    with jax.enable_x64(False):
        estimate, profile = naive_mle(cx.Renewal(Erlang(2)), BROKEN), naive_profile(BROKEN, [1, 5])
    assert estimate.converged
    assert estimate.num_waits == WAITS.size
    assert estimate.params["rate"] == pytest.approx(2 / WAITS.mean(), rel=1e-4)
    expected = [stats.gamma.logpdf(WAITS, a, scale=WAITS.mean() / a).sum() for a in (1, 5)]
    np.testing.assert_allclose(profile.log_likelihood, expected)
    with pytest.raises(ValueError, match="no whole wait"):
        naive_mle(
            cx.Renewal(Erlang(2)), cx.Events([1, 7], window=(0, 8), gaps=[(2, 3), (4, 5), (5.5, 6)])
        )
