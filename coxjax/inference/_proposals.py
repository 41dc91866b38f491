"""Proposals from a `Mixture`: draws resampled by a surrogate, and random walks of local shape.

Warm-up leaves points with their exact log densities, so the log ratio of posterior to mixture can
be regressed, free of noise, on a quadratic for each component. Choosing one of several draws by
that fitted ratio takes up most of what the mixture misses, at no cost in likelihoods. This is
multiple-try Metropolis (Liu, Liang and Wong 2000) with the surrogate as its weight, so a poor fit
costs only speed; and the fit is clipped, so the mixture's tails are never lost. Beyond five
dimensions warm-up has too few points for it, and the mixture stands alone.

The weights may also carry a symmetric factor that favours tries across the centre from the current
point. Successive draws are then slightly antithetic, as those of NUTS are: means gain precision,
quantiles keep about theirs, and variances lose a little.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from coxjax.inference.importance._mixture import Mixture
from coxjax.numerics._arrays import Numeric, pick
from coxjax.numerics._matrices import cholesky, lower_inverse
from coxjax.numerics._random import to_normal, uniform

MOST_FITTED = 5
"""The most dimensions in which there is a surrogate."""

_TRIES = 32
_FLOOR = -2.0
_CENSORED = -3.5  # Of a log ratio below this, the fit need only know that it is.
_RIDGE = 0.03


class Proposal(NamedTuple):
    """A candidate, and the log densities to use for proposing it and for proposing the way back."""

    position: jax.Array
    log_forward: jax.Array
    log_backward: jax.Array


class Surrogate(NamedTuple):
    """The regression's coefficients, and the highest log ratio that it may claim."""

    coefficients: jax.Array
    ceiling: jax.Array

    @classmethod
    def flat(cls, mixture: Mixture) -> "Surrogate":
        """Return the surrogate that leaves the mixture as it is."""
        features = jax.eval_shape(_features, mixture, mixture.centres)[0]
        return cls(jnp.zeros(features.shape[1]), jnp.zeros(()))

    @classmethod
    def fitted(
        cls, mixture: Mixture, points: jax.Array, logdensity: jax.Array, level: jax.Array
    ) -> "Surrogate":
        """Fit points ``(n, d)``, except where the density is NaN; `level` is a usual log ratio."""
        if points.shape[1] > MOST_FITTED:
            return cls.flat(mixture)
        design, log_mixture = _features(mixture, points)
        is_known = ~jnp.isnan(logdensity)
        ratios = jnp.where(is_known, logdensity - log_mixture - level, _CENSORED)
        design, ratios = jnp.where(is_known[:, None], design, 0.0), jnp.maximum(ratios, _CENSORED)

        def improved(_: int, coefficients: jax.Array) -> jax.Array:
            rows = design * (jnp.maximum(ratios, design @ coefficients) > _CENSORED)[:, None]
            back = lower_inverse(cholesky(rows.T @ rows + _RIDGE * jnp.eye(design.shape[1])))
            return (back @ (ratios @ rows)) @ back

        coefficients = jax.lax.fori_loop(0, 4, improved, jnp.zeros(design.shape[1]))
        is_sound = (is_known.sum() >= design.shape[1] / 2) & jnp.isfinite(coefficients).all()
        ceiling = jnp.clip(ratios.max(), 0.0, 5.0)
        return cls(jnp.where(is_sound, coefficients, 0.0), jnp.where(is_sound, ceiling, 0.0))

    def propose(
        self, key: jax.Array, mixture: Mixture, current: jax.Array, repulsion: Numeric
    ) -> Proposal:
        """Draw a candidate; with a `repulsion` of 0 it does not depend on `current`."""
        number = _TRIES if current.size <= MOST_FITTED else 1
        draw_key, choice_key = jax.random.split(key)
        points = jnp.concatenate([mixture.draw(draw_key, number), current[None]])
        features, log_mixture = _features(mixture, points)
        if number == 1:
            return Proposal(points[0], log_mixture[0], log_mixture[1])
        logs = jnp.clip(features @ self.coefficients, _FLOOR, self.ceiling)
        bounded, densities = _bounded(mixture.whitened(points)[0]), logs + log_mixture
        forward = logs - repulsion * jnp.sum(bounded * bounded[-1:], axis=1)
        chosen = pick(uniform(choice_key, ()), forward[:-1])
        backward = logs - repulsion * jnp.sum(bounded * bounded[chosen][None], axis=1)
        # On the way back, the current point takes the chosen one's place among the tries.
        is_other = np.arange(number + 1) != chosen
        return Proposal(
            points[chosen],
            densities[chosen] - jnp.log(jnp.exp(forward[:-1] - self.ceiling).sum()),
            densities[-1] - jnp.log(jnp.sum(is_other * jnp.exp(backward - self.ceiling))),
        )


def walk(key: jax.Array, mixture: Mixture, current: jax.Array) -> Proposal:
    """Step in the shape of a component, chosen by its share of the density at `current`."""

    def log_shares(point: jax.Array) -> jax.Array:
        return jax.nn.log_softmax(mixture.log_parts(mixture.whitened(point[None]))[:, 0])

    uniforms, here = uniform(key, (current.size + 2,)), log_shares(current)
    owner = pick(uniforms[0], here)
    length = 2.5 * 0.3 ** uniforms[1] / current.size**0.5
    position = current + length * mixture.factors[owner] @ to_normal(uniforms[2:])
    return Proposal(position, here[owner], log_shares(position)[owner])


def log_ratios(mixture: Mixture, points: jax.Array, logdensity: jax.Array) -> jax.Array:
    """Return the log ratio of the posterior to the mixture at `points`, up to a constant."""
    return logdensity - jax.nn.logsumexp(mixture.log_parts(mixture.whitened(points)), axis=0)


def _bounded(white: jax.Array) -> jax.Array:
    return white / jnp.sqrt(1 + jnp.sum(white**2, axis=-1, keepdims=True) / (7 + white.shape[-1]))


def _features(mixture: Mixture, points: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the regressors at `points`, and the mixture's log density."""
    white = mixture.whitened(points)
    parts = mixture.log_parts(white)
    total = jax.nn.logsumexp(parts, axis=0)
    if points.shape[1] > MOST_FITTED:
        return jnp.zeros((len(points), 0)), total
    first, second = np.triu_indices(points.shape[1] + 1)
    factors = jnp.pad(_bounded(white), ((0, 0), (0, 0), (1, 0)), constant_values=1.0)
    # The whole posterior's quadratic holds everywhere, and each other one where its component does.
    shares = jnp.exp(parts - total[None]).at[0].set(1.0)
    terms = shares[:, :, None] * factors[:, :, first] * factors[:, :, second]
    # With these two, a normal posterior is fitted closely however lumpy the mixture is.
    plain = jnp.stack([total - parts[0], jnp.sum(white[0] ** 2, axis=1)], axis=1)
    return jnp.concatenate([*terms, plain], axis=1), total
