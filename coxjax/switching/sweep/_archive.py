"""Trajectories that warm-up has met, as an independence proposal for the jumps and their forms.

Modes that differ in several jumps at once are too far apart for a random edit. Annealing comes
upon them, so its trajectories are kept, and a move proposes one of them with its jumps jittered.
The archive is fixed once warm-up ends. Its ratio corrects for how often each mode was met.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp

from coxjax.data import Counts, Data
from coxjax.numerics._arrays import Flag, rank, select
from coxjax.numerics._random import uniform
from coxjax.switching._forms import Chosen
from coxjax.switching._trajectory import Law, Trajectory
from coxjax.switching.sweep._edits import Edit

_ENTRIES = 256
_MOST_VISITS = 12  # A longer trajectory would hardly ever be accepted.
_WIDEST = 0.1  # of the shorter visit beside a jump


class Archive(NamedTuple):
    """The latest of `number` trajectories.

    Attributes
    ----------
    forms : (entries, visits)
        Each visit's form, or -1 for padding.
    times, widths : (entries, visits)
        When each visit begins, and the scale of that time's Laplace jitter.
    """

    forms: jax.Array
    times: jax.Array
    widths: jax.Array
    number: jax.Array

    @classmethod
    def empty(cls, room: int) -> "Archive":
        """Start with no trajectories, for moves that have `room` for so many visits."""
        shape = _ENTRIES, min(room, _MOST_VISITS)
        return cls(jnp.full(shape, -1, int), jnp.zeros(shape), jnp.ones(shape), jnp.zeros((), int))

    def added(self, model: Law, path: Trajectory, data: Data, is_wanted: Flag) -> "Archive":
        """Keep a trajectory, if it is wanted and short enough."""
        visits = self.forms.shape[1]
        is_kept = (path.size <= visits) & is_wanted
        row = jnp.where(is_kept, self.number % _ENTRIES, _ENTRIES)
        entry = jnp.where(path.mask, path.forms, -1), path.edges, _widths(model, path, data)
        forms, times, widths = (
            rows.at[row].set(new[:visits], mode="drop")
            for rows, new in zip(self[:3], entry, strict=True)
        )
        return Archive(forms, times, widths, self.number + is_kept)

    def proposal(self, key: jax.Array, path: Trajectory) -> Edit:
        """Propose a trajectory in place of `path`; its starts are left for the caller."""
        visits, end = self.forms.shape[1], path.edges[-1]
        uniforms = uniform(key, (visits,))
        row = (uniforms[0] * jnp.minimum(self.number, _ENTRIES)).astype(int)
        jitter = jnp.sign(uniforms - 0.5) * jnp.log1p(-jnp.abs(2 * uniforms - 1))
        is_visit = self.forms[row] >= 0
        times = jnp.where(is_visit, (self.times[row] + self.widths[row] * jitter).at[0].set(0), end)
        new = path._replace(
            edges=jnp.append(times, jnp.full(path.edges.size - visits, end)),
            forms=jnp.pad(self.forms[row].clip(0), (0, path.forms.size - visits)),
        )
        is_ordered = jnp.all((jnp.diff(new.edges)[:visits] > 0) == is_visit)
        is_possible = is_ordered & (self.number > 0) & (path.size <= visits)
        back, forth = jax.vmap(self._log_density)(
            jnp.stack([jnp.where(path.mask, path.forms, -1)[:visits], self.forms[row]]),
            jnp.stack([path.edges[:visits], times]),
        )
        return select(is_possible, Edit(new, back - forth), Edit(path, jnp.full((), -jnp.inf)))

    def _log_density(self, forms: jax.Array, times: jax.Array) -> jax.Array:
        is_jump = (self.forms >= 0) & (jnp.arange(forms.size) > 0)[None]
        distances = jnp.where(is_jump, jnp.abs(times[None] - self.times) / self.widths, 0.0)
        volumes = jnp.where(is_jump, 2 * self.widths, 1.0).prod(axis=1)
        is_alike = (self.forms == forms[None]).all(axis=1)
        return logsumexp(jnp.where(is_alike, -distances.sum(axis=1) - jnp.log(volumes), -jnp.inf))


def _widths(model: Law, path: Trajectory, data: Data) -> jax.Array:
    """Guess how well each jump's time is known, from the step of the intensity there."""
    chosen, lengths, times = Chosen(model.forms, path.forms), jnp.diff(path.edges), path.edges[:-1]
    exposure = data._exposure_at(times)
    before = exposure * jnp.abs(jnp.roll(chosen.rate(path.starts, lengths), 1))
    after = exposure * jnp.abs(chosen.rate(path.starts, 0 * lengths))
    widths = 1 / (jnp.sqrt(before) - jnp.sqrt(after)) ** 2
    if isinstance(data, Counts):  # Within a bin, only its count places the jump.
        limits = jnp.asarray(data.edge_clock)
        span = jnp.diff(limits).take(rank(limits, times, "right") - 1, mode="clip")
        widths += jnp.fmin(jnp.sqrt(span * (before + after)) / jnp.abs(before - after), span) / 3
    widths = 1 / (1 / widths + 1 / (_WIDEST * jnp.minimum(lengths, jnp.roll(lengths, 1))))
    return jnp.fmax(widths, 1e-12 * data.duration)
