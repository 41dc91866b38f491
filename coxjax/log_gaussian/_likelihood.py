"""The likelihood of the counts, with the field integrated out, at any size of count.

Laplace's approximation to the field's posterior is a Gauss-Markov chain. The likelihood is
Laplace's value times the mean, under that chain, of the factors by which each bin's probability
departs from its Gaussian approximation. A filter takes that mean on Gauss-Hermite nodes,
which follow each bin's own peak and width. By Mehler's formula a step of the chain multiplies the
k-th Hermite polynomial by the k-th power of the correlation, so a field may be as slow or as fast
as it likes. The cost is O(bins × nodes²).
"""

import dataclasses
import functools
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg

from coxjax.core import LikelihoodInfo, Plan
from coxjax.data import Counts
from coxjax.log_gaussian._base import FieldModel
from coxjax.log_gaussian._field import Field, Pseudo, shrunk
from coxjax.numerics._gauss_markov import spreads
from coxjax.terms._counted import Counted
from coxjax.terms._frame import Bins

_TOLERANCE = 1e-3
_MOST_NODES = 256
_MOST_STEPS = 200
_MOST_DEPARTURE = 30.0


@dataclasses.dataclass(frozen=True)
class FieldPlan(Plan):
    """The method, and the number of nodes in each bin that `log_likelihood` integrates over."""

    nodes: int = 32

    def _grown(self) -> Self:
        return dataclasses.replace(self, nodes=max(self.nodes, min(2 * self.nodes, _MOST_NODES)))


def _mode(model: FieldModel, data: Counts) -> jax.Array:
    """Return the log rates of highest posterior density, by Newton's method."""
    counted = Counted.in_bins(data)

    def advance(carry: tuple[jax.Array, jax.Array, int]) -> tuple[jax.Array, jax.Array, int]:
        log_rate, _, steps = carry
        pseudo = Pseudo.around(model, log_rate, counted.means(log_rate), counted)
        change = Field(model, data, pseudo).colour(0 * log_rate)[0] - log_rate
        # From below the steps overshoot an exponential.
        return log_rate + jnp.minimum(change, 1.0), jnp.abs(change).max(), steps + 1

    start = shrunk(model._log_mean(Bins.of(data)), model.sigma2, data), jnp.full((), jnp.inf), 0
    return jax.lax.while_loop(lambda c: (c[1] > 1e-6) & (c[2] < _MOST_STEPS), advance, start)[0]


@functools.cache
def _hermite(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes, and the orthonormal polynomials there times the roots of the weights."""
    return linalg.eigh_tridiagonal(np.zeros(size), np.sqrt(np.arange(1.0, size)))


def _on_nodes(model: FieldModel, data: Counts, mode: jax.Array, size: int) -> jax.Array:
    """The value does not depend on `mode`, so no derivative need pass through that."""
    counted, (nodes, basis) = Counted.in_bins(data), _hermite(size)
    means = counted.means(mode)
    pseudo = Pseudo.around(jax.lax.stop_gradient(model), mode, means, counted)
    field = Field(model, data, pseudo)
    centre, log_field = field.colour(jnp.zeros(mode.size))
    deviations, correlations = spreads(field.chain)
    apart = (centre - mode)[:, None] + deviations[:, None] * nodes[None]

    def departure(apart: jax.Array) -> jax.Array:
        if model._is_poisson:
            return -means * (jnp.expm1(jnp.minimum(apart, 200.0)) - apart - apart**2 / 2)
        gaussian = (pseudo.shift - pseudo.precision * (mode + apart / 2)) * apart
        return counted.log_fits(model, mode + jnp.minimum(apart, 200.0)) - gaussian

    logs = jax.vmap(departure, 1, 1)(apart) - departure(centre - mode)[:, None]
    # Far below the mode the departure grows faster than rounding lets the nodes' weights fall.
    factors = jnp.exp(jnp.minimum(logs, _MOST_DEPARTURE))
    decays = jnp.cumprod(jnp.where(np.arange(size)[None] > 0, correlations[:, None], 1.0), axis=1)

    def advance(
        series: jax.Array, step: tuple[jax.Array, jax.Array]
    ) -> tuple[jax.Array, jax.Array]:
        series = basis @ ((series * step[0]) @ basis * step[1])
        return series / series[0], series[0]

    growth = jax.lax.scan(advance, jnp.zeros(size).at[0].set(1.0), (decays, factors))[1]
    peaks = counted.log_peaks() + counted.log_ways(model)
    return log_field + counted.log_fits(model, centre).sum() + peaks + jnp.log(growth).sum()


@functools.partial(jax.jit, static_argnames="sizes")
def _values(model: FieldModel, data: Counts, sizes: tuple[int, ...]) -> list[jax.Array]:
    mode = _mode(*jax.lax.stop_gradient((model, data)))
    return [_on_nodes(model, data, mode, size) for size in sizes]


def log_likelihood(model: FieldModel, data: Counts, plan: FieldPlan) -> jax.Array:
    """Return the log-likelihood of a model with every parameter fixed."""
    return _values(model, data, (plan.nodes,))[0]


def log_likelihood_with_info(
    model: FieldModel, data: Counts, plan: FieldPlan
) -> tuple[jax.Array, LikelihoodInfo]:
    """Return it with its distance from those on more nodes, as its error."""
    value, *finer = _values(model, data, (plan.nodes, plan.nodes * 5 // 4 + 1, plan.nodes * 2))
    error = jax.lax.stop_gradient(jnp.abs(jnp.stack(finer) - value).max())
    error = jnp.where(jnp.isnan(error), jnp.inf, error)
    return value, LikelihoodInfo(error, (error > _TOLERANCE) & (plan.nodes < _MOST_NODES))
