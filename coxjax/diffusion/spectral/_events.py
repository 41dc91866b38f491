"""The likelihood of event times: exp(-ΔH) between events, and g at each.

In H's eigenbasis the first is diagonal, so an event costs one matrix-vector product. Gaps
have their own H and basis, and their edges are steps that change basis. The product is run
from both ends; the two passes together give the gradient, and show whether to trust the value.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from coxjax.core._filter import Messages
from coxjax.data import Events
from coxjax.diffusion.spectral._operators import Fields, Guide, Result, ripples, spent, suspicion
from coxjax.numerics._arrays import running_total
from coxjax.numerics._matrices import eigh
from coxjax.numerics._platforms import by_platform, one_kernel

_BLOCK = 4  # steps between rescalings
NOTHING, EVENT, EVENT_IN_GAP, ENTER, LEAVE = range(5)


class Timeline(NamedTuple):
    """The n steps' kinds; the n + 2 times that bound the intervals; which n + 1 are in a gap.

    ``is_gap`` is None for data with no room for gaps, which need only one basis.
    """

    kinds: jax.Array
    times: jax.Array
    is_gap: jax.Array | None

    @classmethod
    def of(cls, data: Events, knots: jax.Array | None = None) -> "Timeline":
        """Merge the events, the gaps' edges, and `knots`, which precede their ties; then pad."""
        times, kinds = jnp.asarray(data.clock), jnp.where(data.mask, EVENT, NOTHING)
        if data.gap_clock.size or knots is not None:
            knots = jnp.zeros(0) if knots is None else knots
            is_real = data.gap_clock[:, 1:] > data.gap_clock[:, :1]
            edges = jnp.where(is_real, np.array([[ENTER, LEAVE]]), NOTHING).ravel()
            times = jnp.concatenate([times, jnp.ravel(data.gap_clock)])
            kinds = jnp.concatenate([kinds, edges])
            times = jnp.append(knots, jnp.where(kinds == NOTHING, jnp.inf, times))
            kinds = jnp.pad(kinds, (knots.size, 0))
            times, kinds = jax.lax.sort((times, kinds), num_keys=1, is_stable=True)
        spare = -kinds.size % _BLOCK if kinds.size else _BLOCK
        times = jnp.concatenate([jnp.zeros(1), times, jnp.full(spare + 1, jnp.inf)])
        times, kinds = jnp.minimum(times, data.duration), jnp.pad(kinds, (0, spare))
        if not data.gap_clock.size:
            return cls(kinds, times, None)
        is_gap = jnp.pad(jnp.cumsum(kinds >= ENTER), (1, 0)) % 2 == 1
        return cls(jnp.where((kinds == EVENT) & is_gap[1:], EVENT_IN_GAP, kinds), times, is_gap)

    @property
    def is_event(self) -> jax.Array:
        """Which steps are events."""
        return (self.kinds == EVENT) | (self.kinds == EVENT_IN_GAP)

    @property
    def is_seen(self) -> jax.Array:
        """Which intervals are observed."""
        return jnp.ones(self.kinds.size + 1, bool) if self.is_gap is None else ~self.is_gap

    def guide(self, backward: jax.Array) -> Guide:
        """Take the backward message at each interval's start."""
        # A step must see the events tied with its end, and the message from beyond them.
        ends = jnp.searchsorted(self.times, self.times[1:], side="right") - 1
        ends, events = jnp.minimum(ends, self.kinds.size), running_total(1 * self.is_event)
        rows = backward[jnp.append(0, ends)]
        return Guide(self.times, 1.0 * self.is_seen, rows, events[ends] - events)


