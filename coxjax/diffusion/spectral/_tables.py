"""The likelihood of event times from tables of exp(-ΔH), for data that surprise the model.

At a burst or a sudden step, the path is far out in the tail of what the data on either side would
have led one to expect. Eigenvectors lose that tail, as their rounding is relative to the filter's
peak. Here -½∂² is a narrow band of finite differences and exp(-ΔH) is built by squaring, so that
the error of every entry is relative to the entries near it, however small those are.

Times are rounded to ticks, `RADIX` to the power `digits` of which make the longest interval. An
interval then costs one matrix-vector product for each of its nonzero digits: about three times
what `_events` costs.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from coxjax.core._filter import Messages
from coxjax.diffusion.spectral._events import Timeline
from coxjax.diffusion.spectral._operators import Fields, Guide, Result
from coxjax.numerics._arrays import compact, running_total
from coxjax.numerics._platforms import differentiated_as
from coxjax.numerics._reductions import times_matrix

RADIX = 16
_HALVINGS = 4  # of a tick, before the Taylor series
_BLOCK = 4  # products between rescalings
_LEAST_RATE = 1e-150  # over the highest; a derivative divides by its square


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


def _run(
    keep_all: bool,
    is_static: bool,
    matrices: jax.Array,
    rate: jax.Array,
    products: Products,
    vector: jax.Array,
) -> tuple[jax.Array, ...]:
    def block(turn: jax.Array, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        vector, log_scale, rows, logs = carry
        scale = jax.lax.stop_gradient(jnp.abs(vector).max())
        vector, log_scale = vector / scale, log_scale + jnp.log(scale)
        for offset in range(_BLOCK):
            index = _BLOCK * turn + offset
            rows = rows.at[index].set(vector) if keep_all else rows
            vector = times_matrix(vector, matrices[products.matrix[index]])
            vector = jnp.where(products.is_event[index], vector * rate, vector)
        return vector, log_scale, rows, logs.at[turn].set(log_scale) if keep_all else logs

    size = products.matrix.size * keep_all
    start = vector, jnp.zeros(()), jnp.zeros((size, vector.size)), jnp.zeros(size // _BLOCK)
    turns = -(-(products.matrix.size if is_static else products.number) // _BLOCK)
    return jax.lax.fori_loop(0, turns, block, start)


def run(
    matrices: jax.Array, rate: jax.Array, products: Products, vector: jax.Array, keep_all: bool
) -> tuple[jax.Array, ...]:
    """Return the last vector, and the log of the factor left out.

    If asked, return too each product's input, and that log for each block of them.
    """
    plain, quick = (functools.partial(_run, keep_all, is_static) for is_static in (True, False))
    return differentiated_as(plain, quick)(matrices, rate, products, vector)


def _backward(
    matrices: jax.Array, rate: jax.Array, products: Products, end: jax.Array
) -> jax.Array:
    """Return the likelihood of all that follows each product's matrix, and then of everything."""
    last = jnp.where(products.is_event[products.number - 1], end * rate, end)
    everything, _, rows, _ = run(matrices, rate, products.reversed(), last, True)
    index = products.number - 1 - jnp.arange(products.matrix.size)
    return jnp.concatenate([rows[jnp.maximum(index, 0)], everything[None]])


def _by_interval(rows: jax.Array, rate: jax.Array, products: Products) -> jax.Array:
    """Take `_backward` to the likelihood of all that follows each interval's start."""
    before = products.first - 1
    is_after_event = (products.is_event[before] & (before >= 0))[:, None]
    rows = rows[before] / jnp.where(is_after_event, jnp.maximum(rate, _LEAST_RATE)[None], 1.0)
    return rows / jax.lax.stop_gradient(jnp.abs(rows).max(axis=1, keepdims=True))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Tables:
    """These `Passes`, from -½∂² and the timeline."""

    kinetic: jax.Array
    line: Timeline
    digits: int = dataclasses.field(metadata={"static": True})

    def _prepared(self, fields: Fields) -> tuple[Products, jax.Array, jax.Array]:
        """Return the products, the highest log rate, and the rates over that."""
        highest = fields.log_rate.max()
        return Products.of(self.line, self.digits), highest, jnp.exp(fields.log_rate - highest)

    def _tables(self, products: Products, fields: Fields) -> tuple[jax.Array, jax.Array]:
        return tabulated(fields, self.kinetic, self.line, products, self.digits)

    def _roughness(self, products: Products) -> jax.Array:
        """The series fails if the path can cross several states in a tick."""
        return (products.tick * jnp.diag(self.kinetic).max() / math.sqrt(2**_HALVINGS)) ** 6

    def guide(self, fields: Fields) -> Guide:
        products, _, rate = self._prepared(fields)
        rows = _backward(self._tables(products, fields)[0], rate, products, fields.end)
        return self.line.guide(_by_interval(rows, rate, products))

    def messages(self, fields: Fields, times: jax.Array) -> Messages:
        line, (products, highest, rate) = self.line, self._prepared(fields)
        matrices, log_scales = self._tables(products, fields)
        last, log_last, inputs, logs = run(matrices, rate, products, fields.start, True)
        first, is_used = products.first, products.first < products.number
        forward = jnp.where(is_used[:, None], inputs[first], last[None])
        logs = jnp.where(is_used, logs[first // _BLOCK], log_last)
        logs += running_total(log_scales[products.matrix])[first]
        logs += highest * running_total(1.0 * line.is_event)
        after = logs + jnp.log(forward @ fields.end)
        # Each entry's error is relative, so an event's factor can be taken out again.
        follows_event = jnp.append(False, line.is_event)
        undone = jnp.where(
            follows_event, forward @ (fields.end / jnp.maximum(rate, _LEAST_RATE)), 1
        )
        before = jnp.where(follows_event, logs + jnp.log(undone) - highest, after)
        backward = _by_interval(_backward(matrices, rate, products, fields.end), rate, products)
        return Messages.of_events(
            times,
            line.times[:-1],
            (forward, backward, fields.end),
            (before, after),
            line.is_seen[:-1],
            jax.lax.stop_gradient(self._roughness(products)),
        )

    def evaluate(self, fields: Fields, with_gradient: bool) -> tuple[Result, Fields | None]:
        products, highest, rate = self._prepared(fields)
        tables = functools.partial(self._tables, products)
        if with_gradient:
            matrices, pull_back, log_scales = jax.vjp(tables, fields, has_aux=True)
        else:
            matrices, log_scales = tables(fields)
        last, log_scale, forward, _ = run(matrices, rate, products, fields.start, with_gradient)
        log_scale += log_scales[products.matrix].sum() + highest * self.line.is_event.sum()
        value = jnp.log(last @ fields.end) + log_scale
        result = Result(value, self._roughness(products), jnp.zeros(()))
        if not with_gradient:
            return result, None
        backward = _backward(matrices, rate, products, fields.end)

        def add(index: jax.Array, totals: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, ...]:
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
