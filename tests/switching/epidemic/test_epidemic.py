"""The epidemic curve, against quadrature of its definition."""

from types import SimpleNamespace

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, special, stats

import coxjax as cx
from coxjax.core._coordinates import Coordinates
from coxjax.switching import peak, time_to_fall
from tests.support import FEW, assert_mean

TRUTH = {"b1": 0.5, "a": 40.0, "d1": -3.0, "c1": 2.0, "d2": 1.0, "c2": 1.5, "b2": 2.0}
TRUTH["change_time"] = 2.2
MODEL = cx.Epidemic()


def rate(t, b1, a, d1, c1, d2, c2, b2, change_time):
    gamma = (b1 + a * special.ndtr(d1 + c1 * change_time) - b2) / special.ndtr(d2)
    fall = b2 + gamma * special.ndtr(d2 - c2 * (t - change_time))
    return np.where(t < change_time, b1 + a * special.ndtr(d1 + c1 * t), fall)


def mass(low, high):
    return integrate.quad(lambda t: rate(t, **TRUTH), low, high, points=[2.2], epsabs=1e-11)[0]


def as_fit(data, **changes):
    posterior = {name: np.full((1, 1), value) for name, value in (TRUTH | changes).items()}
    stats_ = {"logdensity": np.zeros((1, 1))}
    return SimpleNamespace(model=MODEL, data=data, posterior=posterior, stats=stats_)


def test_likelihood_of_events():
    times = np.array([t for t in FEW if not 2.5 < t < 4])
    data = cx.Events(times, window=(0, 5), gaps=[(2.5, 4)]).padded()
    expected = np.log(rate(times, **TRUTH)).sum() - mass(0, 2.5) - mass(4, 5)
    assert float(jax.jit(lambda p: MODEL.log_likelihood(p, data))(TRUTH)) == pytest.approx(expected)


def test_likelihood_and_gradient_of_counts():
    data = cx.Counts([2, 30, np.nan, 9], [0, 1, 2.5, 3, 5], exposure=[1, 0.7, 1, 0.5]).padded()
    function = jax.jit(jax.value_and_grad(lambda p: MODEL.log_likelihood(p, data)))
    value, gradient = jax.device_get(function(TRUTH))
    means = [mass(0, 1), 0.7 * mass(1, 2.5), 0.5 * mass(3, 5)]
    assert value == pytest.approx(stats.poisson.logpmf([2, 30, 9], means).sum())
    for name in TRUTH:
        up, down = (function(TRUTH | {name: TRUTH[name] + h})[0] for h in (1e-6, -1e-6))
        assert gradient[name] == pytest.approx(float(up - down) / 2e-6, rel=1e-5)


def test_rounding_gives_no_high_likelihood_to_wild_parameters():
    """A flat curve at the mean rate has this value less one for each event; none gains so much."""
    rng, size = np.random.default_rng(0), 100_000
    wild = {name: np.exp(rng.normal(0, 40, size)) for name in ("b1", "a", "c1", "c2", "b2")}
    wild |= {"d1": rng.normal(0, 20, size), "d2": rng.uniform(-5, 3, size)}
    wild["change_time"] = 5 * special.expit(rng.normal(0, 20, size))
    data = cx.Events(FEW, (0, 5)).padded()
    values = np.asarray(jax.jit(jax.vmap(lambda p: MODEL.log_likelihood(p, data)))(wild))
    assert np.isfinite(values).mean() > 0.3
    assert np.nanmax(values) < len(FEW) * np.log(len(FEW) / 5)


def test_simulated_events_follow_the_curve():
    model = cx.Epidemic(**TRUTH | {"a": 4000.0})
    times = cx.simulate(model, (0, 6), seed=1).times
    grid = np.linspace(0, 6, 6001)
    total = integrate.cumulative_trapezoid(rate(grid, **TRUTH | {"a": 4000.0}), grid, initial=0)
    assert abs(times.size - total[-1]) < 4 * total[-1] ** 0.5
    assert stats.kstest(np.interp(times, grid, total) / total[-1], "uniform").pvalue > 1e-3


