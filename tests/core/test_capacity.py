"""Plans for data sets that do not exist yet."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import coxjax as cx
from coxjax.data._stand_ins import wavering
from coxjax.numerics._compilation import program

EMPTY = cx.Events([], (0, 100))
MODEL = cx.DiffusionCox(cx.diffusion.OU(0.1, 0.2), cx.diffusion.Exp(1.5))
CROWDED = cx.Events(np.random.default_rng(0).uniform(0, 100, 500), (0, 100))


@given(st.integers(1, 300), st.floats(0, 60), st.floats(1, 39))
def test_a_stand_in_is_valid_data_of_the_size_asked_for(number, start, length):
    like = cx.Events([], (0, 100), [(start, start + length)], exposure=2.0)
    assert len(cx.Events(wavering(like, number).times, like.window, like.gaps)) == number
    assert np.nansum(wavering(like.binned(10), number).counts) == number


def test_a_table_of_counts_has_room_for_all_events_in_one_bin():
    model, like = cx.MarkovModulated(3, [1.0, 5.0, 30.0], 0.2), cx.Counts(np.zeros(6), range(7))
    assert model.plan(like, "marginal").terms < 40 < model.plan(like, "marginal", 40).terms


def test_with_no_tuning_every_size_of_a_plan_grows():
    model = cx.DiffusionCox(cx.diffusion.Cauchy(0.2))
    plan = model.plan(EMPTY.binned(10), "joint")
    larger = model.enlarged(plan)
    for name in "knots", "points", "room", "counted":
        assert getattr(larger, name) > getattr(plan, name)
    assert larger.spectral.states > plan.spectral.states
    plan = MODEL.plan(EMPTY, "importance")
    assert MODEL.enlarged(plan).spectral.states > plan.spectral.states


@pytest.mark.slow
def test_an_exact_sampler_has_room_by_capacity_and_gains_it_after_an_overflow():
    @program(is_brief=True, static_argnums=0)
    def run(plan, data):
        state, tuning = MODEL.initialise(jax.random.key(0), data, plan)
        return tuning, MODEL.sampler(data, plan, tuning).step(jax.random.key(1), state)[1].overflow

    plan = MODEL.plan(EMPTY, "joint")
    tuning, overflow = run(plan, CROWDED)
    assert overflow
    assert MODEL.enlarged(plan, jax.device_get(tuning)).knots == 2 * plan.knots
    assert not run(MODEL.plan(EMPTY, "joint", capacity=500), CROWDED)[1]


@pytest.mark.slow
def test_a_likelihood_is_accurate_on_simulations_under_a_plan_by_capacity():
    plan = MODEL.plan(EMPTY, "marginal", capacity=2048)

    def one(key):
        simulation = MODEL.simulate(key, {}, EMPTY, 2048)
        return simulation.overflow, MODEL.log_likelihood_with_info({}, simulation.data, plan)[1]

    keys = jax.random.split(jax.random.key(0), 8)
    is_cut, info = program(is_brief=True)(lambda keys: jax.lax.map(one, keys))(keys)
    assert not is_cut.any()
    assert info.error.max() < 0.01


@pytest.mark.parametrize(
    "model", [cx.Poisson(), cx.PoissonDriven(), cx.Renewal(), cx.Pairwise(2.0, 0.5, radius=0.01)]
)
def test_a_plan_by_capacity_covers_that_of_real_data(model):
    for like, data in (EMPTY, CROWDED), (EMPTY.binned(10), CROWDED.binned(10)):
        if isinstance(like, model._takes):
            plan = model.plan(like, capacity=500)
            assert plan._merged(model.plan(data)) == plan
