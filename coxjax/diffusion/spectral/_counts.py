"""The likelihood of counts: a bin's operator is the coefficient of zⁿ in exp(-Δ(H - z g)).

Let Λ be a bin's integrated intensity. The Poisson probability of n, as a function of Λ, is written
as Re Σ w exp(-sΛ) to 1e-10: by Cauchy's integral around z = 1 - s = 0 while n is at most the number
of frequencies, and beyond that by inverting its Laplace transform, which needs only O(√n) of them.
Each term is a propagator exp(-Δ(H₀ + s g)), which is not Hermitian. It is split into m pieces of
exp(-δH₀), which is exact, and exp(-δsg), for three values of m, and extrapolated to sixth order.
So every bin has its own width and exposure, at the cost of one eigendecomposition in all.

Bins of one width and exposure, with no count above the number of frequencies, share their
propagators. Where that is cheaper, the operator of each count is then formed once.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from coxjax.data import Counts
from coxjax.diffusion.spectral._operators import Fields, Result, ripples, suspicion
from coxjax.numerics._arrays import Tree
from coxjax.numerics._matrices import eigh
from coxjax.numerics._reductions import times_matrix

_SPLITS = np.array([1, 2, 3])
_SIXTH_ORDER = np.array([1 / 24, -16 / 15, 81 / 40])
_FOURTH_ORDER = np.array([0.0, -4 / 5, 9 / 5])
_VALUE_AND_ERROR = np.stack([_SIXTH_ORDER, _SIXTH_ORDER - _FOURTH_ORDER])
_FLOOR = 1e-10


class Bins(NamedTuple):
    """For each bin: its width and exposure, s and w, their sum's error if cut short, and log λ."""

    width: jax.Array
    exposure: jax.Array
    exponents: jax.Array
    weights: jax.Array
    truncation: jax.Array
    log_rate: jax.Array

    @classmethod
    def of(cls, data: Counts, frequencies: int, log_rate: jax.Array) -> "Bins":
        """Expand each bin's Poisson probability."""
        edges, exposure = data._pieces()
        n, nodes = jnp.asarray(data.values)[:, None], (np.arange(frequencies) + 0.5)[None, :]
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
        exponents = jnp.where(n == 0, 1.0, exponents)
        rows = jnp.broadcast_to(log_rate, (exposure.size, log_rate.shape[-1]))
        return cls(jnp.diff(edges), exposure, exponents, weights, truncation, rows)


def is_even(data: Counts) -> jax.Array:
    """Say whether all bins have one width, and the observed ones one exposure. Traceable."""
    edges, exposure = data._pieces()
    widths = jnp.diff(edges)
    is_alike = jnp.abs(widths - widths[0]) < 1e-10 * widths[0]
    return jnp.all((widths == 0) | is_alike & ((exposure == 0) | (exposure == exposure.max())))


def frequencies_for(count: float) -> int:
    """Return the number of frequencies that a count needs."""
    return int(count if count <= 48 else max(48, 3.3 * count**0.5 + 12))


class Drift(NamedTuple):
    """Of H₀ = -½∂² + (α² + α') / 2: eigenvalues less the lowest; eigenvectors; the lowest."""

    levels: jax.Array
    basis: jax.Array
    lowest: jax.Array

    @classmethod
    def of(cls, fields: Fields, kinetic: jax.Array) -> "Drift":
        """Decompose H₀."""
        levels, basis = eigh(kinetic + jnp.diag(fields.energy))
        return cls(levels - levels[0], basis, levels[0])

    def propagator(self, time: jax.Array) -> jax.Array:
        """Return exp(-time H₀), up to the factor from the lowest eigenvalue."""
        return (self.basis * jnp.exp(-time * self.levels)[None, :]) @ self.basis.T

    def pulled_back(self, time: jax.Array, cotangent: jax.Array) -> jax.Array:
        """Take a gradient in `propagator` to one in H₀, in the eigenbasis."""
        apart = time * jnp.abs(self.levels[:, None] - self.levels[None, :])
        shrink = jnp.where(apart > 0, -jnp.expm1(-apart) / apart, 1.0)
        decay = jnp.exp(-time * self.levels)
        slopes = -time * jnp.maximum(decay[:, None], decay[None, :]) * shrink
        return slopes * (self.basis.T @ cotangent @ self.basis)


def phases(log_rate: jax.Array, exponents: jax.Array, time: jax.Array) -> jax.Array:
    """Return exp(-time s g), shaped (states, frequencies)."""
    return jnp.exp(-(time * jnp.exp(log_rate))[:, None] * exponents[None, :])


