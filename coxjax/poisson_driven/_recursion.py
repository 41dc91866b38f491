"""The sum over the latent process, forward in time and from positive terms.

Give each event to the baseline or to one latent jump before it, and let k count the jumps that have
had an event so far. From p = (1, 0, 0, ...), each event in order does

    p_k <- (β₀ + w k) p_k + w A(tᵢ) p_(k-1),

and Σ p_k equals the sum in Wang and Walker's Theorem 4. As k never falls, a cap K on it leaves
p_0, ..., p_K exact, at a cost of O(M K) for M events. Each step keeps the roots of Σ p_k z^k real,
so p is log-concave, and a geometric series through p_(K-1) and p_K bounds all that the cap omits.

The entries of p differ by far more than a float's range, and a small one may come to dominate. Each
has its own integer exponent, which has the range of logarithms without their cost. Gradients and
draws run backward over blocks of about √M events, recomputing each, in O(√M K) memory.
"""

import math
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from coxjax.core._protocols import LikelihoodInfo
from coxjax.numerics._arrays import Index, Numeric
from coxjax.numerics._precision import require_float64
from coxjax.numerics._random import uniform

LOG_ZERO = -1e12
"""Stands for log 0, whose derivatives would be NaN."""

_TOLERANCE = 1e-16  # the share of the sum that a cap may omit
_ONE_BLOCK = 2**18  # entries of the table that are stored rather than recomputed
_LOG_2 = math.log(2)


class _Wide(NamedTuple):
    """The numbers ``mantissa * 2**exponent``; only the mantissa carries derivatives."""

    mantissa: jax.Array
    exponent: jax.Array

    @classmethod
    def exp(cls, logs: jax.Array) -> "_Wide":
        logs = jnp.maximum(logs, LOG_ZERO)
        exponent = jnp.floor(logs / _LOG_2).astype(jnp.int64)
        return cls(jnp.exp(logs - _LOG_2 * exponent), exponent)

    def log(self) -> jax.Array:
        return jnp.log(self.mantissa) + _LOG_2 * self.exponent


_Events: TypeAlias = tuple[_Wide, jax.Array]
"""A at each event, and whether it is an event and not padding."""


def _power_of_two(exponent: jax.Array) -> jax.Array:
    """Return 2**exponent by writing its bits; 0 below the normal range."""
    return jax.lax.bitcast_convert_type(jnp.maximum(exponent + 1023, 0) << 52, jnp.float64)


def _advance(p: _Wide, rates: _Wide, event: _Events) -> tuple[_Wide, jax.Array]:
    """Take one event; return the new p and the share of each entry that stepped up."""
    integral, is_event = event
    below = _Wide(
        jnp.pad(p.mantissa[:-1], (1, 0)) * integral.mantissa,
        jnp.pad(p.exponent[:-1], (1, 0), constant_values=-(2**60)) + integral.exponent,
    )
    same = _Wide(p.mantissa * rates.mantissa, p.exponent + rates.exponent)
    exponent = jnp.maximum(same.exponent, below.exponent)
    up = below.mantissa * _power_of_two(below.exponent - exponent)
    total = up + same.mantissa * _power_of_two(same.exponent - exponent)
    shift = (jax.lax.bitcast_convert_type(total, jnp.int64) >> 52) - 1023
    new = _Wide(
        jnp.where(is_event, total * _power_of_two(-shift), p.mantissa),
        jnp.where(is_event, exponent + shift, p.exponent),
    )
    return new, jnp.where(is_event, up / total, 0.0)


