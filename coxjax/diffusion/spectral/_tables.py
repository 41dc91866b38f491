"""The likelihood of event times from tables of exp(-ΔH), for data that surprise the model.

At a burst or a sudden step, the path is far out in the tail of what the data on either side would
have led one to expect. Eigenvectors lose that tail, as their rounding is relative to the filter's
peak. Here -½∂² is a narrow band of finite differences and exp(-ΔH) is built by squaring, so that
the error of every entry is relative to the entries near it, however small those are.

Times are rounded to ticks, `RADIX` to the power `digits` of which make the longest interval. An
interval then costs one matrix-vector product for each of its nonzero digits: about three times
what `_events` costs.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from coxjax.diffusion.spectral._events import Timeline
from coxjax.diffusion.spectral._operators import Fields, Result
from coxjax.numerics._arrays import compact
from coxjax.numerics._reductions import times_matrix

RADIX = 16
_HALVINGS = 4  # of a tick, before the Taylor series
_BLOCK = 4  # products between rescalings


class Products(NamedTuple):
    """The first `number` entries name a matrix each, and say if an event follows it."""

    matrix: jax.Array
    is_event: jax.Array
    number: jax.Array
    tick: jax.Array
    first: jax.Array
    """The first product of each interval."""

    @classmethod
    def of(cls, line: Timeline, digits: int) -> "Products":
        """Write the intervals of a timeline in digits."""
        tick = jnp.diff(line.times).max() / (RADIX**digits - 2)
        ticks = jnp.diff(jnp.round(line.times / tick).astype(int))
        places = np.arange(digits)[None, ::-1]
        values = ticks[:, None] // RADIX**places % RADIX
        regime = 0 if line.is_gap is None else line.is_gap[:, None]
        is_event = jnp.append(line.is_event, False)[:, None] & (places == 0)
        is_used = (values > 0) | is_event
        order, number = compact(is_used.ravel(), is_used.size + -is_used.size % _BLOCK)
        is_real, counts = jnp.arange(order.size) < number, is_used.sum(axis=1)
        matrix = ((regime * digits + places) * RADIX + values).ravel()[order] * is_real
        is_event = is_event.ravel()[order] & is_real
        return cls(matrix, is_event, number, tick, jnp.cumsum(counts) - counts)

    def reversed(self) -> "Products":
        """Return the products for a pass from the end, in which an event precedes its matrix."""
        index = self.number - 1 - jnp.arange(self.matrix.size)
        is_event = self.is_event[index - 1] & (index > 0)
        return self._replace(matrix=self.matrix[index] * (index >= 0), is_event=is_event)


def _scaled(matrix: jax.Array, log_scale: jax.Array) -> tuple[jax.Array, jax.Array]:
    scale = jax.lax.stop_gradient(jnp.diag(matrix).max())
    return matrix / scale, log_scale + jnp.log(scale)


def _powers(exponent: jax.Array, digits: int) -> tuple[jax.Array, jax.Array]:
    """Return exp(exponent) to the power of each digit in each place, and the factors left out."""
    identity, small = jnp.eye(len(exponent)), exponent / 2**_HALVINGS
    unit = jax.lax.fori_loop(0, 5, lambda k, sum: identity + small @ sum / (5 - k), identity)
    unit = jax.lax.fori_loop(0, _HALVINGS, lambda _, root: root @ root, unit)

    def place(
        unit: tuple[jax.Array, jax.Array], _: None
    ) -> tuple[tuple[jax.Array, jax.Array], tuple[jax.Array, jax.Array]]:
        return jax.lax.scan(
            lambda power, _: (_scaled(power[0] @ unit[0], power[1] + unit[1]), power),
            (identity, jnp.zeros(())),
            length=RADIX,
        )

    return jax.lax.scan(place, (unit, jnp.zeros(())), length=digits)[1]


def tabulated(
    fields: Fields, kinetic: jax.Array, line: Timeline, products: Products, digits: int
) -> tuple[jax.Array, jax.Array]:
    """Return every matrix that `products` can name, and the log of the factor left out of each."""
    potentials = [fields.energy + jnp.exp(fields.log_rate), fields.energy]
    # A state that kills a path within a tick is a wall already.
    walls = jnp.minimum(jnp.stack(potentials[: 1 + (line.is_gap is not None)]) * products.tick, 4.0)
    matrices, log_scales = jax.lax.map(
        lambda wall: _powers(-products.tick * kinetic - jnp.diag(wall), digits), walls
    )
    return matrices.reshape(-1, *kinetic.shape), log_scales.ravel()


def run(
    matrices: jax.Array, rate: jax.Array, products: Products, vector: jax.Array, keep_all: bool
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return the last vector, the log of the factor left out, and if asked each product's input."""

    def block(turn: jax.Array, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        vector, log_scale, rows = carry
        scale = jnp.abs(vector).max()
        vector /= scale
        for offset in range(_BLOCK):
            index = _BLOCK * turn + offset
            rows = rows.at[index].set(vector) if keep_all else rows
            vector = times_matrix(vector, matrices[products.matrix[index]])
            vector = jnp.where(products.is_event[index], vector * rate, vector)
        return vector, log_scale + jnp.log(scale), rows

    rows = jnp.zeros((products.matrix.size * keep_all, vector.size))
    turns = -(-products.number // _BLOCK)
    vector, log_scale, rows = jax.lax.fori_loop(0, turns, block, (vector, jnp.zeros(()), rows))
    return vector, log_scale, rows


def _backward(
    matrices: jax.Array, rate: jax.Array, products: Products, end: jax.Array
) -> jax.Array:
    """Return the likelihood of all that follows each product's matrix, and then of everything."""
    last = jnp.where(products.is_event[products.number - 1], end * rate, end)
    everything, _, rows = run(matrices, rate, products.reversed(), last, True)
    index = products.number - 1 - jnp.arange(products.matrix.size)
    return jnp.concatenate([rows[jnp.maximum(index, 0)], everything[None]])


def both_ways(
    fields: Fields, kinetic: jax.Array, line: Timeline, digits: int
) -> tuple[jax.Array, jax.Array]:
    """Return, up to a factor each, the filter at each interval's start, and what follows that."""
    products = Products.of(line, digits)
    matrices, _ = tabulated(fields, kinetic, line, products, digits)
    rate = jnp.exp(fields.log_rate - fields.log_rate.max())
    last, _, inputs = run(matrices, rate, products, fields.start, True)
    forward = jnp.where(
        (products.first < products.number)[:, None], inputs[products.first], last[None]
    )
    rows = _backward(matrices, rate, products, fields.end)
    before = products.first - 1
    is_after_event = (products.is_event[before] & (before >= 0))[:, None]
    rows = rows[before] / jnp.where(is_after_event, jnp.maximum(rate, 1e-300)[None], 1.0)
    return forward, rows / jnp.abs(rows).max(axis=1, keepdims=True)


def evaluate(
    digits: int, fields: Fields, constants: tuple[jax.Array, Timeline], with_gradient: bool
) -> tuple[Result, Fields | None]:
    """Return the result, and its gradient if asked; `constants` are -½∂² and the timeline."""
    kinetic, line = constants
    products, highest = Products.of(line, digits), fields.log_rate.max()
    rate = jnp.exp(fields.log_rate - highest)

    def tables(fields: Fields) -> tuple[jax.Array, jax.Array]:
        return tabulated(fields, kinetic, line, products, digits)

    if with_gradient:
        matrices, pull_back, log_scales = jax.vjp(tables, fields, has_aux=True)
    else:
        matrices, log_scales = tables(fields)
    last, log_scale, forward = run(matrices, rate, products, fields.start, with_gradient)
    log_scale += log_scales[products.matrix].sum() + highest * line.is_event.sum()
    # The series fails if the path can cross several states in a tick.
    roughness = (products.tick * jnp.diag(kinetic).max() / math.sqrt(2**_HALVINGS)) ** 6
    result = Result(jnp.log(last @ fields.end) + log_scale, roughness, jnp.zeros(()))
    if not with_gradient:
        return result, None
    backward = _backward(matrices, rate, products, fields.end)

    def add(index: jax.Array, totals: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        matrix = products.matrix[index]
        weights = forward[index] @ matrices[matrix] * backward[index]
        pairs = jnp.outer(forward[index], backward[index] / weights.sum())
        events = products.is_event[index] * weights / weights.sum()
        return totals[0].at[matrix].add(pairs), totals[1] + events

    zeros = jnp.zeros_like(matrices), jnp.zeros_like(rate)
    pairs, events = jax.lax.fori_loop(0, products.number, add, zeros)
    (slopes,) = pull_back(pairs)
    start, end = backward[-1] / (backward[-1] @ fields.start), last / (last @ fields.end)
    return result, Fields(slopes.energy, slopes.log_rate + events, start, end)
