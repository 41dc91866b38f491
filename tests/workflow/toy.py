"""A model that is cheap to compile and has a known posterior.

The intensity is ``rate * level * (1 + tilt * t)``: `rate` is a parameter, `level` a latent
Gamma(4, 4) draw, and `tilt` a known number. Each step draws `rate` afresh, from a fine grid.
"""

import contextlib
import dataclasses
import types
from typing import NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy import integrate, stats

import coxjax as cx
from coxjax.core import Model, Plan, Simulation, parameter, static
from coxjax.core._model import Curve
from coxjax.numerics import _random

SHAPE = 4.0
SHORT = {"draws": 400, "warmup": 20}


class Path(NamedTuple):
    level: jax.Array
    spare: jax.Array


class State(NamedTuple):
    position: dict
    level: jax.Array


class Tuning(NamedTuple):
    steps: jax.Array
    overflow: jax.Array


class Info(NamedTuple):
    acceptance_rate: jax.Array
    logdensity: jax.Array
    is_nonfinite: jax.Array
    overflow: jax.Array
    steps: jax.Array
    ignored: jax.Array


@dataclasses.dataclass(frozen=True)
class ToyPlan(Plan):
    room: int = 4


def gamma(uniform, shape):
    """The Wilson-Hilferty draw: within 0.3% of the Gamma law's distribution function here."""
    cube_root = 1 - 1 / (9 * shape) + _random.to_normal(uniform) / (3 * jnp.sqrt(shape))
    return shape * jnp.maximum(cube_root, 0.01) ** 3


def area(tilt, clock):
    return clock + tilt * clock**2 / 2


def exposed(model, data):
    edges, exposure = data._pieces()
    return jnp.sum(exposure * jnp.diff(area(model.tilt, edges)))


def draw_level(uniform, model, rate, data):
    return gamma(uniform, SHAPE + data.total) / (SHAPE + rate * exposed(model, data))


def initial(key, model, data, plan):
    position = {name: jnp.ones(()) for name in model.free}
    return State(position, jnp.ones(())), Tuning(jnp.zeros((), int), jnp.asarray(False))


def as_top_level_api(model, data, plan, tuning, kernel):
    def step(key, state):
        uniforms, position = _random.uniform(key, (3,)), state.position
        size = exposed(model, data)

        def log_weight(rate):
            return data.total * jnp.log(rate) - (SHAPE + data.total) * jnp.log(SHAPE + rate * size)

        if model.free:
            grid = jnp.linspace(0.005, 1, 200) * 30 / model.rate.rate
            logits = log_weight(grid) + model.rate.log_prob(grid)
            weights = jnp.cumsum(jnp.exp(logits - logits.max()))
            rate = jnp.interp(uniforms[0] * weights[-1], weights, grid + grid[0] / 2)
            position = {"rate": jnp.where(model.bias > 0, model.bias * rate, position["rate"])}
        rate = model._at(position).rate
        level = draw_level(uniforms[1], model, rate, data)
        info = Info(
            acceptance_rate=jnp.ones(()),
            logdensity=data.total * jnp.log(rate * level) - rate * level * size,
            is_nonfinite=uniforms[2] < model.trouble,
            overflow=plan.room < model.late_need,
            steps=tuning.steps,
            ignored=uniforms,
        )
        return State(position, level), info

    return blackjax.base.SamplingAlgorithm(lambda position, rng_key=None: None, step)


def adapt(key, model, state, info, tuning, data, plan, index, num_steps):
    need = model.need * jnp.maximum(data.total, 1)
    return state, Tuning(tuning.steps + 1, (index == 3) & (plan.room < need))


def path(model, state, data, plan, tuning):
    return None if plan.method == "lazy" else Path(state.level, jnp.zeros(plan.room))


METHOD = types.SimpleNamespace(
    initial=initial, as_top_level_api=as_top_level_api, adapt=adapt, path=path
)


