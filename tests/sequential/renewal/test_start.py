"""A renewal process that was already running."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import coxjax as cx
from coxjax.sequential import Erlang, Gamma, Law, LogNormal, Weibull, birth_death, metropolis
from tests.sequential import oracles
from tests.sequential.oracles import BROKEN
from tests.support import assert_mean

slow = pytest.mark.slow
PLAN = cx.Renewal().plan(BROKEN)


def running(law):
    return cx.Renewal(law, start="stationary")


class Own(Law):
    def log_density(self, wait):
        return Gamma(40.0, 50.0).log_density(wait)

    def log_survival(self, wait):
        return Gamma(40.0, 50.0).log_survival(wait)


@jax.jit
def log_likelihood(model, data):
    return model.log_likelihood({}, data, PLAN)


@pytest.mark.parametrize(
    ("law", "twin"),
    [
        (Weibull(1.5, 0.5), stats.weibull_min(1.5, scale=0.5)),
        pytest.param(Gamma(0.6, 2.0), stats.gamma(0.6, scale=0.5), marks=slow),
        pytest.param(LogNormal(-1.0, 0.7), stats.lognorm(0.7, scale=np.exp(-1)), marks=slow),
        pytest.param(Own(), stats.gamma(40, scale=0.02), marks=slow),
    ],
)
def test_the_likelihood_against_scipy(law, twin):
    def found(times):
        return log_likelihood(running(law), cx.Events(times, window=(0, 1.1)).padded())

    assert np.exp(found([0.1, 0.9])) == pytest.approx(
        twin.sf(0.1) / twin.mean() * twin.pdf(0.8) * twin.sf(0.2), rel=1e-7
    )
    assert np.exp(found([0.0])) == pytest.approx(twin.sf(1.1) / twin.mean(), rel=1e-7)
    excess = integrate.quad(twin.sf, 1.1, np.inf)[0]
    assert np.exp(found([])) == pytest.approx(excess / twin.mean(), rel=1e-6)


@given(
    st.floats(0.05, 30),
    st.lists(st.integers(0, 80), max_size=8),
    st.sets(st.integers(0, 80), max_size=16),
)
def test_erlang_waits_start_in_a_uniform_phase(rate, cuts, times):
    gaps = np.sort(cuts[: len(cuts) // 2 * 2]).reshape(-1, 2) / 10
    times = [t / 10 for t in times if not ((gaps[:, 0] < t / 10) & (t / 10 < gaps[:, 1])).any()]
    data = cx.Events(times, window=(0, 8), gaps=gaps)
    value = log_likelihood(running(Erlang(3, rate)), data.padded((16, 4)))
    assert value == pytest.approx(oracles.erlang_log_likelihood(3, rate, data, True), abs=1e-8)


def count_law(mean):
    """Of every third point of a Poisson process, from a uniform phase."""
    return sum(
        np.bincount((np.arange(90) + k) // 3, stats.poisson.pmf(np.arange(90), mean), 32)
        for k in range(3)
    )


@slow
def test_simulations_and_both_kernels_have_the_exact_law_of_the_count():
    model, keys = running(Erlang(3, 6.0)), jax.random.split(jax.random.key(0), 3000)
    drawn = jax.jit(jax.vmap(lambda key: model.simulate(key, {}, (0, 0.7), 16)))(keys)
    oracles.assert_law(drawn.data.size, count_law(4.2))
    late = cx.Events([], window=(0, 0.7 + 1e-9), gaps=[(0, 0.7)])
    for kernel in (metropolis(model, late, 16, 300), birth_death(model, late, 16, 10)):
        state, info = jax.jit(jax.vmap(kernel.step, (0, None)))(keys, kernel.init(None))
        assert not np.any(getattr(info, "is_bound_violated", False))
        oracles.assert_law(state.size, count_law(4.2))


@slow
@pytest.mark.reference
@pytest.mark.parametrize("method", ["regenerate", "importance"])
def test_the_posterior_and_the_hazard_with_a_gap_at_the_start(method):
    rates = np.linspace(4, 30, 131)
    weights = np.exp([oracles.erlang_log_likelihood(6, rate, BROKEN, True) for rate in rates])
    weights *= stats.gamma.pdf(rates, 12)
    fit = cx.fit(running(Erlang(6, dist.Gamma(12.0, 1.0))), BROKEN, draws=2000, method=method)
    assert_mean(fit.posterior["rate"], np.average(rates, weights=weights))
    # Before any point can have come, the hazard is one over the mean wait.
    np.testing.assert_allclose(
        fit.intensity([1e-9])[..., 0], fit.posterior["rate"][:, fit.path_draws] / 6, rtol=1e-6
    )
    # An event at t in the gap multiplies the likelihood by the rate of missing points there.
    times = np.linspace(0.01, 0.39, 20)

    def with_event(time, rate):
        data = cx.Events(
            [time, *BROKEN.times], (0, 8), [(0, time), (time + 1e-12, 0.7), *BROKEN.gaps[1:]]
        )
        return np.exp(oracles.erlang_log_likelihood(6, rate, data, True)) * stats.gamma.pdf(
            rate, 12
        )

    early = 0.02 * sum(with_event(time, rate) for time in times for rate in rates[::5])
    assert_mean((fit.paths.points < 0.4).sum(axis=-1), early / weights[::5].sum(), slack=2e-3)


@slow
def test_a_cut_from_a_long_regular_process():
    times = np.cumsum(np.random.default_rng(0).gamma(100, 0.01, 200))
    start = times[99] - 0.2
    data = cx.Events(times[99:149], window=(start, times[148] + 0.5))
    with pytest.warns(cx.FitWarning, match='too short.*start="stationary"'):
        assert cx.mle(cx.Renewal(), data).params["shape"] < 45
    expected = stats.gamma.fit(np.diff(data.times), floc=0)[0]
    assert cx.mle(running(Gamma()), data).params["shape"] == pytest.approx(expected, rel=0.01)
    with pytest.raises(ValueError, match='Give "renewal" or "stationary"'):
        cx.Renewal(start="running")