class Sweep(NamedTuple):
    """Both passes, up to a factor a row, in the eigenbasis of each interval that was kept.

    Attributes
    ----------
    levels, bases : (regimes, K), (regimes, K, K)
        Eigenvalues less the lowest, and eigenvectors: while observed, and in gaps if there are any.
    forward, backward : (intervals, K)
        From the start to the beginning of each interval, and from the end to its end.
    decay : (intervals, K)
        exp(-Δ levels).
    is_gap : (intervals,), or None
    value
        The log-likelihood.
    log_scales, falls : (every interval,)
        The log of what has been taken out of `forward`, and Δ times the lowest eigenvalue.
    """

    levels: jax.Array
    bases: jax.Array
    forward: jax.Array
    backward: jax.Array
    decay: jax.Array
    is_gap: jax.Array | None
    value: jax.Array
    log_scales: jax.Array
    falls: jax.Array

    def on_states(self, rows: jax.Array) -> jax.Array:
        """Take a row for each interval from its eigenbasis to the states."""
        return _by_regime(self.is_gap, [rows @ basis.T for basis in self.bases])


def _by_regime(is_gap: jax.Array | None, choices: Sequence[jax.Array] | jax.Array) -> jax.Array:
    return choices[0] if is_gap is None else jnp.where(is_gap[:, None], choices[1], choices[0])


def _row(array: jax.Array, index: jax.Array) -> jax.Array:
    return jax.lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _scale(vectors: jax.Array) -> jax.Array:
    """Return a size that needs no sum: a positive function holds some of the lowest modes."""
    return jnp.abs(vectors[..., 0]) + jnp.abs(vectors[..., 1]) + jnp.abs(vectors[..., 2])


def _stepped(vector: jax.Array, kind: jax.Array, jump: jax.Array, *table: jax.Array) -> jax.Array:
    """Take a step. With gaps, `table` has each kind's matrix, which a CPU would copy to use."""
    if not table:
        return jnp.where(kind == EVENT, vector @ jump, vector)

    def looked_up() -> jax.Array:
        return vector @ _row(table[0], kind)

    branches = lambda: vector, lambda: vector @ jump, looked_up
    return by_platform(lambda: jax.lax.switch(kind, branches), looked_up)


def _passed(is_reversed: bool, keep_all: bool, *arrays: jax.Array) -> jax.Array:
    """Make one pass, and return the vector after each block or each step."""
    kinds, decay, start, *matrices = arrays

    def block(vector: jax.Array, first: jax.Array) -> tuple[jax.Array, jax.Array]:
        vectors, vector = [], vector / _scale(vector)
        for offset in range(_BLOCK):
            index = first + offset
            vector *= _row(decay, kinds.size - index if is_reversed else index)
            vector = _stepped(vector, _row(kinds, index), *matrices)
            vectors.append(vector)
        return vector, jnp.stack(vectors) if keep_all else vector

    return jax.lax.scan(block, start, jnp.arange(0, kinds.size, _BLOCK))[1]


