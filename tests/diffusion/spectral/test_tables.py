"""The likelihood from tables, above all where eigenvectors lose their digits."""

import dataclasses

import jax
import numpy as np
import pytest

import coxjax as cx
from coxjax.diffusion import OU, Exp, SpectralPlan
from tests.diffusion import dense
from tests.support import exp_ou

MODEL, PLAN = cx.DiffusionCox(), SpectralPlan(states=96, digits=6, knots=256)
PARAMS = {"rho": 0.01, "sigma": 0.15, "level": 0.0}
CELLS = np.append(np.arange(10, 320, 30), np.repeat(np.arange(320, 400), 6))


def step(cells=CELLS):
    """A rate of 0.3 that jumps to 48, with events at the middles of 400 cells."""
    return cx.Events((cells + 0.5) / 8 + 1e-9 * np.arange(cells.size), window=(0, 50))


def on_a_time_grid(data):
    values = [
        dense.ou_log_likelihood(*PARAMS.values(), data, np.arange(-30, 35, 0.15), steps)
        for steps in (400, 1200)
    ]
    return (9 * values[1] - values[0]) / 8


def test_a_step_beyond_the_reach_of_eigenvectors():
    assert MODEL.log_likelihood(PARAMS, step(), dataclasses.replace(PLAN, digits=0)) == -np.inf
    found = MODEL.log_likelihood(PARAMS, step(), PLAN)
    assert found == pytest.approx(on_a_time_grid(step()), abs=2e-3)


@pytest.mark.slow
def test_the_reference_value_of_exp_ou():
    params = {"rho": 0.05, "sigma": 0.2, "level": 0.0}
    value, info = MODEL.log_likelihood_with_info(
        params, exp_ou(), SpectralPlan(states=32, digits=6)
    )
    assert value == pytest.approx(-343.336087, abs=1e-4)
    assert info.error < 1e-3


@pytest.mark.slow
def test_value_and_gradient_equal_those_from_eigenvectors_with_a_gap_ties_and_an_event_at_the_end():
    data = cx.Events([0.0, 1.9, 2.3, 2.3, 2.5, 4.0, 4.45, 5.0], window=(0, 5), gaps=[(2.5, 4)])
    params = {"rho": 0.7, "sigma": 0.8, "level": 0.4}
    both = jax.jit(jax.value_and_grad(MODEL.log_likelihood), static_argnums=2)
    first, second = (both(params, data, SpectralPlan(states=40, digits=n)) for n in (0, 6))
    np.testing.assert_allclose(*map(jax.tree.leaves, (first, second)), atol=2e-5)


@pytest.mark.slow
@pytest.mark.reference
def test_paths_climb_the_step_as_the_posterior_does():
    """One more event at t multiplies the likelihood by the posterior mean of the rate there."""
    model, cells = cx.DiffusionCox(OU(0.01, 0.15), Exp(0.0)), np.array([160, 310, 319, 322, 399])

    def draw(key):
        path = model.draw_path(key, {}, step(), PLAN)[0]
        return model.intensity(jax.random.fold_in(key, 1), {}, path, (cells + 0.5) / 8)

    draws = jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(0), 1000))
    with_one_more = [on_a_time_grid(step(np.append(CELLS, cell))) for cell in cells]
    expected = np.exp(np.array(with_one_more) - on_a_time_grid(step()))
    assert np.all(np.abs(draws.mean(0) - expected) < 4 * draws.std(0) / 1000**0.5)
