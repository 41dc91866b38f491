import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from coxjax.numerics._incomplete_gamma import log_upper_gamma
from coxjax.sequential import Erlang, Gamma, Law, LogNormal, Weibull


class Lomax(Law):
    def log_density(self, wait):
        return jnp.log(3.0) - 4 * jnp.log1p(wait)

    def log_survival(self, wait):
        return -3 * jnp.log1p(wait)


LAWS = [
    (Erlang(3, 2.0), stats.gamma(3, scale=0.5)),
    (Gamma(0.4, 2.0), stats.gamma(0.4, scale=0.5)),
    (Weibull(1.7, 3.0), stats.weibull_min(1.7, scale=3)),
    (LogNormal(0.3, 0.8), stats.lognorm(0.8, scale=np.exp(0.3))),
    (Lomax(), stats.lomax(3)),
    pytest.param(Erlang(40, 2.0), stats.gamma(40, scale=0.5), marks=pytest.mark.slow),
]
upper = jax.jit(log_upper_gamma)


@pytest.mark.parametrize(("law", "twin"), LAWS)
def test_law_agrees_with_scipy(law, twin):
    waits = twin.isf([0.999, 0.7, 0.3, 1e-3, 1e-12, 1e-100])

    @jax.jit
    def evaluate(law, waits):
        draws = jax.vmap(law.sample)(jax.random.split(jax.random.key(0), 4000))
        return law.log_density(waits), law.log_survival(waits), draws

    density, survival, draws = evaluate(law, waits)
    np.testing.assert_allclose(density, twin.logpdf(waits), rtol=1e-10)
    np.testing.assert_allclose(survival, twin.logsf(waits), rtol=1e-10)
    assert stats.kstest(draws, twin.cdf).pvalue > 1e-3


@given(st.floats(-6, 9), st.floats(0.01, 200))
def test_gamma_survival_is_accurate_in_both_tails(log_shape, depth):
    twin = stats.gamma(np.exp(log_shape))
    x = np.maximum([twin.ppf(10**-depth), twin.isf(10**-depth), twin.mean(), 1.0], 1e-200)
    expected = np.where(twin.cdf(x) < 0.5, np.log1p(-np.minimum(twin.cdf(x), 0.5)), twin.logsf(x))
    np.testing.assert_allclose(upper(np.exp(log_shape), x), expected, rtol=1e-9, atol=1e-300)


def test_gamma_survival_does_not_underflow():
    x = np.array([1e3, 1e5, 1e9, 1e200])
    np.testing.assert_allclose(upper(np.float64(2), x), np.log1p(x) - x, rtol=1e-13)


def test_gamma_survival_has_the_gradient_of_differences():
    x, step = np.array([1e-3, 2.4, 2.6, 900.0]), 1e-6
    slope = jax.jit(jax.grad(lambda a: log_upper_gamma(a, x).sum()))(2.5)
    change = upper(np.float64(2.5 + step), x) - upper(np.float64(2.5 - step), x)
    np.testing.assert_allclose(slope, np.sum(change) / (2 * step), rtol=1e-6)


@pytest.mark.parametrize("shape", [0, 2.5, None, "2", np.nan, dist.Gamma(2.0, 1.0)])
def test_erlang_shape_is_a_whole_number(shape):
    with pytest.raises(ValueError, match=r"whole number.*Gamma"):
        Erlang(shape)


def test_a_very_regular_erlang_wait_does_not_underflow():
    assert Erlang(2000, 2000.0).sample(jax.random.key(0)) == pytest.approx(1, abs=0.1)
