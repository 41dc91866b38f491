import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import optimize, special, stats

import coxjax as cx
from coxjax.core import Parameter, Part, parameter
from coxjax.sequential import Erlang, Weibull, monte_carlo_likelihood, monte_carlo_mle
from tests.sequential import oracles
from tests.sequential.oracles import BROKEN

slow = pytest.mark.slow
SPACED = cx.Events(
    [0.3, 0.8, 1.0, 1.9, 2.6, 2.75, 3.3, 3.9, 6.2, 6.9, 7.05, 7.7, 8.5, 9.1, 9.6],
    window=(0, 10),
    gaps=[(4, 6)],
)


def maximum(function, start):
    """Return the maximum of a function, its height, and the standard errors there."""
    result = optimize.minimize(lambda x: -function(x), start, method="Nelder-Mead", tol=1e-5)
    x, steps = result.x, 1e-3 * np.diag(result.x)
    differences = [
        [
            function(x + a - b) + function(x - a + b) - function(x + a + b) - function(x - a - b)
            for a in steps
        ]
        for b in steps
    ]
    information = differences / (4 * np.outer(steps.sum(0), steps.sum(0)))
    return x, -result.fun, np.sqrt(np.diag(np.linalg.inv(information)))


def assert_agrees(estimate, function, start, slack=0.0):
    """Compare with the maximum of `function`, whose own error is `slack` standard errors."""
    params, height, stderr = maximum(function, start)
    found, errors, noise = estimate.summary().to_numpy().T
    assert estimate.converged
    assert (noise < 0.1 * stderr).all()
    assert (np.abs(found - params) < 4 * noise + slack * stderr).all(), (found, params, noise)
    np.testing.assert_allclose(errors, stderr, rtol=0.15)
    assert estimate.log_likelihood == pytest.approx(
        height, abs=4 * estimate.likelihood_error + slack
    )


def erlang(rate):
    return oracles.erlang_log_likelihood(2, rate[0], BROKEN)


@pytest.mark.parametrize("method", ["regenerate", pytest.param("metropolis", marks=slow)])
def test_estimate_and_its_errors_agree_with_the_closed_form(method):
    model = cx.Renewal(Erlang(2)).bind(BROKEN)
    plan, keys = model.plan(BROKEN, method), jax.random.split(jax.random.key(0), 16)

    def estimate(key):
        return monte_carlo_mle(key, model, BROKEN, plan, start={"rate": 10.0}, draws=512)

    results = jax.device_get(jax.jit(jax.vmap(estimate))(keys))
    (rate,), _, (stderr,) = maximum(erlang, [4.0])
    assert results.converged.all()
    assert (results.rounds > 1).all()
    for values, errors, truth in [
        (results.params, results.mc_error, rate),
        (results.stderr, results.stderr_error, stderr),
    ]:
        noise = np.sqrt(np.mean(errors["rate"] ** 2))
        assert abs(values["rate"].mean() - truth) < noise
        assert 0.5 < values["rate"].std() / noise < 1.7
    np.testing.assert_allclose(results.fisher_information.ravel(), results.stderr["rate"] ** -2)


@slow
def test_likelihood_ratio_agrees_with_the_closed_form():
    model, rates = cx.Renewal(Erlang(2)).bind(BROKEN), np.array([3.5, 4.0, 5.5, 15.0])

    def ratios(key):
        likelihood = monte_carlo_likelihood(key, model, {"rate": 4.5}, BROKEN, model.plan(BROKEN))
        params = {"rate": rates}
        return jax.vmap(likelihood.log_ratio)(params), jax.vmap(likelihood.effective_share)(params)

    values, shares = jax.device_get(
        jax.jit(jax.vmap(ratios))(jax.random.split(jax.random.key(0), 16))
    )
    errors = (values - [erlang([rate]) - erlang([4.5]) for rate in rates])[:, :3]
    assert (np.abs(errors.mean(axis=0)) < errors.std(axis=0)).all()
    assert (shares[:, :3] > 0.2).all()
    assert (shares[:, 3] < 0.2).all()


@slow
def test_weibull_estimate_agrees_with_quadrature():
    def exact(x):
        return np.log(oracles.by_quadrature(stats.weibull_min(x[0], scale=x[1]), BROKEN).sum())

    estimate = cx.mle(cx.Renewal(Weibull()), BROKEN)
    assert_agrees(estimate, exact, [2.0, 0.5], slack=0.002)
    law = stats.weibull_min(estimate.params["shape"], scale=estimate.params["scale"])
    oracles.assert_law(estimate.impute().counts[:, ::3], oracles.by_quadrature(law, BROKEN))


@slow
def test_hard_core_estimate_agrees_with_the_closed_form():
    def exact(x):
        gap, whole = (oracles.hard_core_terms(x[0], 0.14, length).sum() for length in (1.96, 10))
        return 15 * np.log(x[0]) + np.log(gap / whole)

    assert_agrees(cx.mle(cx.Pairwise(interaction=0, radius=0.14), SPACED), exact, [3.0])


class Step(Part):
    """Strauss's interaction, written as a user would."""

    height: Parameter = parameter(dist.constraints.unit_interval)

    def __call__(self, distance):
        return self.height * jnp.ones_like(distance)


@slow
@pytest.mark.parametrize("interaction", [None, Step(dist.Uniform())])
def test_strauss_estimate_agrees_with_importance_sampling(interaction):
    rng, radius, draws = np.random.default_rng(0), 0.25, 100_000

    def constant(start, end, events):
        sizes = rng.poisson(1.9 * (end - start), draws)
        points = np.where(
            np.arange(50) < sizes[:, None], rng.uniform(start, end, (draws, 50)), np.nan
        )
        points = np.sort(np.hstack([points, np.tile(events, (draws, 1))]))
        pairs = sum((points[:, lag:] - points[:, :-lag] <= radius).sum(1) for lag in range(1, 9))
        (sizes, pairs), weights = np.unique([sizes, pairs], axis=1, return_counts=True)
        return lambda x: (
            1.9 * (end - start)
            + special.logsumexp(
                sizes * np.log(x[0] / 1.9) + pairs * np.log(x[1]), b=weights / draws
            )
        )

    gap, whole = constant(4, 6, SPACED.clock), constant(0, 10, [])
    estimate = cx.mle(cx.Pairwise(interaction=interaction, radius=radius), SPACED)
    assert_agrees(estimate, lambda x: 15 * np.log(x[0]) + gap(x) - whole(x), [3.0, 0.4], slack=0.1)


@slow
def test_a_boundary_is_reported():
    with pytest.warns(UserWarning, match="interaction is on a boundary"):
        estimate = cx.mle(cx.Pairwise(radius=0.1), SPACED)
    assert not estimate.converged
    assert estimate.params["interaction"] < 1e-3
    assert np.isnan(estimate.stderr["interaction"])
    assert np.isfinite(estimate.stderr["activity"])


@slow
def test_tightly_packed_events_are_refused():
    data = cx.Events(np.arange(0.5, 40), window=(0, 40))
    with pytest.raises(ValueError, match=r"packed so tightly.*cx\.Renewal"):
        cx.mle(cx.Pairwise(interaction=0, radius=0.98, sweeps=10), data)
