"""Whitening of a Gauss-Markov chain with Gaussian pseudo-observations, in linear time.

The chain has x[i+1] ~ N(decay[i] x[i], variance[i]), a flat law for x[0], and a factor
exp(shift[i] x[i] - precision[i] x[i]² / 2) at every point. A backward information filter gives the
law of each point given the one before, and so a map from standard normal noise to the chain. That
is a tridiagonal Cholesky solve, in a form that stays exact when a variance is tiny or zero.

A sampler that moves the noise and the parameters together, with pseudo-observations in place of
the likelihood, sees a nearly standard normal target whether the data are weak or strong. That
approximation affects its speed only.

The loops carry one number each and have hand-written adjoints, because XLA's CPU backend compiles
a loop that small into a single kernel: ten times as fast as the adjoint that autodiff writes.
Elsewhere each turn would launch a kernel, so the steps are composed by a parallel scan.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from coxjax.numerics._arrays import Numeric, sum_of_logs
from coxjax.numerics._platforms import by_platform

_Map = tuple[jax.Array, ...]
"""The coefficients of one step of a recurrence."""


class GaussMarkov(NamedTuple):
    """``decay`` and ``variance`` have one entry a step; ``precision`` and ``shift`` one a point."""

    decay: jax.Array
    variance: jax.Array
    precision: jax.Array
    shift: jax.Array


def _affine_in_turn(factor: jax.Array, term: jax.Array, reverse: bool) -> jax.Array:
    def step(value: jax.Array, inputs: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        value = inputs[0] * value + inputs[1]
        return value, value

    return jax.lax.scan(step, jnp.zeros(()), (factor, term), reverse=reverse)[1]


@functools.partial(jax.jit, static_argnames="reverse")
def _affine_at_once(factor: jax.Array, term: jax.Array, reverse: bool) -> jax.Array:
    def composed(first: _Map, second: _Map) -> _Map:
        return first[0] * second[0], second[0] * first[1] + second[1]

    return jax.lax.associative_scan(composed, (factor, term), reverse=reverse)[1]


def _scan(factor: jax.Array, term: jax.Array, reverse: bool) -> jax.Array:
    in_turn, at_once = (
        functools.partial(f, reverse=reverse) for f in (_affine_in_turn, _affine_at_once)
    )
    return by_platform(in_turn, at_once, factor, term)


def _before(values: jax.Array, reverse: bool) -> jax.Array:
    """Return, at each index, the entry that a scan in this direction has just left."""
    return jnp.pad(values[1:], (0, 1)) if reverse else jnp.pad(values[:-1], (1, 0))


def recurrence(factor: jax.Array, term: jax.Array, reverse: bool = False) -> jax.Array:
    """Solve x[i] = factor[i] x[i-1] + term[i] from x[-1] = 0; with `reverse`, from the far end."""
    return _recurrence(factor, term, reverse)


def _recurrence_forward(
    factor: jax.Array, term: jax.Array, reverse: bool
) -> tuple[jax.Array, tuple[jax.Array, ...]]:
    values = _scan(factor, term, reverse)
    return values, (factor, values)


def _recurrence_backward(
    reverse: bool, saved: tuple[jax.Array, ...], cotangent: jax.Array
) -> tuple[jax.Array, ...]:
    factor, values = saved
    adjoint = _scan(_before(factor, not reverse), cotangent, not reverse)
    return adjoint * _before(values, reverse), adjoint


_recurrence = jax.custom_vjp(_scan, nondiff_argnums=(2,))
_recurrence.defvjp(_recurrence_forward, _recurrence_backward)


def _information_in_turn(square: jax.Array, variance: jax.Array, precision: jax.Array) -> jax.Array:
    def step(value: jax.Array, inputs: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        value = inputs[2] + inputs[0] * value / (1 + inputs[1] * value)
        return value, value

    return jax.lax.scan(step, jnp.zeros(()), (square, variance, precision), reverse=True)[1]


@jax.jit
def _information_at_once(square: jax.Array, variance: jax.Array, precision: jax.Array) -> jax.Array:
    """Two such maps make one of the same form, from sums and products of positive numbers."""

    def composed(first: _Map, second: _Map) -> _Map:
        shrink = 1 / (1 + second[1] * first[2])
        return (
            first[0] * second[0] * shrink**2,
            first[1] + first[0] * second[1] * shrink,
            second[2] + second[0] * first[2] * shrink,
        )

    return jax.lax.associative_scan(composed, (square, variance, precision), reverse=True)[2]


@jax.custom_vjp
def information(square: jax.Array, variance: jax.Array, precision: jax.Array) -> jax.Array:
    """Solve J[i] = precision[i] + square[i] J[i+1] / (1 + variance[i] J[i+1]) backwards."""
    return by_platform(_information_in_turn, _information_at_once, square, variance, precision)


def _information_forward(
    square: jax.Array, variance: jax.Array, precision: jax.Array
) -> tuple[jax.Array, tuple[jax.Array, ...]]:
    values = information(square, variance, precision)
    return values, (square, variance, values)


def _information_backward(
    saved: tuple[jax.Array, ...], cotangent: jax.Array
) -> tuple[jax.Array, ...]:
    square, variance, values = saved
    later = _before(values, True)
    shrink = 1 / (1 + variance * later)
    adjoint = _scan(_before(square * shrink**2, False), cotangent, False)
    return adjoint * later * shrink, -adjoint * square * (later * shrink) ** 2, adjoint


information.defvjp(_information_forward, _information_backward)


def _filtered(chain: GaussMarkov) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return each point's precision and shift from itself onward, and each step's shrink."""
    decay, variance = jnp.pad(chain.decay, (0, 1)), jnp.pad(chain.variance, (0, 1))
    precision = information(decay**2, variance, chain.precision)
    shrink = 1 / (1 + chain.variance * precision[1:])
    shift = recurrence(decay * jnp.pad(shrink, (0, 1)), chain.shift, reverse=True)
    return precision, shift, shrink


