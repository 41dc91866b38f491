"""The diffusion-driven Cox process of Gonçalves, Łatuszyński and Roberts."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import ClassVar, cast

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from coxjax.core._filter import Law, Observed, Pass
from coxjax.core._method import Method, Record
from coxjax.core._model import Plan, Simulation
from coxjax.core._priors import Params
from coxjax.core._protocols import LikelihoodInfo, Standards
from coxjax.data import Counts, Data, Events, unstack
from coxjax.diffusion import _killing, _path, _simulation, _weighed
from coxjax.diffusion._base import DiffusionModel, Path
from coxjax.diffusion._links import Exp
from coxjax.diffusion._pilot import pilot
from coxjax.diffusion._processes import OU, is_gaussian
from coxjax.diffusion.exact import _gibbs, _joint, _plans
from coxjax.diffusion.spectral import _filter, _likelihood, _paths, _plan
from coxjax.diffusion.spectral._counts import is_even
from coxjax.diffusion.spectral._passes import Basis
from coxjax.diffusion.spectral._plan import SpectralPlan
from coxjax.diffusion.spectral._splitting import is_split
from coxjax.inference import _marginal
from coxjax.inference.importance import _sampler
from coxjax.numerics._compilation import on_host
from coxjax.numerics._precision import require_float64
from coxjax.terms._absorption import absorbed, regressed
from coxjax.terms._model import at_means

_MOST_SHORTFALL = 0.5
_MOST_DEMAND = 1.5
_MANY_EVENTS = 3000
_SMOOTH_STATES = 40  # The plans of the benchmarks' smooth series have 32 to 48.
_FAINT = 6.0
"""A path whose range is under this many of its posterior standard deviations is mostly noise."""
_DEAREST = 0.04
"""The most seconds that a likelihood of counts or with terms may take, to serve as a fallback."""


class DiffusionCox(DiffusionModel):
    """Events whose intensity is a function of a diffusion: link(Y), where Y = sigma X.

    Parameters
    ----------
    diffusion
        `OU`, `Brownian`, `DoubleWell`, `Cauchy`, or a subclass of `Diffusion`.
    link
        `Exp`, `Cdf`, or a subclass of `Link`.
    terms
        From ``cx.terms``: the link's intensity is multiplied by exp(Σ terms).
    background
        A steady rate that is added to that. Give None or a prior to estimate it; the default prior
        is LogNormal(log of a tenth of the data's mean rate, 1).

    Notes
    -----
    A fit takes ``"importance"``, which is accurate to a reported error, unless its weights fail.
    The chains are ``"joint"`` (exact), ``"gibbs"`` (the paper's; exact and slower) and
    ``"marginal"``. ``"laplace"`` is an approximation, for `OU` with `Exp`.

    Examples
    --------
    >>> from coxjax.diffusion import OU, Exp
    >>> DiffusionCox(OU(sigma=0.2), Exp()).free
    ('rho', 'level')
    """

    methods: ClassVar[tuple[str, ...]] = ("joint", "gibbs", "marginal", "importance", "laplace")
    _path_type = Path
    _follows_any_curve = True
    _has_continuous_states = True
    _has_cheap_gradient = False

    def _chains_for(self, data: Data) -> tuple[str, ...]:
        """Take "marginal" where the exact sampler would be slow, and after it if affordable."""
        is_dear = isinstance(data, Counts) or is_split(self, data)
        look = pilot(self._centred(), data)
        if look is not None and self._is_plain and not is_split(self, data):
            is_slow = _plans.knots_wanted(look) > 1.25 * len(data) + 256
            if isinstance(data, Counts):
                # The likelihood of counts is cheap only for even bins and a path of few states.
                is_faint = np.ptp(look.y) < _FAINT * np.sqrt(look.variance.mean())
                is_slow = is_slow and is_faint and np.ptp(look.y) < 2 and bool(is_even(data))
            else:
                is_slow |= len(data) > _MANY_EVENTS and look.surprise < _plan.SURPRISING
            if is_slow:
                return ("marginal",)
        if is_dear and _plan.cost(self, data, _plan.plan(self._centred(), data)) > _DEAREST:
            return ("joint",)
        return "joint", "marginal"

    def _is_unfit(self, stats: Mapping[str, np.ndarray]) -> bool:
        """Say whether an exact sampler lacked Poisson points."""
        shortfall, demand = (np.mean(stats.get(name, 0.0)) for name in ("shortfall", "demand"))
        return bool(shortfall > _MOST_SHORTFALL or demand > _MOST_DEMAND)

    def _step_cost(self, data: Data, plan: Plan) -> float:
        if isinstance(plan, _plans.ExactPlan):
            return 1.2e-6 * (plan.knots + plan.room + plan.counted)
        return _plan.cost(self, data, cast(SpectralPlan, plan))

    @at_means
    def _guess(self, data: Data) -> Params:
        return super()._guess(data) | regressed(self, data)

    def _given_the_rest(self, params: Params, data: Data) -> Standards:
        """The data fix the level plus the mean of Y, whose variance follows rho and sigma."""
        fixed, link = self._on(data)._at(params), self.link
        process = fixed.diffusion
        if not (type(process) is OU and type(link) is Exp and type(link.level) is dist.Normal):
            return {}
        prior, (edges, exposure) = link.level, absorbed(fixed, data)._pieces()
        total, memories = data.total + 0.5, process.rho * data.duration
        variance = process.sigma**2 / (process.rho * (2 + memories)) + 1 / total
        weight = jnp.nan_to_num(prior.scale**2 / (prior.scale**2 + variance))
        seen = jnp.log(total / jnp.maximum(jnp.diff(edges) @ exposure, 1e-6 * data.duration))
        precision = 1 / prior.scale**2 + 1 / jnp.fmin(variance, 1e6)
        return {"level": (prior.loc + weight * (seen - prior.loc), precision**-0.5)}

    def _starts(self, data: Data) -> Params:
        """Speed the guess up, as far as to the time between events, with two sizes of swing."""
        speeds = (4.0 + data.total) ** np.append(0.0, np.repeat(np.linspace(0.25, 1, 4), 2))
        swings, guess = np.append(1.0, np.tile([1.0, 2.5], 4)), self._guess(data)
        starts = {name: jnp.stack(swings.size * [value]) for name, value in guess.items()}
        for name, factor in (("rho", speeds), ("sigma", swings * jnp.sqrt(speeds))):
            if name in starts and starts[name].ndim == 1:
                starts[name] *= factor
        return starts

    def _rough_intensity(self, params: Params, paths: Path, times: np.ndarray) -> np.ndarray:
        """Join the knots by lines."""
        join = np.vectorize(np.interp, signature="(t),(k),(k)->(t)")
        return np.asarray(_rates(self, params, join(times, paths.times, paths.values)))

    def _for_queries(self, paths: Path) -> Path:
        """Drop an exposure of 0, which leaves Gaussian bridges that have a closed form."""
        is_free = is_gaussian(self.diffusion) and not np.any(paths.exposure)
        return paths._replace(exposure=cast(jax.Array, None)) if is_free else paths

    def _has_smoother(self, data: Data, plan: Plan) -> bool:
        return isinstance(plan, SpectralPlan) and isinstance(data, Events)

    def _smoothed(self, data: Events, times: jax.Array, plan: SpectralPlan) -> Law:
        return _filter.smoothed(self, data, times, plan)

    def _plan_for_filter(self, plan: Plan, data: Data) -> Plan:
        """A path that the Gaussian proposal follows needs few states, and no more knots."""
        if not isinstance(plan, _weighed.KnotPlan) or isinstance(data, Counts):
            return plan
        knots = min(plan.spectral.knots, plan.knots)
        return dataclasses.replace(plan.spectral, states=_SMOOTH_STATES, knots=knots)

    def _filter(
        self, data: Data, times: jax.Array, plan: SpectralPlan, observed: Observed | None
    ) -> Pass:
        return _filter.filtered(self, data, times, plan, observed)

    def _filter_cost(self, data: Data) -> float:
        return 2e-4 if isinstance(data, Counts) else 1e-5

    def _states(self, data: Data, times: jax.Array, plan: SpectralPlan) -> tuple[Basis, jax.Array]:
        return _filter.states(self, data, times, plan)

    def _log_likelihood_with(
        self, data: Data, plan: SpectralPlan, observed: Observed
    ) -> tuple[jax.Array, jax.Array]:
        return _filter.log_likelihood_with(self, data, plan, observed)

    def _held_out(
        self, data: Data, cuts: jax.Array, plan: SpectralPlan
    ) -> tuple[jax.Array, jax.Array]:
        return _filter.held_out(self, data, cuts, plan)

    def _plan_for_paths(self, plan: Plan, data: Data, posterior: Mapping[str, np.ndarray]) -> Plan:
        return _plan.for_paths(self, data, self._likelihood_plan({}, data, plan), posterior)

    def _plan(self, data: Data, method: str) -> Plan:
        model = self._centred()
        if method in ("importance", "laplace"):
            return _weighed.plan(model, data, method)
        return _plan.plan(model, data) if method == "marginal" else _plans.plan(model, data, method)

    def _shared_plan(self, series: Data) -> Plan:
        with on_host():
            plans = [_plan.plan(self._centred(), data, is_alone=False) for data in unstack(series)]
        return functools.reduce(SpectralPlan._merged, plans)

    def _likelihood_plan(self, params: Params, data: Data, plan: Plan | None) -> SpectralPlan:
        plan = super()._likelihood_plan(params, data, plan)
        return cast(SpectralPlan, getattr(plan, "spectral", plan))

    def _derivatives_in(self, data: Data) -> tuple[str, ...]:
        return ("covariates", "exposure") if isinstance(data, Events) else ("covariates",)

    def _log_likelihood(self, data: Data, plan: Plan) -> jax.Array:
        return _likelihood.log_likelihood(self, data, plan)

    def _log_likelihood_with_info(self, data: Data, plan: Plan) -> tuple[jax.Array, LikelihoodInfo]:
        return _likelihood.log_likelihood_with_info(self, data, plan)

    def draw_path(
        self, key: jax.Array, params: Params, data: Data, plan: Plan
    ) -> tuple[Path, jax.Array]:
        plan = self._likelihood_plan(params, data, plan)
        return _paths.draw_path(key, self._on(data)._at(params), data, plan)

    def enlarged(self, plan: Plan, tuning: Record | None = None) -> Plan:
        if isinstance(plan, _weighed.KnotPlan):
            return _weighed.enlarged(plan, tuning)
        return (
            _plans.enlarged(plan, tuning) if isinstance(plan, _plans.ExactPlan) else plan._grown()
        )

    def _method(self, plan: Plan) -> Method:
        methods: dict[str, Method] = {"joint": _joint, "gibbs": _gibbs, "marginal": _marginal}
        return methods.get(plan.method, _sampler)

    def _diagnose(
        self, posterior: Mapping[str, np.ndarray], stats: Mapping[str, np.ndarray], data: Data
    ) -> list[str]:
        if np.any(stats.get("is_violation", False)):
            raise _killing.bound_error(self)
        messages = _likelihood.diagnose(stats)
        if self._is_unfit(stats):
            messages.append(
                "The intensity varies too fast for the knots: the sampler wanted "
                f"{np.mean(stats['demand']):.2g} times the Poisson points that it had, and "
                f"{np.mean(stats.get('shortfall', 0.0)):.2g} segments lacked many. That biases "
                'sigma downward. Use method="marginal", or a plan with more knots and points.'
            )
        if isinstance(data, Events) and "sigma" in posterior and (ties := data._many_ties()):
            messages.append(
                f"{ties} events are ties, which a very rough intensity explains best. With sigma "
                "free the posterior may have a far mode there, which R-hat cannot see if no chain "
                "finds it. Give Events the resolution= to which the times were rounded, or "
                "resolution=0 if the ties are real."
            )
        return messages

    def _own_rate(self, key: jax.Array, path: Path, times: jax.Array) -> jax.Array:
        return _killing.own_rate(self, _path.interpolate(key, self, path, times))

    def integrated(self, key: jax.Array, params: Params, path: Path, edges: jax.Array) -> jax.Array:
        require_float64()
        return _path.integrate(key, self._at(params), path, jnp.asarray(edges))

    def _speeds(self, draws: Params, method: str) -> np.ndarray | None:
        """The exact samplers have exact predictions."""
        return None if method in ("joint", "gibbs") else _path.speeds(self, draws)

    def _revealed(
        self, key: jax.Array, params: Params, path: Path, times: jax.Array, is_ahead: bool
    ) -> tuple[Path, jax.Array]:
        return _path.revealed(key, self._at(params), path, times, is_ahead)

    def _is_forgetful(self, draws: Params, data: Data) -> bool:
        return _path.is_forgetful(self, draws, float(data.duration))

    def _endings(self, draws: Params, rates: np.ndarray, end: float) -> Path:
        return _path.endings(self, draws, rates, end)

    def _check_paths(self, paths: Path) -> None:
        if not np.all(paths.is_valid):
            raise _killing.bound_error(self)

    def _simulate(self, key: jax.Array, like: Data, capacity: int) -> Simulation:
        start_key, path_key = jax.random.split(key)
        start = self.diffusion._sample_start(start_key)
        drawn = _simulation.forward(path_key, self, 0.0, start, like, capacity)
        return Simulation(like._with_events(drawn.clock, drawn.size), drawn.path, drawn.overflow)

    def forecast(
        self, key: jax.Array, params: Params, path: Path, data: Data, like: Data, capacity: int
    ) -> Simulation:
        require_float64()
        model = self._on(like)._at(params)
        drawn = _simulation.forward(key, model, data.duration, path.values[-1], like, capacity)
        return _as_events(drawn, like)

    def impute(
        self, key: jax.Array, params: Params, path: Path, data: Data, like: Data, capacity: int
    ) -> Simulation:
        require_float64()
        model = self._on(like)._at(params)
        return _as_events(_simulation.fill(key, model, path, like, capacity), like)


@jax.jit
def _rates(model: DiffusionCox, params: Params, x: jax.Array) -> jax.Array:
    """Return g for parameters and states whose first two axes are chain and draw."""
    return jax.vmap(jax.vmap(lambda params, x: _killing.own_rate(model._at(params), x)))(params, x)


def _as_events(drawn: _simulation.Drawn, like: Data) -> Simulation:
    """Keep the events' times, even where the data are counts."""
    return Simulation(Events._within(like)._with_events(drawn.clock, drawn.size), *drawn[2:])
