"""A filter's answers at draws of the parameters, and the rate's band from them, with no path.

At each time the rate has a law on a few states, for each draw of the parameters. The band is from
the mixture of those laws, which is far smoother than one from as many paths.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, Protocol, TypeAlias, cast, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from coxjax.core import Model, Plan
from coxjax.core._filter import MOST_ERROR, Law, SizesFilter
from coxjax.core._model import require
from coxjax.core._priors import Params
from coxjax.data import Counts, Data
from coxjax.data._padding import pad, round_up
from coxjax.inference.importance._weigher import joined
from coxjax.numerics._arrays import take
from coxjax.numerics._compilation import program
from coxjax.terms._model import TermModel
from coxjax.workflow.results._paths import PathDraws, flattened
from coxjax.workflow.running._batches import ever_larger, in_batches
from coxjax.workflow.running._messages import tails, warn

_FEWEST_DRAWS, _AT_ONCE = 16, 4
_MOST_DRAWS = 512, 128
"""For a rate with a few states, whose band is mostly the parameters'; and for one on a grid."""
_BUDGET = 1.5  # nominal seconds
_MOST_PADDED = 2048  # events or bins; beyond that the padding's work outweighs a compilation
_TOLERANCE = 0.05  # in the log-likelihood of a typical draw, summed over the whole record
_MOST_POOR = 0.02  # of the draws, whose error may be larger still
_MOST_PLANS = 4
_FEWEST_SHIFTS = 32  # of a grid, which place a quantile to a thirtieth of its spacing
_TIMES, _TIMES_AT_ONCE = 201, 256

Query: TypeAlias = Callable[[Any, Data, jax.Array, Plan], tuple[Any, jax.Array]]
"""``query(model, data, times, plan)`` for a fixed model gives an answer and its error."""


class IncomputableError(RuntimeError):
    """No plan gave a finite answer."""


@runtime_checkable
class Smooths(Protocol):
    """A model that knows the law of its rate at a time, given its parameters and all the data."""

    def _has_smoother(self, data: Data, plan: Plan) -> bool:
        """Say whether it does for these data, under the plan of a fit; on the host."""

    def _smoothed(self, data: Data, times: jax.Array, plan: Plan) -> Law:
        """Return that law, for a fixed model."""


class _Costed(Protocol):
    def _filter_cost(self, data: Data) -> float:
        """Estimate the filter's seconds on one core, for each event, bin or time; on the host."""


# Any query, at many draws


@program(static_argnums=(0, 1))
def _answers(
    query: Query, plan: Plan, model: Model, data: Data, times: jax.Array, draws: tuple[Any, Params]
) -> tuple[Any, jax.Array]:
    return jax.lax.map(lambda row: query(model._on(data)._at(row[1]), data, times, plan), draws)


def _is_poor(errors: np.ndarray | jax.Array) -> bool:
    is_lost = not np.isfinite(errors).all()
    return bool(is_lost or np.median(errors) > _TOLERANCE)


def at_draws(
    query: Query, model: Model, data: Data, plan: Plan, draws: Params, times: np.ndarray
) -> Any:
    """Stack the answers at draws along one axis, under the first plan that is large enough."""
    rows = np.arange(max(map(len, draws.values()), default=1))
    data = data.padded() if len(data) <= _MOST_PADDED else data
    problem = jax.device_put((model, data._without_zone(), times))
    plans = list(itertools.islice(ever_larger(model, plan), _MOST_PLANS))
    for plan in plans:
        function, parts = functools.partial(_answers, query, plan, *problem), []
        for _, part in in_batches(function, (rows, draws), rows, min(rows.size, _AT_ONCE)):
            parts.append(part)
            if len(parts) == 1 and _is_poor(part[1]) and plan is not plans[-1]:
                break
        found, errors = joined(parts)
        if not (_is_poor(errors) or np.mean(errors > MOST_ERROR) > _MOST_POOR):
            return found
    if not np.isfinite(errors).all():
        raise IncomputableError(
            f"The filter could not be computed at {np.sum(~np.isfinite(errors))} of {errors.size} "
            f"draws, even under {plan}. Check the fit's warnings, or narrow the priors."
        )
    warn(f"The filter's log-likelihood is off by up to {errors.max():.2g}, so it is only rough.")
    return found


