"""Both passes through bins of counts, at times within the bins too.

Let Λ be a bin's integrated intensity. The Poisson probability of n, as a function of Λ, is written
as Re Σ w exp(-sΛ) to 1e-10: by Cauchy's integral around z = 1 - s = 0 while n is at most the number
of frequencies, and beyond that by inverting its Laplace transform, which needs only O(√n) of them.
With w / s for w, the same sum is the probability of at most n.

Each term multiplies along the bin, so a message is carried as a *wave* for each s, which the rate
kills at s times its own size, and the waves are summed at the bin's end. One more wave has a tiny
imaginary s. Its real part is the causal law, which does not know the count yet, and its imaginary
part is the mean of Λ.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from coxjax.core._filter import Messages, Observed, interleaved
from coxjax.data import Counts
from coxjax.numerics._arrays import running_total

FLOOR = 1e-10
"""The absolute error of a bin's probability."""
_TINY = 1e-30  # The imaginary s; its square is lost in rounding.

Propagate = Callable[[jax.Array, jax.Array, jax.Array, bool], tuple[jax.Array, jax.Array]]
"""``propagate(waves, killing, width, is_backward)`` gives waves ``(states, s)`` and their error."""


def frequencies_for(count: float) -> int:
    """Return the number of frequencies that a count needs."""
    return int(count if count <= 48 else max(48, 3.3 * count**0.5 + 12))


class Contour(NamedTuple):
    """P(n | Λ) = exp(log_factor) Re Σ weights exp(shifts - exponents Λ), for each bin.

    Attributes
    ----------
    exponents, shifts, weights, below : (bins, frequencies)
        With `below` for the weights and no factor, the sum is P(at most n | Λ).
    log_factor, truncation : (bins,)
        The latter is the sum's error from being cut short.
    """

    exponents: jax.Array
    shifts: jax.Array
    weights: jax.Array
    below: jax.Array
    log_factor: jax.Array
    truncation: jax.Array

    @classmethod
    def of(cls, counts: jax.Array, frequencies: int) -> "Contour":
        """Expand each count's Poisson probability."""
        n, nodes = jnp.asarray(counts)[:, None], (np.arange(frequencies) + 0.5)[None, :]
        # This radius balances aliasing, from counts 2 × frequencies higher, against rounding.
        log_z = -36 / (2 * frequencies + n) + 1j * np.pi * nodes / frequencies
        # This period keeps the copies of the probability apart, and the damping shrinks them.
        period = 2.5 * n + 60
        line = (23 + 2j * np.pi * nodes) / period
        is_few = n <= frequencies
        exponents = jnp.where(is_few, 1 - jnp.exp(log_z), line)
        weights = jnp.where(
            is_few,
            jnp.exp(-n * log_z) / frequencies,
            2 / period * jnp.exp(-(n + 1) * jnp.log(1 - line)),
        )
        truncation = jnp.where(is_few[:, 0], 0.0, frequencies * jnp.abs(weights[:, -1]))
        exponents, zeros = jnp.where(n == 0, 1.0, exponents), jnp.zeros(weights.shape)
        return cls(exponents, zeros, weights, weights / exponents, zeros[:, 0], truncation)

    def tilted(self, counts: jax.Array, nearest: jax.Array) -> "Contour":
        """Make the error relative, for counts that are far from the `nearest` possible Λ.

        P(n | Λ) = P(n | rΛ) exp((r - 1)Λ) / rⁿ, for r = n / nearest. `below` keeps its own terms.
        """
        is_tilted = (counts > 0) & (nearest > 0)
        ratio = jnp.where(is_tilted, counts / jnp.where(is_tilted, nearest, 1.0), 1.0)
        shift, zeros = nearest - is_tilted * counts, jnp.zeros_like(self.shifts)
        return Contour(
            jnp.hstack([1 - ratio[:, None] * (1 - self.exponents), self.exponents]),
            jnp.hstack([shift[:, None] + zeros, zeros]),
            jnp.hstack([self.weights, zeros]),
            jnp.hstack([zeros, self.below]),
            -counts * jnp.log(ratio) - shift,
            self.truncation,
        )


class _Node(NamedTuple):
    """The piece that leads to a node; then whether it ends a bin, and its other two parts.

    `query` and `observation` count the times of each kind, and point past the last if it is none.
    """

    width: jax.Array
    bin: jax.Array
    is_edge: jax.Array
    query: jax.Array
    observation: jax.Array


