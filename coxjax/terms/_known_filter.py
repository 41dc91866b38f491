"""The filter of a rate that the parameters determine, which has one state and learns nothing."""

import jax
import jax.numpy as jnp

from coxjax.core._filter import Messages, Observed, Pass
from coxjax.core._model import PathT, Plan
from coxjax.core._parts import is_on
from coxjax.data import Data, Events
from coxjax.data._windows import piece_at
from coxjax.numerics._arrays import running_total, safe_log
from coxjax.numerics._discrete import log_negative_binomial
from coxjax.terms._filter import logs_at_events, modulated
from coxjax.terms._known import KnownRate


class FilteredRate(KnownRate[PathT]):
    """A `KnownRate` with a filter and held-out blocks."""

    _has_latent_path = False

    def _messages(self, data: Data, times: jax.Array) -> Messages:
        (cuts, exposure), means = self._exposed_pieces(data), self._means(data)
        piece = piece_at(cuts, times)
        within = exposure[piece] * self._masses(cuts[piece], times, exposure[piece] > 0)
        expected = running_total(means)[piece] + within
        if isinstance(data, Events):
            rates = jnp.where(data.mask, self._rate(jnp.asarray(data.clock)), 1.0)
            totals = running_total(safe_log(rates) + logs_at_events(self, data))
            before, after = (
                totals[_passed(data.clock, times, side)] - expected for side in ("left", "right")
            )
        else:
            dispersion = self._dispersion if is_on(self._dispersion) else jnp.zeros(())
            logs = log_negative_binomial(jnp.asarray(data.values), means, dispersion)
            before = after = running_total(logs)[_passed(cuts[1:], times, "right")]
        ones = jnp.ones((times.size, 1))
        return Messages(ones, ones, ones, ones[0], before, after, expected, None, jnp.zeros(()))

    def _rates(self, data: Data, times: jax.Array) -> jax.Array:
        return modulated(self, data, times, self._rate(times)[:, None])

    def _filter(self, data: Data, times: jax.Array, plan: Plan, observed: Observed | None) -> Pass:
        return self._messages(data, times).passed(self._rates(data, times))

    def _filter_cost(self, data: Data) -> float:
        return 2e-7

    def _held_out(self, data: Data, cuts: jax.Array, plan: Plan) -> tuple[jax.Array, jax.Array]:
        messages = self._messages(data, cuts)
        forward, _, gains = messages.hidden(data, self._rates(data, cuts[:1])[0])
        return gains - jnp.log(forward[:, 0]), messages.error


def _passed(marks: jax.Array, times: jax.Array, side: str) -> jax.Array:
    """Count the sorted `marks` before each time; there may be none."""
    return jnp.searchsorted(jnp.append(marks, jnp.inf), times, side)
