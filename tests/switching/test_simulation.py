"""Simulation and forecasts, against closed forms for lines that may turn negative."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import coxjax as cx
from coxjax.switching import Constant, Exponential, Line, Trajectory
from tests.support import assert_mean

DRAWS = 4000


def draw(function):
    keys = jax.random.split(jax.random.key(0), DRAWS)
    return jax.device_get(jax.jit(jax.vmap(function))(keys))


def assert_average(values, expected):
    assert abs(values.mean() - expected) < 4 * values.std() / len(values) ** 0.5


@jax.jit
def exponential_integral(growth, begin, end):
    return Exponential(1.0, growth).integral(2.0, begin, end)


@given(st.floats(-5, 5), st.floats(0, 4), st.floats(0, 4))
def test_exponential_integral(growth, begin, length):
    expected = integrate.quad(lambda s: 2 * np.exp(growth * s), begin, begin + length)[0]
    assert float(exponential_integral(growth, begin, begin + length)) == pytest.approx(expected)


def test_a_negative_path_rejects_its_parameters_too():
    """A fall of 1 a unit, left for good at rate 1, survives with chance 1 - exp(-start)."""
    forms = [Line(dist.Uniform(0, 2), -1.0), Constant(3.0)]
    model = cx.Switching(forms, rates=[1, 0], initial=[1, 0])
    like = cx.Events([], window=(0, 4), gaps=[(2.5, 3)])
    params, (data, path, overflow) = draw(lambda key: model.simulate_prior(key, like, 40))
    starts, jumps = params["start_0"], path.edges[:, 1]
    assert not overflow.any()
    assert np.all(jumps < starts)
    assert stats.kstest(starts, lambda x: (x - 1 + np.exp(-x)) / (1 + np.exp(-2))).pvalue > 1e-3
    assert stats.kstest(np.expm1(-jumps) / np.expm1(-starts), "uniform").pvalue > 1e-3

    assert not np.any((data.clock > 2.5) & (data.clock < 3))
    assert_average(data.size - (starts * jumps - jumps**2 / 2) - 3 * (3.5 - jumps), 0)
    early = np.sum(data.clock < jumps[:, None] / 2, axis=1)
    assert_average(early - (starts * jumps / 2 - jumps**2 / 8), 0)


def test_a_forecast_continues_the_last_visit_and_stays_non_negative():
    """The line has 1e-7 left at the window's end, which plain rejection would never escape."""
    model = cx.Switching([Line(2 + 1e-7, -1.0), Constant(3.0)], rates=[1, 0])
    past = Trajectory._empty(3.0, 4)._with_visit(
        jnp.arange(2), jnp.array([0.0, 1.0]), jnp.array([1, 0]), 0, jnp.array([3.0, 2 + 1e-7])
    )
    data = cx.Counts([4, 1, 0], [0, 1, 2, 3])
    like = cx.Counts([np.nan, 0, 0], [0, 3, 4, 5], exposure=[1, 1, 10])

    def forecast(key):
        future = model.forecast(key, {}, past, data, like, 8)
        return future, model.integrated(key, {}, future.path, jnp.array([3.0, 4.5, 5.5]))

    (future, path, overflow), integrals = draw(forecast)
    assert not overflow.any()
    assert stats.kstest((path.edges[:, 1] - 3) / 1e-7, "uniform").pvalue > 1e-3
    np.testing.assert_allclose(integrals, np.tile([4.5, np.nan], (DRAWS, 1)), rtol=1e-6)
    assert_average(future.values[:, 1], 3)
    assert_average(future.values[:, 2], 30)


def test_more_room_completes_the_same_draw():
    model = cx.MarkovModulated(2, [1.0, 6.0], 3.0)
    simulate = jax.jit(
        lambda n: model.simulate(jax.random.key(0), {}, (0, 10), n), static_argnums=0
    )
    small, large = jax.device_get((simulate(8), simulate(128)))
    assert small.overflow
    assert not large.overflow
    np.testing.assert_array_equal(small.path.edges[:8], large.path.edges[:8])
    shared = small.data.clock < small.path.edges[7]
    assert shared.any()
    np.testing.assert_allclose(small.data.clock[shared], large.data.clock[:8][shared])


def test_a_model_that_always_turns_negative_says_so():
    with pytest.raises(ValueError, match="turned negative"):
        cx.simulate(cx.Switching([Line(1.0, -1.0)]), (0, 5))


def test_a_floored_line_integrates_its_rate():
    times = np.linspace(1, 5, 4001)
    for start, slope in ((3.0, -1.0), (0.5, -1.0), (0.0, 0.0), (1.0, 2.0)):
        form = cx.switching.FlooredLine(start, slope)
        expected = np.maximum(start + slope * times, 0)
        np.testing.assert_allclose(form.rate(start, times), expected)
        assert form.integral(start, 1.0, 5.0) == pytest.approx(np.trapezoid(expected, times))


@pytest.mark.slow
def test_a_missing_bin_leaves_a_floored_line_as_it_is():
    counts = np.random.default_rng(0).poisson(14 - 0.4 * (np.arange(30) + 0.5))
    slopes = np.linspace(-0.48, 0, 481)
    means = np.maximum(14 + slopes[:, None] * np.linspace(0.005, 29.995, 3000), 0)
    means = means.reshape(-1, 30, 100).mean(axis=2)
    weights = stats.poisson.pmf(counts, means).prod(axis=1) * stats.norm.pdf(slopes)
    model = cx.Switching([cx.switching.FlooredLine(14.0, dist.Normal(0, 1))])
    fit = cx.fit(model, cx.Counts([*counts, np.nan], [*range(31), 130]))
    assert_mean(fit.posterior["slope_0"], np.average(slopes, weights=weights), slack=1e-4)
