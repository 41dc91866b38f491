"""Perfect draws of a repulsive process, by dominated coupling from the past (Kendall and Møller).

Points are born at the activity's rate and live for an exponential time. Each is *kept* with
probability ∏φ over the kept points that are alive at its birth, and those alive at time 0 are a
draw. We list the points by how late they die, so a longer list only reaches further back. Of those
born before the list's horizon nothing is known. Taking them all as lost, and then all as kept, and
so on in turn, gives bounds on the others that close in; where they meet, the draw is settled.

Every pass handles all points at once, and costs their number times the most within one radius.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from coxjax.numerics._arrays import Numeric, compact, when
from coxjax.numerics._random import uniform

MOST_CROWDING = 2.5
"""Of activity × ∫(1 − φ) over both sides. From about 3, the bounds take ages to meet."""

_SHARES = (80, 32, 8, 1)  # The list is tried at these fractions of its length.

_Draw = tuple[jax.Array, jax.Array]


def draw(
    key: jax.Array,
    activity: jax.Array,
    factors: Callable[[jax.Array], jax.Array],
    radius: jax.Array,
    span: tuple[Numeric, Numeric],
    known: jax.Array,
    capacity: int,
    length: int,
    is_due: jax.Array,
) -> _Draw:
    """Draw the points in `span` given the `known` ones outside it; flag an overflow.

    It overflows if there are more than `capacity`, or if a list of `length` does not settle them.
    Unless it `is_due`, it costs nothing and gives no points.
    """
    expected = activity * (span[1] - span[0])

    def settled(size: int, key: jax.Array) -> _Draw:
        waits, lives, places, marks = uniform(key, (size, 4)).T
        deaths = 1 + jnp.cumsum(jnp.log(waits)) / expected
        columns = (
            (span[0] + (span[1] - span[0]) * places, known),
            (jnp.minimum(deaths, 0.0) + jnp.log(lives), jnp.full_like(known, -jnp.inf)),
            (deaths, jnp.full_like(known, jnp.inf)),
            (marks, jnp.zeros_like(known)),
        )
        table = jnp.stack([jnp.concatenate(pair) for pair in columns])
        table = table[:, jnp.argsort(table[0], stable=False)]
        is_drawn, has_met = _bounds(table, deaths[-1], factors, radius)
        order, number = compact(is_drawn, capacity)
        points = jnp.where(jnp.arange(capacity) < number, table[0, order], jnp.inf)
        return points, ~has_met | (deaths[-1] > 0) | (number > capacity)

    result = jnp.full(capacity, jnp.inf), is_due
    for share in _SHARES:
        result = when(result[1], functools.partial(settled, max(length // share, 1)), key, result)
    return result


def _bounds(
    table: jax.Array,
    horizon: jax.Array,
    factors: Callable[[jax.Array], jax.Array],
    radius: jax.Array,
) -> _Draw:
    """Return which points are in the draw, and whether that is settled."""
    places, births, deaths, marks = table
    size, is_known = places.size, births == -jnp.inf
    is_asked = (deaths > 0) & ~is_known
    lags = jnp.searchsorted(places, places + radius, "right") - jnp.arange(size)
    most = jnp.max(jnp.where(places < jnp.inf, lags, 1))

    def kept(before: jax.Array, is_upper: jax.Array) -> jax.Array:
        own = places, births, jnp.where(before, deaths, -jnp.inf)
        rows = [jnp.pad(row, size, constant_values=-jnp.inf) for row in own]

        def weighed(lag: jax.Array, chance: jax.Array) -> jax.Array:
            for offset in (size - lag, size + lag):
                place, birth, death = (jax.lax.dynamic_slice(x, [offset], [size]) for x in rows)
                distance = jnp.abs(place - places)
                is_near = (distance <= radius) & (birth < births) & (births < death)
                chance *= jnp.where(is_near, factors(jnp.where(is_near, distance, radius)), 1.0)
            return chance

        chance = jax.lax.fori_loop(1, most, weighed, jnp.ones(size))
        return jnp.where(births > horizon, marks < chance, is_known | is_upper)

    def advance(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        turn, last, previous, _, _ = carry
        new = kept(last, turn % 2 == 0)
        has_met = jnp.all((new == last) | ~is_asked)
        return turn + 1, new, last, has_met, (turn > 1) & jnp.all(new == previous)

    no = jnp.asarray(False)
    start: tuple[jax.Array, ...] = jnp.zeros((), int), is_known, is_known, no, no
    end = jax.lax.while_loop(lambda carry: ~carry[3] & ~carry[4], advance, start)
    return end[1] & is_asked, end[3]
