"""`Model.target` against closed forms and its own Jacobian, and plans for data yet to come."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.flatten_util import ravel_pytree
from scipy import integrate, special, stats

import coxjax as cx
from coxjax.numerics._compilation import program
from tests.support import FEW

EVENTS = cx.Events(FEW, (0, 5))
COUNTS = cx.Counts([4, 0, 3, 9], range(5), covariates={"x": [10.3, 9.0, 10.5, 12.0]})


def test_the_density_integrates_to_the_evidence_for_each_of_a_stack():
    """A gamma prior on a steady rate is conjugate."""
    model, batch = cx.MarkovModulated(1, dist.Gamma(3.0, 2.0)), [EVENTS, cx.Events([1.0], (0, 9))]
    model, plan = model.bind(cx.stack(batch)), model.plan(cx.stack(batch))
    grid = np.linspace(-8, 4, 200)

    def logs(data):
        return jax.lax.map(model.target(data, plan).logdensity, grid[:, None])

    found = special.logsumexp(program(is_brief=True)(jax.vmap(logs))(cx.stack(batch)), axis=1)
    sizes, lengths = np.array([10, 1]), np.array([5, 9])
    expected = np.log(special.poch(3, sizes) * 2**3) - (3 + sizes) * np.log(2 + lengths)
    np.testing.assert_allclose(found + np.log(grid[1] - grid[0]), expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("model", "data"),
    [
        (cx.Poisson([cx.terms.Covariate("x")], dispersion=None), COUNTS),
        pytest.param(cx.DiffusionCox(), EVENTS, marks=pytest.mark.slow),
        pytest.param(
            cx.MarkovModulated(2, terms=[cx.terms.Covariate("x")]), COUNTS, marks=pytest.mark.slow
        ),
        pytest.param(cx.LogGaussian(), COUNTS, marks=pytest.mark.slow),
        pytest.param(cx.Renewal(), EVENTS, marks=pytest.mark.slow),
    ],
    ids=lambda value: type(value).__name__,
)
def test_the_density_is_prior_times_likelihood_times_jacobian(model, data):
    @program(is_brief=True)
    def both(target, vector):
        params, model = target.params(vector), target.model
        jacobian = jax.jacfwd(lambda x: ravel_pytree(target.params(x))[0])(vector)
        parts = model.log_prior(params) + model.log_likelihood(params, data, target.plan)
        return target.logdensity(vector), parts, jacobian, target.vector(params)

    target = model.target(data)
    vector = np.linspace(-0.5, 0.2, target.size)
    value, parts, jacobian, again = jax.device_get(both(target, vector))
    assert np.isfinite(value)
    assert value == pytest.approx(parts + np.linalg.slogdet(jacobian)[1], abs=1e-8)
    np.testing.assert_allclose(again, vector, atol=1e-10)


@pytest.mark.slow
def test_a_prior_that_the_model_truncates_is_normalised():
    """With no baseline and no event, the likelihood is that no latent jump leads to one."""
    driver = cx.poisson_driven.Polynomial(dist.Normal(np.array([0.3]), 1.0))
    target = cx.PoissonDriven(driver, 0.0, 1.0).target(cx.Events([], (0, 2)))
    grid = np.linspace(-6, 6, 4001)
    values = np.exp(jax.jit(jax.vmap(target.logdensity))(grid[:, None]))
    mass = integrate.quad(lambda c: stats.norm.pdf(c, 0.3) * np.exp(-c * (1 + np.exp(-2))), 0, 9)[0]
    assert np.trapezoid(values, grid) == pytest.approx(mass / stats.norm.cdf(0.3), rel=0.02)


def test_a_prior_may_be_traced():
    def logdensity(centre):
        return cx.Poisson(level=dist.Normal(centre, 2.0)).target(EVENTS).logdensity(jnp.ones(1))

    assert jax.jit(jax.grad(logdensity))(0.2) == pytest.approx((1 - 0.2) / 4)


def test_bad_arguments_are_refused():
    target = cx.Poisson().target(EVENTS)
    with pytest.raises(ValueError, match=r"shape \(1,\); for many"):
        target.logdensity(np.zeros((3, 1)))
    with pytest.raises(ValueError, match="free parameters"):
        target.vector({"rate": 1.0})
    with pytest.raises(ValueError, match="vmap"):
        cx.Poisson().target(cx.stack([EVENTS]))
    with pytest.raises(NotImplementedError, match="no log_likelihood"):
        cx.Switching([cx.switching.Line()]).target(EVENTS)
    with pytest.raises(ValueError, match="capacity=0"):
        cx.Poisson().plan(EVENTS, capacity=0)
