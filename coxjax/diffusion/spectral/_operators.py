"""The model on a grid, the trust that a result deserves, and its derivatives.

The parameters reach the likelihood only through the four arrays of `Fields`. Its gradient in those
is a set of posterior expectations, which `_events` and `_counts` compute by divided differences of
exp(-Δλ), with no derivative of an eigenvector: those fail where eigenvalues pair up. Second
derivatives difference that gradient. Autodiff does the rest, from the fields to the parameters.
"""

from collections.abc import Iterable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from coxjax.core._filter import Messages
from coxjax.data import Counts
from coxjax.diffusion import _killing
from coxjax.diffusion._base import DiffusionModel
from coxjax.diffusion.spectral._grid import Grid
from coxjax.diffusion.spectral._layout import Survey
from coxjax.diffusion.spectral._start import start_vector
from coxjax.numerics._arrays import Numeric
from coxjax.numerics._reductions import sums
from coxjax.terms._absorption import known
from coxjax.terms._frame import Bins

_WALL = 1e4


class Fields(NamedTuple):
    """At the states: (α² + α') / 2; log g; χ for f₀ exp(-A); χ for exp(A).

    Where the rate changes in time, `log_rate` has a row for each bin, or as `_splitting` says.
    """

    energy: jax.Array
    log_rate: jax.Array
    start: jax.Array
    end: jax.Array


class Result(NamedTuple):
    """A log-likelihood, and the sizes of the errors that a finer basis can and cannot remove."""

    value: jax.Array
    roughness: jax.Array
    rounding: jax.Array


class Passes(Protocol):
    """A pytree of all but the fields that it takes to carry a vector through the data."""

    def evaluate(self, fields: Fields, with_gradient: bool) -> tuple[Result, Fields | None]:
        """Return the likelihood, and if asked its gradient, by the quickest route."""

    def messages(self, fields: Fields, times: jax.Array) -> Messages:
        """Return both passes at sorted times at which they stop. Autodiff can pass through it."""

    def guide(self, fields: Fields) -> "Guide":
        """Return the backward pass, as a draw of the path needs it."""


class Guide(NamedTuple):
    """Knots, and what leads a path from each to the next.

    Attributes
    ----------
    times : (steps + 1,)
    exposure, ties : (steps,)
        The latter counts the events at a step's end that `backward` leaves out.
    backward : (steps + 1, states)
        At each knot, the likelihood of all that follows, up to a factor.
    log_factors : (steps, 2), or None
        log m halfway along a step and at its end.
    """

    times: jax.Array
    exposure: jax.Array
    backward: jax.Array
    ties: jax.Array | None = None
    log_factors: jax.Array | None = None


def discretise(
    model: DiffusionModel, grid: Grid, survey: Survey, exposure: Numeric, is_local: bool
) -> tuple[Fields, jax.Array, jax.Array]:
    """Return the fields, the matrix of -½∂², and the log of the factor taken out of the ends."""
    x, kinetic = grid.states, grid.kinetic(is_local)
    energy, potential = model.diffusion.energy(x), model.diffusion.potential(x)
    # Beyond this height a wall is no harder to cross, and would only cost the eigenvalues digits.
    height = 2 / grid.spacing.min() ** 2 + exposure * survey.highest(survey.rate, 1.0)
    height = jax.lax.stop_gradient(_WALL * (height + jnp.abs(energy).min()))
    log_rate = jnp.minimum(_killing.log_own_rate(model, x), jnp.log(height / exposure))
    start, log_scale = start_vector(model.diffusion, grid)
    peak = jax.lax.stop_gradient(potential.max())
    end = jnp.sqrt(grid.spacing) * jnp.exp(potential - peak)
    fields = Fields(jnp.minimum(energy, height), jnp.maximum(log_rate, -1e4), start, end)
    return fields, kinetic, log_scale + peak


def ripples(size: int) -> np.ndarray:
    """Return the two shortest waves on a grid, ``(2, 1, size)``, scaled to give a spike about 1."""
    return np.sin(np.pi * np.outer([size, size - 1], np.arange(size) + 1) / (size + 1))[:, None]


