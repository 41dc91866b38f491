"""The pilot, the method that it chooses, and what `cx.fit` then does with no options."""

import numpy as np
import pytest
from scipy import special

import coxjax as cx
from coxjax.diffusion import OU, Cauchy, Exp
from coxjax.diffusion._pilot import pilot
from tests.diffusion import dense
from tests.support import assert_mean, coal_with_gap, exp_ou

MODEL = cx.DiffusionCox()
THREE = cx.Events([6.40, 6.41, 6.44], window=(0, 20))


def steady(size):
    return cx.Events(np.random.default_rng(1).uniform(0, 60, size), window=(0, 60))


def bursts():
    random = np.random.default_rng(2)
    close = [start + random.exponential(0.1, 120) for start in (130, 410, 777)]
    return cx.Events(np.concatenate([random.uniform(0, 1000, 100), *close]), window=(0, 1000))


def test_the_pilot_finds_the_reference_posterior_of_exp_ou():
    rho = pilot(cx.DiffusionCox(OU(sigma=0.2), Exp()), exp_ou()).params["rho"]
    assert np.log(rho[0]) == pytest.approx(-3.171, abs=0.433)
    assert np.ptp(np.log(rho)) / 6 == pytest.approx(0.433, rel=0.25)


def test_the_pilot_does_not_depend_on_the_unit_of_time():
    data = coal_with_gap()
    scaled = cx.Events(1e7 * data.times, 1e7 * np.array(data.window), 1e7 * np.array(data.gaps))
    first, second = pilot(MODEL, data), pilot(MODEL, scaled)
    assert second.params["rho"][0] * 1e7 == pytest.approx(first.params["rho"][0], rel=0.05)
    mean = second.expected @ np.exp(second.variance / 2)  # At the level's mode that is the count.
    assert mean == pytest.approx(data.total, rel=0.02)


@pytest.mark.parametrize(
    ("model", "load", "method"),
    [
        (MODEL, cx.datasets.coal, "joint"),
        (MODEL, cx.datasets.cholera, "joint"),
        (MODEL, lambda: THREE, "marginal"),
        (MODEL, lambda: steady(200), "marginal"),
        (MODEL, bursts, "marginal"),
        (cx.DiffusionCox(Cauchy()), bursts, "joint"),
    ],
)
def test_the_first_chain_is_exact_unless_that_would_be_slow(model, load, method):
    assert model.bind(load())._chains_for(load())[0] == method
    assert model.plan(cx.datasets.coal()).method == "joint"


@pytest.mark.slow
@pytest.mark.parametrize(
    "load",
    [
        lambda: cx.Events([], window=(0, 10)),
        lambda: THREE,
        lambda: steady(150),
        bursts,
        cx.datasets.cholera,
    ],
    ids=["empty", "three", "steady", "bursts", "cholera"],
)
def test_the_first_call_converges(load):
    fit = cx.fit(MODEL, load())
    table = fit.summary()
    assert table.r_hat.max() <= 1.01
    assert table[["ess_bulk", "ess_tail"]].min(axis=None) >= 400
    assert not fit.warnings


@pytest.mark.slow
@pytest.mark.reference
@pytest.mark.filterwarnings("ignore:. of 4,000 steps diverged")  # A fit would not choose "joint".
@pytest.mark.parametrize("method", ["joint", "marginal"])
def test_the_funnel_of_level_against_quadrature(method):
    """On a steady series, level's spread follows rho; the twin bins time and sums over a grid."""
    data = steady(60)
    model = cx.DiffusionCox(OU(sigma=0.1), Exp()).bind(data)
    log_rhos, levels = np.meshgrid(np.linspace(-7, 2.5, 15), np.sinh(np.linspace(-3, 3, 31)) / 3)
    logs = np.log(np.hypot(levels, 1 / 3))
    logs += model.priors["rho"].log_prob(np.exp(log_rhos)) + log_rhos
    logs = np.array(logs + model.priors["level"].log_prob(levels))
    for index in np.ndindex(logs.shape):
        rho = np.exp(log_rhos[index])
        spread = (2 * rho) ** -0.5
        x = np.arange(-5 * spread, 5 * spread, min(0.8, 0.7 * spread))
        logs[index] += dense.ou_log_likelihood(rho, 0.1, levels[index], data, x, 60)
    weights = special.softmax(logs)
    draws = cx.fit(model, data, method=method).posterior
    assert_mean(draws["level"], np.sum(weights * levels), slack=2e-3)
    assert_mean(np.abs(draws["level"]) ** 2, np.sum(weights * levels**2), slack=1e-3)
    assert_mean(np.log(draws["rho"]), np.sum(weights * log_rhos), slack=0.02)
