"""Poisson regression in continuous time."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

from coxjax.core import Parameter, Plan, Scale
from coxjax.core._method import Record
from coxjax.core._parts import option, scaling
from coxjax.data import Data, Events
from coxjax.terms import Term
from coxjax.terms._gaussian import GaussianPlan
from coxjax.terms._known_filter import FilteredRate
from coxjax.terms._laplace import Field


class Level(NamedTuple):
    """The path, which the parameters determine: the rate where the terms are 0."""

    rate: jax.Array


class Poisson(FilteredRate[Level]):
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

    methods = ("marginal", "importance", "laplace")
    _path_type = Level

    terms: Sequence[Term] = ()
    level: Parameter = scaling(is_log=True)
    dispersion: Parameter = option(kw_only=False)

    def default_priors(self, scale: Scale) -> Mapping[str, dist.Distribution]:
        return {**super().default_priors(scale), "level": dist.Normal(math.log(scale.rate), 2.5)}

    def _plan(self, data: Data, method: str) -> Plan:
        """The Gaussian proposal needs no knots here, and on events takes the fewest."""
        return (
            Plan(method)
            if method == "marginal"
            else GaussianPlan(method, 2 * isinstance(data, Events))
        )

    def enlarged(self, plan: Plan, tuning: Record | None = None) -> Plan:
        return plan

    def _field(self, times: jax.Array) -> Field:
        return Field(*3 * [jnp.zeros(times.size)])

    def _path_of(self, data: Data, times: jax.Array, log_mean: jax.Array, y: jax.Array) -> Level:
        return self._path()

    def _rate(self, times: jax.Array) -> jax.Array:
        return jnp.full(times.shape, jnp.exp(self.level))

    def _integral(self, edges: jax.Array) -> jax.Array:
        return jnp.exp(self.level) * jnp.diff(edges, axis=0)

    def _path(self) -> Level:
        return Level(jnp.exp(self.level - self._shift({})))
