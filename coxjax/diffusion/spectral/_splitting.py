"""The likelihood of event times when φ changes in time: with an exposure, terms or a background.

Nodes lie at the events, at the steps, and evenly between. From one to the next, with
V = exposure × λ and H₀ = -½∂² + (α² + α') / 2, the propagator is

    exp(-ΔV₁/6) exp(-ΔH₀/2) exp(-2ΔṼ/3) exp(-ΔH₀/2) exp(-ΔV₀/6),    Ṽ = V½ + (Δ ∂V½)² / 48,

to fourth order in Δ (Chin 1997). So the likelihood is a row of diagonal factors with free evolution
between them. `Fields.log_rate` holds their logs, a row for each node and each middle, and the
gradient in a row is the posterior law of the state there. The cost is O(K³ + nodes × K²).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from coxjax.data import Data, Events
from coxjax.data._windows import merged
from coxjax.diffusion import _killing
from coxjax.diffusion._base import DiffusionModel
from coxjax.diffusion._processes import derivative
from coxjax.diffusion.spectral._counts import Drift
from coxjax.diffusion.spectral._grid import Grid
from coxjax.diffusion.spectral._operators import Fields, Result, ripples, spent, suspicion
from coxjax.numerics._platforms import one_kernel
from coxjax.terms._absorption import factors, known, seen_from, steps

LEAST_LOG = -300.0


def is_split(model: DiffusionModel, data: Data) -> bool:
    """Say whether a likelihood takes this route."""
    return isinstance(data, Events) and (data._has_exposure or not model._is_plain)


class Nodes(NamedTuple):
    """Sorted times, the number of events at each, and the exposure between them."""

    times: jax.Array
    events: jax.Array
    exposure: jax.Array

    @classmethod
    def of(cls, model: DiffusionModel, data: Events, even: int, substeps: int) -> "Nodes":
        """Cut at the events, the steps and at least `even` more times; then each in `substeps`."""
        cuts = merged(steps(model, data)[0], data.clock)
        even = max(even, 2 * model._panels)
        cuts = merged(cuts, data.duration * (np.arange(even) + 0.5) / even)
        inner = cuts[:-1, None] + jnp.outer(jnp.diff(cuts), jnp.arange(substeps) / substeps)
        times = jnp.append(inner, data.duration)
        events = jnp.zeros(times.size).at[jnp.searchsorted(times, data.clock)].add(1.0 * data.mask)
        return cls(times, events, data._exposure_at(times[:-1]))

    def factors(self, model: DiffusionModel) -> jax.Array:
        """Return m at the start, the middle and the end of each interval."""
        if not model.terms:
            return jnp.ones((3, self.exposure.size))
        return factors(model, self.times[:-1], self.times[1:], np.linspace(-1, 1, 3))


def diagonals(
    model: DiffusionModel, data: Events, nodes: Nodes, grid: Grid, log_own: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return the factors' logs, each row less its highest, and the log of all that was taken out.

    Also return, by node, the part of the row that belongs to the interval before it.
    """
    own, widths = jnp.exp(log_own), jnp.diff(nodes.times)
    first, middle, last = nodes.factors(model) * (nodes.exposure * widths)[None]
    slope = own * derivative(lambda x: _killing.log_own_rate(model, x), grid.states)
    between = -2 / 3 * (jnp.outer(middle, own) + jnp.outer(middle**2 * widths / 48, slope**2))
    closing = -jnp.outer(jnp.pad(last, (1, 0)) / 6, own)
    logs = None
    if model.terms:
        bins = known(model._known_frame().bins(seen_from(data, nodes.times)))
        logs = model._log_factor(bins)[:, None]
    at_nodes = nodes.events[:, None] * _killing.log_modulated(model, log_own[None], logs)
    at_nodes += closing - jnp.outer(jnp.pad(first, (0, 1)) / 6, own)
    rows = jnp.stack([at_nodes, jnp.pad(between, ((0, 1), (0, 0)))], axis=1)
    rows = rows.reshape(-1, own.size)[:-1]
    peaks = jax.lax.stop_gradient(rows.max(axis=1, keepdims=True))
    background = model._with_background(jnp.zeros(())) * (nodes.exposure @ widths)
    return jnp.maximum(rows - peaks, LEAST_LOG), peaks.sum() - background, closing


def _passed(
    decay: jax.Array, diagonal: jax.Array, basis: jax.Array, vector: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return the vector just after each factor but the last, in the eigenbasis; and its scale."""

    def advance(vector: jax.Array, rows: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, tuple]:
        modes = (vector * rows[0]) @ basis
        scale = jnp.abs(modes[0]) + jnp.abs(modes[1]) + jnp.abs(modes[2])
        return basis @ (modes * rows[1] / scale), (modes / scale, scale)

    return jax.lax.scan(advance, vector, (diagonal[:-1], decay))[1]


def _both_ways(
    drift: Drift, fields: Fields, widths: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
    """Return, for each free evolution, the modes that enter it from either side, and the decay."""
    diagonal = jnp.exp(fields.log_rate)
    decay = jnp.exp(-jnp.outer(jnp.repeat(widths / 2, 2), drift.levels))
    forward, scales = one_kernel(_passed, decay, diagonal, drift.basis, fields.start)
    backward = one_kernel(_passed, decay[::-1], diagonal[::-1], drift.basis, fields.end)[0][::-1]
    last = drift.basis @ (forward[-1] * decay[-1]) * diagonal[-1]
    value = jnp.log(scales).sum() + jnp.log(last @ fields.end) - drift.lowest * widths.sum()
    return forward, backward, decay, value


def messages(fields: Fields, kinetic: jax.Array, widths: jax.Array) -> jax.Array:
    """Return, at each node, the likelihood of all that follows its factor."""
    drift = Drift.of(fields, kinetic)
    _, backward, decay, _ = _both_ways(drift, fields, widths)
    return jnp.vstack([(backward * decay)[::2] @ drift.basis.T, fields.end[None]])


def evaluate(
    fields: Fields, constants: tuple[jax.Array, jax.Array], with_gradient: bool
) -> tuple[Result, Fields | None]:
    """Return the result, and its gradient if asked; `constants` are -½∂² and the widths."""
    kinetic, widths = constants
    drift = Drift.of(fields, kinetic)
    forward, backward, decay, value = _both_ways(drift, fields, widths)
    waves = ripples(fields.energy.size) @ drift.basis
    errors = suspicion(forward[::8], (backward * decay)[::8], waves, widths[::4] > 0)
    if not with_gradient:
        return Result(value, *errors), None
    earlier = backward * decay
    forward /= jnp.sum(forward * earlier, axis=1, keepdims=True)
    times = spent(drift.levels, drift.basis, jnp.repeat(widths / 2, 2), forward, backward, decay)
    after, before = earlier @ drift.basis.T, (forward[-1] * decay[-1]) @ drift.basis.T
    start, end = jnp.exp(fields.log_rate[0]) * after[0], jnp.exp(fields.log_rate[-1]) * before
    end /= end @ fields.end
    laws = jnp.vstack([(forward @ drift.basis.T) * after, (end * fields.end)[None]])
    return Result(value, *errors), Fields(-times, laws, start / (start @ fields.start), end)
