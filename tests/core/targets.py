"""Models whose likelihoods are awkward densities with known moments."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.stats import norm

import coxjax as cx
from coxjax.core import Model, Parameter, _marginal, parameter
from coxjax.core._parts import static

NOTHING = cx.Events([], window=(0, 1))


class Target(Model):
    """The likelihood is `shape` of the vector x, whatever the data."""

    x: Parameter = parameter(ndim=1)
    shape: object = static(None)

    def _log_likelihood(self, data, plan):
        return self.shape(self.x)

    def _method(self, plan):
        return _marginal

    def plan(self, data, method=None):
        return cx.core.Plan("marginal")


def target(shape, size, scale=10.0):
    return Target(dist.Normal(np.zeros(size), np.full(size, scale)), shape)


def banana(x):
    return norm.logpdf(x[0]) + norm.logpdf(x[1], x[0] ** 2, 0.4)


def walled(x):
    """Half a normal law in each of x0 and x1 - x0; -inf beyond one wall and NaN beyond the other."""
    value = jnp.where(x[1] < x[0], -jnp.inf, norm.logpdf(x[0]) + norm.logpdf(x[1] - x[0]))
    return value + 0 * jnp.sqrt(x[0] + 0.0)


def skewed(x):
    """Logarithms of exponential variables."""
    return jnp.sum(x - jnp.exp(x))


def ridge(x):
    """A narrow, correlated normal law, far from the prior's middle."""
    return jnp.sum(norm.logpdf(jnp.cumsum(x - 3.0), 0.0, jnp.logspace(-4, 0, x.size)))
