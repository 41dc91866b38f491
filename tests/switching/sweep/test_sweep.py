"""Whole steps of both samplers, against the joint law and against independent posteriors."""

import dataclasses

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import coxjax as cx
from coxjax.switching import Constant, Exponential, Form, Line, Trajectory, Varying, shift_jumps
from tests.support import assert_mean
from tests.switching.joint import assert_invariant, before_and_after

EVENTS = cx.Events([], window=(0, 6), gaps=[(2.0, 2.7)])
COUNTS = cx.Counts([0, 0, np.nan, 0, 0], [0, 0.5, 2, 2.7, 5, 6], exposure=[1, 3, 1, 20, 0.5])


class Wave(Form):
    depth: cx.core.Parameter = cx.core.parameter(dist.constraints.unit_interval)

    def rate(self, start, elapsed):
        return start * (1 + self.depth * jnp.sin(3 * elapsed))

    def integral(self, start, begin, end):
        return start * (end - begin + self.depth * (jnp.cos(3 * begin) - jnp.cos(3 * end)) / 3)


def conjugate_model():
    return cx.Switching(
        [
            Constant(Varying(dist.Gamma(3.0, 2.0))),
            Line(Varying([0.5, 2.0, 4.0], weights=[1, 2, 1]), dist.Normal(-0.8, 0.4)),
            Exponential(dist.Gamma(6.0, 2.0), dist.Normal(-0.5, 0.2)),
        ],
        rates=dist.Gamma(8.0, np.array([8.0, 10.0, 12.0])),
        initial=dist.Dirichlet(np.array([1.0, 2.0, 1.0])),
        self_jumps=[True, True, False],
    )


def other_model():
    points = Varying(dist.Uniform(0.2, 3.0).expand([2]))
    return cx.Switching(
        [Wave(points, dist.Beta(2.0, 2.0)), Constant(dist.Uniform(0.0, 4.0))],
        rates=dist.Uniform(0.3, 1.3),
        transitions=dist.Dirichlet(np.array([[1.0, 3.0], [2.0, 2.0]])),
        self_jumps=True,
    )


@pytest.mark.slow
@pytest.mark.reference
def test_ffbs_keeps_the_joint_law():
    model = cx.Switching(
        [Constant(0.5), Line(dist.Gamma(8.0, 2.0), dist.Normal(-1.0, 0.5))], dist.Gamma(6.0, 8.0)
    )
    values, info = before_and_after(model, EVENTS, "ffbs", 3000, band=8)
    assert_invariant(values)
    assert 0.1 < info.is_held.mean() < 0.9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "like", "method"),
    [
        pytest.param(conjugate_model, EVENTS, "ffbs", id="ffbs on events"),
        pytest.param(conjugate_model, EVENTS, "gibbs", id="gibbs on events"),
        pytest.param(conjugate_model, COUNTS, "ffbs", id="ffbs on counts"),
        pytest.param(conjugate_model, COUNTS, "gibbs", id="gibbs on counts"),
        pytest.param(other_model, EVENTS, "ffbs", id="own form, estimated points"),
    ],
)
def test_blocked_steps_keep_the_joint_law(make, like, method):
    values, info = before_and_after(make().bind(like), like, method, 5000, steps=4, band=6)
    assert_invariant(values)
    assert info.is_held.mean() > 0.3
    assert not info.is_nonfinite.any()


@pytest.mark.parametrize("method", ["ffbs", "gibbs"])
def test_two_lines_on_coal(method):
    starts = Varying(np.linspace(0.1, 4.7, 24))
    forms = [Line(starts, -0.04), Line(starts, 0.1)]
    model = cx.Switching(forms, [0.05, 0.1], np.full((2, 2), 0.5), self_jumps=True)
    data = cx.datasets.coal()
    plan = dataclasses.replace(model.plan(data, method), candidates=48)
    times = jnp.array([10.05, 30.05, 45.05, 70.05, 85.05, 105.05])

    @jax.jit
    def run(key):
        state, tuning = model.initialise(key, data, plan)
        sampler = model.sampler(data, plan, tuning._replace(blocks=2))

        def step(state, key):
            state, info = sampler.step(key, state)
            return state, (model.intensity(key, {}, state.trajectory, times), info.overflow)

        return jax.lax.scan(step, state, jax.random.split(key, 2500))[1]

    rates, overflow = jax.device_get(run(jax.random.key(1)))
    assert not overflow.any()
    assert_mean(rates[100:].reshape(4, 600, 6), [3.24, 2.90, 1.62, 0.62, 1.49, 0.55], slack=0.02)


@pytest.mark.slow
def test_a_users_kernel_finds_the_conjugate_posterior():
    data = cx.Events(np.linspace(0.1, 9.9, 30), window=(0, 10))
    model = cx.Switching([Constant(dist.Gamma(2.0, 1.0))])
    plan = model.plan(data)

    def kernel(logdensity_fn, dimension):
        return blackjax.mala(logdensity_fn, 0.5)

    @jax.jit
    def run(key):
        state, tuning = model.initialise(key, data, plan)
        sampler = model.sampler(data, plan, tuning, kernel)

        def step(state, key):
            state, _ = sampler.step(key, state)
            return state, state.position["start_0"]

        return jax.lax.scan(step, state, jax.random.split(key, 4100))[1]

    draws = run(jax.random.key(0))[100:].reshape(4, -1)
    assert_mean(draws, 32 / 11)
    assert_mean((draws - 32 / 11) ** 2, 32 / 11**2)


@pytest.mark.slow
def test_long_visits_widen_the_band_and_many_jumps_add_room():
    """Rates that promise 40 jumps, on data that allow one."""
    data = cx.Counts(np.repeat([100, 1000], 10), np.arange(21))
    model = cx.Switching([Constant(100), Constant(1000)], rates=2.0)
    plan = dataclasses.replace(model.plan(data), band=4)
    warmup = jax.jit(lambda key: model.warmup(key, data, plan, 400))
    tuning = jax.device_get(warmup(jax.random.key(0))[1])
    assert tuning.overflow
    assert model.enlarged(plan, tuning) == dataclasses.replace(plan, band=8)
    assert model.enlarged(plan) == dataclasses.replace(plan, candidates=2 * plan.candidates)


def test_a_wild_slope_has_a_low_density_and_not_an_infinite_one():
    data = cx.Events(np.linspace(0.1, 9.9, 30), window=(0, 10))
    model = cx.Switching([Line(1.0, 1e75)])._at({})
    path = Trajectory(jnp.array([0.0, 10.0]), jnp.zeros(1, int), jnp.zeros(1, int), jnp.ones(1))
    assert jax.jit(shift_jumps)(jax.random.key(0), model, path, data)[1] == pytest.approx(-50e75)