@pytest.mark.parametrize("fixed", [{}, {"c1": 2.0, "a": dist.Uniform(0, 99), "d2": 1.0}])
def test_the_samplers_coordinates_keep_the_prior(fixed):
    model = cx.Epidemic(**fixed).bind(cx.Events(FEW, (0, 5)))
    coordinates, params = Coordinates(model), {name: TRUTH[name] for name in model.free}

    def values(vector):
        return jax.numpy.stack(list(coordinates.from_vector(vector)[0].values()))

    @jax.jit
    def evaluate(params):
        vector = coordinates.to_vector(params)
        extra = coordinates.from_vector(vector)[1] - model.log_prior(params)
        return values(vector), extra, jax.jacfwd(values)(vector)

    back, extra, jacobian = jax.device_get(evaluate(params))
    np.testing.assert_allclose(back, list(params.values()))
    assert extra == pytest.approx(np.linalg.slogdet(jacobian)[1])


def test_peak_and_time_to_fall():
    fit = as_fit(cx.Events([], window=(100, 103)))
    assert peak(fit).time == pytest.approx(102.2)
    assert peak(fit).rate == pytest.approx(rate(np.linspace(0, 6, 601), **TRUTH).max())
    assert rate(time_to_fall(fit, 2.5) - 100, **TRUTH) == pytest.approx(2.5)
    assert time_to_fall(fit, 2.5) > 103
    assert time_to_fall(fit, 1.9) == np.inf
    assert time_to_fall(fit, 90) == pytest.approx(102.2)
    dated = as_fit(cx.datasets.cholera(), change_time=14.5)
    assert peak(dated).time == np.datetime64("1854-09-02T12:00")
    assert np.isnat(time_to_fall(dated, 1.9))
    with pytest.raises(ValueError, match="one positive rate"):
        time_to_fall(fit, 0)
    with pytest.raises(TypeError, match=r"cx\.Epidemic"):
        peak(MODEL)


@pytest.mark.slow
@pytest.mark.reference
def test_posterior_matches_quadrature():
    priors = {
        "a": dist.Gamma(4.0, 0.1),
        "d1": dist.Normal(-3, 1),
        "change_time": dist.Uniform(1, 4),
    }
    data = cx.simulate(cx.Epidemic(**TRUTH), (0, 6), seed=2)
    axes = [np.linspace(15, 130, 40), np.linspace(-5, -1.5, 30), np.linspace(1.3, 3.2, 40)]
    grid = dict(zip(priors, (x.reshape(-1, 1) for x in np.meshgrid(*axes)), strict=True))
    logs = np.log(rate(data.times[None], **TRUTH | grid)).sum(axis=1)
    logs -= 6 * rate(np.linspace(0.01, 5.99, 300)[None], **TRUTH | grid).mean(axis=1)
    logs += (stats.gamma.logpdf(grid["a"], 4, scale=10) + stats.norm.logpdf(grid["d1"], -3)).ravel()
    fit = cx.fit(cx.Epidemic(**TRUTH | priors), data)
    for name, values in grid.items():
        assert_mean(fit.posterior[name], special.softmax(logs) @ values.ravel(), slack=2e-3)


@pytest.mark.parametrize("change_time", [1900, dist.Uniform(1880, 1920)])
def test_a_change_time_on_the_users_axis_is_refused(change_time):
    with pytest.raises(ValueError, match="Subtract 1851"):
        cx.fit(cx.Epidemic(change_time=change_time), cx.datasets.coal())
    assert cx.Epidemic(change_time=150).bind(cx.datasets.coal()).change_time == 150


@pytest.mark.slow
@pytest.mark.reference
def test_a_wave_that_is_still_rising_converges():
    counts = np.random.default_rng(5).poisson(3 * np.exp(0.11 * np.arange(36)))
    assert not cx.fit(cx.Epidemic(), cx.Counts(counts, np.arange(37))).warnings


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*not mixed well")
def test_a_posterior_that_the_guard_cuts_off_is_reported():
    """The data end before the fall, so d2 keeps its prior, half of which is beyond the guard."""
    model = cx.Epidemic(0.5, 3.0, -1.0, 1.0, dist.Uniform(-40, -30), 1.0, 0.0, 9.0)
    with pytest.warns(cx.FitWarning, match="could not be computed"):
        cx.fit(model, cx.Counts([1, 2, 3], range(4)), method="marginal", chains=1, draws=200)
