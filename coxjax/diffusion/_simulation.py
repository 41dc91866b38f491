"""Exact simulation of a diffusion and its events: from a start, or along the gaps of a path.

A step of length Δ from x proposes its end y from the density ∝ exp(A(y) - (y - x)² / 2Δ), by
rejection from the Gaussian that replaces A by its tangent plus the ceiling on A''. The bridge to y
is then accepted, and its events drawn, as `_thinning` describes. Δ follows the state so that an
attempt meets about four points; it never depends on the attempt's own end, so it brings no error.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from coxjax.data import Data
from coxjax.data._windows import piece_at
from coxjax.diffusion import _thinning
from coxjax.diffusion._base import DiffusionModel, Path
from coxjax.diffusion._path import piece_attempt, with_knots
from coxjax.diffusion._processes import Diffusion
from coxjax.numerics._arrays import Flag, Numeric, compact, select
from coxjax.terms._absorption import steps

_POINTS_AN_ATTEMPT = 4.0
_STEPS_A_KNOT = 64


class Drawn(NamedTuple):
    """Events, as the first `size` entries of `clock`, with their path."""

    clock: jax.Array
    size: jax.Array
    path: Path
    overflow: jax.Array


class _Record(NamedTuple):
    """Knots before `settled` are final; those from there to `cursor` belong to an attempt."""

    times: jax.Array
    values: jax.Array
    is_event: jax.Array
    settled: jax.Array
    cursor: jax.Array

    @classmethod
    def start(cls, capacity: int) -> "_Record":
        zero = jnp.zeros((), dtype=int)
        return cls(jnp.zeros(capacity), jnp.zeros(capacity), jnp.zeros(capacity, bool), zero, zero)

    def after(
        self, outcome: _thinning.Outcome, is_knot: Flag, time: Numeric, value: Numeric
    ) -> "_Record":
        slot = jnp.where(is_knot, self.cursor, self.times.size)
        cursor = jnp.where(outcome.is_kill, self.settled, self.cursor + is_knot)
        return _Record(
            self.times.at[slot].set(time, mode="drop"),
            self.values.at[slot].set(value, mode="drop"),
            self.is_event.at[slot].set(outcome.is_event, mode="drop"),
            jnp.where(outcome.is_end, cursor, self.settled),
            cursor,
        )


class _Forward(NamedTuple):
    time: jax.Array
    value: jax.Array
    piece: jax.Array
    stride: jax.Array
    attempt: _thinning.Attempt
    is_open: jax.Array
    record: _Record
    is_violation: jax.Array


def _global_bounds(diffusion: Diffusion) -> tuple[Numeric, Numeric]:
    floor, ceiling = diffusion.energy_floor(), diffusion.slope_ceiling()
    if floor is None or ceiling is None:
        raise NotImplementedError(
            f"{type(diffusion).__name__} cannot be simulated or forecast exactly without "
            f"{'an energy_floor' if floor is None else 'a slope_ceiling'}. Give it that method if "
            "such a bound exists; fitting, intensity and impute need neither."
        )
    return floor, ceiling


def forward(
    key: jax.Array, model: DiffusionModel, time: Numeric, value: Numeric, like: Data, capacity: int
) -> Drawn:
    """Run the diffusion on from `value` at `time`, and draw the events that `like` observes."""
    diffusion = model.diffusion
    floor, ceiling = _global_bounds(diffusion)
    edges, exposure = steps(model, like)
    knots = 2 * capacity + exposure.size + 1024

    following = piece_at(edges, edges[1:])

    def is_running(state: _Forward) -> jax.Array:
        return (state.time < edges[-1]) & (state.record.settled <= knots) & ~state.is_violation

    def opened(
        state: _Forward, noise: _thinning.Noise
    ) -> tuple[_thinning.Attempt, jax.Array, jax.Array, jax.Array]:
        x, stride, drawn = state.value, state.stride, exposure[state.piece]
        drift, slope = jax.jvp(diffusion.drift, (x,), (jnp.ones_like(x),))
        trial = _thinning.attempt(
            model, state.time, stride, x, x + drift * stride, 0.0, drawn, floor
        )
        rejections = (
            diffusion.energy(x) - floor + (ceiling - slope) / 2 + 2 * jnp.maximum(ceiling, 0)
        )
        load = stride * ((trial.kill_rate + trial.event_rate) / _POINTS_AN_ATTEMPT + rejections)
        load = jnp.nan_to_num(load, nan=jnp.inf)
        length = jnp.minimum(stride, edges[state.piece + 1] - state.time)
        variance = length / (1 - length * ceiling)
        jump = variance * drift + jnp.sqrt(variance) * noise.end_normal
        here, there = diffusion.potential(x), diffusion.potential(x + jump)
        envelope = here + drift * jump + ceiling * jump**2 / 2
        is_tried = load < 1.9  # This keeps length × ceiling below 1.
        return (
            _thinning.attempt(model, state.time, length, x, x + jump, 0.0, drawn, floor),
            is_tried & (noise.end_uniform < jnp.exp(there - envelope)),
            jnp.minimum(stride * jnp.clip(load**-0.5, 0.125, 2.0), edges[-1]),
            is_tried & (there - envelope > 1e-9 * (1 + jnp.abs(here))),
        )

    def step(state: _Forward, noise: _thinning.Noise) -> _Forward:
        fresh, is_passed, stride, is_violation = opened(state, noise)
        is_live = is_running(state) & (state.is_open | is_passed)
        now = select(state.is_open, state.attempt, fresh)
        now, outcome = _thinning.reveal(model, now, 0.0, exposure[state.piece], noise)
        outcome = jax.tree.map(lambda flag: flag & is_live, outcome)
        edge = edges[state.piece + 1]
        time = jnp.where(
            now.elapsed < edge - state.time, jnp.minimum(state.time + now.elapsed, edge), edge
        )
        return _Forward(
            time=jnp.where(outcome.is_end, time, state.time),
            value=jnp.where(outcome.is_end, now.value, state.value),
            piece=jnp.where(outcome.is_end & (time == edge), following[state.piece], state.piece),
            stride=jnp.where(state.is_open, state.stride, stride),
            attempt=now,
            is_open=is_live & ~(outcome.is_end | outcome.is_kill),
            record=state.record.after(outcome, outcome.is_event | outcome.is_end, time, now.value),
            is_violation=state.is_violation | outcome.is_violation | is_violation,
        )

    time, value, no = jnp.float64(time), jnp.float64(value), jnp.asarray(False)
    blank = _thinning.Attempt(*[jnp.zeros(())] * len(_thinning.Attempt._fields))
    stride = (edges[-1] - time) / 64
    state = _Forward(
        time, value, piece_at(edges, time), stride, blank, no, _Record.start(knots), no
    )
    state = _thinning.run(key, step, state, is_running, _STEPS_A_KNOT * knots)

    record = state.record
    used = jnp.minimum(record.settled, knots)
    source = jnp.minimum(jnp.arange(knots + 1), used)
    times, values = jnp.append(time, record.times)[source], jnp.append(value, record.values)[source]
    path = Path(times, values, exposure[piece_at(edges, times[:-1])], ~state.is_violation)
    order, size = compact(record.is_event & (jnp.arange(knots) < used), capacity)
    overflow = (size > capacity) | (state.time < edges[-1]) | (record.settled > knots)
    return Drawn(record.times[order], size, path, overflow)


class _Filling(NamedTuple):
    done: jax.Array
    attempt: _thinning.Attempt
    is_open: jax.Array
    record: _Record
    is_violation: jax.Array


def fill(key: jax.Array, model: DiffusionModel, path: Path, like: Data, capacity: int) -> Drawn:
    """Draw the events that `like` observes along a path, and add them to its knots."""
    lengths = jnp.diff(path.times)
    drawn = like._exposure_at(path.times[:-1] + lengths / 2)
    pieces, count = compact((drawn > 0) & (lengths > 0), lengths.size)

    def is_running(state: _Filling) -> jax.Array:
        return (state.done < count) & (state.record.settled <= capacity)

    def step(state: _Filling, noise: _thinning.Noise) -> _Filling:
        piece = pieces[state.done]
        fresh = piece_attempt(model, path, piece, drawn[piece])
        now = select(state.is_open, state.attempt, fresh)
        now, outcome = _thinning.reveal(model, now, path.exposure[piece], drawn[piece], noise)
        outcome = jax.tree.map(lambda flag: flag & is_running(state), outcome)
        time = jnp.minimum(path.times[piece] + now.elapsed, path.times[piece + 1])
        return _Filling(
            done=state.done + outcome.is_end,
            attempt=now,
            is_open=~(outcome.is_end | outcome.is_kill),
            record=state.record.after(outcome, outcome.is_event, time, now.value),
            is_violation=state.is_violation | outcome.is_violation,
        )

    zero, no = jnp.zeros((), dtype=int), jnp.asarray(False)
    state = _Filling(zero, piece_attempt(model, path, zero, 0.0), no, _Record.start(capacity), no)
    state = _thinning.run(key, step, state, is_running, _STEPS_A_KNOT * (capacity + lengths.size))

    record = state.record
    is_used = jnp.arange(capacity) < record.settled
    filled = with_knots(
        path._replace(exposure=path.exposure + drawn, is_valid=path.is_valid & ~state.is_violation),
        jnp.where(is_used, record.times, path.times[-1]),
        jnp.where(is_used, record.values, path.values[-1]),
    )
    overflow = (record.settled > capacity) | (state.done < count)
    return Drawn(record.times, record.settled, filled, overflow)
