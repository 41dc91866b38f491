"""What a filter returns, and what the families' filters share.

A *forward* message holds the law of the latent state given what came before a time, and a
*backward* one the likelihood, from each state, of all that follows. Their product is the law given
all the data. Between events the forward message loses mass at the causal rate, so the log of what
survives is the compensator. A mark or a measurement is one more factor on the states at its time.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from coxjax.core._derivatives import refusing
from coxjax.core._priors import is_traced
from coxjax.core._protocols import LikelihoodInfo
from coxjax.data import Data, Events
from coxjax.numerics._arrays import running_total

Observations: TypeAlias = tuple[ArrayLike, Callable[[jax.Array], jax.Array]]
"""Times on the clock, and a map from rates ``(times, states)`` to log densities of that shape."""

TOLERANCE, MOST_ERROR = 0.01, 0.5
"""The error in a log-likelihood that asks for a larger plan, and that which makes results NaN."""
_ROUNDING = 1e-12  # of the window's length, by which a time may pass its ends


class Filtered(NamedTuple):
    """The result of `Model.filter`; each field has one entry for each time.

    Attributes
    ----------
    rate
        The mean rate given what came before the time. A bin's count comes at the bin's end.
    smoothed
        The mean rate given all the data.
    expected
        The integral of exposure × `rate` from 0 to the time.
    log_likelihood
        That of what was observed up to the time, and at it.
    """

    rate: jax.Array
    smoothed: jax.Array
    expected: jax.Array
    log_likelihood: jax.Array


class Law(NamedTuple):
    """The rate at each state and its probability, ``(times, states)``."""

    rates: jax.Array
    shares: jax.Array

    @property
    def mean(self) -> jax.Array:
        """NaN where the rates are, with no NaN in the derivatives at other times."""
        is_unknown = jnp.isnan(self.rates)
        mean = jnp.sum(jnp.where(is_unknown, 0.0, self.rates) * self.shares, axis=1)
        return jnp.where(is_unknown.any(axis=1), jnp.nan, mean)


class Pass(NamedTuple):
    """All that a family's filter finds.

    Attributes
    ----------
    causal
        The law whose mean is ``filtered.rate``.
    tails : (bins,), or None
        The probability of at least each bin's count, given the earlier ones. None for events, and
        for counts whose law is known from their mean.
    error : ()
        An estimate of that in the log-likelihood.
    """

    filtered: Filtered
    causal: Law
    tails: jax.Array | None
    error: jax.Array


class Observed(NamedTuple):
    """Observations' times, their log densities ``(times, states)``, and what fixes those states."""

    times: jax.Array
    logs: jax.Array
    states: Any


# What a family supplies; called with every parameter fixed


class HasFilter(Protocol):
    def _filter(self, data: Data, times: jax.Array, plan: Any, observed: Observed | None) -> Pass:
        """Filter and smooth at sorted times in the window."""


@runtime_checkable
class SizesFilter(Protocol):
    def _plan_for_filter(self, plan: Any, data: Data) -> Any:
        """Return the filter's plan, given that of a fit or a likelihood; on the host."""


class TakesObservations(HasFilter, Protocol):
    def _states(self, data: Data, times: jax.Array, plan: Any) -> tuple[Any, jax.Array]:
        """Return `Observed.states`, and the rate at each time and state."""

    def _log_likelihood_with(
        self, data: Data, plan: Any, observed: Observed
    ) -> tuple[jax.Array, jax.Array]:
        """Return the log-likelihood of the data and the observations, and its error."""


@runtime_checkable
class HoldsOut(Protocol):
    def _held_out(self, data: Data, cuts: jax.Array, plan: Any) -> tuple[jax.Array, jax.Array]:
        """Return log p(block | the rest) between `cuts` that span the window, and its error."""


