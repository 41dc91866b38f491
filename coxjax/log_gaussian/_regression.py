"""Poisson regression on the observed bins, for the mean rate μ (van Lieshout, section 7.1).

As exp(S) has mean 1, μ is the mean rate whatever the field, so a regression that ignores the field
estimates it consistently. It is solved by Fisher scoring, which needs no linearity of the terms.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from coxjax.core._coordinates import Coordinates
from coxjax.core._parts import OFF, is_on
from coxjax.core._priors import Params
from coxjax.data import Counts
from coxjax.log_gaussian._base import FieldModel
from coxjax.numerics._matrices import inverse
from coxjax.numerics._precision import in_float64
from coxjax.terms._counted import Counted
from coxjax.terms._frame import Bins

_MOST_STEPS = 100


def linearised(model: FieldModel, data: Counts, vector: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return log μ, ``(bins,)``, and its Jacobian in the model's unconstrained vector."""

    def log_mean(vector: jax.Array) -> tuple[jax.Array, jax.Array]:
        value = model._at(Coordinates(model).from_vector(vector)[0])._log_mean(Bins.of(data))
        return value, value

    jacobian, value = jax.jacfwd(log_mean, has_aux=True)(vector)
    return value, jacobian


def score(
    model: FieldModel, data: Counts, start: jax.Array, precision: jax.Array
) -> tuple[jax.Array, ...]:
    """Maximise the Poisson likelihood less a penalty of this `precision` on leaving `start`.

    Returns the vector, log μ and its Jacobian there, and whether the steps have come to rest.
    """
    counted = Counted.in_bins(data)

    def advance(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        vector = carry[0] + carry[3]
        log_mean, jacobian = linearised(model, data, vector)
        mean = counted.means(log_mean)
        information = jacobian.T @ (mean[:, None] * jacobian) + jnp.diag(precision)
        slope = (data.values - mean) @ jacobian - precision * (vector - start)
        step = inverse(information) @ slope
        change = jnp.max(jnp.abs(jacobian @ step) * (counted.exposed > 0))
        # A step that changes a rate more than e-fold may overshoot.
        return vector, log_mean, jacobian, step / jnp.maximum(change, 1.0), change, carry[5] + 1

    bins = data.values.size
    first: tuple[jax.Array, ...] = (
        start,
        jnp.zeros(bins),
        jnp.zeros((bins, start.size)),
        0 * start,
        jnp.ones(()),
        jnp.asarray(0),
    )
    vector, log_mean, jacobian, _, change, _ = jax.lax.while_loop(
        lambda carry: (carry[4] > 1e-9) & (carry[5] < _MOST_STEPS), advance, first
    )
    return vector, log_mean, jacobian, change <= 1e-9


@dataclasses.dataclass(frozen=True, eq=False)
class Regression:
    """The result of `regression`.

    Attributes
    ----------
    params
        The estimates of `level` and of the terms' free parameters.
    mean : (bins,)
        The fitted mean count in each bin, the missing ones too.
    """

    params: dict[str, np.ndarray]
    mean: np.ndarray = dataclasses.field(repr=False)


@jax.jit
def _solve(model: FieldModel, data: Counts) -> tuple[Params, jax.Array, jax.Array, jax.Array]:
    coordinates = Coordinates(model)
    start = coordinates.to_vector(model._guess(data))
    vector, log_mean, jacobian, is_done = score(model, data, start, jnp.zeros(start.size))
    return coordinates.from_vector(vector)[0], log_mean, jacobian, is_done


@in_float64
def regression(model: FieldModel, data: Counts) -> Regression:
    """Estimate the mean rate by Poisson regression, leaving out missing bins; on the host.

    Parameters
    ----------
    model
        A `LogGaussian`. Its fixed values and its priors' supports hold; `sigma2`, `beta` and
        `dispersion` play no part.
    data
        The counts.

    Examples
    --------
    >>> import coxjax as cx
    >>> regression(cx.LogGaussian(), cx.Counts([2, float("nan"), 6], [0, 1, 2])).mean.round(6)
    array([4., 4., 4.])
    """
    if not isinstance(model, FieldModel):
        raise TypeError(f"model is {model!r}. Give a cx.LogGaussian(terms).")
    if is_on(model.background):
        raise ValueError("regression takes no background. Leave it at 0, or use cx.mle or cx.fit.")
    model = model.bind(data)._unpenalised()
    model = model._replace(sigma2=np.ones(()), beta=np.ones(()), dispersion=OFF)
    data = data.trimmed()
    params, log_mean, jacobian, is_done = jax.device_get(_solve(model, data))
    seen = jacobian[np.asarray(Counted.in_bins(data).exposed) > 0]
    lengths = np.linalg.norm(seen, axis=0)
    is_singular = seen.size > 0 and np.linalg.matrix_rank(seen / (lengths + 1e-300)) < lengths.size
    if is_singular or not is_done:
        raise ValueError(
            f"The Poisson regression of {data} on {', '.join(model.free)} has no single maximum: "
            "the terms repeat one another, or the counts that decide a coefficient are all 0 or "
            "missing. Drop a term, or use cx.fit, whose priors settle it."
        )
    return Regression(params, np.exp(log_mean) * data.exposure * np.diff(data.edge_clock))
