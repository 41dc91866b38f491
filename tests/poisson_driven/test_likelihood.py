import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp

import coxjax as cx
from coxjax.poisson_driven import Polynomial, integrals, log_coefficients, log_sum
from tests.poisson_driven import oracles
from tests.poisson_driven.oracles import BROKEN
from tests.support import FEW

DATA = cx.Events(FEW, window=(0, 5))
MODEL = cx.PoissonDriven(Polynomial(degree=3))
PLAN = MODEL.plan(DATA)


@jax.jit
def _value_and_grad(params, data):
    return jax.value_and_grad(MODEL.log_likelihood)(params, data, PLAN)


def with_gradient(coefficients, baseline, weight, data=DATA):
    padded = np.pad(np.asarray(coefficients, float), (0, 4 - len(coefficients)))
    params = {
        "coefficients": padded,
        "baseline": np.float64(baseline),
        "weight": np.float64(weight),
    }
    return jax.device_get(_value_and_grad(params, data.padded((64, 1))))


def value(*args):
    return with_gradient(*args)[0]


def test_reference_values():
    assert value([1, 0.3], 0.5, 0.8) == pytest.approx(-3.118489155585, abs=1e-11)
    assert value([2], 0, 1) == pytest.approx(-4.571249276746, abs=1e-11)


@pytest.mark.parametrize("baseline", [0.0, 0.5])
@pytest.mark.parametrize("weight", [1e-9, 0.8, 30.0, 1000.0])
def test_agrees_with_the_theorem_in_high_precision(baseline, weight):
    coefficients = np.array([1, -0.5, 0.1, 0.02]) / min(weight, 1)
    expected = oracles.theorem_4([(0, 5, coefficients)], baseline, weight, FEW)
    result, gradient = with_gradient(coefficients, baseline, weight)
    assert result == pytest.approx(expected, abs=1e-9)
    assert all(np.isfinite(slope).all() for slope in gradient.values())


@pytest.mark.parametrize("data", [DATA, BROKEN], ids=["whole", "gap"])
def test_agrees_with_plain_monte_carlo(data):
    jumps = oracles.latent_draws(np.random.default_rng(0), [1, 0.3], 5, 200_000)
    draws = oracles.conditional_likelihood(jumps, 0.5, 0.8, data)
    error = draws.std() / np.sqrt(draws.size)
    assert np.exp(value([1, 0.3], 0.5, 0.8, data)) == pytest.approx(draws.mean(), abs=4 * error)


def test_no_events():
    expected = -0.5 * 5 - 2 * (5 + np.expm1(-0.8 * 5) / 0.8)
    assert value([2], 0.5, 0.8, cx.Events([], window=(0, 5))) == pytest.approx(expected, abs=1e-12)
    model = cx.PoissonDriven(Polynomial([2]), 0.5, 0.8)
    assert model.log_likelihood({}, cx.Events([], window=(0, 5))) == pytest.approx(expected)


def test_an_event_with_no_cause_is_impossible():
    data = cx.Events([0.0, 1.0], window=(0, 5))
    assert value([2], 0, 1, data) == -np.inf
    assert value([2], 0.5, 1, data) == pytest.approx(
        oracles.theorem_4([(0, 5, [2])], 0.5, 1, [0, 1])
    )
    assert value([0], 0.5, 1) == pytest.approx(10 * np.log(0.5) - 2.5)


def test_a_negative_driver_has_no_density():
    assert value([1, -0.2001], 0.5, 1) == -np.inf
    assert value([1.234**2 - 1e-9, -2 * 1.234, 1], 0.5, 1) == -np.inf
    assert np.isfinite(value([1.234**2, -2 * 1.234, 1], 0.5, 1))
    assert np.isfinite(value([1, -0.2], 0.5, 1))


@pytest.mark.parametrize(("baseline", "weight"), [(0.5, 0.8), (0.0, 0.8), (0.5, 200.0)])
def test_gradient(baseline, weight):
    point = np.array([1, -0.5, 0.1, 0.02, baseline, weight])
    gradient = with_gradient(point[:4], *point[4:], BROKEN)[1]
    for slope, step in zip(
        np.hstack([gradient[name] for name in MODEL.free]), 1e-6 * np.eye(6), strict=True
    ):
        values = [value(x[:4], *x[4:], BROKEN) for x in (point, point + step, point + 2 * step)]
        assert slope == pytest.approx(np.dot([-1.5, 2, -0.5], values) / 1e-6, rel=1e-5, abs=1e-5)


