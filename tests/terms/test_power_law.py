"""Power laws, and other terms that name their sharp times, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import coxjax as cx
from coxjax.diffusion import OU, Exp
from coxjax.poisson_driven import Polynomial
from coxjax.sequential import Erlang
from coxjax.terms import PowerLaw, Term
from tests.support import FEW, assert_mean

EVENTS = cx.Events([1e-4, 0.02, *FEW], (0, 5))


def weibull(shape, size=200, end=40.0):
    return cx.Events(end * np.random.default_rng(1).random(size) ** (1 / shape), (0, end))


def integral(power, delay, low, high):
    return ((high + delay) ** (1 - power) - (low + delay) ** (1 - power)) / (1 - power)


def log_likelihood(model, data):
    model = model.bind(data)
    plan = model._likelihood_plan({}, data, None)
    return float(jax.jit(lambda data: model.log_likelihood({}, data, plan))(data))


@pytest.mark.slow
@pytest.mark.reference
@pytest.mark.parametrize("shape", [0.3, 0.5, 1.0, 2.0, 3.0])
def test_the_estimate_is_crows(shape):
    data = weibull(shape)
    expected = len(data) / np.log(40 / data.clock).sum()
    found = cx.mle(cx.Poisson([PowerLaw()]), data)
    assert 1 - found.params["power"] == pytest.approx(expected, rel=1e-5)
    assert found.stderr["power"] == pytest.approx(expected / len(data) ** 0.5, rel=1e-3)
    assert np.exp(found.params["level"]) == pytest.approx(200 * expected / 40**expected, rel=1e-4)


@pytest.mark.parametrize(
    ("power", "delay"),
    [
        (0.7, 0.0),
        *(
            pytest.param(*x, marks=pytest.mark.slow)
            for x in [(-2.0, 0.0), (1.4, 1e-5), (1.0002, 0.3)]
        ),
    ],
)
def test_likelihoods_of_events_and_counts(power, delay):
    model = cx.Poisson([PowerLaw(power, delay)], level=0.0)
    exact = -power * np.log(EVENTS.clock + delay).sum() - integral(power, delay, 0, 5)
    assert log_likelihood(model, EVENTS) == pytest.approx(exact, rel=1e-7)
    counts = EVENTS.binned([0, 0.5, 1, 3, 5])
    means = integral(power, delay, counts.edges[:-1], counts.edges[1:])
    exact = stats.poisson.logpmf(counts.counts, means).sum()
    assert log_likelihood(model, counts) == pytest.approx(exact, rel=1e-10)


class Second(Term):
    """A steady rate, then a shock with a pole of its own."""

    time: float = cx.core.static()

    def effect(self, bins):
        since = bins.time - self.time
        return jnp.where(since >= 0, -0.4 * jnp.log(jnp.abs(since)), 0.0)

    def sharp_times(self):
        return [self.time]


@pytest.mark.parametrize("time", [pytest.param(0.0, marks=pytest.mark.slow), 2.2])
def test_a_term_of_ones_own_names_its_sharp_times(time):
    since = EVENTS.clock[EVENTS.clock > time] - time
    exact = -0.4 * np.log(since).sum() - time - integral(0.4, 0, 0, 5 - time)
    model = cx.Poisson([Second(time)], level=0.0)
    assert log_likelihood(model, EVENTS) == pytest.approx(exact, abs=1e-6)


def test_the_default_prior_ignores_the_unit():
    densities = []
    for unit in 1.0, 3600.0:
        data = cx.Events(EVENTS.clock * unit, (0, 5 * unit))
        params = {"power": 0.8, "delay": 0.1 * unit, "level": 0.3 - 0.2 * np.log(unit)}
        model = cx.Poisson([PowerLaw(delay=None)]).bind(data)
        densities.append(float(jax.jit(model.log_prior)(params)) + np.log(unit))
    assert densities[0] == pytest.approx(densities[1], abs=1e-9)


def test_what_would_be_infinite_is_refused():
    with pytest.raises(ValueError, match="leave out the event that marks it"):
        cx.Poisson([PowerLaw()]).bind(cx.Events([0.0, 1.0], (0, 2)))
    with pytest.raises(ValueError, match="infinite integral"):
        cx.Poisson([PowerLaw(1.1)]).bind(EVENTS)
    late = cx.Events(FEW, (0, 5), gaps=[(0, 0.5)])
    exact = -1.1 * np.log(FEW).sum() - integral(1.1, 0, 0.5, 5)
    assert log_likelihood(cx.Poisson([PowerLaw(1.1)], 0.0), late) == pytest.approx(exact, abs=1e-7)
    with pytest.raises(ValueError, match="sharp_times gave"):
        log_likelihood(cx.Poisson([Second("noon")], 0.0), EVENTS)


def steady(terms):
    """Each family, with its own rate all but fixed at 2."""
    return {
        "DiffusionCox": cx.DiffusionCox(OU(1.0, 1e-3), Exp(np.log(2)), terms=terms),
        "MarkovModulated": cx.MarkovModulated(2, [2.0, 2.000001], [0.5, 0.8], terms=terms),
        "PoissonDriven": cx.PoissonDriven(Polynomial([1e-8]), 2.0, 0.1, terms=terms),
        "Renewal": cx.Renewal(Erlang(1, 2.0), terms=terms),
    }


@pytest.mark.slow
@pytest.mark.parametrize("family", steady([]))
def test_every_family_integrates_and_simulates_the_pole(family):
    model, total = steady([PowerLaw(0.7)])[family], 2 * integral(0.7, 0, 0, 5)
    exact = np.log(2 * EVENTS.clock**-0.7).sum() - total
    bound = model.bind(EVENTS)
    plan = bound._likelihood_plan({}, EVENTS, None)
    found, info = jax.jit(lambda data: bound.log_likelihood_with_info({}, data, plan))(EVENTS)
    assert info.error < 0.01
    assert abs(found - exact) < 1.5 * info.error + 1e-3
    times = np.concatenate([x.clock for x in cx.simulate(model, (0, 5), replicates=300)])
    assert abs(times.size - 300 * total) < 4 * (300 * total) ** 0.5
    assert stats.kstest((times / 5) ** 0.3, "uniform").pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "method"),
    [
        ("Poisson", None),
        ("SmoothCox", None),
        ("DiffusionCox", "joint"),
        ("DiffusionCox", None),
        ("MarkovModulated", "ffbs"),
    ],
)
def test_the_posterior_and_its_forecast_match_quadrature(family, method):
    terms, data, hidden = [PowerLaw()], weibull(0.4, 30), 40
    own = {
        "Poisson": cx.Poisson(terms, np.log(2)),
        "SmoothCox": cx.SmoothCox(terms, 1, 1e-4, np.log(2)),
    }
    model = (steady(terms) | own)[family]
    if family == "SmoothCox":  # With a gap, every panel's end is a knot.
        data = cx.Events(data.clock[data.clock < (hidden := 30)], (0, 40), gaps=[(30, 40)])
    fit = cx.fit(model, data, method=method)
    power = np.linspace(-1, 0.99, 2000)
    logs = -power * np.log(data.clock).sum() - 2 * integral(power, 0, 0, hidden) - power**2 / 4.5
    weights = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
    assert_mean(fit.posterior["power"], weights @ power)
    assert_mean(fit.posterior["power"] ** 2, weights @ power**2)
    if family == "Poisson":
        assert_mean(fit.forecast(100).counts, weights @ (2 * integral(power, 0, 40, 100)))
