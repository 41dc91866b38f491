"""Laplace's approximation to the smooth parameters given a trajectory.

Where they lie, and how well they are known, depends on the trajectory: a form that is not visited
has only its prior. Damped Newton steps on the likelihood of `Cells` find both. They begin at
reference values that warm-up fixes, never at the current ones, so the result is a function of the
trajectory alone, and a kernel that uses it stays exact however poor it is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from coxjax.numerics._arrays import select, times_log
from coxjax.numerics._matrices import cholesky, lower_inverse
from coxjax.switching._forms import Chosen, Varying
from coxjax.switching._jump_chain import ChainModel
from coxjax.switching._trajectory import Tally, Trajectory, restarted
from coxjax.switching.sweep._cells import Cells
from coxjax.switching.sweep._parameters import Smooth

_MOST_STEPS = 12
_TOLERANCE = 0.3  # of the squared length of the last step, in standard deviations
_FIRST_RADIUS = 2.0
_LEAST_MASS = 0.01


class Laplace(NamedTuple):
    """A normal law: the vector is ``mode + root @ white``, with `root` upper triangular."""

    mode: jax.Array
    root: jax.Array

    def vector(self, white: jax.Array) -> jax.Array:
        """Return the vector that a standard normal one stands for."""
        return self.mode + self.root @ white

    def white(self, vector: jax.Array) -> jax.Array:
        """Invert `vector`."""
        return (vector - self.mode) @ lower_inverse(self.root.T)

    @property
    def log_volume(self) -> jax.Array:
        """The log Jacobian of `vector`."""
        return jnp.log(jnp.diag(self.root)).sum()


class _Point(NamedTuple):
    """Offsets of the vector and then of the starts, with Newton's step from there."""

    offsets: jax.Array
    value: jax.Array
    step: jax.Array
    promise: jax.Array
    root: jax.Array


def approximate(
    smooth: Smooth,
    reference: jax.Array,
    scale: jax.Array,
    path: Trajectory,
    cells: Cells,
    frees_starts: bool,
) -> Laplace:
    """Fit the vector to a trajectory's cells; `scale` is the width of its prior.

    With `frees_starts`, each visit's `Varying` start is a normal unknown that is integrated out,
    and the trajectory's own starts are not read.
    """
    size, typical = smooth.size, smooth.at(reference)[0]
    is_varying = jnp.array([isinstance(form.start, Varying) for form in typical.forms])[path.forms]
    centre, spread = _start_moments(typical)[path.forms].T
    frees_starts &= any(isinstance(form.start, Varying) for form in typical.forms)
    tally = Tally.of(path, len(typical.forms))

    def predicted(offsets: jax.Array, shifts: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The cells' masses, the expected jumps out of each form, and the log prior."""
        model, log_prior = smooth.at(reference + scale * offsets)
        starts = restarted(model, path).starts
        if frees_starts:
            starts = jnp.where(is_varying, centre + spread * shifts, starts)
        masses = cells.masses(Chosen(model.forms, path.forms[:, None]), starts[:, None])
        # A soft floor, so that a line that has turned negative still finds its way back.
        floored = (masses + jnp.sqrt(masses**2 + 4 * _LEAST_MASS**2)) / 2
        return jnp.where(cells.exposure > 0, floored, 0.0), model.rates * tally.time, log_prior

    def expanded(offsets: jax.Array) -> _Point:
        own, shifts = offsets[:size], offsets[size:]
        (masses, leaving, log_prior), change = jax.linearize(predicted, own, shifts)
        slopes, leaving_slopes, gradient = jax.vmap(change, (0, None))(jnp.eye(size), 0 * shifts)
        means, weights = cells.means(masses)
        value = log_prior + times_log(weights * cells.counts, means + 1e-300).sum() - masses.sum()
        scores, precisions = _poisson_terms(cells.counts, means)
        gradient += (slopes * scores[None]).sum(axis=(1, 2))
        weighted = slopes * precisions[None]
        curvature = jnp.eye(size) + jnp.einsum("ivc,jvc->ij", weighted, slopes)
        if smooth.has_rates:
            jumps = tally.jumps.sum(axis=1)
            value += times_log(jumps, leaving).sum() - leaving.sum()
            leaving_scores, leaving_precisions = _poisson_terms(jumps, leaving)
            gradient += leaving_slopes @ leaving_scores
            curvature += (leaving_slopes * leaving_precisions[None]) @ leaving_slopes.T
        if frees_starts:  # Their block of the curvature is diagonal, and is eliminated first.
            local = change(0 * own, jnp.ones_like(shifts))[0]
            diagonal = 1 + (local**2 * precisions).sum(axis=1)
            alone = ((local * scores).sum(axis=1) - shifts) / diagonal
            cross = (weighted * local[None]).sum(axis=2)
            value -= shifts @ shifts / 2
            gradient -= cross @ alone
            curvature -= (cross / diagonal[None]) @ cross.T
        factor = cholesky(curvature)
        root = lower_inverse(factor).T
        step = root @ (gradient @ root)
        promise = step @ gradient
        if frees_starts:
            promise += alone**2 @ diagonal
            step = jnp.append(step, alone - step @ cross / diagonal)
        return _Point(offsets, value, step, promise, root)

    def clipped(step: jax.Array, radius: jax.Array) -> jax.Array:
        return step / jnp.maximum(jnp.abs(step).max() / radius, 1.0)

    def advance(carry: tuple[_Point, jax.Array, jax.Array]) -> tuple[_Point, jax.Array, jax.Array]:
        point, radius, turn = carry
        step = clipped(point.step, radius)
        trial = expanded(point.offsets + step)
        is_better = (trial.value > point.value) & jnp.isfinite(trial.promise)
        radius = jnp.where(is_better, 2 * radius, 0.3 * jnp.abs(step).max() + 1e-12)
        return select(is_better, trial, point), radius, turn + 1

    origin, infinite = (
        jnp.zeros(size + frees_starts * path.forms.size),
        jnp.full((), jnp.inf, float),
    )
    first = _Point(origin, -infinite, origin, infinite, jnp.eye(size))
    point, radius, _ = jax.lax.while_loop(
        lambda carry: (carry[0].promise > _TOLERANCE) & (carry[2] < _MOST_STEPS),
        advance,
        (first, jnp.full((), _FIRST_RADIUS / 2, float), jnp.zeros((), int)),
    )
    offsets = point.offsets + clipped(point.step, radius)
    return Laplace(reference + scale * offsets[:size], scale[:, None] * point.root)


def _poisson_terms(counts: jax.Array, means: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the log-likelihood's slope in the means, and its precision.

    That is halfway between the observed and the expected one, which keeps far steps short.
    """
    inverse = jnp.where(means > 1e-100, 1 / means, 0.0)
    return counts * inverse - 1, (counts * inverse + 1) * inverse / 2


def _start_moments(model: ChainModel) -> jax.Array:
    """Return the mean and the standard deviation of each form's starts."""
    rows = []
    for form in model.forms:
        if form._gamma is None:
            values, log_weights = form._options()
            mean = jnp.exp(log_weights) @ values
            rows.append([mean, jnp.sqrt(jnp.exp(log_weights) @ (values - mean) ** 2)])
        else:
            shape, rate = form._gamma
            rows.append([shape / rate, jnp.sqrt(shape) / rate])
    return jnp.array(rows)
