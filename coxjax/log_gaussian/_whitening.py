"""Coordinates in which the posterior is nearly standard normal, whatever σ² and β are.

The free parameters are the model's *own* (σ² and β, and any background and dispersion, which go
with them below) and the *coefficients*: the level and those of the terms.

Approximate each bin's likelihood by a Gaussian pseudo-observation, log μ by a linear
function of the coefficients, and their prior by a Gaussian. Given σ² and β, the coefficients then
have the Gaussian law of a generalised least-squares fit, which a Kalman filter gives in O(bins),
and the field given them has that of `_field`. Both are written as maps of white noise. The density
of that noise is the exact posterior's; the approximation affects a sampler's speed only.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from coxjax.core._coordinates import Coordinates
from coxjax.core._parts import Slot
from coxjax.core._priors import Params
from coxjax.data import Counts
from coxjax.log_gaussian._base import FieldModel
from coxjax.log_gaussian._field import Field, Pseudo, steps
from coxjax.numerics._gauss_markov import information
from coxjax.numerics._matrices import cholesky, lower_inverse
from coxjax.numerics._platforms import one_kernel
from coxjax.terms._counted import Counted


def _is_own(slot: Slot) -> bool:
    return isinstance(slot.owner, FieldModel) and slot.name != "level"


def field_part(model: FieldModel) -> FieldModel:
    """Return the model with the coefficients held at an arbitrary value."""
    return model._mapped(lambda slot: slot.value if _is_own(slot) else 1.0)


def mean_part(model: FieldModel) -> FieldModel:
    """Return the model with all but the coefficients held at an arbitrary value."""
    return model._mapped(lambda slot: 1.0 if _is_own(slot) else slot.value)


class Approximation(NamedTuple):
    """A Gaussian stand-in for all but the field's prior. Coefficients are unconstrained.

    Attributes
    ----------
    log_rate, mean : (bins,)
        Where the pseudo-observations are made; see `Pseudo.around`.
    origin, log_mean, jacobian : (p,), (bins,), (bins, p)
        Typical coefficients, and log μ and its Jacobian there.
    prior_centre, prior_precision : (p,)
    """

    log_rate: jax.Array
    mean: jax.Array
    origin: jax.Array
    log_mean: jax.Array
    jacobian: jax.Array
    prior_centre: jax.Array
    prior_precision: jax.Array


class Whitening(NamedTuple):
    """The maps at one value of σ² and β.

    Attributes
    ----------
    params, log_density
        That value; its log prior density, unconstrained, plus `log_ways` and the log Jacobian of
        the next map.
    centre, root, inverse : (p,), (p, p), (p, p)
        The coefficients are ``centre + root @ white``.
    """

    params: Params
    log_density: jax.Array
    centre: jax.Array
    root: jax.Array
    inverse: jax.Array


class Posterior:
    """The posterior of a bound model in those coordinates. `own` is σ² and β, unconstrained."""

    def __init__(self, model: FieldModel, data: Counts, approximation: Approximation) -> None:
        self._model, self._data, self._approximation = model, data, approximation
        self._counted = Counted.in_bins(data)
        self.own, self.coefficients = Coordinates(field_part(model)), Coordinates(mean_part(model))

    def whitening(self, own: jax.Array) -> Whitening:
        """Fit the coefficients to the pseudo-observations, with the field integrated out."""
        (params, log_prior), approximation = self.own.from_vector(own), self._approximation
        model = field_part(self._model)._at(params)
        log_prior += self._counted.log_ways(model)
        if not self.coefficients.size:
            return Whitening(params, log_prior, jnp.zeros(0), jnp.eye(0), jnp.eye(0))
        weights, shift = self._pseudo(model)
        observed = shift / jnp.where(weights > 0, weights, 1.0)
        residual = jnp.where(weights > 0, observed - approximation.log_mean + model.sigma2 / 2, 0.0)
        rows = jnp.concatenate([approximation.jacobian.T, residual[None]])
        products = _innovations(model, self._data, weights, rows)[:-1]
        lower = cholesky(products[:, :-1] + jnp.diag(approximation.prior_precision))
        root = lower_inverse(lower).T
        pull = approximation.prior_precision * (approximation.prior_centre - approximation.origin)
        centre = approximation.origin + root @ ((products[:, -1] + pull) @ root)
        return Whitening(params, log_prior - jnp.log(jnp.diag(lower)).sum(), centre, root, lower.T)

    def colour(
        self, whitening: Whitening, white: jax.Array, noise: jax.Array
    ) -> tuple[Params, jax.Array, jax.Array]:
        """Return the parameters, the log rates, and the log density of these coordinates."""
        vector = whitening.centre + (whitening.root * white[None]).sum(axis=1)
        params, log_prior = self.coefficients.from_vector(vector)
        params |= whitening.params
        log_rate, log_field = self._field(params).colour(noise)
        log_fit = self._counted.log_fits(self._model._at(params), log_rate).sum()
        return params, log_rate, whitening.log_density + log_prior + log_field + log_fit

    def whiten(
        self, whitening: Whitening, vector: jax.Array, log_rate: jax.Array, spare: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Invert `colour`, for unconstrained coefficients; `spare` is the noise of padding."""
        field = self._field(self.coefficients.from_vector(vector)[0] | whitening.params)
        return whitening.inverse @ (vector - whitening.centre), field.whiten(log_rate, spare)

    def widest(self, whitening: Whitening) -> jax.Array:
        """Return about the largest standard deviation that an observed bin's log rate has."""
        model = field_part(self._model)._at(whitening.params)
        sigma2, mean = model.sigma2, self._pseudo(model).precision
        variance = sigma2 + jnp.sum((self._approximation.jacobian @ whitening.root) ** 2, axis=1)
        return jnp.sqrt(jnp.max((mean > 0) * variance / (1 + mean * variance)))

    def _field(self, params: Params) -> Field:
        model = self._model._at(params)
        return Field(model, self._data, self._pseudo(model))

    def _pseudo(self, model: FieldModel) -> Pseudo:
        return Pseudo.around(
            model, self._approximation.log_rate, self._approximation.mean, self._counted
        )


def _innovations(model: FieldModel, data: Counts, weights: jax.Array, rows: jax.Array) -> jax.Array:
    """Return the products of a Kalman filter's standardised errors, with each row as its data."""
    decay, added = steps(model, data)
    # The variances before each observation obey the backward filter's recurrence, run forward.
    inputs = jnp.pad(decay**2, (1, 0)), jnp.roll(weights, 1), jnp.append(model.sigma2, added)
    variances = information(*(values[::-1] for values in inputs))[::-1]
    decay = jnp.pad(decay, (0, 1))
    kept = 1 / (1 + weights * variances)
    gains = decay * weights * variances * kept
    errors = one_kernel(_errors, rows.T, decay * kept, gains, jnp.sqrt(weights * kept))
    return errors.T @ errors


def _errors(columns: jax.Array, *coefficients: jax.Array) -> jax.Array:
    """Predict all rows at once, bin by bin."""

    def advance(predicted: jax.Array, inputs: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        column, factor, gain, scale = inputs
        return factor * predicted + gain * column, scale * (column - predicted)

    return jax.lax.scan(advance, jnp.zeros(columns.shape[1]), (columns, *coefficients))[1]