def split_step(propagator: jax.Array, half: jax.Array, waves: jax.Array) -> jax.Array:
    """Apply ``half * propagator @ (half * waves)``, with a real product."""
    waves = half * waves
    real, imaginary = jnp.split(propagator @ jnp.hstack([waves.real, waves.imag]), 2, axis=1)
    return half * jax.lax.complex(real, imaginary)


def _propagated(
    propagators: jax.Array, common: jax.Array, waves: jax.Array, substeps: int
) -> Iterator[jax.Array]:
    """Yield `waves` after each of the splits; `common` is the phase of a twelfth of a substep."""
    for propagator, split in zip(propagators, _SPLITS.tolist(), strict=True):
        step = functools.partial(split_step, propagator, common ** (6 // split))
        yield jax.lax.fori_loop(0, split * substeps, lambda _, w, step=step: step(w), waves)


def _estimates(
    propagators: jax.Array, log_rate: jax.Array, vector: jax.Array, one: Bins, substeps: int
) -> jax.Array:
    """Apply one bin's operator with each of the splits; return ``(splits, states)``."""
    common = phases(log_rate, one.exponents, one.exposure * one.width / (12 * substeps))
    waves = jnp.broadcast_to(vector[:, None], common.shape).astype(complex)
    results = _propagated(propagators, common, waves, substeps)
    return jnp.stack([jnp.sum((w * one.weights[None, :]).real, axis=1) for w in results])


def _operators(
    drift: Drift, log_rate: jax.Array, data: Counts, frequencies: int, substeps: int
) -> jax.Array:
    """Return the operators of even bins and their errors, ``(2, kinds, states, states)``.

    The kinds are the counts from 0 to `frequencies`, a missing bin, and padding.
    """
    edges, exposure = data._pieces()
    size, width = log_rate.size, edges[1] - edges[0]
    log_z = (-12 + 1j * np.pi * (np.arange(frequencies) + 0.5)) / frequencies
    weights = np.exp(-np.outer(np.arange(frequencies + 1), log_z)) / frequencies
    common = phases(
        log_rate, jnp.asarray(1 - np.exp(log_z)), exposure.max() * width / (12 * substeps)
    )
    propagators = jax.vmap(drift.propagator)(width / (substeps * _SPLITS))
    identity = jnp.tile(jnp.eye(size, dtype=complex), (1, frequencies))
    waves = _propagated(propagators, jnp.repeat(common, size, axis=1), identity, substeps)
    joined = jnp.tensordot(_VALUE_AND_ERROR, jnp.stack([*waves]), 1).reshape(
        2, size, frequencies, size
    )
    parts = jnp.concatenate([joined.real, -joined.imag], axis=2)
    counted = jnp.einsum("nk,oikj->onij", np.hstack([weights.real, weights.imag]), parts)
    others = jnp.stack([drift.propagator(width), jnp.eye(size)])
    return jnp.concatenate([counted, jnp.stack([others, 0 * others])], axis=1)


def _passes(
    fields: Fields, steps: Tree, apply: Callable[[jax.Array, Tree], jax.Array]
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return what `_passed` does from the start, stacked on what it does from the end."""
    sides = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf[::-1]]), steps)
    vectors = jnp.stack([fields.start, fields.end])
    return jax.lax.map(lambda side: _passed(side[0], side[1], apply), (vectors, sides))


def _passed(
    vector: jax.Array, steps: Tree, apply: Callable[[jax.Array, Tree], jax.Array]
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Pass `vector` through the bins, for each of which `apply` gives the result and its error.

    Returns it at every edge, rescaled; each bin's factor; and each bin's error from splitting.
    """

    def advance(vector: jax.Array, step: Tree) -> tuple[jax.Array, tuple[jax.Array, ...]]:
        vector, error = apply(vector, step)
        scale = jnp.abs(vector).max()
        return vector / scale, (vector / scale, scale, error / scale)

    rows, scales, errors = jax.lax.scan(advance, vector, steps)[1]
    return jnp.concatenate([vector[None], rows]), scales, errors


def _through_bin(drift: Drift, substeps: int, vector: jax.Array, one: Bins) -> jax.Array:
    propagators = jax.vmap(drift.propagator)(one.width / (substeps * _SPLITS))
    estimates = _estimates(propagators, one.log_rate, vector, one, substeps)
    return jnp.asarray(_VALUE_AND_ERROR) @ estimates


def messages(drift: Drift, vector: jax.Array, bins: Bins, substeps: int) -> jax.Array:
    """Pass `vector` through the bins, and return it, rescaled, at every edge."""
    return _passed(vector, bins, functools.partial(_through_bin, drift, substeps))[0]


def shares_operators(data: Counts, states: int) -> bool:
    """Say whether forming each count's operator would be cheaper than passing through the bins."""
    return states <= data.values.size


def _both_ways(
    drift: Drift, fields: Fields, data: Counts, frequencies: int, substeps: int
) -> tuple[tuple[jax.Array, jax.Array, jax.Array], jax.Array]:
    """Return `_passes`, and the error of each bin's expansion from being cut short."""

    def bin_by_bin() -> tuple[tuple[jax.Array, jax.Array, jax.Array], jax.Array]:
        bins = Bins.of(data, frequencies, fields.log_rate)
        apply = functools.partial(_through_bin, drift, substeps)
        return _passes(fields, bins, apply), bins.truncation

    def by_count() -> tuple[tuple[jax.Array, jax.Array, jax.Array], jax.Array]:
        table = _operators(drift, fields.log_rate, data, frequencies, substeps)
        table = jnp.concatenate([*table], axis=2)  # They are symmetric.
        edges, exposure = data._pieces()
        others = frequencies + 1 + (jnp.diff(edges) == 0)
        kinds = jnp.where(exposure > 0, jnp.asarray(data.values, int), others)

        def apply(vector: jax.Array, kind: jax.Array) -> jax.Array:
            return times_matrix(vector, table[kind]).reshape(2, -1)

        return _passes(fields, kinds, apply), 0 * exposure

    if fields.log_rate.ndim > 1 or not shares_operators(data, fields.energy.size):
        return bin_by_bin()
    return jax.lax.cond(is_even(data) & (data.values.max() <= frequencies), by_count, bin_by_bin)


def evaluate(
    frequencies: int,
    substeps: int,
    fields: Fields,
    constants: tuple[jax.Array, Counts],
    with_gradient: bool,
) -> tuple[Result, Fields | None]:
    """Return the result, and its gradient if asked; `constants` are -½∂² and the data."""
    kinetic, data = constants
    drift, widths = Drift.of(fields, kinetic), jnp.diff(data.edge_clock)
    passes, truncation = _both_ways(drift, fields, data, frequencies, substeps)
    (forward, backward), (scales, _), (splitting, _) = passes
    backward = backward[::-1]
    overlaps = jnp.sum(forward * backward, axis=1)
    value = jnp.log(overlaps[-1]) + jnp.log(scales).sum() - drift.lowest * widths.sum()

    is_real = jnp.append(True, widths > 0)
    roughness, rounding = suspicion(forward, backward, ripples(fields.energy.size), is_real)
    roughness += 0.3 * jnp.abs(jnp.sum(splitting * backward[1:], axis=1) / overlaps[1:]).sum()
    # The expansions' errors are absolute, so they count against each bin's probability.
    free = jnp.exp(-widths[:, None] * drift.levels[None, :])
    free = jnp.sum((forward[:-1] @ drift.basis) * free * (backward[1:] @ drift.basis), axis=1)
    surprise = jnp.where(data.values > 0, jnp.abs(free / (scales * overlaps[1:])), 0.0)
    result = Result(value, roughness + truncation @ surprise, rounding + _FLOOR * surprise.sum())
    if not with_gradient:
        return result, None

    def add_bin(
        total: jax.Array, inputs: tuple[Bins, jax.Array, jax.Array]
    ) -> tuple[jax.Array, jax.Array]:
        one, before, after = inputs

        def log_probability(propagators: jax.Array, log_rate: jax.Array) -> jax.Array:
            return jnp.log(
                _SIXTH_ORDER @ _estimates(propagators, log_rate, before, one, substeps) @ after
            )

        times = one.width / (substeps * _SPLITS)
        propagators = jax.vmap(drift.propagator)(times)
        slopes = jax.grad(log_probability, (0, 1))(propagators, one.log_rate)
        pairs = jax.vmap(drift.pulled_back)(times, slopes[0]).sum(axis=0)
        return total + pairs, slopes[1]

    rows = Bins.of(data, frequencies, fields.log_rate), forward[:-1], backward[1:]
    pairs, events = jax.lax.scan(add_bin, jnp.zeros_like(kinetic), rows)
    events = events if fields.log_rate.ndim > 1 else events.sum(axis=0)
    energy = jnp.sum(drift.basis @ pairs * drift.basis, axis=1)
    return result, Fields(energy, events, backward[0] / overlaps[0], forward[-1] / overlaps[-1])
