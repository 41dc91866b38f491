"""Models whose rate is a known function of their parameters: a curve of their own, times terms.

Counts are Poisson or negative binomial, and a term holds its value at a bin's middle. For events
with smooth terms, the integral of the rate is by Gauss-Legendre quadrature, on even panels
that are cut wherever anything jumps; its distance from a coarser rule is reported as the error.
"""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from coxjax.core._derivatives import INPUTS
from coxjax.core._method import Method
from coxjax.core._model import PathT, Plan, Simulation
from coxjax.core._parts import is_on
from coxjax.core._priors import Params
from coxjax.core._protocols import LikelihoodInfo
from coxjax.data import Counts, Data, Events
from coxjax.data._windows import merged, piece_at
from coxjax.inference import _marginal
from coxjax.inference.importance import _sampler
from coxjax.numerics._arrays import Flag, add_up, bisect, rank, running_total, safe_log, times_log
from coxjax.numerics._discrete import log_negative_binomial
from coxjax.numerics._precision import require_float64
from coxjax.numerics._random import arrivals, as_splitmix
from coxjax.terms._absorption import complaints, log_at_events
from coxjax.terms._model import TermModel

_NODES, _FEWER_NODES = 6, 4


class KnownRate(TermModel[Data, Plan, PathT]):
    """A subclass has the fields `terms` and `dispersion`, and gives its own curve and a path."""

    # The family's own curve, with every parameter fixed

    def _rate(self, times: jax.Array) -> jax.Array:
        raise NotImplementedError

    def _integral(self, edges: jax.Array) -> jax.Array:
        """Integrate `_rate` between neighbours along the first axis."""
        raise NotImplementedError

    def _corners(self) -> jax.Array:
        """Return the times at which `_rate` is not smooth."""
        return jnp.zeros(0)

    def _path(self) -> PathT:
        raise NotImplementedError

    def _method(self, plan: Plan) -> Method:
        return _marginal if plan.method == "marginal" else _sampler

    # Integrals, with every parameter fixed

    def _smooth_between(self, edges: jax.Array) -> jax.Array:
        """Refine sorted `edges` until the rate with its terms is smooth and gentle between them."""
        cuts = self._cuts(edges, self._panels)
        if self._is_stepwise:
            return cuts
        return merged(cuts, jnp.clip(self._corners(), edges[0], edges[-1]))

    def _masses(
        self, low: jax.Array, high: jax.Array, is_seen: Flag = True, nodes: int = _NODES
    ) -> jax.Array:
        """Integrate the rate within smooth pieces; 0 in those unseen, which may lack covariates."""
        is_seen &= high > low

        def factor(times: jax.Array) -> jax.Array:
            return jnp.exp(jnp.where(is_seen, self._log_factor_at(times), 0.0)) * is_seen

        if self._is_stepwise:
            return self._integral(jnp.stack([low, high]))[0] * factor((low + high) / 2)
        places, weights = np.polynomial.legendre.leggauss(nodes)
        times = low[None] + jnp.outer((places + 1) / 2, high - low)
        return (high - low) * (weights / 2 @ jax.vmap(lambda t: self._rate(t) * factor(t))(times))

    def _exposed_pieces(self, data: Data) -> tuple[jax.Array, jax.Array]:
        """Return cuts of the window, and the exposure between them."""
        edges, exposure = data._pieces()
        if not self.terms or isinstance(data, Counts):
            return edges, exposure
        cuts = self._smooth_between(edges)
        return cuts, exposure[piece_at(edges, (cuts[1:] + cuts[:-1]) / 2)]

    def _means(self, data: Data, nodes: int = _NODES) -> jax.Array:
        """Return the expected number of events in each of the `_exposed_pieces`."""
        cuts, exposure = self._exposed_pieces(data)
        if not self.terms:
            return exposure * self._integral(cuts)
        return exposure * self._masses(cuts[:-1], cuts[1:], exposure > 0, nodes)

    # The likelihood

    def _derivatives_in(self, data: Data) -> tuple[str, ...]:
        return INPUTS

    def _log_likelihood(self, data: Data, plan: Plan) -> jax.Array:
        means = self._means(data)
        if isinstance(data, Events):
            rates = jnp.where(data.mask, self._rate(jnp.asarray(data.clock)), 1.0)
            return safe_log(rates).sum() + log_at_events(self, data) - means.sum()
        if is_on(self._dispersion):
            return log_negative_binomial(jnp.asarray(data.values), means, self._dispersion).sum()
        return jnp.sum(times_log(data.values, means) - means) - gammaln(data.values + 1).sum()

    def _log_likelihood_with_info(self, data: Data, plan: Plan) -> tuple[jax.Array, LikelihoodInfo]:
        error = jnp.zeros(())
        if not self._is_stepwise:
            model = jax.lax.stop_gradient(self)
            error = jnp.abs(model._means(data) - model._means(data, _FEWER_NODES)).sum()
        return self._log_likelihood(data, plan), LikelihoodInfo(error, jnp.asarray(False))

    def _diagnose(
        self, posterior: Mapping[str, np.ndarray], stats: Mapping[str, np.ndarray], data: Data
    ) -> list[str]:
        return complaints(stats["likelihood_error"])

    # Paths and simulation

    def draw_path(
        self, key: jax.Array, params: Params, data: Data, plan: Plan
    ) -> tuple[PathT, Flag]:
        require_float64()
        return self._at(params)._path(), jnp.asarray(False)

    def _own_rate(self, key: jax.Array, path: PathT, times: jax.Array) -> jax.Array:
        return self._rate(times)

    def integrated(
        self, key: jax.Array, params: Params, path: PathT, edges: jax.Array
    ) -> jax.Array:
        require_float64()
        model, edges = self._at(params), jnp.asarray(edges)
        if not self.terms:
            return model._integral(edges)
        cuts = model._smooth_between(edges)
        return add_up(
            model._masses(cuts[:-1], cuts[1:]), piece_at(edges, cuts[:-1]), edges.size - 1
        )

    def _simulate(self, key: jax.Array, like: Data, capacity: int) -> Simulation:
        key, means = as_splitmix(key), jnp.maximum(self._means(like), 0.0)
        if isinstance(like, Counts):
            counts = like._with_counts(self._draw_counts(key, means))
            return Simulation(counts, self._path(), jnp.asarray(False))
        cuts, exposure = self._exposed_pieces(like)
        totals, targets = running_total(means), arrivals(key, capacity + 1)
        size, targets = (targets < totals[-1]).sum(), targets[:-1]
        piece = jnp.minimum(rank(totals, targets, "right"), means.size) - 1
        low, rest = cuts[piece], (targets - totals[piece]) / exposure[piece]
        times = bisect(lambda time: self._masses(low, time) < rest, low, cuts[piece + 1])
        return Simulation(like._with_events(times, size), self._path(), size > capacity)

    def forecast(
        self, key: jax.Array, params: Params, path: PathT, data: Data, like: Data, capacity: int
    ) -> Simulation:
        return self.simulate(key, params, like, capacity)

    def impute(
        self, key: jax.Array, params: Params, path: PathT, data: Data, like: Data, capacity: int
    ) -> Simulation:
        return self.simulate(key, params, like, capacity)
