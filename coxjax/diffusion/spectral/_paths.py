"""Draws of the path given the parameters and the data, from the spectral backward pass.

The path is drawn forward, from knot to knot. Given X = x, the next value y has density

    N(y; x, Δ) · E[exp(-∫φ) | x, y] · b(y),

where b, the likelihood of all that follows, is interpolated from the backward pass. The knots are
close enough for Simpson's rule along the line from x to y to give the middle factor. Then y is one
of a few evenly spaced candidates with a random offset, chosen by density. Their sum is a trapezoid
rule, which hardly depends on the offset, so y has the right continuous law.

For counts the knots cut each bin evenly, and b depends also on the intensity integrated so far in
the bin. The pieces are so short that, given their ends, the count says almost nothing more: they
are recorded with exposure 0, which leaves bridges of the diffusion itself, and hold no events.
"""

import functools
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from coxjax.data import Counts, Data, Events
from coxjax.diffusion import _killing
from coxjax.diffusion._base import DiffusionModel, Path
from coxjax.diffusion._killing import LogFactor
from coxjax.diffusion.spectral import _counts
from coxjax.diffusion.spectral._extremes import Extremes
from coxjax.diffusion.spectral._grid import Grid
from coxjax.diffusion.spectral._layout import Layout
from coxjax.diffusion.spectral._operators import Fields, Guide
from coxjax.diffusion.spectral._passes import Basis, Problem
from coxjax.diffusion.spectral._plan import SpectralPlan, knots_needed
from coxjax.diffusion.spectral._splitting import is_split
from coxjax.diffusion.spectral._start import start_span
from coxjax.diffusion.spectral._tables import Tables
from coxjax.numerics import _random
from coxjax.numerics._arrays import Numeric
from coxjax.terms._absorption import known
from coxjax.terms._frame import Bins

_CANDIDATES = np.arange(24) - 12.0
_SPACING = 0.75  # in standard deviations of a step


@functools.partial(jax.jit, static_argnames="plan")
def draw_path(
    key: jax.Array, model: DiffusionModel, data: Data, plan: SpectralPlan
) -> tuple[Path, jax.Array]:
    """Draw a path for a model with every parameter fixed; say too whether it needs more knots."""
    extremes = Extremes.of(model, data)
    layout = Layout.of(model, extremes)
    basis = Basis.of(extremes, layout, plan.states)
    is_cut = not (isinstance(data, Counts) or is_split(model, data))
    cuts = _further_knots(cast(Events, data), plan.knots) if is_cut else None
    passes, fields, *_ = Problem.of(model, data, basis, plan, cuts)
    guide = passes.guide(fields)
    if isinstance(data, Counts):
        path = _of_counts(key, model, data, plan, basis.grid, fields, guide.backward)
    else:
        path = _of_events(key, model, basis.grid, guide, isinstance(passes, Tables))
    return path, knots_needed(data, extremes, layout) > plan.knots


def _pick(
    candidates: jax.Array, logs: jax.Array, factors: jax.Array, uniform: Numeric
) -> jax.Array:
    """Choose a candidate with probability ∝ exp(logs) × factors; NaN if none has any."""
    weights = jnp.where(factors > 0, jnp.exp(logs - logs.max()) * factors, 0.0)
    totals = jnp.cumsum(weights)
    return jnp.where(totals[-1] > 0, candidates[jnp.sum(totals < uniform * totals[-1])], jnp.nan)


def _first(model: DiffusionModel, grid: Grid, backward: jax.Array, noise: jax.Array) -> jax.Array:
    """Draw X at time 0."""
    diffusion, size = model.diffusion, 4 * grid.v.size + 256
    if diffusion._fixed_start is not None:
        return jnp.asarray(diffusion.start, dtype=float)
    low, high = start_span(diffusion, grid)
    x = grid.to_state(low + (high - low) * (np.arange(size) + noise[0]) / size)
    logs = diffusion._log_start(x) - diffusion.potential(x)
    return _pick(x, logs, grid.spacing_at(x) * grid.interpolated(backward, x), noise[1])


def _next(
    model: DiffusionModel,
    x: jax.Array,
    width: Numeric,
    exposure: Numeric,
    logs: tuple[LogFactor, LogFactor],
    following: Callable[[jax.Array], tuple[jax.Array, jax.Array]],
    noise: jax.Array,
) -> jax.Array:
    """Draw X after `width`; `logs` are log m halfway and there, and `following` gives b in two."""
    steps = _SPACING * (_CANDIDATES + noise[0])
    y = x + jnp.sqrt(width) * steps
    killing = 4 * _killing.phi(model, (x + y) / 2, exposure, logs[0])
    killing += _killing.phi(model, y, exposure, logs[1])
    log_part, factors = following(y)
    drawn = _pick(y, log_part - steps**2 / 2 - width / 6 * killing, factors, noise[1])
    return jnp.where(width > 0, drawn, x)