class _Recursion:
    """The recursion in units of the weight, with its events cut into blocks."""

    def __init__(
        self, log_integrals: jax.Array, ratio: Numeric, cap: int | None, size: Index | None
    ) -> None:
        capacity = log_integrals.size
        self.size = capacity if size is None else size
        self.cap = max(capacity if cap is None else min(cap, capacity), 1)
        self.length = max(
            capacity if capacity * self.cap <= _ONE_BLOCK else math.isqrt(capacity), 1
        )
        self.blocks = max(-(-capacity // self.length), 1)
        logs = jnp.pad(log_integrals, (0, self.blocks * self.length - capacity))
        is_event = jnp.arange(logs.size) < self.size
        events = _Wide.exp(jnp.where(is_event, logs, 0.0)), is_event
        self.events = jax.tree.map(lambda leaf: leaf.reshape(self.blocks, self.length), events)
        k = jnp.arange(self.cap + 1)
        # A baseline of 0 becomes 2**-100 of A(t₁): too little to count, but it keeps a derivative.
        is_zero, tiny = (k == 0) & (ratio == 0), events[0].exponent[0] - 100
        stand_in = 1 + ratio * _power_of_two(jnp.minimum(-tiny, 1000))
        self.rates = _Wide(jnp.where(is_zero, stand_in, ratio + k), jnp.where(is_zero, tiny, 0))
        self.start = _Wide(jnp.ones(k.size), jnp.where(k == 0, 0, -(2**59)))

    def through(self, p: _Wide, block: _Events) -> tuple[_Wide, jax.Array]:
        return jax.lax.scan(lambda p, event: _advance(p, self.rates, event), p, block)

    def forward(self) -> tuple[jax.Array, _Wide]:
        """Return the final log p, and p at the start of each block."""

        def step(p: _Wide, block: _Events) -> tuple[_Wide, _Wide]:
            return self.through(p, block)[0], p

        body = step if self.blocks == 1 else jax.checkpoint(step, prevent_cse=False)
        final, starts = jax.lax.scan(body, self.start, self.events)
        return final.log(), starts

    def info(self, log_p: jax.Array) -> LikelihoodInfo:
        """Bound the log of the whole sum less the log of its terms up to the cap."""
        log_p = jax.lax.stop_gradient(log_p)
        fall = log_p[-2] - log_p[-1]
        share = jnp.exp(log_p[-1] - jax.nn.logsumexp(log_p))
        error = jnp.where(fall <= 0, jnp.inf, jnp.log1p(share / jnp.expm1(fall)))
        error = jnp.where(self.size > self.cap, error, 0.0)
        return LikelihoodInfo(error, error > _TOLERANCE)


def log_sum(
    log_integrals: jax.Array,
    baseline: Numeric,
    weight: Numeric,
    cap: int | None = None,
    size: Index | None = None,
) -> tuple[jax.Array, LikelihoodInfo]:
    """Return the log of Theorem 4's sum, Σ c_j wʲ β₀^(M-j), in O(M cap). Differentiable.

    Parameters
    ----------
    log_integrals : (capacity,)
        log A(tᵢ) at the events in order of time; see `integrals`.
    baseline, weight
        β₀ and w.
    cap
        The most latent jumps that may have had an event; by default there is no limit.
    size
        The number of events, if the rest of `log_integrals` is padding.

    Returns
    -------
    value : ()
    info
        ``error`` bounds what the cap takes from `value`; ``overflow`` says that it exceeds 1e-16.

    Examples
    --------
    >>> value, _ = log_sum(jnp.log(jnp.array([1.0, 2.0])), baseline=0.0, weight=1.0)
    >>> round(float(jnp.exp(value)), 9)
    3.0
    """
    require_float64()
    log_integrals = jnp.asarray(log_integrals)
    recursion = _Recursion(log_integrals, baseline / weight, cap, size)
    log_p, _ = recursion.forward()
    value = jax.nn.logsumexp(log_p) + recursion.size * jnp.log(weight)
    first = jnp.append(log_integrals, 0.0)[0]
    has_no_cause = (baseline == 0) & (recursion.size > 0) & (first < LOG_ZERO / 2)
    return jnp.where(has_no_cause, -jnp.inf, value), recursion.info(log_p)


def draw_first_events(
    key: jax.Array,
    log_integrals: jax.Array,
    baseline: Numeric,
    weight: Numeric,
    cap: int,
    size: Index,
) -> tuple[jax.Array, jax.Array]:
    """Draw which events are the first of their latent jump; return the mask, and overflow."""
    recursion = _Recursion(log_integrals, baseline / weight, cap, size)
    log_p, starts = recursion.forward()
    uniforms = uniform(key, (1 + recursion.blocks * recursion.length,))
    cumulative = jnp.cumsum(jax.nn.softmax(log_p))
    last = jnp.sum(cumulative < uniforms[0] * cumulative[-1])

    def step_back(k: jax.Array, event: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        shares, draw = event
        is_first = draw < shares[k]
        return k - is_first, is_first

    def block_back(
        k: jax.Array, block: tuple[_Wide, _Events, jax.Array]
    ) -> tuple[jax.Array, jax.Array]:
        start, events, draws = block
        return jax.lax.scan(
            step_back, k, (recursion.through(start, events)[1], draws), reverse=True
        )

    blocks = starts, recursion.events, uniforms[1:].reshape(recursion.blocks, -1)
    _, is_first = jax.lax.scan(block_back, last, blocks, reverse=True)
    return is_first.ravel()[: log_integrals.size], recursion.info(log_p).overflow
