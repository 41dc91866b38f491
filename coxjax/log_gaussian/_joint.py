"""``method="joint"``: Hamiltonian Monte Carlo on the parameters and the field together.

Each bin's Poisson likelihood is imitated by a Gaussian pseudo-observation of its log rate. Given
the parameters, these make a Gaussian posterior with a tridiagonal precision, and HMC moves the
noise that `_field` maps to it, in O(bins). The noise is then nearly standard normal and nearly
independent of the parameters, whether the counts are 0 or 1e9, so a few leapfrog steps cross the
posterior. The target is the exact posterior; the imitation affects the speed only.

Warm-up averages each bin's log rate r and mean count m, and takes the factor with precision m and
slope n - m at r: the fixed point of a Gaussian variational approximation.
"""

from typing import NamedTuple

import blackjax
import jax
import jax.numpy as jnp

from coxjax.core import Plan
from coxjax.core._coordinates import Coordinates
from coxjax.core._method import Kernel
from coxjax.core._priors import Params
from coxjax.data import Counts
from coxjax.inference import _hmc
from coxjax.inference._kernels import as_algorithm
from coxjax.log_gaussian._base import FieldModel, FieldPath
from coxjax.log_gaussian._field import Field, Pseudo, exposed, log_fit, mean_counts
from coxjax.log_gaussian._regression import score
from coxjax.numerics._arrays import Index, Numeric
from coxjax.numerics._optimise import typical_scale
from coxjax.numerics._random import as_splitmix, normal

_LENGTH = 1.7  # about a quarter period; more mirrors a Gaussian draw, and mixes its tails less
_CAUTION = 0.09  # added to the acceptance rate aimed at: few counts give log σ² a steep wall
_DRAWS = 40  # about how many independent ones warm-up measures the slowest direction from


class FieldState(NamedTuple):
    """The free parameters, and the log rate in each bin."""

    position: Params
    log_rate: jax.Array


class FieldInfo(NamedTuple):
    """What happened in a step; `gradient` is that in the parameters, for warm-up."""

    acceptance_rate: jax.Array
    logdensity: jax.Array
    is_divergent: jax.Array
    is_nonfinite: jax.Array
    overflow: jax.Array
    gradient: jax.Array


class JointTuning(NamedTuple):
    """HMC's tuning, and each bin's average log rate and mean count."""

    hmc: _hmc.Tuning
    log_rate: jax.Array
    mean: jax.Array

    def pseudo(self, data: Counts) -> Pseudo:
        """Return the pseudo-observations."""
        return Pseudo(self.mean, self.mean * self.log_rate + (data.values - self.mean))


def init(
    position: Params, key: jax.Array, model: FieldModel, data: Counts, pseudo: Pseudo
) -> FieldState:
    """Return a state whose field is drawn given the pseudo-observations."""
    noise = normal(key, data.values.shape)
    return FieldState(position, Field(model._at(position), data, pseudo).colour(noise)[0])


def as_top_level_api(
    model: FieldModel, data: Counts, plan: Plan, tuning: JointTuning, kernel: Kernel | None = None
) -> blackjax.base.SamplingAlgorithm:
    """Bind the sampler to a model, its data and a tuning; `kernel` replaces HMC."""
    coordinates, pseudo = Coordinates(model), tuning.pseudo(data)
    # Noise inflates the tuned length, and the more so the more parameters there are.
    length = tuning.hmc.length / (1 + (coordinates.size / _DRAWS) ** 0.5)
    hmc = tuning.hmc._replace(length=jnp.maximum(length, _LENGTH))

    def logdensity(vector: jax.Array, noise: jax.Array) -> jax.Array:
        params, log_prior = coordinates.from_vector(vector)
        log_rate, log_field = Field(model._at(params), data, pseudo).colour(noise)
        return log_prior + log_field + log_fit(log_rate, data)

    def step(rng_key: jax.Array, state: FieldState) -> tuple[FieldState, FieldInfo]:
        spare_key, move_key = jax.random.split(as_splitmix(rng_key))
        spare = normal(spare_key, state.log_rate.shape)
        vector = coordinates.to_vector(state.position)
        # A state made under another prior may lie outside this one's support.
        vector = jnp.where(jnp.isfinite(vector), vector, jnp.nan_to_num(tuning.hmc.centre))
        field = Field(model._at(coordinates.from_vector(vector)[0]), data, pseudo)
        noise = field.whiten(state.log_rate, spare)
        move = _hmc.move(move_key, logdensity, vector, noise, hmc, kernel)
        params, _ = coordinates.from_vector(move.vector)
        log_rate, _ = Field(model._at(params), data, pseudo).colour(move.latent)
        return FieldState(params, log_rate), FieldInfo(
            move.acceptance_rate,
            move.logdensity,
            move.is_divergent,
            move.is_nonfinite,
            jnp.asarray(False),
            move.gradient,
        )

    return as_algorithm(lambda key, position: init(position, key, model, data, pseudo), step)


