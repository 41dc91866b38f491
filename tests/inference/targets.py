"""Models whose likelihoods are awkward densities with known moments."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.stats import norm

import coxjax as cx
from coxjax.core import LikelihoodInfo, Model, Parameter, parameter
from coxjax.inference import _marginal

NOTHING = cx.Events([], window=(0, 1))


def banana(x):
    return norm.logpdf(x[0]) + norm.logpdf(x[1:], x[0] ** 2, 0.4).sum()


def walled(x):
    """Half-normal laws for x₀ and the steps from it; NaN beyond one wall, -inf beyond the rest."""
    value = norm.logpdf(x[0]) + norm.logpdf(jnp.diff(x)).sum() + 0 * jnp.sqrt(x[0] + 1e-9)
    return jnp.where(jnp.any(jnp.diff(x) < 0), -jnp.inf, value)


def skewed(x):
    """Logarithms of exponential variables."""
    return jnp.sum(x - jnp.exp(x))


def ridge(x):
    """A narrow, correlated normal law, far from the prior's middle."""
    return jnp.sum(norm.logpdf(jnp.cumsum(x - 3.0), 0.0, np.logspace(-4, 0, x.size)))


def unidentified(x):
    return norm.logpdf(x.sum())


SHAPES = (banana, walled, skewed, ridge, unidentified)


class Target(Model):
    """The likelihood is one of `SHAPES`, whatever the data; it overflows for x₀ above `limit`."""

    x: Parameter = parameter(ndim=1)
    shape: object = 0
    limit: object = np.inf

    def _log_likelihood(self, data, plan):
        return jax.lax.switch(self.shape, SHAPES, self.x)

    def _log_likelihood_with_info(self, data, plan):
        is_far = self.x[0] > self.limit
        return self._log_likelihood(data, plan), LikelihoodInfo(1.0 * is_far, is_far)

    def _method(self, plan):
        return _marginal

    def plan(self, data, method=None):
        return cx.core.Plan("marginal")

    def enlarged(self, plan, tuning=None):
        return plan


def target(shape, size=2, limit=np.inf, mean=0.0, scale=100.0):
    prior = dist.Normal(np.full(size, mean), np.full(size, scale))
    return Target(prior, np.int64(SHAPES.index(shape)), np.float64(limit))
