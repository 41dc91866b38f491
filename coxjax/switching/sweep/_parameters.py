"""Updates of the parameters given the trajectory.

With Gamma and Dirichlet priors, the rates, the transitions and the initial law are drawn exactly.
A rate's shape grows by the jumps out of its form, as the last visit is censored.

All other parameters, the *smooth* ones, move together by a BlackJAX kernel, whitened anew for each
trajectory.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import blackjax
import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import gammaln

from coxjax.core._coordinates import Coordinates
from coxjax.core._method import Kernel
from coxjax.core._priors import Parameter, Params, unwrapped
from coxjax.inference._adaptation import StepSize
from coxjax.inference._kernels import one_step
from coxjax.numerics._arrays import times_log
from coxjax.numerics._random import uniform
from coxjax.switching._jump_chain import ChainModel
from coxjax.switching._priors import DirichletRows, gamma_parameters, normalised
from coxjax.switching._trajectory import Tally

_LENGTH = 1.7  # of a trajectory, in standard deviations
_LONGEST_LEAP = 0.9
_MOST_LEAPS = 6
_FAR = 30.0  # standard deviations
CHAIN = ("rates", "transitions", "initial")


def halved(step_size: StepSize) -> StepSize:
    """Return a step half as long as the one that `move_smooth` takes."""
    return StepSize.start(jnp.minimum(step_size.value, _LONGEST_LEAP) / 2)


def conjugate_priors(model: ChainModel) -> dict[str, Parameter]:
    """Return the priors of those parameters that are drawn exactly."""
    priors = {name: unwrapped(getattr(model, name)) for name in CHAIN}
    kinds = (dist.Gamma | dist.Exponential, DirichletRows, dist.Dirichlet)
    return {
        n: priors[n] for n, kind in zip(CHAIN, kinds, strict=True) if isinstance(priors[n], kind)
    }


def draw_conjugate(key: jax.Array, model: ChainModel, tally: Tally) -> Params:
    """Draw the conjugate parameters given a trajectory's tally."""
    priors, shapes = conjugate_priors(model), {}
    gamma = gamma_parameters(model.rates)
    if gamma is not None:
        shapes["rates"] = gamma[0] + tally.jumps.sum(axis=1)
    for name, counts in (("transitions", tally.jumps), ("initial", tally.first)):
        if name in priors:
            concentration = priors[name].concentration
            shapes[name] = jnp.where(concentration > 0, concentration + counts, 0.0)
    if not shapes:
        return {}
    flat, unravel = jax.flatten_util.ravel_pytree(shapes)
    logs = unravel(jax.random.loggamma(key, jnp.where(flat > 0, flat, 1.0)))
    drawn = {name: normalised(logs[name], shapes[name] > 0) for name in shapes}
    if gamma is not None:
        drawn["rates"] = jnp.maximum(jnp.exp(logs["rates"]), 1e-200) / (gamma[1] + tally.time)
    return drawn


def log_chain_density(model: ChainModel, fixed: ChainModel, tally: Tally) -> jax.Array:
    """Return `Tally.log_density` up to a constant, with the conjugate parameters integrated out."""
    priors, leaving = conjugate_priors(model), tally.jumps.sum(axis=1)
    gamma = gamma_parameters(model.rates)
    if gamma is None:
        total = times_log(leaving, fixed.rates).sum() - fixed.rates @ tally.time
    else:
        shape = leaving + gamma[0]
        total = jnp.sum(gammaln(shape) - shape * jnp.log(tally.time + gamma[1]))
    for name, counts in (("transitions", tally.jumps), ("initial", tally.first)):
        if name in priors:
            concentration = priors[name].concentration
            shapes = concentration + counts
            entries = jnp.where(concentration > 0, gammaln(shapes), times_log(counts, 0.0))
            total += entries.sum() - gammaln(shapes.sum(axis=-1)).sum()
        else:
            total += times_log(counts, getattr(fixed, name)).sum()
    return total


