"""Exact draws of the path of a two-state chain, in all cells at once.

In each cell that holds a jump, draw the share spent in each state, and then the number of jumps,
from the densities of `_two_states`. Given these, each state's time is split uniformly among its
visits, whatever was counted.
"""

import jax
import jax.numpy as jnp
import numpy as np

from coxjax.numerics._arrays import select
from coxjax.numerics._random import uniform
from coxjax.switching.modulated._bridges import Bridges, Visits
from coxjax.switching.modulated._cells import Chain
from coxjax.switching.modulated._two_states import Occupation

_PIECES = 32
_HEADROOM = 1.25  # Within one of so many pieces, a density passes its ends' values by under 10%.
_MOST_ROUNDS = 200  # Each accepts over half of the proposals.


def draw_visits(key: jax.Array, chain: Chain, bridges: Bridges, capacity: int) -> Visits:
    """Draw the jumps within the cells."""
    share_key, number_key, time_key = jax.random.split(key, 3)
    cells, begin, is_even = bridges.cells, bridges.begin, bridges.begin == bridges.end
    widths, is_used = cells.high - cells.low, jnp.arange(begin.size) < bridges.size
    law = Occupation.of(chain, widths, cells.exposure, cells.counts)
    u, v, root, total = _shares(share_key, law, begin, is_even, is_used)
    jumps = is_used * (
        2 * _pairs(number_key, root, total, is_even, is_used, capacity) + 1 + is_even
    )
    spent = jnp.where(begin[None] == 0, jnp.stack([u, v]), jnp.stack([v, u])) * widths[None]
    rows = jnp.stack([jumps, cells.low, cells.high, *spent], axis=1)
    states = (bridges.first + jnp.arange(capacity)) % 2
    return Visits(jnp.append(0.0, _times(time_key, rows, capacity - 1)), states, jumps.sum() + 1)


def _shares(
    key: jax.Array, law: Occupation, begin: jax.Array, is_even: jax.Array, is_used: jax.Array
) -> jax.Array:
    """Draw u by rejection under a step function; stack u, v, √x and F₀ or F₁ over e^(2√x)."""
    window = law.window()

    def density(places: jax.Array | np.ndarray) -> tuple[jax.Array, list[jax.Array]]:
        u, v = window.at(places)
        root, odd, even = law.bessels(u, v)
        factor = jnp.where(is_even[None], even * jnp.where(begin[None] == 0, u, v), odd)
        drawn = [u, v, root, jnp.where(is_even[None], even, odd)]
        return jnp.exp(law.exponent(u, v) - window.top) * factor, drawn

    heights = jax.lax.optimization_barrier(density(np.linspace(0, 1, _PIECES + 1)[:, None])[0])
    steps = jnp.maximum(heights[1:], heights[:-1])
    totals = np.tri(_PIECES) @ steps

    def propose(carry: tuple[jax.Array, jax.Array, int]) -> tuple[jax.Array, jax.Array, int]:
        drawn, is_due, turn = carry
        choice, place, height = uniform(jax.random.fold_in(key, turn), (begin.size, 3)).T
        piece = (totals < (choice * totals[-1])[None]).sum(axis=0)[None]
        value, proposed = density((piece + place[None]) / _PIECES)
        is_above = height * _HEADROOM * jnp.take_along_axis(steps, piece, 0)[0] > value[0]
        return jnp.where(is_due[None], jnp.vstack(proposed), drawn), is_due & is_above, turn + 1

    start = jnp.ones((4, begin.size)), is_used, 0
    return jax.lax.while_loop(lambda c: c[1].any() & (c[2] < _MOST_ROUNDS), propose, start)[0]


def _pairs(
    key: jax.Array,
    root: jax.Array,
    total: jax.Array,
    is_even: jax.Array,
    is_used: jax.Array,
    capacity: int,
) -> jax.Array:
    """Draw the term k of F₀ or F₁ by inversion."""

    def add(carry: tuple) -> tuple:
        pairs, left, log_term, k = carry
        left = jnp.where((k < root) | (log_term > -40), left - jnp.exp(log_term), 0.0)
        log_term += jnp.log(root**2 / ((k + 1) * (k + 1 + is_even)))
        return pairs + (left > 0), left, log_term, k + 1

    left = is_used * uniform(key, root.shape)
    start = jnp.zeros(root.size, int), left, -2 * root - jnp.log(total), jnp.zeros(())
    return jax.lax.while_loop(lambda c: (c[1] > 0).any() & (c[3] < capacity), add, start)[0]


def _times(key: jax.Array, rows: jax.Array, number: int) -> jax.Array:
    """Place jumps, given each cell's number of them, its ends, and its time in each state."""

    def jump(carry: tuple[jax.Array, jax.Array], share: jax.Array) -> tuple[tuple, jax.Array]:
        index, row = carry
        index, row = select(row[0] > 0, carry, (index + 1, rows[index + 1]))
        left, now, high, own, other = row
        # What remains of this state's time is shared with its later visits in the cell.
        later = jnp.floor(left / 2)
        kept = jnp.where(later > 0, own * share ** (1 / later), 0.0)
        now = jnp.minimum(now + (own - kept), high)
        return (index, jnp.stack([left - 1, now, high, other, kept])), now

    return jax.lax.scan(jump, (jnp.zeros((), int), rows[0]), uniform(key, (number,)))[1]
