import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from coxjax.core import Plan
from coxjax.inference._marginal_tuning import Budget, MarginalTuning
from coxjax.inference._proposals import Surrogate
from coxjax.inference.importance._mixture import Mixture
from coxjax.inference.importance._modes import Modes
from tests.inference.targets import NOTHING, Target, banana, ridge, skewed, target, walled
from tests.support import assert_mean

PLAN = Plan("marginal")
KEYS = jax.random.split(jax.random.key(0), 4)


@jax.jit
def run(model, later_model):
    """Warm up under one model, then sample under another, in a single loop."""

    def chain(key):
        def advance(carry, index):
            now = jax.tree.map(lambda a, b: jnp.where(index < 500, a, b), model, later_model)
            step_key = jax.random.fold_in(key, index)
            state, info = now.sampler(NOTHING, PLAN, carry[1]).step(step_key, carry[0])
            _, tuning = now.adapt(key, state, info, carry[1], NOTHING, PLAN, index, 500)
            tuning = jax.lax.cond(index < 500, lambda: tuning, lambda: carry[1])
            return (state, tuning), (state.position["x"], info)

        start = model.initialise(key, NOTHING, PLAN)
        (_, tuning), trace = jax.lax.scan(advance, start, jnp.arange(4500))
        return tuning, *jax.tree.map(lambda values: values[500:], trace)

    return jax.vmap(chain)(KEYS)


def sample(model, later_model=None):
    return jax.device_get(run(model, later_model or model))


def assert_moments(draws, mean, variance, least_ess=2000):
    assert_mean(draws, mean, slack=1e-3)
    assert_mean((draws - np.asarray(mean)) ** 2, variance, slack=1e-3)
    assert blackjax.ess(draws).min() > least_ess


def test_a_skewed_posterior_needs_one_move_and_no_gradient():
    tuning, draws, info = sample(target(skewed))
    assert_moments(draws, -np.euler_gamma, np.pi**2 / 6, least_ess=10_000)
    assert (tuning.moves == 1).all()
    assert not info.has_trajectory.any()
    assert not np.any(info.is_nonfinite | info.overflow)


def test_a_banana():
    assert_moments(sample(target(banana))[1], [0, 1], [1, 2.16])


def test_walls_are_respected_and_nan_is_counted():
    _, draws, info = sample(target(walled))
    sizes = np.array([1, 2])
    assert_moments(draws, sizes * np.sqrt(2 / np.pi), sizes * (1 - 2 / np.pi))
    assert info.is_nonfinite.any()
    assert np.isfinite(info.logdensity).all()


def test_a_narrow_ridge_far_from_the_start():
    draws = sample(target(ridge))[1]
    assert_moments(np.cumsum(draws - 3, axis=2) / np.array([1e-4, 1]), 0.0, 1.0)


def test_a_state_and_tuning_from_another_prior_reach_the_new_posterior():
    _, draws, _ = sample(target(ridge, scale=0.01), target(ridge, scale=0.01, mean=0.02))
    # x₀ is pinned at 3, and the likelihood hardly sees x₁ beside its prior.
    assert_mean(draws[:, 100:, 1], (0.02 * 1e4 + 3) / (1e4 + 1), slack=1e-6)
    assert blackjax.ess(draws[..., 1]) > 200


def test_overflow_is_reported_in_warm_up_and_after():
    tuning, draws, info = sample(target(skewed, limit=-0.5))
    assert tuning.overflow.all()
    assert info.overflow.any()
    assert (draws[..., 0][info.overflow] > -0.5).all()
    np.testing.assert_array_equal(info.likelihood_error > 0, info.overflow)


def test_a_wrong_surrogate_leaves_the_target_invariant():
    modes = Modes(jnp.array([[0.3], [-1.0]]), jnp.ones((2, 1, 1)), jnp.zeros(2), jnp.full(2, 0.5))
    mixture = Mixture.over(KEYS[1], modes, 2)
    shape = Surrogate.flat(mixture).coefficients.shape
    surrogate = Surrogate(0.5 * np.random.default_rng(0).normal(size=shape), np.float64(2.0))
    start = np.random.default_rng(1).normal(size=(40_000, 1))
    propose = jax.vmap(lambda key, current: surrogate.propose(key, mixture, current, 0.6))
    proposal = jax.device_get(jax.jit(propose)(jax.random.split(KEYS[0], len(start)), start))
    change = (proposal.position**2 - start**2)[:, 0]
    accepted = np.exp(np.minimum(proposal.log_backward - proposal.log_forward - change / 2, 0))
    for moved in (accepted * change, accepted * (proposal.position - start)[:, 0]):
        assert abs(moved.mean()) < 4 * moved.std() / len(moved) ** 0.5
    assert accepted.mean() > 0.3


def test_a_model_with_nothing_free_runs():
    model = Target(np.zeros(2))
    state, _ = jax.jit(lambda key: model.warmup(key, NOTHING, PLAN, 20))(KEYS[0])
    assert state.position == {}
    assert state.steps == 20


@pytest.mark.slow
def test_ten_dimensions_bring_in_trajectories():
    _, draws, info = sample(target(skewed, 10))
    assert info.has_trajectory.all()
    assert_moments(draws, -np.euler_gamma, np.pi**2 / 6)
    assert_moments(sample(target(banana, 10))[1], [0] + 9 * [1], [1] + 9 * [2.16], least_ess=800)


@pytest.mark.slow
def test_a_users_kernel_replaces_the_moves():
    model, sizes = target(skewed), []

    def kernel(logdensity, size):
        sizes.append(size)
        return blackjax.mala(logdensity, 0.4)

    def chain(key, tuning):
        sampler = model.sampler(NOTHING, PLAN, tuning, kernel)

        def step(state, key):
            state, _ = sampler.step(key, state)
            return state, state.position["x"]

        return jax.lax.scan(step, sampler.init({"x": jnp.zeros(2)}), jax.random.split(key, 8000))[1]

    draws = jax.jit(jax.vmap(chain))(KEYS, sample(model)[0])
    assert sizes == [2]
    assert_moments(np.asarray(draws), -np.euler_gamma, np.pi**2 / 6, least_ess=1000)


@pytest.mark.parametrize(
    ("acceptance", "shares", "moves", "sweeps"),
    [(0.8, [1.0, 0, 0], 1, 0), (0.1, [1.0, 0, 0], 32, 20), (0.8, [0.4, 0.3, 0.3], 8, 20)],
    ids=["easy", "few accepted", "several modes"],
)
def test_only_a_hard_posterior_keeps_the_extra_moves(acceptance, shares, moves, sweeps):
    budget = Budget(has_cheap_gradient=False, effort=8, sweeps=20)

    @jax.jit
    def settled(shares, acceptance):
        modes = Modes(jnp.arange(3.0)[:, None], jnp.ones((3, 1, 1)), jnp.zeros(3), shares)
        tuning = MarginalTuning.start(KEYS[0], modes, budget)
        history = tuning.history._replace(acceptance=100 * jnp.stack([acceptance, 1.0]))
        return tuning._replace(history=history).advanced(budget, 499, 500)

    tuning = settled(jnp.array(shares), acceptance)
    assert (tuning.moves, tuning.sweeps) == (moves, sweeps)