class Messages(NamedTuple):
    """Both passes at some times, ``(times, states)``, on arrival there.

    Attributes
    ----------
    forward, backward
        ``forward * end`` is the causal law, and ``forward @ backward`` is 1.
    smoothed
        The law given all the data. It is their product, except within a bin.
    end : (states,)
        The backward message where nothing follows.
    before, after : (times,)
        The log-likelihood so far, without and with what is seen at the time itself.
    expected, tails, error
        As in `Filtered` and `Pass`.
    """

    forward: jax.Array
    backward: jax.Array
    smoothed: jax.Array
    end: jax.Array
    before: jax.Array
    after: jax.Array
    expected: jax.Array
    tails: jax.Array | None
    error: jax.Array

    @classmethod
    def of_events(
        cls,
        times: jax.Array,
        nodes: jax.Array,
        vectors: tuple[jax.Array, jax.Array, jax.Array],
        logs: tuple[jax.Array, jax.Array],
        is_seen: jax.Array,
        error: jax.Array,
    ) -> "Messages":
        """Pick `times` from the sorted `nodes` of two passes, each as the first of its ties.

        `vectors` are `forward` and `backward`, up to a factor a row, and `end`. `logs` are `before`
        and `after`, and `is_seen` says which intervals between the nodes are not in a gap.
        """
        first, last = (jnp.searchsorted(nodes, times, side) for side in ("left", "right"))
        forward, backward, end, (before, after) = *vectors, logs
        forward, backward = forward[first] / (forward[first] @ end)[:, None], backward[first]
        backward /= jnp.sum(forward * backward, axis=1, keepdims=True)
        lost = jnp.where(is_seen & (jnp.diff(nodes) > 0), after[:-1] - before[1:], 0.0)
        totals = before[first], after[last - 1], running_total(lost)[first]
        return cls(forward, backward, forward * backward, end, *totals, None, error)

    def passed(self, rates: jax.Array) -> Pass:
        """Return the filter's results, given the rate at each time and state."""
        causal = Law(rates, self.forward * self.end[None])
        filtered = Filtered(causal.mean, Law(rates, self.smoothed).mean, self.expected, self.after)
        return Pass(filtered, causal, self.tails, self.error)

    def hidden(self, data: Data, rates: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """For the blocks between these times, return the two messages that meet each one.

        Return too the log-likelihood that it gains. With P for the state's free evolution through
        the block, log p(block | the rest) is that less log(forward @ P @ backward). `rates` are
        those at time 0, where an event that opens an inferred window stays with the rest.
        """
        forward = self.forward[:-1]
        if isinstance(data, Events):
            given = jnp.where(data.is_window_inferred, data._exposure_from(0.0) * rates, 1.0)
            forward = forward.at[0].multiply(given)
        gains = jnp.diff(jnp.append(self.before[:-1], self.after[-1]))
        return forward, jnp.vstack([self.backward[1:-1], self.end[None]]), gains


def interleaved(*groups: jax.Array) -> tuple[jax.Array, list[jax.Array]]:
    """Sort groups of times together, ties in the groups' order; return them and their places."""
    times = jnp.concatenate(groups)
    order = jnp.argsort(times, stable=True)
    places = jnp.zeros_like(order).at[order].set(jnp.arange(order.size))
    return times[order], jnp.split(places, np.cumsum([group.size for group in groups[:-1]]))


def _read(times: ArrayLike, data: Data, what: str, is_sorted: bool) -> tuple[jax.Array, jax.Array]:
    """Return the times, and whether they are valid; raise if they are seen not to be."""
    xp = jnp if is_traced((times, data.duration)) else np
    advice = "Take differences of its values, or hold them with jax.lax.stop_gradient."
    clock = refusing(
        xp.asarray(times, dtype=float), f"A filter has no derivative in times. {advice}"
    )
    if clock.ndim != 1:
        raise ValueError(f"{what} has the shape {clock.shape}. Give one row of times.")
    slack = _ROUNDING * data.duration
    is_inside = (clock >= -slack) & (clock <= data.duration + slack)
    is_in_order = (xp.diff(clock) >= 0) | (not is_sorted)
    if xp is np and not is_inside.all():
        raise ValueError(
            f"{what} has {clock[~is_inside][0]:g}, outside the window, which runs from 0 to "
            f"{float(data.duration):g} on the data's clock. Count time from the window's start."
        )
    if xp is np and not is_in_order.all():
        raise ValueError(f"{what} falls after {clock[:-1][~is_in_order][0]:g}. Sort them.")
    return jnp.asarray(xp.clip(clock, 0.0, data.duration)), is_inside.all() & is_in_order.all()


def _sized(model: object, data: Data, plan: Any) -> Any:
    is_sized = isinstance(model, SizesFilter) and not is_traced(data)
    return model._plan_for_filter(plan, data) if is_sized else plan  # type: ignore[attr-defined]


@functools.partial(jax.jit, static_argnames=("method", "plan"))
def _call(model: object, method: str, plan: Any, **arguments: object) -> Any:
    """The user's density runs between two compiled calls, so that a new one compiles nothing."""
    found = getattr(model, method)(plan=plan, **arguments)
    if not isinstance(found, Pass):
        return found
    return jax.tree.map(lambda x: x * jnp.where(found.error < MOST_ERROR, 1, jnp.nan), found[0])


def _observed(model: object, data: Data, plan: Any, observations: Observations) -> Observed:
    is_pair = isinstance(observations, tuple | list) and len(observations) == 2
    if not (is_pair and callable(observations[1])):
        raise TypeError(
            f"observations={observations!r} is not a pair (times, log_density). Give the times on "
            "the clock, and a function from rates (times, states) to log densities of that shape."
        )
    times, is_valid = _read(observations[0], data, "The first entry of observations", False)
    states, rates = _call(model, "_states", plan, data=data, times=times)
    logs = jnp.asarray(observations[1](rates), float)
    if logs.shape != rates.shape:
        raise ValueError(
            f"The observations' log_density gave the shape {logs.shape} for rates of the shape "
            f"{rates.shape}. Return one entry for each time and state: index with [:, None]."
        )
    return Observed(times, jnp.where(is_valid, logs, jnp.nan), states)


def filtered(
    model: object, data: Data, times: ArrayLike, plan: Any, observations: Observations | None
) -> Filtered:
    """Run the filter of a model with every parameter fixed."""
    (clock, is_valid), plan = _read(times, data, "times", True), _sized(model, data, plan)
    observed = None if observations is None else _observed(model, data, plan, observations)
    clock = jnp.append(clock, data.duration)  # No array is then empty.
    found = _call(model, "_filter", plan, data=data, times=clock, observed=observed)
    return jax.tree.map(lambda values: jnp.where(is_valid, values[:-1], jnp.nan), found)


def log_likelihood_with(
    model: object, data: Data, plan: Any, observations: Observations
) -> tuple[jax.Array, LikelihoodInfo]:
    """Return the log-likelihood of the data and some observations, and its error."""
    plan = _sized(model, data, plan)
    observed = _observed(model, data, plan, observations)
    value, error = _call(model, "_log_likelihood_with", plan, data=data, observed=observed)
    value = jnp.where(error >= MOST_ERROR, -jnp.inf, value)  # As any likelihood that is lost.
    return value, LikelihoodInfo(error, error > TOLERANCE)
