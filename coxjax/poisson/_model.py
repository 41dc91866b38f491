"""Poisson regression in continuous time."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

from coxjax.core import Parameter, Scale
from coxjax.core._parts import option, scaling
from coxjax.terms import Term
from coxjax.terms._known import KnownRate


class Level(NamedTuple):
    """The path, which the parameters determine: the rate where the terms are 0."""

    rate: jax.Array


class Poisson(KnownRate[Level]):
    """The rate exp(level + Σ terms), with nothing latent: the model to hold others against.

    Parameters
    ----------
    terms
        From ``cx.terms``. With none, the rate is steady.
    level
        The log rate where the terms are 0. By default the log rate at the covariates' means is
        Normal(log of the data's mean rate, 2.5).
    dispersion
        d makes counts negative binomial, with variance μ + dμ². Give None or a prior to estimate
        it; the default prior is the square of a standard normal.

    Examples
    --------
    >>> import coxjax as cx
    >>> Poisson([cx.terms.Trend()], dispersion=None).free
    ('trend', 'level', 'dispersion')
    """

    methods = ("marginal",)
    _path_type = Level

    terms: Sequence[Term] = ()
    level: Parameter = scaling(is_log=True)
    dispersion: Parameter = option(kw_only=False)

    def default_priors(self, scale: Scale) -> Mapping[str, dist.Distribution]:
        return {**super().default_priors(scale), "level": dist.Normal(math.log(scale.rate), 2.5)}

    def _rate(self, times: jax.Array) -> jax.Array:
        return jnp.full(times.shape, jnp.exp(self.level))

    def _integral(self, edges: jax.Array) -> jax.Array:
        return jnp.exp(self.level) * jnp.diff(edges, axis=0)

    def _path(self) -> Level:
        return Level(jnp.exp(self.level - self._shift({})))
