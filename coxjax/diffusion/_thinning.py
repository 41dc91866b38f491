"""Retrospective rejection and thinning along one Brownian bridge, a point at a time.

A bridge of length Δ lies in a layer: within 4.5 √Δ of the line between its ends. Over the layer,
φ and the intensity are bounded. Points arrive at the sum of two rates, and the bridge is revealed
at each. A point of the first kind kills the attempt with probability (φ - floor) / its rate, so an
attempt survives with probability exp(-∫(φ - floor)); one of the second kind becomes an event with
probability intensity / its rate. A surviving attempt is an exact draw of the tilted bridge with
its events (Beskos, Papaspiliopoulos and Roberts 2008; Appendix B of the diffusion paper).

Only the widest layer is used, which holds the bridge to double precision. That costs more points
than narrow layers, but no point needs conditioning on the layer.

One point a step keeps all lanes of a `vmap` busy, whatever each is attempting.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from coxjax.diffusion import _killing
from coxjax.diffusion._base import DiffusionModel
from coxjax.diffusion.bridges._layers import LAYERS
from coxjax.numerics import _random
from coxjax.numerics._arrays import Numeric, Tree
from coxjax.terms._absorption import known

_CHUNK = 256


class Attempt(NamedTuple):
    """A bridge from the time `origin` to `target`, revealed as far as `elapsed`, at `value`."""

    origin: jax.Array
    length: jax.Array
    target: jax.Array
    elapsed: jax.Array
    value: jax.Array
    floor: jax.Array
    kill_rate: jax.Array
    event_rate: jax.Array


class Outcome(NamedTuple):
    """What the newly revealed point is."""

    is_stop: jax.Array
    is_end: jax.Array
    is_kill: jax.Array
    is_event: jax.Array
    is_violation: jax.Array


class Noise(NamedTuple):
    """The random numbers of one step: two for the point, and two for a new end."""

    exponential: jax.Array
    normal: jax.Array
    uniform: jax.Array
    end_normal: jax.Array
    end_uniform: jax.Array


def _designs(
    model: DiffusionModel, origin: jax.Array, length: jax.Array, elapsed: jax.Array
) -> tuple:
    """Describe a time in a stretch in which the terms do not jump."""
    bins = known(model._known_frame().bins((origin + length / 2)[None]))
    return model._designs(
        bins if model._is_stepwise else bins._replace(time=(origin + elapsed)[None])
    )


def attempt(
    model: DiffusionModel,
    origin: jax.Array,
    length: jax.Array,
    first: jax.Array,
    target: jax.Array,
    seen: Numeric,
    drawn: Numeric,
    floor: Numeric | None = None,
) -> Attempt:
    """Open an attempt.

    `seen` is the exposure in φ: that under which no event occurred. `drawn` is the exposure for new
    events. With a free end, `floor` must bound φ for every end; otherwise the layer's bound serves.
    """
    reach = LAYERS[-1] * jnp.sqrt(length)
    low, high = jnp.minimum(first, target) - reach, jnp.maximum(first, target) + reach
    logs = None
    if model.terms:
        designs = _designs(model, origin, length, length / 2)
        logs = model._log_factor_range(designs, length[None] / 2)[:, 0]
    lower, upper = _killing.phi_bounds(model, low, high, seen, logs)
    event_rate = _killing.exposed(drawn, _killing.rate_bounds(model, low, high, logs)[1])
    lower = lower if floor is None else jnp.full_like(lower, floor)
    kill_rate = jnp.maximum(upper - lower, 0.0)
    return Attempt(
        origin, length, target, jnp.zeros_like(length), first, lower, kill_rate, event_rate
    )


def reveal(
    model: DiffusionModel,
    now: Attempt,
    seen: Numeric,
    drawn: Numeric,
    noise: Noise,
    stop: Numeric = jnp.inf,
) -> tuple[Attempt, Outcome]:
    """Advance to the next point, to the elapsed time `stop`, or to the end: whichever is first."""
    total = now.kill_rate + now.event_rate
    arrival = now.elapsed + noise.exponential / total
    is_stop = jnp.minimum(arrival, now.length) >= stop
    is_point = ~is_stop & (arrival < now.length)
    elapsed = jnp.where(is_stop, stop, jnp.where(is_point, arrival, now.length))
    step, left = elapsed - now.elapsed, now.length - now.elapsed
    share = jnp.where(step < left, step / left, 1.0)
    value = (
        now.value + share * (now.target - now.value) + jnp.sqrt(step * (1 - share)) * noise.normal
    )
    log_factor = None
    if model.terms:
        log_factor = model._log_factor_of(_designs(model, now.origin, now.length, elapsed))[0]
    phi = _killing.phi(model, value, seen, log_factor)
    intensity = _killing.exposed(drawn, _killing.rate(model, value, log_factor))
    mark = noise.uniform * total
    outcome = Outcome(
        is_stop=is_stop,
        is_end=~is_stop & ~is_point,
        is_kill=is_point & (mark < phi - now.floor),
        is_event=is_point & (total - mark < intensity),
        is_violation=_killing.exceeds(now.floor, phi)
        | _killing.exceeds(phi, now.floor + now.kill_rate)
        | _killing.exceeds(intensity, now.event_rate),
    )
    return now._replace(elapsed=elapsed, value=value), outcome


def run(
    key: jax.Array,
    step: Callable[[Tree, Noise], Tree],
    state: Tree,
    is_running: Callable[[Tree], jax.Array],
    most_steps: int,
    lanes: tuple[int, ...] = (),
) -> Tree:
    """Apply `step` while `is_running`, at most `most_steps` times; it must idle once finished.

    Steps come in chunks because, under `vmap`, every turn of a while loop copies the whole state.
    Each step's noise has the shape `lanes`.
    """

    def advance(carry: tuple[jax.Array, Tree]) -> tuple[jax.Array, Tree]:
        index, state = carry
        first, second, third, fourth, fifth = _random.uniform(
            jax.random.fold_in(_random.as_splitmix(key), index), (5, _CHUNK, *lanes)
        )
        noise = Noise(
            -jnp.log(first), _random.to_normal(second), third, _random.to_normal(fourth), fifth
        )
        return index + 1, jax.lax.scan(lambda s, n: (step(s, n), None), state, noise)[0]

    def goes_on(carry: tuple[jax.Array, Tree]) -> jax.Array:
        return (carry[0] < most_steps // _CHUNK + 1) & is_running(carry[1])

    return jax.lax.while_loop(goes_on, advance, (jnp.zeros((), dtype=int), state))[1]
