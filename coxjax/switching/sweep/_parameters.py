"""Updates of the parameters given the trajectory.

With Gamma and Dirichlet priors, the rates, the transitions and the initial law are drawn exactly.
A rate's shape grows by the jumps out of its form, as the last visit is censored.

All other parameters move together by a BlackJAX kernel. How well they are known depends on the
trajectory: a form that is not visited has only its prior. So they are whitened anew at each step,
by the Fisher information ∫ ∇λ ∇λ' / λ along the current trajectory. It is taken at reference values
that warm-up fixes, never at the current ones, which keeps the kernel invariant.
"""

from collections.abc import Callable
from typing import NamedTuple

import blackjax
import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.linalg import cho_solve, solve_triangular

from coxjax.core._coordinates import Coordinates
from coxjax.core._method import Kernel
from coxjax.core._priors import Parameter, Params, unwrapped
from coxjax.inference._kernels import one_step
from coxjax.numerics._random import uniform
from coxjax.switching._forms import Chosen
from coxjax.switching._jump_chain import ChainModel
from coxjax.switching._priors import DirichletRows, gamma_parameters, normalised
from coxjax.switching._trajectory import Tally, Trajectory, restarted

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_LENGTH = 1.7  # of a trajectory, in standard deviations
_LONGEST_LEAP = 0.9
_MOST_LEAPS = 6
_CHAIN = ("rates", "transitions", "initial")


def conjugate_priors(model: ChainModel) -> dict[str, Parameter]:
    """Return the priors of those parameters that are drawn exactly."""
    priors = {name: unwrapped(getattr(model, name)) for name in _CHAIN}
    kinds = (dist.Gamma | dist.Exponential, DirichletRows, dist.Dirichlet)
    return {
        n: priors[n] for n, kind in zip(_CHAIN, kinds, strict=True) if isinstance(priors[n], kind)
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


class Smooth:
    """The parameters that are not conjugate, as a vector, with the others held at `position`."""

    def __init__(self, model: ChainModel, position: Params) -> None:
        self._held = {name: position[name] for name in conjugate_priors(model)}
        self._model = model._mapped(lambda slot: self._held.get(slot.name, slot.value))
        self._coordinates = Coordinates(self._model)
        self.vector = self._coordinates.to_vector(position)
        self.size = self._coordinates.size

    def at(self, vector: jax.Array) -> tuple[ChainModel, jax.Array]:
        """Return the fixed model, and the log prior density of the vector."""
        params, log_prior = self._coordinates.from_vector(vector)
        return self._model._at(params), log_prior

    def position(self, vector: jax.Array) -> Params:
        """Return all the free parameters."""
        return self._held | self._coordinates.from_vector(vector)[0]

    def information(
        self, reference: jax.Array, scale: jax.Array, path: Trajectory, exposed: jax.Array
    ) -> "Information":
        """Approximate the curvature in ``vector / scale``, from each visit's exposed time."""
        elapsed = jnp.diff(path.edges)[:, None] * (1 + _NODES[None, :]) / 2

        def rates(offset: jax.Array) -> jax.Array:
            """The intensity at the nodes, after a change of the vector and a delay of each form."""
            model = self.at(reference + scale * offset[: self.size])[0]
            delay = jnp.where(path.edges[:-1] > 0, offset[self.size :][path.forms], 0.0)
            starts = restarted(model, path).starts[:, None]
            return Chosen(model.forms, path.forms[:, None]).rate(starts, elapsed - delay[:, None])

        origin = jnp.zeros(self.size + len(self._model.forms))
        level, change = jax.linearize(rates, origin)
        slopes = jax.vmap(change)(jnp.eye(origin.size)).reshape(origin.size, -1)
        level = jnp.maximum(jnp.abs(level), 0.05 * jnp.abs(level).mean(axis=1, keepdims=True))
        weights = jnp.where(level > 0, exposed[:, None] * _WEIGHTS[None, :] / (2 * level), 0.0)
        fisher = (
            jnp.nan_to_num(slopes[: self.size] * weights.reshape(1, -1)) @ jnp.nan_to_num(slopes).T
        )
        curvature = jnp.eye(self.size) + fisher[:, : self.size]
        if set(_CHAIN) & set(self._model.free):
            tally = Tally.of(path, len(self._model.forms))
            hessian = jax.hessian(lambda u: tally.log_density(self.at(reference + scale * u)[0]))
            curvature += jnp.diag(jnp.abs(jnp.diag(hessian(jnp.zeros(self.size)))))
        factor = jnp.linalg.cholesky(curvature)
        factor = jnp.where(jnp.isfinite(factor).all(), factor, jnp.eye(self.size))
        return Information(scale, factor, fisher[:, self.size :])


class Information(NamedTuple):
    """A Cholesky factor of the curvature in ``vector / scale``; its cross terms with delays."""

    scale: jax.Array
    factor: jax.Array
    coupling: jax.Array

    def compensation(self) -> jax.Array:
        """Return, for each form, the change of the vector that best undoes a unit delay of it."""
        return -self.scale[None, :] * cho_solve((self.factor, True), self.coupling).T


def move_smooth(
    key: jax.Array,
    logdensity_fn: Callable[[jax.Array], jax.Array],
    vector: jax.Array,
    reference: jax.Array,
    information: Information,
    step_size: jax.Array,
    kernel: Kernel | None,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Move by HMC, or by `kernel`; return the vector, the acceptance rate and a flag for NaN."""
    scale, factor, _ = information
    root = scale[:, None] * solve_triangular(factor.T, jnp.eye(vector.size))
    white = factor.T @ ((vector - reference) / scale)
    density = jax.jit(lambda white: logdensity_fn(reference + root @ white))
    jitter_key, step_key = jax.random.split(key)
    if kernel is None:
        step_size = jnp.minimum(step_size, _LONGEST_LEAP)
        leaps = jnp.minimum(jnp.ceil(_LENGTH / step_size), _MOST_LEAPS).astype(int)
        # Some short steps are needed beside the wall at which an intensity turns negative.
        step_size *= 1.3 * uniform(jitter_key, ()) ** 0.5
        algorithm = blackjax.hmc(density, step_size, jnp.ones(vector.size), leaps)
    else:
        algorithm = kernel(density, vector.size)
    state, info, rate = one_step(step_key, algorithm, white)
    moved = vector + root @ (state.position - white)
    return moved, rate, jnp.isnan(getattr(info, "energy", 0.0))
