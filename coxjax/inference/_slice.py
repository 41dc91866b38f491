"""Elliptical slice sampling around a Student t (Nishihara, Murray and Adams 2014).

The t is a Gaussian of random scale. A move draws that scale given the point, then an ellipse
through the point, and shrinks an arc of it until the ratio of the target to the t is above a random
height. It needs no gradient and no step size, so neither a wall nor a long flat tail troubles it.
The nearer the t is to the target, the fewer densities it takes; any t leaves the target invariant.

BlackJAX's version has a Gaussian in place of the t, accepts NaN, and never ends at a point whose
density is zero or rounds differently the second time.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from coxjax.inference._adaptation import Moments
from coxjax.numerics._arrays import Index, select
from coxjax.numerics._matrices import cholesky, lower_inverse
from coxjax.numerics._random import as_splitmix, normal, uniform

_DEGREES = 4  # of freedom
_MOST_TRIES = 40  # then the point stays, as it would on the way back
_MEMORY = 10.0  # the draws that the last covariance counts for


class Ellipses(NamedTuple):
    """The t's centre, a root of its scale matrix with the inverse, and the draws since its fit."""

    centre: jax.Array
    root: jax.Array
    inverse: jax.Array
    moments: Moments

    @classmethod
    def start(cls, centre: jax.Array) -> "Ellipses":
        """Start with a scale of one."""
        return cls(centre, jnp.eye(centre.size), jnp.eye(centre.size), Moments.start(centre.size))

    def updated(self, vector: jax.Array) -> "Ellipses":
        """Add a draw."""
        return self._replace(moments=self.moments.updated(vector))

    def refitted(self) -> "Ellipses":
        """Take the mean and the covariance of the draws, and forget them."""
        root = cholesky(self.moments.covariance(self.root @ self.root.T, _MEMORY))
        return Ellipses(self.moments.mean, root, lower_inverse(root), Moments.start(len(root)))


class SliceState(NamedTuple):
    """A point, its log density, a pytree that comes with that, and whether NaN was met."""

    position: jax.Array
    logdensity: jax.Array
    extra: Any
    is_nonfinite: jax.Array


class _Search(NamedTuple):
    trial: SliceState
    arc: jax.Array
    tries: jax.Array
    is_found: jax.Array


def slice_moves(
    key: jax.Array,
    density: Callable[[jax.Array], tuple[jax.Array, Any]],
    first: SliceState,
    ellipses: Ellipses,
    moves: Index,
) -> SliceState:
    """Make the moves from `first`; `density` returns a point's log density and its `extra`."""
    size = first.position.size

    def spread(offset: jax.Array) -> jax.Array:
        return _DEGREES + jnp.sum((ellipses.inverse * offset[None]).sum(axis=1) ** 2)

    def log_ratio(point: SliceState) -> jax.Array:
        log_spread = jnp.log(spread(point.position - ellipses.centre))
        return point.logdensity + (_DEGREES + size) / 2 * log_spread

    def move(turn: jax.Array, start: SliceState) -> SliceState:
        axis_key, arc_key = jax.random.split(jax.random.fold_in(as_splitmix(key), turn))
        normals, uniforms = (
            normal(axis_key, (2 * size + _DEGREES,)),
            uniform(arc_key, (_MOST_TRIES + 1,)),
        )
        offset = start.position - ellipses.centre
        scale = jnp.sqrt(spread(offset) / jnp.sum(normals[size:] ** 2))
        axis = scale * (ellipses.root * normals[None, :size]).sum(axis=1)
        height = log_ratio(start) + jnp.log(uniforms[-1])

        def attempt(search: _Search) -> _Search:
            low, high = search.arc
            angle = low + uniforms[search.tries] * (high - low)
            point = start.position + (jnp.cos(angle) - 1) * offset + jnp.sin(angle) * axis
            value, extra = density(point)
            trial = SliceState(point, value, extra, search.trial.is_nonfinite | jnp.isnan(value))
            # The first angle cuts the circle, and each later one replaces the end on its side.
            arc = jnp.where(angle < 0, jnp.stack([angle, high]), jnp.stack([low, angle]))
            arc = jnp.where(search.tries == 0, jnp.stack([angle - 2 * jnp.pi, angle]), arc)
            return _Search(trial, arc, search.tries + 1, log_ratio(trial) > height)

        end = jax.lax.while_loop(
            lambda search: ~search.is_found & (search.tries < _MOST_TRIES),
            attempt,
            _Search(start, jnp.array([0, 2 * jnp.pi]), jnp.asarray(0), jnp.asarray(False)),
        )
        return select(end.is_found, end.trial, start._replace(is_nonfinite=end.trial.is_nonfinite))

    return jax.lax.fori_loop(0, moves, move, first)
