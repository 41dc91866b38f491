"""The cells' matrices for a chain of two states, at a cost that does not grow with the counts.

In a cell, let a and b be the rates of leaving states 0 and 1 times its width, and u and v = 1 - u
the shares of it spent in each. With x = abuv, the density of u and of the last state is
e^(-au - bv) times

    from 0:   abu F₁(x)    a F₀(x)           F₀ = Σ xᵏ / (k! k!) = I₀(2√x)
    from 1:   b F₀(x)      abv F₁(x)         F₁ = Σ xᵏ / (k! (k + 1)!) = I₁(2√x) / √x,

where term k has 2k + 1 jumps, or 2k + 2 if the chain ends where it began. Given u the count is
Poisson. So a bin's matrix is an atom for no jump, and an integral over u of a log-concave function.
Gauss's rule takes that on a window about its peak, with a relative error below 1e-8 in every entry.
Without a count the matrix has a closed form.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from coxjax.numerics._arrays import safe_log
from coxjax.switching.modulated._cells import NEVER, Chain, Wide, best_fit, log_sum, relative_fit

_DROP = 24.0  # The window ends where the integrand has fallen by this many nats.
_NODES = 24  # They integrate a normal density over such a window to 1e-10.
_REACH = 70.0  # Shares and windows are sought down to e⁻⁷⁰.
_PEAK_STEPS = 32  # The peak is then known to 3e-8, its width after 1e15 jumps or events.
_END_STEPS = 11  # The window is then at most 3.5% too wide.
_KNEE, _DEGREE = 3.0, 26  # With these, `bessels` is right to 3e-11 for every x.


class Window(NamedTuple):
    """The least u and the least v that matter, the range of each, and the greatest `exponent`."""

    u: jax.Array
    v: jax.Array
    width: jax.Array
    top: jax.Array

    def at(self, places: jax.Array | np.ndarray) -> tuple[jax.Array, jax.Array]:
        """Return u and v at `places` from 0 to 1. Both are kept, as either may be tiny."""
        return self.u + self.width * places, self.v + self.width * (1 - places)


class Occupation(NamedTuple):
    """Each cell's a and b, its mean count if it were spent in either state, and its count.

    All are ``(1, cells)``, to broadcast against several values of u.
    """

    a: jax.Array
    b: jax.Array
    first: jax.Array
    second: jax.Array
    counts: jax.Array

    @classmethod
    def of(
        cls, chain: Chain, widths: jax.Array, exposure: jax.Array, counts: jax.Array
    ) -> "Occupation":
        """Scale a chain to the cells."""
        rates = chain.jumps[0, 1] * widths, chain.jumps[1, 0] * widths
        means = (level * exposure * widths for level in chain.levels)
        return cls(*(x[None] for x in (*rates, *means, counts.astype(float))))

    def log_stays(self) -> jax.Array:
        """Return the log probability of the count and no jump from each state, less `best_fit`."""
        means, rates = jnp.vstack([self.first, self.second]), jnp.vstack([self.a, self.b])
        return relative_fit(self.counts, means) - rates

    def exponent(self, u: jax.Array, v: jax.Array) -> jax.Array:
        """Return the log integrand but for `bessels` and the factors before them; it is concave."""
        return (
            relative_fit(self.counts, self.first * u + self.second * v)
            - (_root(self.a * u) - _root(self.b * v)) ** 2
        )

    def bessels(self, u: jax.Array, v: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Return √x, and F₀ and F₁ over e^(2√x)."""
        root = _root(self.a * u) * _root(self.b * v)
        scale = 1 / (root + _KNEE)
        place = ((root - _KNEE) * scale)[None]
        # JAX's own i0e and i1e take four times as long, to run and to compile.
        odd, even = (
            jax.lax.scan(
                lambda total, row: (total * place + row[:, None, None], None),
                jnp.zeros((2, *root.shape)),
                _bessel_polynomials(),
                unroll=3,
            )[0]
            * jnp.sqrt(scale)[None]
        )
        return root, odd, even * scale

    def window(self) -> Window:
        """Find the peak of `exponent`, and its fall on each side, by bisection on a log scale."""
        a, b, first, second, count = fixed = jax.lax.stop_gradient(self)

        def shares(ratio: jax.Array) -> tuple[jax.Array, jax.Array]:
            return ratio**2 / (1 + ratio**2), 1 / (1 + ratio**2)

        def to_peak(ratio: jax.Array, factor: jax.Array) -> tuple[jax.Array, None]:
            u, v = shares(ratio)
            pull = (count / (first * u + second * v + 1e-280) - 1) * (first - second)
            slope = pull + b - a + jnp.sqrt(a * b) * (1 / ratio - ratio)
            return ratio * jnp.where(slope > 0, factor, 1 / factor), None

        factors = jnp.exp(_REACH / 4 / 2.0 ** np.arange(_PEAK_STEPS))
        u, v = shares(jax.lax.scan(to_peak, jnp.ones_like(a), factors)[0])
        top, room = fixed.exponent(u, v), jnp.vstack([-u, v])

        def to_ends(part: jax.Array, factor: jax.Array) -> tuple[jax.Array, None]:
            move = room * (part * factor)
            is_beyond = fixed.exponent(u + move, v - move) < top - _DROP
            return jnp.where(is_beyond, part * factor, part), None

        factors = jnp.exp(-_REACH / 2 / 2.0 ** np.arange(_END_STEPS))
        down, up = jnp.split(jax.lax.scan(to_ends, jnp.ones_like(room), factors)[0], 2)
        return Window(u * (1 - down), v * (1 - up), u * down + v * up, top)


