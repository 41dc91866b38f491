"""The likelihood of event times when φ changes in time: with an exposure, terms or a background.

Nodes lie at the events, at the steps, and evenly between. From one to the next, with
V = exposure × λ and H₀ = -½∂² + (α² + α') / 2, the propagator is

    exp(-ΔV₁/6) exp(-ΔH₀/2) exp(-2ΔṼ/3) exp(-ΔH₀/2) exp(-ΔV₀/6),    Ṽ = V½ + (Δ ∂V½)² / 48,

to fourth order in Δ (Chin 1997). So the likelihood is a row of diagonal factors with free evolution
between them. `Fields.log_rate` holds their logs, a row for each node and each middle, and the
gradient in a row is the posterior law of the state there. The cost is O(K³ + nodes × K²).
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from coxjax.core._filter import Messages, Observed
from coxjax.data import Data, Events
from coxjax.data._windows import merged
from coxjax.diffusion import _killing
from coxjax.diffusion._base import DiffusionModel
from coxjax.diffusion._processes import derivative
from coxjax.diffusion.spectral._counts import Drift
from coxjax.diffusion.spectral._grid import Grid
from coxjax.diffusion.spectral._operators import Fields, Guide, Result, ripples, spent, suspicion
from coxjax.numerics._arrays import running_total, times_log
from coxjax.numerics._platforms import one_kernel
from coxjax.terms._absorption import factors, known, seen_from, steps

LEAST_LOG = -300.0


def is_split(model: DiffusionModel, data: Data) -> bool:
    """Say whether a likelihood takes this route."""
    return isinstance(data, Events) and (data._has_exposure or not model._is_plain)


class Nodes(NamedTuple):
    """Sorted times, the number of events at each, and the exposure between them."""

    times: jax.Array
    events: jax.Array
    exposure: jax.Array

    @classmethod
    def of(
        cls, model: DiffusionModel, data: Events, even: int, substeps: int, *more: jax.Array
    ) -> "Nodes":
        """Cut at the events, steps, `even` even times and sorted `more`; then in `substeps`."""
        cuts = functools.reduce(merged, more, merged(steps(model, data)[0], data.clock))
        even = max(even, 2 * model._panels)
        cuts = merged(cuts, data.duration * (np.arange(even) + 0.5) / even)
        inner = cuts[:-1, None] + jnp.outer(jnp.diff(cuts), jnp.arange(substeps) / substeps)
        times = jnp.append(inner, data.duration)
        events = jnp.zeros(times.size).at[jnp.searchsorted(times, data.clock)].add(1.0 * data.mask)
        return cls(times, events, data._exposure_at(times[:-1]))

    def factors(self, model: DiffusionModel) -> jax.Array:
        """Return m at the start, the middle and the end of each interval."""
        if not model.terms:
            return jnp.ones((3, self.exposure.size))
        return factors(model, self.times[:-1], self.times[1:], np.linspace(-1, 1, 3))


def _passed(
    decay: jax.Array, diagonal: jax.Array, basis: jax.Array, vector: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return the vector just after each factor but the last, in the eigenbasis; and its scale."""

    def advance(vector: jax.Array, rows: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, tuple]:
        modes = (vector * rows[0]) @ basis
        scale = jnp.abs(modes[0]) + jnp.abs(modes[1]) + jnp.abs(modes[2])
        return basis @ (modes * rows[1] / scale), (modes / scale, scale)

    return jax.lax.scan(advance, vector, (diagonal[:-1], decay))[1]


