"""The likelihood, against a reference value and a filter on a fine, fixed lattice."""

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import coxjax as cx
from coxjax.log_gaussian import Trend

MODEL = cx.LogGaussian()
EDGES = np.array([0, 1, 2, 2.5, 4, 5, 5.2, 7])


def on_a_lattice(params, data, reach=7.0, size=1501):
    sigma2, beta, level = (params[name] for name in ("sigma2", "beta", "level"))
    x, step = np.linspace(-reach, reach, size, retstep=True)
    x, step = x * sigma2**0.5, step * sigma2**0.5
    weights, total = stats.norm.pdf(x, 0, sigma2**0.5) * step, 0.0
    middles = (data.edges[1:] + data.edges[:-1]) / 2
    exposed = data.exposure * np.diff(data.edges)
    for index, count in enumerate(data.counts):
        if index:
            decay = np.exp(-beta * (middles[index] - middles[index - 1]))
            spread = np.sqrt(sigma2 * (1 - decay**2))
            weights = weights @ stats.norm.pdf(x[None], decay * x[:, None], spread) * step
        if not np.isnan(count):
            weights *= stats.poisson.pmf(count, exposed[index] * np.exp(level - sigma2 / 2 + x))
        total, weights = total + np.log(weights.sum()), weights / weights.sum()
    return total


@jax.jit
def found(params, data):
    def value(params):
        return MODEL.log_likelihood_with_info(params, data)

    return jax.value_and_grad(value, has_aux=True)(params)


def test_the_reference_value_of_yearly_coal():
    model = cx.LogGaussian(sigma2=0.4, beta=0.05, level=0.5)
    data = cx.datasets.coal().binned(np.arange(1851, 1964))
    assert model.log_likelihood({}, data) == pytest.approx(-175.61512, abs=1e-5)


@pytest.mark.parametrize(
    ("counts", "sigma2", "beta", "level"),
    [
        ([3, 0, np.nan, 7, 1, 0, 2], 0.5, 0.7, 0.3),
        ([3, 0, np.nan, 7, 1, 0, 2], 0.5, 1e-3, 0.3),
        ([0, 0, 0, 0, np.nan, 0, 0], 3.0, 0.2, 1.0),
        ([0, 1, 0, 999, 0, 0, 1], 4.0, 5.0, 0.0),
        ([5200, 4100, 2900, 9000, np.nan, 1500, 8800], 0.1, 0.5, 8.5),
    ],
    ids=["ordinary", "slow", "zeros", "spike", "large"],
)
def test_value_error_and_gradient_against_a_lattice(counts, sigma2, beta, level):
    data = cx.Counts(counts, EDGES, exposure=[1, 1, 1, 1.2, 0.5, 1, 1])
    params = {"sigma2": sigma2, "beta": beta, "level": level}
    (value, info), gradient = found(params, data.padded())
    assert info.error < 2e-3
    assert value == pytest.approx(on_a_lattice(params, data), abs=2 * float(info.error) + 1e-7)
    up, down = ({k: x * (1 + s) for k, x in params.items()} for s in (1e-4, -1e-4))
    slope = (on_a_lattice(up, data) - on_a_lattice(down, data)) / 2e-4
    assert sum(gradient[k] * x for k, x in params.items()) == pytest.approx(slope, abs=5e-3)


def test_counts_near_a_billion_are_the_fields_own_density():
    counts = np.round(1e9 * np.exp([0.1, -0.2, 0.3, 0.0, 0.1, -0.4, 0.2]))
    params = {"sigma2": 0.1, "beta": 0.5, "level": 20.7}
    middles = (EDGES[1:] + EDGES[:-1]) / 2
    covariance = 0.1 * np.exp(-0.5 * np.abs(middles[:, None] - middles))
    logs = np.log(counts / np.diff(EDGES)) - 20.65
    expected = stats.multivariate_normal.logpdf(logs, cov=covariance) - np.log(counts).sum()
    assert found(params, cx.Counts(counts, EDGES).padded())[0][0] == pytest.approx(
        expected, abs=1e-4
    )


@pytest.mark.slow
@pytest.mark.reference
def test_maximum_likelihood_against_a_search_on_the_lattice():
    data = cx.datasets.coal().binned(np.arange(1851, 1964, 4))
    best = optimize.minimize(
        lambda x: (
            -on_a_lattice(
                {"sigma2": np.exp(x[0]), "beta": np.exp(x[1]), "level": x[2]}, data, size=151
            )
        ),
        [-1, -3, 0.5],
    )
    estimate = cx.mle(MODEL, data)
    assert estimate.converged
    assert estimate.log_likelihood == pytest.approx(-best.fun, abs=1e-4)
    assert estimate.params["level"] == pytest.approx(best.x[2], abs=1e-3)
    assert cx.mle(cx.LogGaussian([Trend()]), data).log_likelihood > estimate.log_likelihood
