"""The Cox process whose log rate is an integrated Ornstein-Uhlenbeck process.

    log rate = level + Σ terms + Y,    Y(0) = 0,    dY = S dt,    dS = -rho S dt + rho sigma dW.

The log rate is Gaussian, so `terms/_gaussian.py` fits it. Its field is Y at knots on events, and on
counts the mean of Y over each bin, or over a few cells in each. Either has its exact law, with one
innovation for each value; the slopes are drawn afterwards, as the data say nothing more of them.
"""

import math
from collections.abc import Mapping, Sequence
from typing import ClassVar, cast

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from coxjax.core import Parameter, Plan, Scale, Simulation, parameter
from coxjax.core._method import Method, Record
from coxjax.core._model import Curve
from coxjax.core._parts import option, scaling
from coxjax.core._priors import Params
from coxjax.core._protocols import Arrays
from coxjax.data import Counts, Data
from coxjax.data._padding import round_up
from coxjax.inference.importance import _sampler
from coxjax.inference.importance._target import KNOTS_TOLERANCE
from coxjax.numerics._precision import require_float64
from coxjax.numerics._random import as_splitmix, normal
from coxjax.smooth import _paths
from coxjax.smooth._paths import SmoothPath
from coxjax.smooth._process import Integrated
from coxjax.smooth._simulation import observed
from coxjax.terms import Term
from coxjax.terms._absorption import integrated
from coxjax.terms._gaussian import GaussianPlan
from coxjax.terms._knots import knot_times
from coxjax.terms._laplace import Projected
from coxjax.terms._model import TermModel

_FEWEST_KNOTS, _USUAL_KNOTS, _EVENTS_A_KNOT, _MOST_CELLS = 512, 2048, 4, 8
"""A first plan, with cells in a bin: on most of the benchmarks' series it need not be refined."""
_LARGE_COUNT = 1000
"""Such a count ties its bin's cells to a curved surface, on a rough path far from any Gaussian."""
_MOST_KNOTS = 2**14  # at which a fit takes about a minute
_SIMULATED_CELLS = 1024  # between whose ends Y strays by a thousandth of its variance at most