def _further_knots(data: Events, number: int) -> jax.Array:
    """Return `number` even knots, and a few that close in on the sharpest edges of bursts."""
    even = data.duration * (np.arange(number) + 0.5) / number
    if data.clock.size < 3:
        return jnp.asarray(even)
    times = jnp.concatenate([jnp.zeros(1), data.clock, jnp.atleast_1d(data.duration)])
    # The path must climb to the first of three close events, and fall from the last.
    near, waits = jnp.tile((times[3:-1] - times[1:-3]) / 2, 2), jnp.diff(times)
    far = jnp.minimum(jnp.append(waits[:-3], waits[3:]), data.duration / number)
    ratio = far / jnp.maximum(near, 1e-4 * far + 1e-300)
    ratio, index = jax.lax.top_k(ratio, min(number // 32 + 1, near.size))
    side = jnp.where(index < near.size // 2, -far[index], far[index])[:, None]
    shares = jnp.maximum(ratio, 2.0)[:, None] ** -np.array([[0.25, 0.5, 0.75, 1.0]])
    edges = jnp.append(times[1:-3], times[3:-1])[index]
    return jnp.append(even, edges[:, None] + side * shares)


def _of_events(
    key: jax.Array, model: DiffusionModel, grid: Grid, guide: Guide, is_relative: bool
) -> Path:
    """`is_relative` says that the messages keep their digits far below their peaks."""
    widths = jnp.diff(guide.times)
    noise = _random.uniform(key, (widths.size + 1, 2))

    def advance(x: jax.Array, inputs: tuple[Any, ...]) -> tuple[jax.Array, jax.Array]:
        width, exposure, message, ties, log_factors, noise = inputs

        def following(y: jax.Array) -> tuple[jax.Array, jax.Array]:
            logs = jnp.zeros(())
            if ties is not None:
                logs = jnp.where(ties > 0, ties * _killing.log_own_rate(model, y), 0.0)
            if is_relative:
                return logs + grid.log_interpolated(message, y), jnp.ones(())
            return logs, grid.interpolated(message, y)

        logs = (None, None) if log_factors is None else tuple(log_factors)
        return (_next(model, x, width, exposure, logs, following, noise),) * 2

    first = _first(model, grid, guide.backward[0], noise[0])
    inputs = widths, guide.exposure, guide.backward[1:], guide.ties, guide.log_factors, noise[1:]
    values = jnp.append(first, jax.lax.scan(advance, first, inputs)[1])
    return Path(guide.times, values, guide.exposure, jnp.asarray(True))


def _of_counts(
    key: jax.Array,
    model: DiffusionModel,
    data: Counts,
    plan: SpectralPlan,
    grid: Grid,
    fields: Fields,
    backward: jax.Array,
) -> Path:
    drift = _counts.Drift.of(fields, grid.kinetic())
    bins = _counts.Bins.of(data, plan.frequencies, fields.log_rate)
    noise = _random.uniform(key, (bins.width.size * plan.knots + 1, 2))

    def cross_bin(
        x: jax.Array, inputs: tuple[_counts.Bins, LogFactor, jax.Array, jax.Array]
    ) -> tuple[jax.Array, jax.Array]:
        one, log_factor, after, noise = inputs
        width = one.width / plan.knots
        half = _counts.phases(one.log_rate, one.exponents, one.exposure * width / 2)
        propagator = drift.propagator(width)
        _, waves = jax.lax.scan(
            lambda waves, _: (_counts.split_step(propagator, half, waves), waves),
            jnp.broadcast_to(after[:, None], half.shape).astype(complex),
            length=plan.knots,
            reverse=True,
        )

        def half_area(x: jax.Array) -> jax.Array:
            return _killing.exposed(one.exposure * width / 2, _killing.rate(model, x, log_factor))

        def advance(
            carry: tuple[jax.Array, jax.Array], inputs: tuple[jax.Array, ...]
        ) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
            x, area = carry[0], carry[1] + half_area(carry[0])

            def following(y: jax.Array) -> tuple[jax.Array, jax.Array]:
                terms = jnp.exp(-(area + half_area(y))[:, None] * one.exponents[None, :])
                terms *= one.weights[None, :] * (grid.interpolation(y) @ inputs[0])
                return jnp.zeros(()), terms.real.sum(axis=1)

            y = _next(model, x, width, 0.0, (None, None), following, inputs[1])
            return (y, area + half_area(y)), y

        (x, _), values = jax.lax.scan(advance, (x, jnp.zeros(())), (waves, noise))
        return x, values

    first = _first(model, grid, backward[0], noise[0])
    logs = model._log_factor(known(Bins.of(data))) if model.terms else None
    inputs = bins, logs, backward[1:], noise[1:].reshape(-1, plan.knots, 2)
    values = jnp.append(first, jax.lax.scan(cross_bin, first, inputs)[1])
    times = data.edge_clock[:-1, None] + jnp.outer(bins.width, jnp.arange(plan.knots) / plan.knots)
    times = jnp.append(times, data.duration)
    return Path(times, values, jnp.zeros(times.size - 1), jnp.asarray(True))
