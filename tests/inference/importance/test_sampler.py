"""Importance sampling as a pure sampler, under `vmap`, against known answers."""

import blackjax
import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import coxjax as cx
from coxjax.diffusion import OU, Exp
from tests.support import assert_mean, exp_ou


def sampled(model, data, steps, tuned_on=None):
    """Run four chains, which trust no cached density, and return positions, paths and infos."""
    model = model.bind(data)
    plan = model.plan(data, "importance")

    def chain(key):
        state, tuning = model.warmup(key, data if tuned_on is None else tuned_on, plan, 200)

        def kept(state, info):
            return state.position, model.path(state, data, plan, tuning), info

        sampler = model.sampler(data, plan, tuning)
        run = blackjax.util.run_inference_algorithm
        return run(key, sampler, steps, initial_position=state.position, transform=kept)[1]

    return jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), 4))


@pytest.mark.slow
@pytest.mark.reference
def test_a_conjugate_posterior_and_its_evidence():
    """With one state the rate is constant, and its posterior is Gamma(2 + 3, 1 + 4)."""
    model = cx.MarkovModulated(1, dist.Gamma(2.0, 1.0))
    position, _, info = sampled(model, cx.Events([1, 2, 3], (0, 4)), 2000)
    assert_mean(position["levels"][..., 0], 1.0)
    assert_mean(np.exp(info.log_weight), 24 / 5**5)
    assert info.acceptance_rate.mean() > 0.6


@pytest.mark.slow
@pytest.mark.reference
def test_the_gaussian_proposal_on_the_reference_posterior_of_exp_ou():
    model = cx.DiffusionCox(OU(dist.LogNormal(np.log(0.05), 1), 0.2), Exp(dist.Normal(0, 1)))
    position, path, info = sampled(model, exp_ou(), 600)
    assert_mean(position["level"], -0.030, slack=1e-3)
    assert_mean(np.log(position["rho"]), -3.171, slack=1e-3)
    assert not info.overflow.any()
    assert 0 < info.likelihood_error.max() < 0.01
    # The level's score has mean 0, which ties the paths to their parameters.
    rates = np.exp(position["level"][..., None] + 0.2 * path.values)
    assert_mean(np.trapezoid(rates, path.times) + position["level"], len(exp_ou()), slack=0.1)


@pytest.mark.slow
def test_a_tuned_sampler_follows_other_data():
    old, new = (cx.Counts(np.full(20, count), range(21)) for count in (3, 12))
    position = sampled(cx.Poisson(level=dist.Normal(0, 10)), new, 500, tuned_on=old)[0]
    assert_mean(np.exp(position["level"]), 12.0, slack=0.01)


def test_it_takes_no_kernel():
    model, data = cx.Epidemic().bind(cx.datasets.coal()), cx.datasets.coal()
    with pytest.raises(ValueError, match=r"takes no kernel.*method='marginal'"):
        model.sampler(data, model.plan(data, "importance"), None, blackjax.mala)