def shrunk(log_mean: jax.Array, sigma2: Numeric, data: Counts) -> jax.Array:
    """Return log rates between the mean's and the counts', as a gamma prior would give."""
    return (
        log_mean + jnp.log1p(sigma2 * data.values) - jnp.log1p(sigma2 * mean_counts(log_mean, data))
    )


def initial(
    key: jax.Array, model: FieldModel, data: Counts, plan: Plan
) -> tuple[FieldState, JointTuning]:
    """Start near a Poisson regression, with σ² and the parameters' scales from its residuals."""
    coordinates = Coordinates(model)
    guess = coordinates.to_vector(model._guess(data))
    spread = guess
    if coordinates.size:
        spread = typical_scale(lambda vector: coordinates.from_vector(vector)[1], guess)
    vector, log_mean, jacobian, _ = score(model, data, guess, spread**-2)
    params, mean = coordinates.from_vector(vector)[0], mean_counts(log_mean, data)
    if "sigma2" in params:
        noise = (2 * jnp.sum(exposed(data) > 0)) ** 0.5 * mean.max()
        excess = jnp.maximum(jnp.sum((data.values - mean) ** 2 - data.values), noise)
        sigma2 = jnp.log1p((excess + 1) / (mean @ mean + 1))
        moved = coordinates.to_vector(params | {"sigma2": sigma2})
        vector = jnp.where(jnp.isfinite(moved), moved, vector)
    sigma2 = model._at(coordinates.from_vector(vector)[0]).sigma2
    spread = jnp.where(jacobian.any(axis=0), spread, jnp.minimum(spread, 0.3))
    weights = mean / (1 + sigma2 * mean)
    inverse = jnp.linalg.cholesky(
        jacobian.T @ (weights[:, None] * jacobian) + jnp.diag(spread**-2)
    ).T
    scale = jnp.linalg.inv(inverse)
    log_rate = shrunk(log_mean, sigma2, data)
    hmc = _hmc.start(vector)._replace(scale=scale, inverse=inverse)
    tuning = JointTuning(hmc, log_rate, mean_counts(log_rate, data))
    start_key, field_key = jax.random.split(as_splitmix(key))
    position, _ = coordinates.from_vector(vector + scale @ normal(start_key, vector.shape))
    return init(position, field_key, model, data, tuning.pseudo(data)), tuning


def adapt(
    key: jax.Array,
    model: FieldModel,
    state: FieldState,
    info: FieldInfo,
    tuning: JointTuning,
    data: Counts,
    plan: Plan,
    index: Index,
    num_steps: Index,
) -> tuple[FieldState, JointTuning]:
    """Tune HMC, and update the averages, in which late steps weigh most."""
    vector, share = Coordinates(model).to_vector(state.position), 3 / (index + 12)
    acceptance_rate = info.acceptance_rate - _CAUTION
    return state, JointTuning(
        _hmc.adapt(tuning.hmc, vector, info.gradient, acceptance_rate, index, num_steps),
        tuning.log_rate + share * (state.log_rate - tuning.log_rate),
        tuning.mean + share * (mean_counts(state.log_rate, data) - tuning.mean),
    )


def path(
    model: FieldModel, state: FieldState, data: Counts, plan: Plan, tuning: object
) -> FieldPath:
    """Return the state's intensity."""
    return FieldPath.on(state.log_rate, data)