@given(st.floats(-20, 20))
def test_a_change_of_unit(log_unit):
    unit, coefficients = np.exp(log_unit), np.array([1, -0.5, 0.1, 0.02])
    data = cx.Events(BROKEN.times * unit, window=(0, 5 * unit), gaps=[(2.5 * unit, 4 * unit)])
    scaled = value(coefficients / unit ** np.arange(1, 5), 0.5 / unit, 0.8 / unit, data)
    assert scaled + len(data) * log_unit == pytest.approx(value(coefficients, 0.5, 0.8, BROKEN))


@jax.jit
def _both_sums(logs, baseline, weight):
    j = np.arange(logs.size + 1)
    terms = log_coefficients(logs) + j * jnp.log(weight) + (logs.size - j) * jnp.log(baseline)
    return jax.nn.logsumexp(terms), log_sum(logs, baseline, weight)[0]


@given(st.integers(0, 2**32), st.floats(0, 5000), st.floats(-8, 8), st.floats(-8, 8))
def test_the_two_recursions_agree(seed, spread, log_baseline, log_weight):
    logs = np.sort(np.random.default_rng(seed).uniform(-spread, 5, 40))
    slow, fast = _both_sums(logs, np.exp(log_baseline), np.exp(log_weight))
    assert fast == pytest.approx(float(slow), abs=1e-9)


def test_long_series_in_blocks_and_the_bound_on_a_cap():
    logs = np.concatenate([np.linspace(-1500, -1400, 1400), np.linspace(-3, 3, 100)])
    log_p = oracles.log_sum(logs, 0.5, 2.0)
    slope = logsumexp(oracles.log_sum(logs, 0.5 + 1e-7, 2.0)) - logsumexp(log_p)
    result, gradient = jax.jit(jax.value_and_grad(lambda b: log_sum(logs, b, 2.0, 256)[0]))(0.5)
    assert result == pytest.approx(logsumexp(log_p), abs=1e-9)
    assert gradient == pytest.approx(slope / 1e-7, rel=1e-3)

    capped = jax.jit(lambda logs: log_sum(logs, 0.5, 2.0, 40))
    for level, overflow in (-5.0, False), (0.0, True), (1.5, True), (9.0, True):
        logs = np.full(120, level)
        result, info = capped(logs)
        lost = logsumexp(oracles.log_sum(logs, 0.5, 2.0)) - result
        assert info.overflow == overflow
        assert -1e-11 < lost < info.error + 1e-11


def test_an_overflowed_cap_does_not_pass_for_right():
    data = cx.Events(np.sqrt(np.linspace(0.1, 25, 300)), window=(0, 5))
    model, params = cx.PoissonDriven(Polynomial([200.0]), baseline=0.5), {"weight": 0.1}
    plan = model.plan(data)
    assert plan.cap < 200
    logs, deficit = jax.jit(integrals)(model.driver, 0.1, data)
    expected = logsumexp(oracles.log_sum(np.asarray(logs), 0.5, 0.1)) - 2.5 - float(deficit)
    assert np.isnan(model.log_likelihood(params, data, plan))
    bound, info = model.log_likelihood_with_info(params, data, plan)
    assert info.overflow
    assert bound < expected - 1
    assert model.log_likelihood(params, data) == pytest.approx(expected, abs=1e-9)
    assert jax.jit(lambda p: model._likelihood_plan(p, data, None).cap)(params) >= len(data)


def test_a_plain_function_with_undeclared_jumps():
    model = cx.PoissonDriven(
        lambda t: jnp.where((t > 1.2345) & (t < 3.3), 0.0, 1 + t), baseline=0.5
    )
    pieces = [(0, 1.2345, [1, 1]), (3.3, 5, [1, 1])]
    function = jax.jit(lambda w: model.log_likelihood_with_info({"weight": w}, DATA))
    for weight in 0.8, 1000.0:
        result, info = function(weight)
        assert result == pytest.approx(oracles.theorem_4(pieces, 0.5, weight, FEW), abs=1e-9)
        assert info.error < 1e-9
