"""Models whose rate is a known function of their parameters: a curve of their own, times terms.

Counts are Poisson or negative binomial, and a term holds its value at a bin's middle. For events
with terms or an exposure, the integral of the rate is by Gauss-Legendre quadrature, on even panels
that are cut wherever anything jumps; its distance from a coarser rule is reported as the error.
"""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import gammaln

from coxjax.core._method import Method
from coxjax.core._model import LikelihoodInfo, PathT, Plan, Simulation
from coxjax.core._priors import Parameter, Params, Scale, is_traced, show
from coxjax.data import Counts, Data, Events, unstack
from coxjax.data._padding import round_up
from coxjax.data._windows import piece_at
from coxjax.inference import _marginal
from coxjax.numerics._arrays import Flag, add_up, bisect, rank, running_total, safe_log, times_log
from coxjax.numerics._discrete import log_negative_binomial, poisson
from coxjax.numerics._precision import require_float64
from coxjax.numerics._random import arrivals, as_splitmix
from coxjax.terms._model import TermModel

_NODES, _FEWER_NODES = 6, 4
_FEWEST_PANELS, _PANELS_A_CYCLE, _MOST_PANELS = 64, 3, 2**21
_TOLERANCE = 0.01


class KnownRate(TermModel[Data, Plan, PathT]):
    """A subclass has the fields `terms` and `dispersion`, and gives its own curve and a path."""

    _takes_exposure = True

    _panels: int = dataclasses.field(default=0, init=False, metadata={"static": True})
    _is_poisson: bool = dataclasses.field(default=True, init=False, metadata={"static": True})

    if TYPE_CHECKING:

        @property
        def dispersion(self) -> Parameter: ...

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

    # Binding

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("_is_poisson", isinstance(self.dispersion, np.ndarray) and not self.dispersion)

    def default_priors(self, scale: Scale) -> Mapping[str, dist.Distribution]:
        return {"dispersion": dist.Gamma(0.5, 0.5)}

    def _check(self, data: Data) -> None:
        super()._check(data)
        if isinstance(data, Events) and not self._is_poisson:
            raise ValueError(
                f"dispersion={show(self.dispersion)} applies to counts, and these are events. Use "
                "data.binned(edges), or leave it at 0."
            )

    def _panels_for(self, data: Data) -> int:
        """Return the number of panels that follow the fastest cycle, on the host."""
        cycles = [term._cycles(member) for term in self.terms for member in unstack(data)]
        if (panels := _PANELS_A_CYCLE * max(cycles, default=0.0)) > _MOST_PANELS:
            raise ValueError(
                f"The terms have {max(cycles):.3g} cycles in the window, too many to integrate. "
                "Check the period against the data's unit, or shorten the window."
            )
        return round_up(panels, _FEWEST_PANELS)

    def bind(self, data: Data) -> Self:
        return super().bind(data)._replace(_panels=self._panels_for(data))

    def _moved_to(self, data: Data) -> Self:
        return super()._moved_to(data)._replace(_panels=self._panels_for(data))

    def _on(self, data: Data) -> Self:
        if not is_traced(data) and not is_traced(self._frame):
            return super()._on(data)._replace(_panels=self._panels_for(data))
        if self.terms and not self._panels:
            self._known_frame()
        return super()._on(data)

    def _method(self, plan: Plan) -> Method:
        return _marginal

    # Integrals, with every parameter fixed

    def _cuts(self, edges: jax.Array) -> jax.Array:
        """Refine sorted `edges` until the rate with its terms is smooth and gentle between them."""
        if not self.terms:
            return edges
        frame = self._known_frame()
        more = frame.breaks()
        if not frame.is_binned:
            even = jnp.asarray(frame.edges)[-1] * np.linspace(0, 1, self._panels + 1)
            more = jnp.concatenate([more, even, self._corners()])
        return jnp.sort(jnp.append(edges, jnp.clip(more, edges[0], edges[-1])))

    def _masses(
        self, low: jax.Array, high: jax.Array, is_seen: Flag = True, nodes: int = _NODES
    ) -> jax.Array:
        """Integrate the rate within pieces of `_cuts`; 0 in those unseen, which may lack terms."""
        is_seen &= high > low

        def factor(times: jax.Array) -> jax.Array:
            return jnp.exp(jnp.where(is_seen, self._log_factor_at(times), 0.0)) * is_seen

        if not self.terms or self._known_frame().is_binned:
            return self._integral(jnp.stack([low, high]))[0] * factor((low + high) / 2)
        places, weights = np.polynomial.legendre.leggauss(nodes)
        times = low[None] + jnp.outer((places + 1) / 2, high - low)
        return (high - low) * (weights / 2 @ jax.vmap(lambda t: self._rate(t) * factor(t))(times))

    def _exposed_pieces(self, data: Data) -> tuple[jax.Array, jax.Array]:
        """Return cuts of the window, and the exposure between them."""
        edges, exposure = data._exposure_steps()
        if not self.terms or isinstance(data, Counts):
            return edges, exposure
        cuts = self._cuts(edges)
        return cuts, exposure[piece_at(edges, (cuts[1:] + cuts[:-1]) / 2)]

    def _means(self, data: Data, nodes: int = _NODES) -> jax.Array:
        """Return the expected number of events in each of the `_exposed_pieces`."""
        cuts, exposure = self._exposed_pieces(data)
        if not self.terms:
            return exposure * self._integral(cuts)
        return exposure * self._masses(cuts[:-1], cuts[1:], exposure > 0, nodes)

    # The likelihood

    def _log_likelihood(self, data: Data, plan: Plan) -> jax.Array:
        model = self._on(data)
        means = model._means(data)
        if isinstance(data, Counts):
            if self._is_poisson:
                return (
                    jnp.sum(times_log(data.values, means) - means) - gammaln(data.values + 1).sum()
                )
            return log_negative_binomial(jnp.asarray(data.values), means, self.dispersion).sum()
        times = jnp.asarray(data.clock)
        rates = jnp.where(data.mask, self._rate(times) * data._exposure_from(times), 1.0)
        factors = jnp.where(data.mask, model._log_factor_at(times), 0.0)
        return safe_log(rates).sum() + factors.sum() - means.sum()

    def _log_likelihood_with_info(self, data: Data, plan: Plan) -> tuple[jax.Array, LikelihoodInfo]:
        error = jnp.zeros(())
        if self.terms and isinstance(data, Events):
            model = jax.lax.stop_gradient(self._on(data))
            error = jnp.abs(model._means(data) - model._means(data, _FEWER_NODES)).sum()
        return self._log_likelihood(data, plan), LikelihoodInfo(error, jnp.asarray(False))

    def _diagnose(
        self, posterior: Mapping[str, np.ndarray], stats: Mapping[str, np.ndarray], data: Data
    ) -> list[str]:
        if (error := np.max(stats["likelihood_error"])) <= _TOLERANCE:
            return []
        return [
            f"The log-likelihood may be off by {error:.2g}, as the rate has more detail than its "
            "quadrature resolves. Give a term that jumps as a Covariate, or bin the events."
        ]

    def _dispersions(self, draws: Params) -> np.ndarray:
        return np.asarray(draws.get("dispersion", self.dispersion))

    # Paths and simulation

    def draw_path(
        self, key: jax.Array, params: Params, data: Data, plan: Plan
    ) -> tuple[PathT, Flag]:
        require_float64()
        return self._at(params)._path(), jnp.asarray(False)

    def intensity(self, key: jax.Array, params: Params, path: PathT, times: jax.Array) -> jax.Array:
        require_float64()
        model, times = self._at(params), jnp.asarray(times)
        return model._rate(times) * jnp.exp(model._log_factor_at(times))

    def integrated(
        self, key: jax.Array, params: Params, path: PathT, edges: jax.Array
    ) -> jax.Array:
        require_float64()
        model, edges = self._at(params), jnp.asarray(edges)
        if not self.terms:
            return model._integral(edges)
        cuts = model._cuts(edges)
        return add_up(
            model._masses(cuts[:-1], cuts[1:]), piece_at(edges, cuts[:-1]), edges.size - 1
        )

    def _simulate(self, key: jax.Array, like: Data, capacity: int) -> Simulation:
        key, model = as_splitmix(key), self._on(like)
        means = jnp.maximum(model._means(like), 0.0)
        if isinstance(like, Counts):
            if not self._is_poisson:
                key, mixing_key = jax.random.split(key)
                shape = 1 / jnp.maximum(self.dispersion, 1e-30)
                means *= jax.random.gamma(mixing_key, shape, means.shape) / shape
            return Simulation(
                like._with_counts(poisson(key, means)), self._path(), jnp.asarray(False)
            )
        cuts, exposure = model._exposed_pieces(like)
        totals, targets = running_total(means), arrivals(key, capacity + 1)
        size, targets = (targets < totals[-1]).sum(), targets[:-1]
        piece = jnp.minimum(rank(totals, targets, "right"), means.size) - 1
        low, rest = cuts[piece], (targets - totals[piece]) / exposure[piece]
        times = bisect(lambda time: model._masses(low, time) < rest, low, cuts[piece + 1])
        return Simulation(like._with_events(times, size), self._path(), size > capacity)

    def forecast(
        self, key: jax.Array, params: Params, path: PathT, data: Data, like: Data, capacity: int
    ) -> Simulation:
        return self.simulate(key, params, like, capacity)

    def impute(
        self, key: jax.Array, params: Params, path: PathT, data: Data, like: Data, capacity: int
    ) -> Simulation:
        return self.simulate(key, params, like, capacity)