def sweep(fields: Fields, kinetic: jax.Array, line: Timeline, keep_all: bool) -> Sweep:
    """Run both passes, and keep every interval or only those between blocks."""
    size, has_gaps = fields.energy.size, line.is_gap is not None
    potentials = [fields.energy + jnp.exp(fields.log_rate), fields.energy][: 1 + has_gaps]
    spectra = [eigh(kinetic + jnp.diag(potential)) for potential in potentials]
    levels, bases = map(jnp.stack, zip(*spectra, strict=True))
    lowest, levels = levels[:, :1], levels - levels[:, :1]
    widths = jnp.diff(line.times)[:, None]
    decay = jnp.exp(-widths * _by_regime(line.is_gap, levels[:, None, :]))
    log_scale = fields.log_rate.max()
    rate = jnp.exp(fields.log_rate - log_scale)[None, :]
    jumps = [(basis.T * rate) @ basis for basis in bases]
    reverse, matrices = line.kinds[::-1], jumps[:1]
    if has_gaps:
        change = bases[0].T @ bases[1]
        matrices.append(jnp.stack([jnp.eye(size), *jumps, change, change.T]))
        reverse = jnp.where(reverse >= ENTER, ENTER + LEAVE - reverse, reverse)

    def run(vector: jax.Array, kinds: jax.Array, is_reversed: bool) -> jax.Array:
        loop = functools.partial(_passed, is_reversed, keep_all)
        rows = one_kernel(loop, kinds, decay, vector, *matrices)
        return jnp.concatenate([vector[None], rows.reshape(-1, size)])

    forward = run(fields.start @ bases[0], line.kinds, False)
    backward = run(fields.end @ bases[0], reverse, True)[::-1]
    scales = _scale(forward[: -1 : _BLOCK if keep_all else 1])
    value = jnp.log(jnp.sum(forward[-1] * decay[-1] * backward[-1])) + jnp.log(scales).sum()
    value += line.is_event.sum() * log_scale
    falls = (widths * _by_regime(line.is_gap, lowest[:, None, :]))[:, 0]
    value -= falls.sum()
    steps = (line.is_event * log_scale - falls[:-1]).at[::_BLOCK].add(jnp.log(scales))
    kept = slice(None, None, 1 if keep_all else _BLOCK)
    is_gap = None if line.is_gap is None else line.is_gap[kept]
    logs = value, running_total(steps), falls
    return Sweep(levels, bases, forward, backward, decay[kept], is_gap, *logs)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Eigenvectors:
    """These `Passes`, from -½∂² and the timeline."""

    kinetic: jax.Array
    line: Timeline

    def _errors(self, passes: Sweep, has_all: bool) -> tuple[jax.Array, jax.Array]:
        rows = passes[2:6]
        if has_all:
            rows = jax.tree.map(lambda rows: rows[::_BLOCK], rows)
        forward, backward, decay, is_gap = rows
        waves = ripples(len(self.kinetic))[:, 0] @ passes.bases
        waves = [_by_regime(is_gap, waves[:, index, None]) for index in range(2)]
        is_real = jnp.append(True, self.line.kinds[::_BLOCK] != NOTHING)
        return suspicion(forward, backward * decay, waves, is_real)

    def evaluate(self, fields: Fields, with_gradient: bool) -> tuple[Result, Fields | None]:
        passes = sweep(fields, self.kinetic, self.line, with_gradient)
        result = Result(passes.value, *self._errors(passes, with_gradient))
        return result, _gradient(fields, self.line, passes) if with_gradient else None

    def messages(self, fields: Fields, times: jax.Array) -> Messages:
        line, passes = self.line, sweep(fields, self.kinetic, self.line, True)
        masses = passes.forward * _by_regime(line.is_gap, (fields.end @ passes.bases)[:, None])
        after = passes.log_scales + jnp.log(masses.sum(axis=1))
        later = passes.log_scales + jnp.log(jnp.sum(masses * passes.decay, axis=1)) - passes.falls
        forward, backward = map(passes.on_states, (passes.forward, passes.backward * passes.decay))
        return Messages.of_events(
            times,
            line.times[:-1],
            (forward, backward, fields.end),
            (jnp.append(after[0], later[:-1]), after),
            line.is_seen[:-1],
            jnp.add(*self._errors(jax.lax.stop_gradient(passes), True)),
        )

    def guide(self, fields: Fields) -> Guide:
        passes = sweep(fields, self.kinetic, self.line, True)
        return self.line.guide(passes.on_states(passes.backward * passes.decay))


def _gradient(fields: Fields, line: Timeline, passes: Sweep) -> Fields:
    """Return the expected time and number of events at each state, and so on."""
    widths = jnp.diff(line.times)
    earlier = passes.backward * passes.decay
    forward = passes.forward / jnp.sum(passes.forward * earlier, axis=1, keepdims=True)
    follows_event = jnp.append(False, line.is_event)[:, None]
    times, events = jnp.zeros((2, fields.energy.size))
    for regime, (levels, basis) in enumerate(zip(passes.levels, passes.bases, strict=True)):
        rows = forward if line.is_gap is None else forward * (line.is_gap == regime)[:, None]
        here = spent(levels, basis, widths, rows, passes.backward, passes.decay)
        times += here
        events += jnp.sum(basis @ (earlier.T @ (rows * follows_event)) * basis, axis=1)
        if regime == 0:
            events -= here * jnp.exp(fields.log_rate)
    start, end = passes.bases[0] @ earlier[0], passes.bases[0] @ (forward[-1] * passes.decay[-1])
    return Fields(-times, events, start / (start @ fields.start), end / (end @ fields.end))