def through_bins(
    data: Counts,
    times: jax.Array,
    observed: Observed | None,
    contour: Contour,
    rates: jax.Array,
    ends: tuple[jax.Array, jax.Array],
    propagate: Propagate,
    judge: Callable[[jax.Array, jax.Array, jax.Array], jax.Array] | None = None,
) -> Messages:
    """Return the messages at `times`, from the forward and the backward one at the `ends`.

    `rates` is ``(bins, states)``. ``judge(forward, backward, is_edge)`` adds an error of the
    family's own, from the messages at all the nodes.
    """
    (edges, exposure), (start, end) = data._pieces(), ends
    marked, logs = (jnp.zeros(0), rates[:0]) if observed is None else observed[:2]
    clock, (closing, asked, seen) = interleaved(edges[1:], times, marked)

    def counting(places: jax.Array) -> jax.Array:
        return jnp.full(clock.size, places.size).at[places].set(jnp.arange(places.size))

    is_edge = counting(closing) < closing.size
    bins = running_total(is_edge.astype(int))[:-1]
    nodes = _Node(jnp.diff(clock, prepend=0.0), bins, is_edge, counting(asked), counting(seen))
    peaks = jax.lax.stop_gradient(logs.max(axis=1))
    factors = jnp.vstack([jnp.exp(logs - peaks[:, None]), jnp.ones_like(start)[None]])
    # Past the last bin there is none, and the weights only take one wave as it is.
    weights = jnp.pad(contour.weights, ((0, 1), (1, 0))).at[-1, 0].set(1.0)
    exponents = jnp.pad(contour.exponents, ((0, 0), (1, 0)), constant_values=1j * _TINY)
    widths = jnp.diff(edges)[:, None]
    gains = jnp.pad(contour.shifts, ((0, 0), (1, 0))) / jnp.where(widths > 0, widths, 1.0)

    def moved(waves: jax.Array, node: _Node, is_backward: bool) -> tuple[jax.Array, jax.Array]:
        def work() -> tuple[jax.Array, jax.Array]:
            killing = jnp.outer(exposure[node.bin] * rates[node.bin], exponents[node.bin])
            return propagate(waves, killing - gains[node.bin][None], node.width, is_backward)

        return jax.lax.cond(node.width > 0, work, lambda: (waves, jnp.zeros_like(waves)))

    def spread(vector: jax.Array) -> jax.Array:
        return jnp.broadcast_to(vector[:, None], (vector.size, weights.shape[1])).astype(complex)

    def advance(carry: tuple[jax.Array, jax.Array], node: _Node) -> tuple[tuple, tuple]:
        waves, error = moved(carry[0], node, False)
        masses, own = end @ waves, weights[node.bin]
        summed = spread((waves @ own).real)
        waves = jnp.where(node.is_edge, summed, waves.at[:, 0].set(waves[:, 0].real))
        waves *= factors[node.observation][:, None]
        mass = end @ waves[:, 0].real
        waves /= mass
        below = (masses[1:] @ contour.below[node.bin]).real
        found = mass, masses[0], below, (end @ error @ own).real, waves[:, 0].real
        return (waves, carry[1].at[node.query].set(waves)), found

    first = spread(start / (start @ end))
    room = jnp.zeros((times.size + 1, *first.shape), complex)
    (_, kept), (mass, causal, below, error, forward) = jax.lax.scan(advance, (first, room), nodes)

    def retreat(waves: jax.Array, node: _Node) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        own = weights[node.bin + node.is_edge]
        vector, joint = (waves @ own).real, ((waves * kept[node.query]) @ own).real
        waves = jnp.where(node.is_edge, spread(vector), waves * factors[node.observation][:, None])
        waves /= jax.lax.stop_gradient(jnp.abs(waves[:, 0].real).max())
        return moved(waves, node, True)[0], (vector, joint)

    backward, joint = jax.lax.scan(retreat, spread(end), nodes, reverse=True)[1]

    steps = jnp.log(mass).at[closing].add(contour.log_factor).at[seen].add(peaks)
    totals = jnp.log(start @ end) + steps.cumsum()
    expected = jnp.cumsum(-causal.imag / (_TINY * causal.real))
    chance = (mass / causal.real)[closing]
    exactly = chance * jnp.exp(contour.log_factor)
    tails = jnp.clip(1 - (below / causal.real)[closing], 0.0, 1 - exactly) + exactly
    # The expansions' errors are absolute, so they count against each bin's probability.
    errors = jnp.zeros(closing.size).at[bins].add(jnp.abs(error), mode="drop")
    errors += jnp.where(data.values > 0, FLOOR + contour.truncation, 0.0)
    error = jnp.sum(errors / jnp.abs(chance))
    if judge is not None:
        error += judge(*jax.lax.stop_gradient((forward, backward)), is_edge & (nodes.width > 0))
    forward, backward, joint = forward[asked], backward[asked], joint[asked]
    return Messages(
        forward,
        backward / joint.sum(axis=1, keepdims=True),
        joint / joint.sum(axis=1, keepdims=True),
        end,
        totals[asked],
        totals[jnp.searchsorted(clock, times, "right") - 1],
        expected[asked],
        tails,
        jax.lax.stop_gradient(error),
    )