def _root(variance: jax.Array) -> jax.Array:
    return jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1.0)), 0.0)


def colour(
    chain: GaussMarkov, noise: jax.Array, start: Numeric | None = None
) -> tuple[jax.Array, jax.Array]:
    """Map noise to the chain's values; x[0] is `start` if that is given.

    Also returns the log density of the steps (without the pseudo-observations, and up to a
    constant) as a density of the noise. Noise that moves no value is standard normal under it.
    """
    precision, shift, shrink = _filtered(chain)
    root, root_shrink = _root(chain.variance), jnp.sqrt(shrink)
    if start is None:
        first = (shift[0] + noise[0] * jnp.sqrt(precision[0])) / precision[0]
        log_first = -0.5 * jnp.log(precision[0])
    else:
        first, log_first = jnp.asarray(start), -0.5 * noise[0] ** 2
    terms = chain.variance * shrink * shift[1:] + root * root_shrink * noise[1:]
    values = recurrence(jnp.pad(chain.decay * shrink, (1, 0)), jnp.append(first, terms))
    pull = shift[1:] - precision[1:] * chain.decay * values[:-1]
    innovations = root * shrink * pull + root_shrink * noise[1:]
    return values, log_first + 0.5 * (sum_of_logs(shrink) - jnp.sum(innovations**2))


def spreads(chain: GaussMarkov) -> tuple[jax.Array, jax.Array]:
    """Return each point's standard deviation, and its correlation with the point before."""
    precision, _, shrink = _filtered(chain)
    slopes = jnp.pad(chain.decay * shrink, (1, 0))
    added = jnp.append(1 / precision[0], chain.variance * shrink)
    deviations = jnp.sqrt(recurrence(slopes**2, added))
    return deviations, slopes * _before(deviations, False) / deviations


def whiten(
    chain: GaussMarkov, values: jax.Array, spare: jax.Array, start: Numeric | None = None
) -> jax.Array:
    """Invert `colour`. Noise that moves no value is taken from `spare`, a standard normal draw."""
    precision, shift, shrink = _filtered(chain)
    first = (values[0] * precision[0] - shift[0]) / jnp.sqrt(precision[0])
    residual = values[1:] - shrink * (chain.decay * values[:-1] + chain.variance * shift[1:])
    steps = jnp.where(chain.variance > 0, residual / jnp.sqrt(chain.variance * shrink), spare[1:])
    return jnp.append(first if start is None else spare[0], steps)