def suspicion(
    forward: jax.Array, backward: jax.Array, waves: Iterable[Numeric], is_real: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return the relative errors, from resolution and from rounding, of the rows' products.

    A truncated basis errs by the product of what the two sides hold of the `ripples` in `waves`.
    Both errors are relative to the sides' peaks, so they swamp a product of two distant tails.
    """
    overlap, left, right, *parts = sums(
        forward * backward,
        forward**2,
        backward**2,
        *(side * wave for side in (forward, backward) for wave in waves),
    )
    rough = jnp.sqrt((parts[0] ** 2 + parts[1] ** 2) * (parts[2] ** 2 + parts[3] ** 2))
    errors = rough, 1e-15 * jnp.sqrt(left * right)
    first, second = sums(*(jnp.where(is_real, e / jnp.maximum(overlap, 0.0), 0.0) for e in errors))
    return first, second


def spent(
    levels: jax.Array,
    basis: jax.Array,
    widths: jax.Array,
    forward: jax.Array,
    backward: jax.Array,
    decay: jax.Array,
) -> jax.Array:
    """Return the expected time at each state in some intervals, whose rows have products of 1.

    The derivative of exp(-ΔH) pairs modes i and j by (exp(-Δλᵢ) - exp(-Δλⱼ)) / (λᵢ - λⱼ). The
    denominator leaves the sum over intervals, which is then a product of two tall matrices.
    """
    earlier, later, widths = backward * decay, forward * decay, widths[:, None]
    apart = levels[:, None] - levels[None, :]
    is_close = jnp.abs(apart) * widths.max() < 1e-4
    pairs = jnp.where(
        is_close,
        (earlier.T @ (widths * forward) + backward.T @ (widths * later)) / 2,
        (backward.T @ later - earlier.T @ forward) / jnp.where(is_close, 1.0, apart),
    )
    return jnp.sum(basis @ pairs * basis, axis=1)


@jax.custom_jvp
def differentiable(fields: Fields, passes: Passes) -> Result:
    """Return the result of `Passes.evaluate`, with first and second derivatives in `fields`."""
    return passes.evaluate(fields, False)[0]


@differentiable.defjvp
def _first_derivative(
    primals: tuple[Fields, Passes], tangents: tuple[Fields, object]
) -> tuple[Result, Result]:
    result, gradient = _with_gradient(*primals)
    return result, _change(gradient, tangents[0])


def _change(gradient: Fields, direction: Fields) -> Result:
    change = sum(jax.tree.map(jnp.vdot, gradient, direction), jnp.zeros(()))
    return Result(change, jnp.zeros(()), jnp.zeros(()))


@jax.custom_jvp
def _with_gradient(fields: Fields, passes: Passes) -> tuple[Result, Fields]:
    result, gradient = passes.evaluate(fields, True)
    return result, jax.tree.map(lambda g: jnp.where(jnp.isfinite(g), g, 0.0), gradient)


@_with_gradient.defjvp
def _second_derivative(
    primals: tuple[Fields, Passes], tangents: tuple[Fields, object]
) -> tuple[tuple[Result, Fields], tuple[Result, Fields]]:
    fields, passes = primals
    result, gradient = _with_gradient(fields, passes)
    # The energy's natural unit is its spread under the posterior, or else one over the duration.
    times = jnp.abs(gradient.energy)
    spread = jnp.abs(fields.energy - times @ fields.energy / times.sum())
    unit = (1 + times @ spread) / times.sum()
    units = Fields(spread + unit, jnp.ones(()), jnp.abs(fields.start).max(), fields.end.max())

    def hessian_times(_: object, direction: Fields) -> Fields:
        sizes = jax.tree.map(lambda change, unit: jnp.abs(change / unit).max(), direction, units)
        step = 2e-5 / jnp.maximum(jnp.stack(sizes).max(), 1e-200)

        def gradient_at(step: jax.Array) -> Fields | None:
            moved = jax.tree.map(lambda field, change: field + step * change, fields, direction)
            return passes.evaluate(moved, True)[1]

        pair = jax.lax.map(gradient_at, jnp.stack([step, -step]))
        return jax.tree.map(lambda both: (both[0] - both[1]) / (2 * step), pair)

    # Posing the product as a symmetric solve tells JAX that it is linear and its own transpose, so
    # reverse mode can use it too. Only a third derivative would call the inverse, and gets NaN.
    product = jax.lax.custom_linear_solve(
        lambda x: jax.tree.map(lambda leaf, field: leaf * field * jnp.nan, x, fields),
        tangents[0],
        hessian_times,
        symmetric=True,
    )
    return (result, gradient), (_change(gradient, tangents[0]), product)


def in_bins(model: DiffusionModel, data: Counts, fields: Fields) -> Fields:
    """Give each bin its own log λ, unless that is log g in all."""
    if model._is_plain:
        return fields
    logs = model._log_factor(known(Bins.of(data)))[:, None]
    return fields._replace(log_rate=_killing.log_modulated(model, fields.log_rate[None], logs))