class _Sweep(NamedTuple):
    """For each free evolution: the modes that enter it from either side, its decay and scale."""

    drift: Drift
    forward: jax.Array
    backward: jax.Array
    decay: jax.Array
    scales: jax.Array

    def following(self, end: jax.Array) -> jax.Array:
        """Return, at each node, the likelihood of all that follows its row."""
        return jnp.vstack([(self.backward * self.decay)[::2] @ self.drift.basis.T, end[None]])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Splitting:
    """These `Passes`.

    Attributes
    ----------
    taken : (rows,)
        The log of what was taken out of each row.
    closing, jumps : (nodes, states)
        The logs of two parts of a node's row: that of the interval before it, and that of what is
        seen at the node.
    log_exposures : (nodes,)
        What the rows lack of the events' factors.
    """

    kinetic: jax.Array
    nodes: Nodes
    factors: jax.Array
    taken: jax.Array
    closing: jax.Array
    jumps: jax.Array
    log_exposures: jax.Array

    @classmethod
    def of(
        cls,
        model: DiffusionModel,
        data: Events,
        nodes: Nodes,
        grid: Grid,
        fields: Fields,
        kinetic: jax.Array,
        observed: Observed | None,
    ) -> tuple["Splitting", Fields]:
        """Return the passes, and fields that hold the factors' logs, each row less its highest."""
        own, widths, factors = jnp.exp(fields.log_rate), jnp.diff(nodes.times), nodes.factors(model)
        first, middle, last = factors * (nodes.exposure * widths)[None]
        slope = own * derivative(lambda x: _killing.log_own_rate(model, x), grid.states)
        between = -2 / 3 * (jnp.outer(middle, own) + jnp.outer(middle**2 * widths / 48, slope**2))
        closing = -jnp.outer(jnp.pad(last, (1, 0)) / 6, own)
        seen, logs = seen_from(data, nodes.times), None
        if model.terms:
            logs = model._log_factor(known(model._known_frame().bins(seen)))[:, None]
        jumps = nodes.events[:, None] * _killing.log_modulated(model, fields.log_rate[None], logs)
        if observed:
            jumps = jumps.at[jnp.searchsorted(nodes.times, observed.times)].add(observed.logs)
        at_nodes = jumps + closing - jnp.outer(jnp.pad(first, (0, 1)) / 6, own)
        rows = jnp.stack([at_nodes, jnp.pad(between, ((0, 1), (0, 0)))], axis=1)
        rows = rows.reshape(-1, own.size)[:-1]
        peaks = jax.lax.stop_gradient(rows.max(axis=1))
        background = model._with_background(jnp.zeros(())) * nodes.exposure * widths
        taken = peaks - jax.lax.pad(background, jnp.zeros(()), [(1, 1, 1)])
        log_exposures = times_log(nodes.events, data._exposure_from(seen))
        passes = cls(kinetic, nodes, factors, taken, closing, jumps, log_exposures)
        return passes, fields._replace(log_rate=jnp.maximum(rows - peaks[:, None], LEAST_LOG))

    @property
    def _widths(self) -> jax.Array:
        return jnp.diff(self.nodes.times)

    def _sweep(self, fields: Fields) -> _Sweep:
        drift, diagonal = Drift.of(fields, self.kinetic), jnp.exp(fields.log_rate)
        decay = jnp.exp(-jnp.outer(jnp.repeat(self._widths / 2, 2), drift.levels))
        forward, scales = one_kernel(_passed, decay, diagonal, drift.basis, fields.start)
        backward = one_kernel(_passed, decay[::-1], diagonal[::-1], drift.basis, fields.end)[0]
        return _Sweep(drift, forward, backward[::-1], decay, scales)

    def _errors(self, sweep: _Sweep) -> tuple[jax.Array, jax.Array]:
        waves = ripples(len(self.kinetic)) @ sweep.drift.basis
        rows = sweep.forward[::8], (sweep.backward * sweep.decay)[::8]
        return suspicion(*rows, waves, self._widths[::4] > 0)

    def _on_arrival(self, fields: Fields, sweep: _Sweep) -> jax.Array:
        """Return the backward message at each node, which leaves out the interval before it."""
        rows = fields.log_rate[::2]
        logs = jnp.where(rows > LEAST_LOG, rows - self.closing, -jnp.inf)
        peaks = jax.lax.stop_gradient(logs.max(axis=1, keepdims=True))
        return sweep.following(fields.end) * jnp.exp(logs - peaks)

    def guide(self, fields: Fields) -> Guide:
        backward, logs = self._on_arrival(fields, self._sweep(fields)), jnp.log(self.factors[1:].T)
        return Guide(self.nodes.times, self.nodes.exposure, backward, None, logs)

    def messages(self, fields: Fields, times: jax.Array) -> Messages:
        sweep, nodes = self._sweep(fields), self.nodes
        evolved = (sweep.forward * sweep.decay)[1::2] @ sweep.drift.basis.T
        forward = jnp.vstack([fields.start[None], evolved]) * jnp.exp(self.closing)
        logs = running_total(jnp.log(sweep.scales) + self.taken[:-1])[::2]
        logs += running_total(self.log_exposures)[:-1] - sweep.drift.lowest * nodes.times
        peaks = jax.lax.stop_gradient(self.jumps.max(axis=1))
        jumped = (forward * jnp.exp(self.jumps - peaks[:, None])) @ fields.end
        after = logs + self.log_exposures + peaks + jnp.log(jumped)
        return Messages.of_events(
            times,
            nodes.times,
            (forward, self._on_arrival(fields, sweep), fields.end),
            (logs + jnp.log(forward @ fields.end), after),
            nodes.exposure > 0,
            jnp.add(*self._errors(jax.lax.stop_gradient(sweep))),
        )

    def evaluate(self, fields: Fields, with_gradient: bool) -> tuple[Result, Fields | None]:
        drift, forward, backward, decay, scales = sweep = self._sweep(fields)
        widths, closed = self._widths, jnp.exp(fields.log_rate[-1])
        end = closed * (drift.basis @ (forward[-1] * decay[-1]))
        value = jnp.log(scales).sum() + jnp.log(end @ fields.end) - drift.lowest * widths.sum()
        result = Result(value, *self._errors(sweep))
        if not with_gradient:
            return result, None
        earlier, halves = backward * decay, jnp.repeat(widths / 2, 2)
        forward /= jnp.sum(forward * earlier, axis=1, keepdims=True)
        times = spent(drift.levels, drift.basis, halves, forward, backward, decay)
        after, end = earlier @ drift.basis.T, end / (end @ fields.end)
        start = jnp.exp(fields.log_rate[0]) * after[0]
        laws = jnp.vstack([(forward @ drift.basis.T) * after, (end * fields.end)[None]])
        return result, Fields(-times, laws, start / (start @ fields.start), end)