class Smooth:
    """The parameters that are not conjugate, as a vector, with the others held at `position`."""

    def __init__(self, model: ChainModel, position: Params) -> None:
        self._held = {name: position[name] for name in conjugate_priors(model)}
        self._model = model._mapped(lambda slot: self._held.get(slot.name, slot.value))
        self._coordinates = Coordinates(self._model)
        self.vector = self._coordinates.to_vector(position)
        self.size = self._coordinates.size
        self.has_rates = "rates" in self._model.free

    def at(self, vector: jax.Array) -> tuple[ChainModel, jax.Array]:
        """Return the fixed model, and the log prior density of the vector."""
        params, log_prior = self._coordinates.from_vector(vector)
        return self._model._at(params), log_prior

    def position(self, vector: jax.Array) -> Params:
        """Return all the free parameters."""
        return self._held | self._coordinates.from_vector(vector)[0]

    def exchange(self, first: int, second: int) -> np.ndarray:
        """Return the order of the vector's entries in which two forms trade like parameters."""
        entries, size = {}, 0
        for name, transform in self._model._transforms().items():
            count = math.prod(transform.inverse_shape(self._model.priors[name].shape()))
            entries[name], size = np.arange(size, size + count), size + count
        pairs = [
            (own, entries.get(f"{name.rpartition('_')[0]}_{second}", own[:0]))
            for name, own in entries.items()
            if name.endswith(f"_{first}")
        ]
        if self.has_rates:
            pairs.append((entries["rates"][[first]], entries["rates"][[second]]))
        order = np.arange(size)
        for own, other in pairs:
            if own.size == other.size:
                order[own], order[other] = other, own
        return order


class SmoothMove(NamedTuple):
    """Where a move ended, and whether its proposal had a density of NaN or lost its energy."""

    vector: jax.Array
    acceptance_rate: jax.Array
    is_nonfinite: jax.Array
    is_divergent: jax.Array

    @classmethod
    def none(cls, vector: jax.Array, acceptance_rate: jax.Array) -> "SmoothMove":
        """Stay, for want of a parameter to move."""
        return cls(vector, acceptance_rate, jnp.asarray(False), jnp.asarray(False))


def move_smooth(
    key: jax.Array,
    logdensity_fn: Callable[[jax.Array], jax.Array],
    vector: jax.Array,
    root: jax.Array,
    white: jax.Array,
    step_size: jax.Array,
    kernel: Kernel | None,
) -> SmoothMove:
    """Move by HMC, or by `kernel`.

    The kernel sees `vector` as `white`, and a change of that moves it by `root` times as much.
    """
    density = jax.jit(lambda moved: logdensity_fn(vector + root @ (moved - white)))
    jitter_key, step_key = jax.random.split(key)
    if kernel is None:
        step_size = jnp.minimum(step_size, _LONGEST_LEAP)
        leaps = jnp.minimum(jnp.ceil(_LENGTH / step_size), _MOST_LEAPS).astype(int)
        # Some short steps are needed beside the wall at which an intensity turns negative.
        step_size *= 1.3 * uniform(jitter_key, ()) ** 0.5
        algorithm = blackjax.hmc(density, step_size, jnp.ones(vector.size), leaps)
        state, info = algorithm.step(step_key, algorithm.init(white))
        rate = info.acceptance_rate
    else:
        state, info, rate = one_step(step_key, kernel(density, vector.size), white)
    moved = vector + root @ (state.position - white)
    is_nonfinite = jnp.isnan(getattr(info, "energy", 0.0))
    is_divergent = jnp.asarray(getattr(info, "is_divergent", False))
    if kernel is None:
        # A leap that bounces off that wall can fly so far that the parameters overflow.
        is_nonfinite &= jnp.abs(info.proposal.position - white).max() < _FAR
        # One that ends behind it, where the density is zero, is an ordinary rejection.
        is_divergent &= jnp.isfinite(info.energy)
    return SmoothMove(moved, rate, is_nonfinite, is_divergent)