def spread_draws(
    model: Model, data: Data, posterior: Params, times: int, fewest: int, most: int
) -> Params:
    """Return evenly spread draws, as many as can be filtered in a few seconds at so many times."""
    draws, cost = (
        flattened(posterior),
        cast(_Costed, model)._filter_cost(data) * (len(data) + times),
    )
    total = max(map(len, draws.values()), default=1)
    number = np.clip(int(_BUDGET / cost) // _AT_ONCE * _AT_ONCE, fewest, most)
    return take(draws, np.unique(((np.arange(number) + 0.5) * total / number).astype(int)))


def filter_plan(model: Model, data: Data, plan: Plan) -> Plan:
    """Return the plan of the filter, given a fit's; raise if there is no filter."""
    require(model, "_filter", "filter, and so nothing causal")
    if isinstance(model, SizesFilter):
        plan = model._plan_for_filter(plan, data)
    return model._likelihood_plan({}, data, plan)


def padded_times(clock: np.ndarray) -> np.ndarray:
    """Repeat the last of sorted times, up to a size that similar queries share."""
    return pad(clock, round_up(clock.size), clock[-1])


# Bands


def _smoothed(model: Any, data: Data, times: jax.Array, plan: Plan) -> tuple[Law, jax.Array]:
    """The fit has checked this plan."""
    return model._smoothed(data, times, plan), jnp.zeros(())


def _causal(model: Any, data: Data, times: jax.Array, plan: Plan) -> tuple[Law, jax.Array]:
    found = model._filter(data, times, plan, None)
    return found.causal, jnp.where(jnp.isfinite(found.causal.shares).all(), found.error, jnp.inf)


@program(is_brief=True)
def _rescaled(
    models: tuple[TermModel, TermModel], times: jax.Array, draws: Params, rates: jax.Array
) -> jax.Array:
    """Take rates ``(draw, time, state)`` from the terms of one model to those of the other."""

    def one(params: Params, rates: jax.Array) -> jax.Array:
        fitted, other = (model._at(params) for model in models)
        factor = jnp.exp(other._log_factor_at(times) - fitted._log_factor_at(times))
        background = fitted._with_background(jnp.zeros(()))
        return background + (rates - background) * factor[:, None]

    return jax.vmap(one)(draws, rates)


def _shifted(law: Law) -> Law:
    """Move each draw's grid by its own part of a cell, so that the mixture has no steps."""
    draws, _, size = law.shares.shape
    rows = np.arange(draws * -(-_FEWEST_SHIFTS // draws))
    # The golden ratio spreads any run of shifts evenly.
    places = np.arange(size) + (rows[:, None] * (5**0.5 - 1) / 2) % 1 - 0.5
    apart = places[:, None, :] - np.arange(size)[None, :, None]
    lines = np.maximum(1 - np.abs(apart), 0.0)
    # A share's root holds no shorter waves than the two messages do.
    roots, logs = np.sqrt(law.shares), np.log(np.maximum(law.rates, 1e-300))
    rates = np.exp(logs[rows % draws] @ (lines / lines.sum(axis=1, keepdims=True)))
    return Law(rates, (roots[rows % draws] @ np.sinc(apart)) ** 2)


def _quantiles(law: Law, levels: tuple[float, ...], is_continuous: bool) -> np.ndarray:
    law = law._replace(shares=np.maximum(np.nan_to_num(law.shares), 0.0))
    rates, shares = (np.hstack(list(x)) for x in (_shifted(law) if is_continuous else law))
    order = np.argsort(rates, axis=1)
    totals = np.take_along_axis(shares, order, axis=1).cumsum(axis=1)
    places = [(totals < level * totals[:, -1:]).sum(axis=1) for level in levels]
    band = np.take_along_axis(rates, np.take_along_axis(order, np.stack(places, 1), 1), 1).T
    return np.where(totals[None, :, -1] > 0, band, np.nan)


def _band(
    query: Query,
    model: Model,
    data: Data,
    plan: Plan,
    posterior: Params,
    clock: np.ndarray,
    prob: float,
    other: Model | None = None,
) -> np.ndarray:
    """Return the lower end, the median, the upper end and the mean at sorted times."""
    (low, high), times = tails(prob), padded_times(clock)
    is_continuous = getattr(model, "_has_continuous_states", False)
    numbers = _FEWEST_DRAWS, _MOST_DRAWS[is_continuous]
    draws = spread_draws(model, data, posterior, clock.size, *numbers)
    law = at_draws(query, model, data, plan, draws, times)
    if other is not None:
        law = law._replace(rates=np.asarray(_rescaled((model, other), times, draws, law.rates)))
    parts = []
    for some in np.array_split(np.arange(clock.size), -(-clock.size // _TIMES_AT_ONCE)):
        part = Law(law.rates[:, some], law.shares[:, some])
        mean = np.nansum(part.rates * part.shares, axis=(0, 2)) / np.nansum(part.shares, (0, 2))
        band = _quantiles(part, (low, 0.5, high), is_continuous)
        parts.append(np.vstack([band, np.where(np.isnan(band[1]), np.nan, mean)]))
    return np.hstack(parts)


def smoothed_band(
    model: Model, data: Data, plan: Plan, posterior: Params, clock: np.ndarray, prob: float
) -> np.ndarray:
    """Return the lower end, the median and the upper end at sorted times; NaN where unknown."""
    return _band(_smoothed, model, data, plan, posterior, clock, prob)[:3]


def usual_times(data: Data) -> np.ndarray:
    """Return the middles of the bins, or even times over the window of events."""
    if isinstance(data, Counts):
        return (data.edge_clock[1:] + data.edge_clock[:-1]) / 2
    return np.linspace(0, float(data.duration), _TIMES)


def rate_table(
    model: Model,
    data: Data,
    plan: Plan,
    posterior: Params,
    paths: Callable[[], PathDraws],
    clock: np.ndarray,
    prob: float,
    is_causal: bool,
    other: Model | None,
) -> pd.DataFrame:
    """Return `Fit.rate`; `other` is the model under other covariates, as are any `paths`."""
    (low, high), (distinct, index) = tails(prob), np.unique(clock, return_inverse=True)
    rest = posterior, distinct, prob, other
    if not clock.size:
        rows = np.zeros((4, 0))
    elif is_causal:
        rows = _band(_causal, model, data, filter_plan(model, data, plan), *rest)
    elif isinstance(model, Smooths) and model._has_smoother(data, plan):
        rows = _band(_smoothed, model, data, plan, *rest)
    else:
        require(model, "intensity", "intensity")
        rates = paths().allowing_nan().intensity(distinct).reshape(-1, distinct.size)
        rows = np.vstack([np.quantile(rates, (low, 0.5, high), axis=0), rates.mean(axis=0)])
    lower, median, upper, mean = rows[:, index]
    columns = {"mean": mean, "median": median, "lower": lower, "upper": upper}
    return pd.DataFrame(columns, pd.Index(data._axis.from_clock(clock), name="time"))
