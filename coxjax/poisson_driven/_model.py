"""Wang and Walker's Cox process, whose intensity is itself a Poisson process.

λ(t) = β₀ + w Y(t), where Y counts the jumps of a Poisson process of rate γ(t). Y is integrated out:

    likelihood = (Σ p_k) exp(-β₀ R(0) - ∫(γ - α)),

with R and α from `_integrals` and p from `_recursion`. Time is not discretised. The parameters are
sampled from this likelihood alone, and `_paths` draws Y exactly given them.
"""

import dataclasses
import functools
import math
import warnings
from collections.abc import Mapping
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints
from numpyro.distributions.transforms import Transform

from coxjax.core import LikelihoodInfo, Model, Scale, Simulation
from coxjax.core._derivatives import INPUTS
from coxjax.core._filter import Observed, Pass
from coxjax.core._method import Method
from coxjax.core._model import Curve
from coxjax.core._priors import Params, is_traced
from coxjax.data import Counts, Data, Events
from coxjax.data._padding import round_up
from coxjax.data._stacks import Window, as_template
from coxjax.numerics._arrays import Flag, Numeric, times_log
from coxjax.numerics._compilation import on_host
from coxjax.numerics._discrete import poisson
from coxjax.poisson_driven import _binned, _filter, _sampler
from coxjax.poisson_driven._base import JumpModel, JumpPlan
from coxjax.poisson_driven._drivers import Driver, Function, Polynomial
from coxjax.poisson_driven._integrals import Measure
from coxjax.poisson_driven._paths import (
    JumpPath,
    continued,
    draw_events,
    posterior_path,
    prior_path,
)
from coxjax.poisson_driven._positive import PositivePolynomial
from coxjax.poisson_driven._quadrature import cut
from coxjax.poisson_driven._recursion import log_sum
from coxjax.terms import _absorption
from coxjax.terms._absorption import absorbed, as_regressed
from coxjax.terms._model import at_means

_LARGEST_ERROR = 1e-10  # beyond which a capped log-likelihood is NaN
_ROUGH_ERROR = 1e-4
_UNCAPPED_EVENTS = 4096
_MOST_PRIOR_DRAWS = 10_000
_MOST_COUNTED = 2**20