def _bessel_polynomials() -> np.ndarray:
    """Interpolate F₀ and F₁, less their growth, in (√x - knee) / (√x + knee); ``(powers, 2)``."""
    places = chebyshev.chebpts1(_DEGREE + 1)
    root = _KNEE * (1 + places) / (1 - places)
    values = special.i0e(2 * root), special.i1e(2 * root) * (1 + _KNEE / root)
    series = (chebyshev.chebfit(places, x * np.sqrt(root + _KNEE), _DEGREE) for x in values)
    return np.stack([chebyshev.cheb2poly(x)[::-1] for x in series], axis=1)


def _root(value: jax.Array) -> jax.Array:
    """Return a square root whose derivatives are finite, for an error below 1e-20."""
    return jnp.sqrt(jnp.maximum(value, 1e-40))


def in_bins(bins: Occupation) -> jax.Array:
    """Return the log probability of each count and last state, ``(2, 2, cells)``."""
    window, (places, weights) = bins.window(), np.polynomial.legendre.leggauss(_NODES)
    u, v = window.at((places[:, None] + 1) / 2)
    # Only rounding in an exponent of 1e16 or more can pass the cap.
    heights = jnp.exp(jnp.minimum(bins.exponent(u, v) - window.top, _DROP))
    _, odd, even = bins.bessels(u, v)
    heights *= weights[:, None] / 2
    areas = jnp.stack([(heights * x).sum(axis=0) for x in (even * u, odd, even * v)])
    logs = safe_log(areas * window.width, NEVER) + window.top
    log_a, log_b = safe_log(bins.a[0], NEVER), safe_log(bins.b[0], NEVER)
    same = log_sum(jnp.stack([bins.log_stays(), logs[::2] + (log_a + log_b)[None]]), 0)
    entries = jnp.stack([same[0], logs[1] + log_a, logs[1] + log_b, same[1]])
    return (entries + best_fit(bins.counts)).reshape(2, 2, -1)


def without_events(chain: Chain, widths: jax.Array, exposure: jax.Array) -> Wide:
    """Return exp(Δ(Q - eΛ)), in a form that has no cancellation."""
    a, b, first, second, _ = Occupation.of(chain, widths, exposure, 0 * widths)
    half = (a + first - b - second) / 2
    lead = jnp.where(half < 0, -half, half) + 1e-30
    # The eigenvalues are `slow` and `slow` - 2 × `spread`.
    spread = jnp.sqrt(lead**2 + a * b)
    slow = -(a * second + b * first + first * second) / ((a + first + b + second) / 2 + spread)
    decay, series = jnp.exp(-2 * spread), jnp.ones_like(spread)
    for order in range(7, 1, -1):
        series = 1 - jnp.minimum(spread, 1.0) * (2 / order) * series
    mixed = jnp.where(spread < 0.01, series, (1 - decay) / (2 * spread))

    is_better, is_same = (half < 0) == np.array([[True], [False]]), np.eye(2, dtype=bool)[..., None]
    same = decay + mixed * jnp.where(is_better, spread + lead, a * b / (spread + lead))
    # That underflows only where the chain cannot return, so that it must have stayed.
    has_stayed = is_same & (same < 1e-250)[:, None]
    values = jnp.where(
        is_same, same[:, None], chain.jumps[..., None] * (mixed * widths[None])[None]
    )
    logs = jnp.where(has_stayed, (slow - 2 * spread)[None], slow[None])
    return Wide(jnp.where(has_stayed, 1.0, values), logs)