class Toy(Model):
    """`bias` breaks the sampler (0 freezes it), `need` and `late_need` make it overflow."""

    rate: object = parameter(dist.constraints.positive)
    tilt: float = 0.0
    bias: float = 1.0
    trouble: float = 0.0
    need: float = 0.0
    late_need: float = 0.0
    path_need: float = 0.0
    draws_times: bool = static(True)

    methods = ("direct", "lazy")
    _path_type = Path

    def __post_init__(self):
        super().__post_init__()
        for name in ("tilt", "bias", "trouble", "need", "late_need", "path_need"):
            self._set(name, np.float64(getattr(self, name)))

    def default_priors(self, scale):
        return {"rate": dist.Gamma(2.0, 2.0 / scale.rate)}

    def _check(self, data):
        super()._check(data)
        if data.total == 13:
            raise ValueError("Thirteen events are refused.")

    def _plan(self, data, method):
        return ToyPlan(method)

    def _method(self, plan):
        return METHOD

    def _diagnose(self, posterior, stats, data):
        return ["Seventeen events are suspect."] if data.total == 17 else []

    def _check_paths(self, paths):
        if np.any(paths.level < 0):
            raise ValueError("A level is negative.")

    def draw_path(self, key, params, data, plan):
        level = draw_level(_random.uniform(key, ()), self, self._at(params).rate, data)
        return Path(level, jnp.zeros(plan.room)), plan.room < self.path_need

    def intensity(self, key, params, path, times):
        return self._at(params).rate * path.level * (1 + self.tilt * times)

    def integrated(self, key, params, path, edges):
        return self._at(params).rate * path.level * jnp.diff(area(self.tilt, edges))

    def curves(self):
        def is_high(model, params, path, times):
            high = jnp.broadcast_to(path.level > 1, times.shape)
            return jnp.stack([~high, high], axis=1)

        return {
            "level": Curve("Level", lambda model, params, path, times: path.level + 0 * times),
            "regime": Curve("Regime", is_high, ("low", "high")),
        }

    def _events(self, key, path, like, capacity):
        """Invert the integral of the exposure times the intensity, which is flat unless tilted."""
        edges, exposure = like._pieces()
        areas = area(self.tilt, edges)
        totals = jnp.concatenate([jnp.zeros(1), jnp.cumsum(exposure * jnp.diff(areas))])
        arrivals = _random.arrivals(key, capacity + 1) / (self.rate * path.level)
        size, reached = jnp.sum(arrivals < totals[-1]), jnp.interp(arrivals, totals, areas)[:-1]
        clock = 2 * reached / (1 + jnp.sqrt(1 + 2 * self.tilt * reached))
        return Simulation(like._with_events(clock, size), path, size > capacity), clock, size

    def _simulate(self, key, like, capacity):
        level_key, key = jax.random.split(key)
        level = gamma(_random.uniform(level_key, ()), SHAPE) / SHAPE
        return self._events(key, Path(level, jnp.zeros(1)), like, capacity)[0]

    def forecast(self, key, params, path, data, like, capacity):
        result, clock, size = self._at(params)._events(key, path, like, capacity)
        if isinstance(like, cx.Counts) and self.draws_times:
            window = cx.Events([], (0, 1))._replace(duration=like.duration, axis=like._axis)
            return result._replace(data=window._with_events(clock, size))
        return result

    impute = forecast


def events(size=30, seed=0):
    """Uniform events in the 8 observed units of the window (100, 110)."""
    times = np.random.default_rng(seed).uniform(0, 8, size)
    return cx.Events(100 + times + 2 * (times > 3), window=(100, 110), gaps=[(103, 105)])


def counts():
    """Daily counts in Tokyo, two of them missing; the exposure is 2."""
    days = pd.date_range("2020-03-01", periods=20, tz="Asia/Tokyo")
    values = np.random.default_rng(1).poisson(6, 20).astype(float)
    values[[4, 11]] = np.nan
    return cx.Counts(values, days, exposure=2.0)


@contextlib.contextmanager
def compilations():
    """Collect the name of every program that is compiled, or fetched from a cache on disk."""
    names = []

    def listen(event, duration, **details):
        if event == "/jax/core/compile/backend_compile_duration":
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def prior(mean=2.0):
    return dist.Gamma(np.float64(6.0), np.float64(6.0 / mean))


def posterior_mean(function, total, size, mean=2.0):
    """The posterior mean of function(rate, E[level | rate]) under `prior`, by quadrature."""
    rate = np.linspace(1e-3, 10 * mean, 20001)
    log_density = stats.gamma.logpdf(rate, 6, scale=mean / 6) + total * np.log(rate)
    log_density -= (SHAPE + total) * np.log(SHAPE + rate * size)
    density = np.exp(log_density - log_density.max())
    values = function(rate, (SHAPE + total) / (SHAPE + rate * size))
    return integrate.trapezoid(values * density) / integrate.trapezoid(density)
