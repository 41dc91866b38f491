"""A tuned exact sampler that is handed other data follows them, or says that it cannot."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import coxjax as cx
from coxjax.diffusion import OU, Exp
from coxjax.diffusion.exact import _knots
from tests.support import FEW

MODEL = cx.DiffusionCox(OU(0.2, 0.05), Exp(dist.Normal(0, 2)))


def test_knots_hold_only_data_whose_times_they_include():
    old = cx.Events(FEW, (0, 5)).padded()
    knots = jax.jit(_knots.place, static_argnums=2)(MODEL, old, 64, np.array([0, 5.0]), np.ones(1))

    def holds(*arguments):
        return _knots.can_hold(MODEL, cx.Events(*arguments).padded(), knots)

    assert holds(FEW, (0, 5))
    assert holds(FEW[1:], (0, 5))
    assert not holds([*FEW[1:], 0.71], (0, 5))
    assert not holds(FEW, (0, 6))
    assert not holds(FEW, (0, 5), [(1.0, 1.5)])


@pytest.mark.slow
def test_joint_follows_a_new_exposure_and_flags_a_state_of_other_counts():
    old, exposed, other = (
        cx.Counts([n] * 10, range(11), exposure=e).padded() for n, e in ((5, 1), (5, 2), (4, 1))
    )
    plan = MODEL.plan(old, "joint")
    state, tuning = jax.jit(lambda key: MODEL.warmup(key, old, plan, 200))(jax.random.key(0))

    @jax.jit
    def run(data):
        def step(state, key):
            state, info = MODEL.sampler(data, plan, tuning).step(key, state)
            return state, (state.position["level"], info.overflow)

        return jax.lax.scan(step, state, jax.random.split(jax.random.key(1), 600))[1]

    for data, rate in (old, 5), (exposed, 2.5):
        levels, overflow = run(data)
        assert not overflow.any()
        assert float(levels[200:].mean()) == pytest.approx(np.log(rate), abs=0.1)
    assert run(other)[1].all()