class PoissonDriven(JumpModel):
    """A rate that steps up by `weight` at each jump of a latent Poisson process.

    Parameters
    ----------
    driver
        The rate of the latent jumps: a `Polynomial` (by default a line), a `Driver` of your own, or
        a plain function of the time since the window's start. Parameters that make it negative
        anywhere in the window have zero density.
    baseline
        The rate before the first jump; it may be 0. By default exponential, with the data's mean
        rate as its mean.
    weight
        The rise at each jump. By default log-normal, around the rise that 2√M jumps need to give
        M events.
    terms
        From ``cx.terms``: the rate is multiplied by exp(Σ terms).

    Examples
    --------
    >>> model = PoissonDriven(Polynomial([2.0]), baseline=0.5, weight=1.0)
    >>> round(float(model.log_likelihood({}, Events([], window=(0, 1)))), 6)
    -1.235759
    """

    methods = ("marginal", "importance")
    _path_type = JumpPath
    _has_cheap_gradient = False

    def __post_init__(self) -> None:
        if not isinstance(self.driver, Driver):
            if isinstance(self.driver, type | dist.Distribution) or not callable(self.driver):
                raise TypeError(
                    f"driver={self.driver!r} is neither a driver nor a function of time. Use "
                    "cx.poisson_driven.Polynomial(coefficients, degree), or a Driver instance."
                )
            self._set("driver", Function(self.driver))
        super().__post_init__()

    # Parameters

    def default_priors(self, scale: Scale) -> Mapping[str, dist.Distribution]:
        """Return the priors of `baseline` and `weight`."""
        return {
            "baseline": dist.Exponential(1 / scale.rate),
            "weight": dist.LogNormal(math.log(scale.rate / scale.duration) / 2, 1.0),
        }

    def _typical_jumps(self, scale: Scale) -> float:
        """Return about how many jumps a constant driver needs to give the data's events."""
        alone = self._without_terms()._replace(driver=Polynomial([0.0]), baseline=np.zeros(()))
        alone = Model._with_defaults(alone, scale)
        weight = alone._at(Model._guess(alone, Events([], window=(0, 1)))).weight
        return max(2 * scale.rate / float(weight), 1.0)

    def _with_defaults(self, scale: Scale) -> Self:
        driver = self.driver
        if any(slot.value is None for slot in driver._slots()):
            jumps = self._typical_jumps(scale)
            driver = driver._with_defaults(Scale(scale.duration, jumps / scale.duration))
        return Model._with_defaults(self._replace(driver=driver), scale)._over(scale.duration)

    def _has_free_polynomial(self) -> bool:
        prior = self.priors.get("coefficients") if type(self.driver) is Polynomial else None
        if prior is None:
            return False
        support = prior.support
        while hasattr(support, "base_constraint"):
            support = support.base_constraint
        return isinstance(support, type(constraints.real))

    def _transforms(self) -> dict[str, Transform]:
        """Return bijections from free space; unbounded coefficients give positive drivers only."""
        transforms = super()._transforms()
        if self._duration is not None and self._has_free_polynomial():
            transforms["coefficients"] = PositivePolynomial(self._duration)
        return transforms

    @at_means
    def _guess(self, data: Data) -> Params:
        """Return the priors' middles, with a driver that is not negative."""
        if self.terms:
            coefficients, exposed = as_regressed(self, data)
            return self._without_terms()._guess(exposed) | coefficients
        if isinstance(self.driver, Polynomial) and self._has_free_polynomial():
            zeros = jnp.zeros(self.driver.degree + 1)
            rest = self._replace(driver=self.driver._replace(coefficients=zeros))
            guess = Model._guess(rest, data)
            rate = data.total / jnp.maximum(data._exposed_time(data.duration), 1e-9 * data.duration)
            jumps = jnp.maximum(rate / rest._at(guess).weight, 1.0)
            return {"coefficients": zeros.at[0].set(jumps / data.duration)} | guess
        guess = super()._guess(data)
        names = [slot.name for slot in self.driver._slots() if slot.is_free]
        if not names:
            return guess
        # The middle of a symmetric prior is a driver of 0, which may explain no event.
        valid = self._valid_draw(jax.random.key(0), data.duration, guess, may_vanish=False)
        return guess | {name: valid[name] for name in names}

    def _log_prior_mass(self, key: jax.Array, data: Data) -> jax.Array:
        def is_valid(key: jax.Array) -> jax.Array:
            return self._at(self.sample_prior(key)).driver._is_nonnegative(data.duration)

        return jnp.log(jax.lax.map(is_valid, jax.random.split(key, 2**17), batch_size=256).mean())

    def _valid_draw(
        self, key: jax.Array, duration: Numeric, first: Params, may_vanish: bool = True
    ) -> Params:
        """Return `first`, or else the first draw from the prior whose driver is not negative."""

        def is_negative(carry: tuple[int, Params]) -> jax.Array:
            driver = self._at(carry[1]).driver
            is_valid = driver._is_nonnegative(duration)
            is_valid &= may_vanish or jnp.any(driver._on(duration * np.linspace(0, 1, 257)) > 0)
            return ~is_valid & (carry[0] < _MOST_PRIOR_DRAWS)

        def redraw(carry: tuple[int, Params]) -> tuple[int, Params]:
            return carry[0] + 1, self.sample_prior(jax.random.fold_in(key, carry[0]))

        return jax.lax.while_loop(is_negative, redraw, (0, first))[1]

    # Plans

    def _check(self, data: Data) -> None:
        """Raise if no value of the free parameters could have given the data."""
        super()._check(data)
        is_fixed = not any(slot.is_free for slot in self.driver._slots())
        if is_fixed and not is_traced(self.driver):
            with jax.enable_x64(True), on_host():
                if not self.driver._at({})._is_nonnegative(data.duration):
                    raise _negative_driver(self.driver)
        is_zero = isinstance(self.baseline, np.ndarray) and self.baseline == 0
        if is_zero and isinstance(data, Events) and len(data) and data.clock[0] == 0:
            raise ValueError(
                f"There is an event at the window's start, {data._axis.show(0)}, where baseline=0 "
                "makes the rate 0. Start the window earlier, or leave baseline free."
            )

    def _plan(self, data: Data, method: str) -> JumpPlan:
        if isinstance(data, Counts):
            if method == "importance":
                raise ValueError(
                    "method='importance' needs a likelihood, and PoissonDriven has none on counts. "
                    "Use method='marginal', which gives each event a latent time."
                )
            if data.total > _MOST_COUNTED:
                raise ValueError(
                    f"The counts add up to {data.total:,.0f}, and PoissonDriven gives each event a "
                    "latent time. Use cx.LogGaussian, whose cost does not grow with the counts."
                )
            middles = (data.edge_clock[1:] + data.edge_clock[:-1]) / 2
            times = np.repeat(middles, data.values.astype(int))
            events = Events(times, (0, float(data.duration)), resolution=0)
            return dataclasses.replace(self._plan(events, method), events=events._capacities()[0])
        return self._plan_for_times(data, method)

    def _plan_for_times(self, data: Events, method: str) -> JumpPlan:
        events = data._capacities()[0]
        jumps = 2 * math.sqrt(events)
        if isinstance(self.weight, np.ndarray):
            # The rate over the last events is about baseline + weight * jumps.
            number = min(len(data), int(4 * jumps))
            clock = np.append(0.0, data.clock)[len(data) - number]
            hidden = np.diff(data.gap_clock.clip(clock)).sum()
            rate = number / max(data.duration - clock - hidden, 1e-3 * data.duration)
            baseline = self.baseline if isinstance(self.baseline, np.ndarray) else 0.0
            jumps = min(max(rate - baseline, 0) / float(self.weight), events)
        cap = round_up(jumps + 10 * math.sqrt(jumps), 128)
        return JumpPlan(method, min(cap, events), 2 * cap, is_watched=method == "importance")

    def _likelihood_plan(self, params: Params, data: Data, plan: JumpPlan | None) -> JumpPlan:
        """With no plan, make one for these parameters: one that suffices, if they are concrete."""
        chosen = super()._likelihood_plan(params, data, plan)
        if plan is not None:
            return chosen
        if self.free and not params:  # A search over the parameters, which watches the flag.
            return chosen.watched()
        events = data._capacities()[0]
        if is_traced((self, params)):
            return dataclasses.replace(chosen, cap=min(events, max(_UNCAPPED_EVENTS, chosen.cap)))
        with on_host():
            while (
                chosen.cap < events
                and _capped(self._on(data)._at(params), data, chosen.cap)[1].overflow
            ):
                chosen = chosen._grown()
        return chosen

    # The likelihood

    def _derivatives_in(self, data: Data) -> tuple[str, ...]:
        return INPUTS

    def _log_likelihood(self, data: Data, plan: JumpPlan) -> jax.Array:
        value, info = _capped(self, data, plan.cap)
        # A product, so that the gradient is NaN with the value.
        return value * jnp.where(plan.is_watched | (info.error <= _LARGEST_ERROR), 1.0, jnp.nan)

    def _log_likelihood_with_info(
        self, data: Data, plan: JumpPlan
    ) -> tuple[jax.Array, LikelihoodInfo]:
        value, info = _capped(self, data, plan.cap)
        if type(self.driver) is Polynomial and self._is_stepwise:
            return value, info
        change = jnp.abs(_capped(self, data, plan.cap, refine=3)[0] - value)
        return value, info._replace(error=info.error + jnp.where(jnp.isfinite(value), change, 0.0))

    def _filter(
        self, data: Data, times: jax.Array, plan: JumpPlan, observed: Observed | None
    ) -> Pass:
        if isinstance(data, Counts):
            raise NotImplementedError(
                "PoissonDriven has no filter for Counts, as it has no likelihood for them. Give "
                "the times as cx.Events, or use DiffusionCox, LogGaussian or MarkovModulated."
            )
        return _filter.filtered(self, data, times, plan.cap)

    def _filter_cost(self, data: Data) -> float:
        return 3e-5

    # Sampling

    def _method(self, plan: JumpPlan) -> Method:
        return _binned if plan.events else _sampler

    def _step_cost(self, data: Data, plan: JumpPlan) -> float:
        return _cost(self, data, plan)

    def _diagnose(
        self, posterior: Mapping[str, np.ndarray], stats: Mapping[str, np.ndarray], data: Data
    ) -> list[str]:
        """Warn if the quadrature has not resolved the driver."""
        error = np.max(stats["likelihood_error"])
        if error <= _ROUGH_ERROR or type(self.driver) is Polynomial:
            return _absorption.complaints(error)
        return [
            f"The log-likelihood is off by about {error:.2g}, as the driver has more detail than "
            "its quadrature resolves. Declare its jumps and corners, or give it more panels; see "
            "cx.poisson_driven.Function and Driver."
        ]

    # Paths

    def draw_path(
        self, key: jax.Array, params: Params, data: Data, plan: JumpPlan
    ) -> tuple[JumpPath, Flag]:
        """Draw the latent jumps exactly; return a `JumpPath` and an overflow flag."""
        at = self._on(data)._at(params)
        sizes = at._events(data), plan.cap, plan.room
        return posterior_path(key, at.driver, at.baseline, at.weight, absorbed(at, data, 4), *sizes)

    def _own_rate(self, key: jax.Array, path: JumpPath, times: jax.Array) -> jax.Array:
        return self.baseline + self.weight * path.height(times)

    def _own_integral(self, path: JumpPath, edges: jax.Array) -> jax.Array:
        return self.baseline * jnp.diff(edges) + self.weight * jnp.diff(path.area(edges))

    def integrated(
        self, key: jax.Array, params: Params, path: JumpPath, edges: jax.Array
    ) -> jax.Array:
        """Return the intensity's integral between `edges`."""
        at = self._at(params)
        own = functools.partial(at._own_rate, key, path), functools.partial(at._own_integral, path)
        return _absorption.integrated(at, jnp.asarray(edges), path.jumps, *own)

    def curves(self) -> Mapping[str, Curve]:
        """Offer ``"driver"``, γ; ``"jumps"``, Y; and ``"mean_jumps"``, the integral of γ."""
        return {
            **super().curves(),
            "driver": Curve("Rate of latent jumps", _driver_curve),
            "jumps": Curve("Latent jumps so far", _jumps_curve),
            "mean_jumps": Curve("Mean number of latent jumps so far", _mean_jumps_curve),
        }

    def _check_paths(self, paths: JumpPath) -> None:
        """Raise if the driver is negative in the window; warn if it was floored after it."""
        if not np.all(paths.is_valid):
            raise _negative_driver(self.driver)
        if np.any(paths.is_floored):
            warnings.warn(
                "The driver goes negative after the window in some draws, and is floored at zero "
                "there. Forecast less far, or lower the degree.",
                stacklevel=3,
            )

    # Simulation

    def _simulate(self, key: jax.Array, like: Data, capacity: int) -> Simulation:
        path_key, event_key = jax.random.split(key)
        path, overflow = prior_path(path_key, self.driver, like.duration, capacity)
        if not is_traced(path) and not path.is_valid:
            raise _negative_driver(self.driver)
        return self._observed(event_key, path, overflow, like, capacity)

    def _observed(
        self, key: jax.Array, path: JumpPath, overflow: Flag, like: Data, capacity: int
    ) -> Simulation:
        def draw(key: jax.Array, like: Data) -> tuple[Data, Flag]:
            if isinstance(like, Events):
                return draw_events(key, path, self.baseline, self.weight, like, capacity)
            edges, exposure = like._pieces()
            means = jnp.maximum(exposure * self._own_integral(path, edges), 0.0)
            return like._with_counts(poisson(key, means)), False

        data, is_full = _absorption.observed(key, self._on(like), like, draw)
        return Simulation(data, path, jnp.asarray(is_full | overflow))

    def simulate_prior(
        self, key: jax.Array, like: Data | Window, capacity: int
    ) -> tuple[Params, Simulation]:
        """Draw parameters and data; the prior is cut to drivers that are not negative."""
        first_key, prior_key, data_key = jax.random.split(key, 3)
        params = self._valid_draw(
            prior_key, as_template(like).duration, self.sample_prior(first_key)
        )
        return params, self.simulate(data_key, params, like, capacity)

    def forecast(
        self,
        key: jax.Array,
        params: Params,
        path: JumpPath,
        data: Data,
        like: Data,
        capacity: int,
    ) -> Simulation:
        """Continue the jumps, with the driver floored at zero, and draw the events."""
        at, (path_key, event_key) = self._at(params), jax.random.split(key)
        path, overflow = continued(path_key, at.driver, path, like.duration, capacity)
        return at._observed(event_key, path, overflow, like, capacity)

    def impute(
        self,
        key: jax.Array,
        params: Params,
        path: JumpPath,
        data: Data,
        like: Data,
        capacity: int,
    ) -> Simulation:
        """Draw the events in the gaps."""
        return self._at(params)._observed(key, path, False, like, capacity)


