"""`Brownian` under every method, against a forward and backward pass on a fine grid of states."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import ndimage

import coxjax as cx
from coxjax.diffusion import Brownian, Exp
from tests.support import FEW, assert_mean

DATA, SIGMA = cx.Events(FEW, (0, 5)), 0.6
MODEL = cx.DiffusionCox(Brownian(SIGMA), Exp(dist.Normal(0.3, 0.5)))
LOGS = np.linspace(-7, 5, 1201)


def passed(weights, steps):
    """Carry weights on the log rate through steps of 0.01, at whose ends the events lie."""
    survival, ends = np.exp(-0.005 * np.exp(LOGS)), np.round(100 * np.array(FEW))
    for step in steps:
        is_event = np.exp(LOGS * np.isin([step, step + 1][:: steps.step], ends)[:, None] / 2)
        spread = ndimage.gaussian_filter1d(weights * survival * is_event[0], 10 * SIGMA, truncate=8)
        weights = spread * survival * is_event[1]
    return weights


def exact():
    """Return the log evidence, and the posterior means of the level and of the rate at time 3."""
    prior = 0.01 * np.exp(np.asarray(MODEL.link.level.log_prob(LOGS)))
    later = passed(np.ones(LOGS.size), range(499, 299, -1))
    start, middle = prior * passed(later, range(299, -1, -1)), passed(prior, range(300)) * later
    return np.log(start.sum()), np.average(LOGS, 0, start), np.average(np.exp(LOGS), 0, middle)


def test_it_starts_at_zero_in_any_unit():
    assert Brownian().start == 0
    assert Brownian(start=1.5).start == 1.5
    assert cx.DiffusionCox(Brownian()).free == ("sigma", "level")


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, "joint", "gibbs", "marginal"])
def test_the_posterior(method):
    evidence, level, rate = exact()
    fit = cx.fit(MODEL, DATA, method=method)
    assert_mean(fit.posterior["level"], level)
    assert_mean(fit.intensity([3.0]), rate)
    if method is None:
        assert fit.plan.knots
        assert fit.evidence().value == pytest.approx(evidence, abs=4 * fit.evidence().error)
        change = np.log(fit.forecast(7).intensity([7]) / fit.intensity([5]))
        assert_mean(change, 0.0)
        assert_mean(change**2, 2 * SIGMA**2)
