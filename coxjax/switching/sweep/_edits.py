"""Random edits of a trajectory's jumps and forms, each with the log ratio of reverse to forward.

An edit shifts a jump, delays several, adds a jump or removes one, or gives a visit another form.
Where it changes a visit's form, it may exchange the two forms in all the visits to one side, as a
chain without self-jumps must. Starts are left for the caller to propose.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from coxjax.numerics._arrays import Numeric, select
from coxjax.numerics._random import to_normal
from coxjax.switching._trajectory import Trajectory

SHIFT, DELAY, BIRTH, DEATH, RELABEL, NONE = range(6)
"""The kinds of edit. A birth must be as likely as a death."""
UNIFORMS = 6


class Edit(NamedTuple):
    """An edited trajectory, and the log ratio; -inf if the edit is impossible."""

    path: Trajectory
    log_ratio: jax.Array


def exchanged(forms: jax.Array, first: jax.Array, second: jax.Array) -> jax.Array:
    """Exchange two forms."""
    return jnp.where(forms == first, second, jnp.where(forms == second, first, forms))


def edit(
    kind: jax.Array,
    uniforms: jax.Array,
    path: Trajectory,
    self_jumps: tuple[bool, ...],
    events: Numeric,
) -> Edit:
    """Make an edit of one `kind`. More `events` call for finer shifts."""
    place, label, side, reach, width, direction = uniforms
    edges, forms, size, end = path.edges, path.forms, path.size, path.edges[-1]
    index = jnp.arange(edges.size)
    jump = 1 + (place * (size - 1)).astype(int)
    is_right, is_wide = side < 0.5, reach < 0.5
    step = to_normal(direction) * (16 * (events + 4)) ** (-width / 2)

    # A shift is a random walk on the logit of the jump's place between its neighbours.
    before, now, after = edges[jump - 1], edges[jump], edges[jump + 1]
    odds = (now - before) / (after - now) * jnp.exp(4 * step)
    moved = before + (after - before) * odds / (1 + odds)
    shift_ratio = jnp.log((moved - before) * (after - moved) / ((now - before) * (after - now)))
    # A delay moves one whole visit, or the beginning of every visit to one form.
    is_alike = jnp.append(forms == forms[jump], False)
    is_delayed = jnp.where(is_wide, is_alike, (index == jump) | (index == jump + 1))
    is_delayed &= (index > 0) & (index < size)

    # The visit that is split or relabelled, or that takes in the next one.
    visit = jnp.select(
        [kind == BIRTH, kind == DEATH],
        [path._visit_at(place * end), jump - 1],
        (place * size).astype(int),
    )
    labels = len(self_jumps) - (not any(self_jumps))
    other = (forms[visit] - 1 - (label * labels).astype(int)) % len(self_jumps)
    other = jnp.where(kind == DEATH, forms[jump], other)
    is_born = (kind == BIRTH) & (index > visit)
    split = forms[(index - is_born)[:-1]]
    nearest = visit + (is_right & (kind != RELABEL))
    is_beyond = jnp.where(is_right, index >= nearest, index <= nearest)
    is_changed = jnp.where(is_wide, is_beyond, index == nearest) & (kind >= BIRTH) & (kind < NONE)
    forms = jnp.where(is_changed[:-1], exchanged(split, forms[visit], other), split)

    edges = edges[index - is_born] + (kind == DELAY) * is_delayed * step * end / (2 * size)
    edges = jnp.where((kind == BIRTH) & (index == visit + 1), place * end, edges)
    edges = jnp.where((kind == SHIFT) & (index == jump), moved, edges)
    kept = index + ((kind == DEATH) & (index >= jump))
    new = path._replace(
        edges=edges.take(kept, mode="clip"), forms=forms.take(kept[:-1], mode="clip")
    )

    visits = size + (kind == BIRTH) - (kind == DEATH)
    is_possible = jnp.all((jnp.diff(new.edges) > 0) == (index[:-1] < visits))
    is_possible &= jnp.where(
        kind == BIRTH, size < forms.size, (size > 1) | (kind == RELABEL) | (kind == NONE)
    )
    log_ratio = jnp.select(
        [kind == SHIFT, kind == BIRTH, kind == DEATH],
        [shift_ratio, jnp.log(labels * end / size), -jnp.log(labels * end / (size - 1))],
    )
    return select(is_possible, Edit(new, log_ratio), Edit(path, jnp.full((), -jnp.inf)))
