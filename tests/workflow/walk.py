"""A model whose samplers are AR(1) chains of known speed, and whose paths tell their step.

The parameter `x` and the path's `y` are standard normal whatever the data, and the intensity is
``exp(y)``. The method "walk" forgets them at the rates given; "fresh" draws them anew.
"""

import dataclasses
import types
from typing import NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from coxjax.core import Model, Plan, parameter
from coxjax.numerics import _random


class Path(NamedTuple):
    x: jax.Array
    y: jax.Array
    step: jax.Array


class State(NamedTuple):
    position: dict
    path: Path


class Tuning(NamedTuple):
    overflow: jax.Array


class Info(NamedTuple):
    acceptance_rate: jax.Array
    logdensity: jax.Array
    is_nonfinite: jax.Array
    is_divergent: jax.Array
    likelihood_error: jax.Array
    overflow: jax.Array
    step: jax.Array


@dataclasses.dataclass(frozen=True)
class WalkPlan(Plan):
    pass


def initial(key, model, data, plan):
    x, y = _random.normal(key, (2,))
    is_full = model.full[model.methods.index(plan.method)] > 0
    return State({"x": x}, Path(x, y, jnp.zeros((), int))), Tuning(is_full)


def as_top_level_api(model, data, plan, tuning, kernel):
    is_walk = plan.method == "walk"

    def step(key, state):
        times = model.times * is_walk + (not is_walk) * 1.0
        memory = (times - 1) / (times + 1)
        x, y = memory * jnp.stack(state.path[:2]) + jnp.sqrt(1 - memory**2) * _random.normal(
            key, (2,)
        )
        count = state.path.step + 1
        is_divergent = is_walk & (count == model.diverges_at)
        no, error = jnp.asarray(False), 0.002 * (not is_walk) * (count == 700)
        info = Info(jnp.ones(()), -(x**2) / 2, no, is_divergent, error, no, count)
        return State({"x": x}, Path(x, y, count)), info

    return blackjax.base.SamplingAlgorithm(None, step)


METHOD = types.SimpleNamespace(
    initial=initial,
    as_top_level_api=as_top_level_api,
    adapt=lambda key, model, state, info, tuning, *_: (state, tuning),
    path=lambda model, state, *_: state.path,
)


class Walk(Model):
    """`times` are the autocorrelation times of x and y; `full` says which methods overflow."""

    x: object = parameter()
    times: object = None
    diverges_at: object = 0
    full: object = None
    cost: object = 0
    has_fallback: object = 0

    methods = ("walk", "fresh")
    _path_type = Path

    def _plan(self, data, method):
        return WalkPlan(method)

    def _method(self, plan):
        return METHOD

    def _chains_for(self, data):
        methods = ("fresh", "walk") if data.total == 99 else ("walk", "fresh")
        return methods if self.has_fallback else methods[:1]

    def _is_unfit(self, stats):
        return (
            self.has_fallback == 2
            and not stats["likelihood_error"].any()
            and stats["step"].max() > 900
        )

    def _step_cost(self, data, plan):
        return float(self.cost)

    def intensity(self, key, params, path, times):
        return jnp.exp(path.y) + 0 * times


def walk(x=1, y=1, full=(0, 0), **others):
    numbers = {"diverges_at": 0, "cost": 0, "has_fallback": 0, "times": (x, y), "full": full}
    arrays = {name: np.array(value, float) for name, value in (numbers | others).items()}
    return Walk(dist.Normal(np.float64(0), np.float64(1)), **arrays)