class SmoothCox(TermModel[Data, Plan, SmoothPath]):
    """A smooth rate, exp(level + Σ terms + Y), whose trends last and which returns to no mean.

    The slope S of Y is a stationary Ornstein-Uhlenbeck process, and Y(0) = 0.

    Parameters
    ----------
    terms
        From ``cx.terms``.
    rho
        A trend lasts about 1 / rho; a small rho gives the cubic smoothing spline.
        Default: LogNormal(log(30 / T), 1.5), where T is the window's length.
    sigma
        Over longer times Y wanders like sigma times a Brownian motion.
        Default: LogNormal(log(2 / √T), 1).
    level
        The log rate at the window's start, where the terms are 0.
        Default: Normal(log of the data's mean rate, 3).
    background
        A steady rate that is added. Give None or a prior to estimate it.
    dispersion
        d makes counts negative binomial, with variance μ + dμ². Give None or a prior to estimate
        it, for counts that scatter from bin to bin about a smoother rate.

    Examples
    --------
    >>> import coxjax as cx
    >>> SmoothCox([cx.terms.Weekday()], rho=0.1).free
    ('weekday', 'sigma', 'level')
    """

    methods = ("importance", "laplace")
    _path_type = SmoothPath
    _time_scales: ClassVar[Mapping[str, str]] = {"rho": "Length of a trend"}

    terms: Sequence[Term] = ()
    rho: Parameter = parameter(constraints.positive)
    sigma: Parameter = parameter(constraints.positive)
    level: Parameter = scaling(is_log=True)
    background: Parameter = option()
    dispersion: Parameter = option()

    def default_priors(self, scale: Scale) -> Mapping[str, dist.Distribution]:
        return {
            **super().default_priors(scale),
            "rho": dist.LogNormal(math.log(30 / scale.duration), 1.5),
            "sigma": dist.LogNormal(math.log(2 / math.sqrt(scale.duration)), 1.0),
            "level": dist.Normal(math.log(scale.rate), 3.0),
        }

    # Sampling

    def _plan(self, data: Data, method: str) -> Plan:
        if isinstance(data, Counts):
            bins = data._capacities()[0]
            is_large = np.max(data.values) > _LARGE_COUNT
            cells = 1 if is_large else min(max(_FEWEST_KNOTS // bins, 1), _MOST_CELLS)
            return GaussianPlan(method, cells, most_knots=max(_MOST_KNOTS // bins, 4))
        knots = round_up(min(len(data) / _EVENTS_A_KNOT, _USUAL_KNOTS), _FEWEST_KNOTS)
        return GaussianPlan(method, knots, most_knots=_MOST_KNOTS)

    def enlarged(self, plan: Plan, tuning: Record | None = None) -> Plan:
        return cast(GaussianPlan, plan)._refined(tuning)

    def _method(self, plan: Plan) -> Method:
        return _sampler

    def _diagnose(self, posterior: Arrays, stats: Arrays, data: Data) -> list[str]:
        if (error := np.max(stats["likelihood_error"])) <= KNOTS_TOLERANCE:
            return []
        return [
            f"The rate varies faster than the most knots can follow, which may move rho and sigma "
            f"by {error:.1g} sd. Use cx.DiffusionCox, which is made for rough rates."
        ]

    # The field, with every parameter fixed

    def _process(self, has_means: bool) -> Integrated:
        return Integrated(self.rho, self.sigma, 2 + has_means)

    def _field(self, times: jax.Array) -> Projected:
        process = self._process(False)
        return Projected(process.along(times).seen(), process.spread(jnp.diff(times)))

    def _field_of_means(self, times: jax.Array, bins: int) -> Projected:
        process, edges = self._process(True), times[:: (times.size - 1) // bins]
        return Projected(process.along(times).seen(), process.spread(jnp.diff(edges)))

    def _path_of(
        self, data: Data, times: jax.Array, log_mean: jax.Array, y: jax.Array
    ) -> SmoothPath:
        return _paths.completed(self._process(isinstance(data, Counts)), times, y)

    # Queries

    def _own_rate(self, key: jax.Array, path: SmoothPath, times: jax.Array) -> jax.Array:
        return jnp.exp(self.level + _paths.interpolated(self.rho, self.sigma, path, times)[1])

    def integrated(
        self, key: jax.Array, params: Params, path: SmoothPath, edges: jax.Array
    ) -> jax.Array:
        require_float64()
        model, edges = self._at(params), jnp.asarray(edges)
        own = integrated(
            model,
            edges,
            path.times,
            lambda times: jnp.exp(jnp.interp(times, path.times, path.values)),
            lambda cuts: _paths.integrals(model.level, path, cuts),
        )
        return own + model._with_background(jnp.zeros(())) * jnp.diff(edges)

    def curves(self) -> Mapping[str, Curve]:
        """Offer ``"slope"``, S, the growth of the log rate less the terms; and their factors."""
        slope = Curve("Slope of the log rate", _slope, signs=("Falling", "Rising"))
        return {**super().curves(), "slope": slope}

    # Simulation

    def capacity(self, like: Data) -> int:
        """Counts are drawn with no events, so they take one size."""
        return 256 if isinstance(like, Counts) else super().capacity(like)

    def _simulate(self, key: jax.Array, like: Data, capacity: int) -> Simulation:
        start_key, path_key, data_key = jax.random.split(as_splitmix(key), 3)
        times = like.duration * np.linspace(0, 1, _SIMULATED_CELLS + 1)
        if isinstance(like, Counts):
            times = knot_times(self, like, -(-_SIMULATED_CELLS // like.values.size), False)
        process = self._process(isinstance(like, Counts))
        slope = process.slope_deviation * normal(start_key, ())
        path = _paths.forward(path_key, process, jnp.asarray(times), slope, 0.0)
        return observed(data_key, self, self.level, path, like, capacity)

    def forecast(
        self,
        key: jax.Array,
        params: Params,
        path: SmoothPath,
        data: Data,
        like: Data,
        capacity: int,
    ) -> Simulation:
        require_float64()
        path_key, data_key = jax.random.split(as_splitmix(key))
        model = self._on(like)._at(params)
        times = jnp.linspace(data.duration, like.duration, _SIMULATED_CELLS + 1)
        process = model._process(isinstance(like, Counts))
        path = _paths.forward(path_key, process, times, path.slopes[-1], path.values[-1])
        return observed(data_key, model, model.level, path, like, capacity)

    def impute(
        self,
        key: jax.Array,
        params: Params,
        path: SmoothPath,
        data: Data,
        like: Data,
        capacity: int,
    ) -> Simulation:
        require_float64()
        model = self._on(like)._at(params)
        return observed(as_splitmix(key), model, model.level, path, like, capacity)


def _slope(model: SmoothCox, params: Params, path: SmoothPath, times: jax.Array) -> jax.Array:
    model = model._at(params)
    return _paths.interpolated(model.rho, model.sigma, path, jnp.asarray(times))[0]
