"""The likelihood of counts: a bin's operator is the coefficient of zⁿ in exp(-Δ(H - z g)).

The Poisson probability of n, as a function of the bin's integrated intensity Λ, is a sum of terms
exp(-sΛ); see `core._filter_counts`.
Each term is a propagator exp(-Δ(H₀ + s g)), which is not Hermitian. It is split into m pieces of
exp(-δH₀), which is exact, and exp(-δsg), for three values of m, and extrapolated to sixth order.
So every bin has its own width and exposure, at the cost of one eigendecomposition in all.

Bins of one width and exposure, with no count above the number of frequencies, share their
propagators. Where that is cheaper, the operator of each count is then formed once.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from coxjax.core._filter import Messages, Observed
from coxjax.core._filter_counts import FLOOR, Contour, through_bins
from coxjax.data import Counts
from coxjax.diffusion.spectral._operators import Fields, Guide, Result, ripples, suspicion
from coxjax.numerics._arrays import Tree
from coxjax.numerics._matrices import eigh
from coxjax.numerics._reductions import times_matrix

_SPLITS = np.array([1, 2, 3])
_SIXTH_ORDER = np.array([1 / 24, -16 / 15, 81 / 40])
_FOURTH_ORDER = np.array([0.0, -4 / 5, 9 / 5])
_VALUE_AND_ERROR = np.stack([_SIXTH_ORDER, _SIXTH_ORDER - _FOURTH_ORDER])
_SHARE = 0.3  # of the fourth order's error, that is taken for the sixth's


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
        exponents, _, weights, _, _, truncation = Contour.of(data.values, frequencies)
        rows = jnp.broadcast_to(log_rate, (exposure.size, log_rate.shape[-1]))
        return cls(jnp.diff(edges), exposure, exponents, weights, truncation, rows)


def is_even(data: Counts) -> jax.Array:
    """Say whether all bins have one width, and the observed ones one exposure. Traceable."""
    edges, exposure = data._pieces()
    widths = jnp.diff(edges)
    is_alike = jnp.abs(widths - widths[0]) < 1e-10 * widths[0]
    return jnp.all((widths == 0) | is_alike & ((exposure == 0) | (exposure == exposure.max())))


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


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Contours:
    """These `Passes`. Only `messages` takes in the observations, which may lie within bins."""

    kinetic: jax.Array
    data: Counts
    observed: Observed | None
    frequencies: int = dataclasses.field(metadata={"static": True})
    substeps: int = dataclasses.field(metadata={"static": True})

    def evaluate(self, fields: Fields, with_gradient: bool) -> tuple[Result, Fields | None]:
        return _evaluate(self, fields, with_gradient)

    def guide(self, fields: Fields) -> Guide:
        bins = Bins.of(self.data, self.frequencies, fields.log_rate)
        apply = functools.partial(_through_bin, Drift.of(fields, self.kinetic), self.substeps)
        backward = _passed(fields.end, jax.tree.map(lambda leaf: leaf[::-1], bins), apply)[0]
        return Guide(jnp.asarray(self.data.edge_clock), bins.exposure, backward[::-1])

    def messages(self, fields: Fields, times: jax.Array) -> Messages:
        data, substeps, drift = self.data, self.substeps, Drift.of(fields, self.kinetic)
        size = len(self.kinetic)

        def propagate(
            waves: jax.Array, killing: jax.Array, width: jax.Array, _: bool
        ) -> tuple[jax.Array, jax.Array]:
            propagators = jax.vmap(drift.propagator)(width / (substeps * _SPLITS))
            common = jnp.exp(-width / (12 * substeps) * (killing + drift.lowest))
            estimates = jnp.stack([*_propagated(propagators, common, waves, substeps)])
            value, error = jnp.tensordot(_VALUE_AND_ERROR, estimates, 1)
            return value, _SHARE * error

        def judge(forward: jax.Array, backward: jax.Array, is_edge: jax.Array) -> jax.Array:
            return jnp.add(*suspicion(forward, backward, ripples(size), is_edge))

        contour, ends = Contour.of(data.values, self.frequencies), (fields.start, fields.end)
        rates = jnp.broadcast_to(jnp.exp(fields.log_rate), (data.values.size, size))
        return through_bins(data, times, self.observed, contour, rates, ends, propagate, judge)


def _evaluate(
    problem: Contours, fields: Fields, with_gradient: bool
) -> tuple[Result, Fields | None]:
    kinetic, data = problem.kinetic, problem.data
    frequencies, substeps = problem.frequencies, problem.substeps
    drift, widths = Drift.of(fields, kinetic), jnp.diff(data.edge_clock)
    passes, truncation = _both_ways(drift, fields, data, frequencies, substeps)
    (forward, backward), (scales, _), (splitting, _) = passes
    backward = backward[::-1]
    overlaps = jnp.sum(forward * backward, axis=1)
    value = jnp.log(overlaps[-1]) + jnp.log(scales).sum() - drift.lowest * widths.sum()

    is_real = jnp.append(True, widths > 0)
    roughness, rounding = suspicion(forward, backward, ripples(fields.energy.size), is_real)
    roughness += _SHARE * jnp.abs(jnp.sum(splitting * backward[1:], axis=1) / overlaps[1:]).sum()
    # The expansions' errors are absolute, so they count against each bin's probability.
    free = jnp.exp(-widths[:, None] * drift.levels[None, :])
    free = jnp.sum((forward[:-1] @ drift.basis) * free * (backward[1:] @ drift.basis), axis=1)
    surprise = jnp.where(data.values > 0, jnp.abs(free / (scales * overlaps[1:])), 0.0)
    result = Result(value, roughness + truncation @ surprise, rounding + FLOOR * surprise.sum())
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