@functools.partial(jax.jit, static_argnames=("cap", "refine"))
def _capped(
    model: PoissonDriven, data: Data, cap: int, refine: int = 1
) -> tuple[jax.Array, LikelihoodInfo]:
    """Return the log-likelihood of at most `cap` jumps with an event, which is a lower bound."""
    times, size = map(jnp.asarray, model._events(data))
    at_events, data = _absorption.log_at_events(model, data), absorbed(model, data, refine)
    if isinstance(data, Counts) and model.terms:
        at_events = times_log(data.values, data.exposure).sum()
    measure = Measure.of(model.driver, model.weight, data, refine)
    value, info = log_sum(measure.log_integral(times), model.baseline, model.weight, cap, size)
    value -= model.baseline * data._exposed_time(data.duration) + measure.deficit() - at_events
    is_valid = model.driver._is_nonnegative(data.duration)
    info = LikelihoodInfo(jnp.where(is_valid, info.error, 0.0), is_valid & info.overflow)
    return jnp.where(is_valid, value, -jnp.inf), info


def _cost(model: PoissonDriven, data: Data, plan: JumpPlan) -> float:
    """Estimate the seconds that one likelihood takes on one core."""
    events = plan.events if isinstance(data, Counts) else data.clock.size
    cells = bool(model._panels) * 2 * (events + 2 * model._panels)
    return 3e-5 + 6e-7 * cells + events * (4e-7 + 5e-9 * plan.cap)


def _negative_driver(driver: Driver) -> ValueError:
    return ValueError(
        f"The driver {driver!r} is negative, or NaN, somewhere in the window, so it is no rate. "
        "Change its values or its prior, or shorten the window; time counts from its start."
    )


def _driver_curve(
    model: PoissonDriven, params: Params, path: JumpPath, times: jax.Array
) -> jax.Array:
    return jnp.maximum(model._at(params).driver._on(times), 0.0)


def _jumps_curve(
    model: PoissonDriven, params: Params, path: JumpPath, times: jax.Array
) -> jax.Array:
    return path.height(times)


def _mean_jumps_curve(
    model: PoissonDriven, params: Params, path: JumpPath, times: jax.Array
) -> jax.Array:
    driver = model._at(params).driver
    return jnp.exp(Measure(driver, cut(driver, path.end)).log_integral(times))
