"""The naive estimator of a renewal process, for comparison (van Lieshout, section 6.1).

It treats the waits between neighbouring events that no gap separates as a random sample. Short
waits are likelier to fit into an observed stretch, so it overstates the rate, and grossly when the
stretches hold few events. Estimate with ``cx.mle`` instead.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from coxjax.core._coordinates import declared_coordinates
from coxjax.core._priors import Params, is_traced
from coxjax.data import Events
from coxjax.numerics._precision import require_float64
from coxjax.sequential._forward_newton import ascend, is_maximum
from coxjax.sequential.renewal._laws import Gamma, log_densities
from coxjax.sequential.renewal._model import Renewal
from coxjax.sequential.renewal._stretches import Stretches


class NaiveEstimate(NamedTuple):
    """Estimates by name, the log-likelihood of the whole waits, their number, and convergence."""

    params: Params
    log_likelihood: jax.Array
    num_waits: jax.Array
    converged: jax.Array


def _whole_waits(data: Events) -> jax.Array:
    """Return the waits between two events, padded with 0; that from the start is not one."""
    return Stretches.of(data).whole[1:]


def _run(
    function: Callable[..., NaiveEstimate], model: object, data: Events, *args: object
) -> NaiveEstimate:
    """Trace `function` if the arguments are traced; otherwise check them, and return NumPy."""
    if not isinstance(model, Renewal):
        raise TypeError(f"The naive estimator takes a cx.Renewal, not a {type(model).__name__}.")
    model._check_kind(data)
    if model._needs_frame(data):
        raise ValueError("The naive estimator takes no terms and no exposure. Use cx.mle.")
    if is_traced((model, data, args)):
        require_float64()
        return function(model, data, *args)
    with jax.enable_x64(True):
        result = function(model.bind(data), data.padded()._without_zone(), *args)
    if is_traced(result):
        return result
    result = jax.device_get(result)
    if not np.all(result.num_waits):
        raise ValueError(
            f"{data!r} has no two events without a gap between them, so no whole wait. Use cx.mle."
        )
    return result


@jax.jit
def _maximum(model: Renewal, data: Events) -> NaiveEstimate:
    coordinates, waits = declared_coordinates(model), _whole_waits(data)

    def objective(vector: jax.Array) -> jax.Array:
        return log_densities(model._at(coordinates.from_vector(vector)[0]).law, waits).sum()

    peak, size = ascend(objective, coordinates.to_vector(model._guess(data))), (waits > 0).sum()
    params = coordinates.from_vector(jnp.where(size > 0, peak.position, jnp.nan))[0]
    return NaiveEstimate(params, peak.value, size, is_maximum(peak) & (size > 0))


@jax.jit
def _profile(model: Renewal, data: Events, shapes: jax.Array) -> NaiveEstimate:
    waits = _whole_waits(data)
    size = (waits > 0).sum()
    rates = shapes * size / waits.sum()
    values = jax.vmap(lambda *params: log_densities(Gamma(*params), waits).sum())(shapes, rates)
    values = jnp.where(size > 0, values, jnp.nan)
    return NaiveEstimate({"shape": shapes, "rate": rates}, values, size, size > 0)


def naive_mle(model: Renewal, data: Events) -> NaiveEstimate:
    """Estimate a renewal process from its whole waits alone, which is biased.

    On concrete data it needs no float64 setting and returns NumPy. It is also traceable, with a
    bound model, and then gives NaN for a data set with no whole wait.

    Examples
    --------
    >>> import coxjax as cx
    >>> data = cx.Events([1.0, 1.5, 4.0, 5.5], window=(0, 6), gaps=[(2, 3)])
    >>> round(float(naive_mle(cx.Renewal(cx.sequential.Erlang(2)), data).params["rate"]), 3)
    2.0
    """
    if isinstance(model, Renewal) and not model.free:
        raise ValueError(f"{model!r} has no free parameter to estimate. Leave one out.")
    return _run(_maximum, model, data)


def naive_profile(data: Events, shapes: ArrayLike) -> NaiveEstimate:
    """Return the naive profile likelihood of the shape of Erlang or gamma waits.

    ``params["rate"]`` and ``log_likelihood`` have an entry for each of `shapes`. Traceable, as
    `naive_mle` is.
    """
    if not is_traced(shapes):
        shapes = np.asarray(shapes, dtype=np.float64)
        if shapes.ndim != 1 or not ((shapes > 0) & (shapes < np.inf)).all():
            raise ValueError(f"shapes={shapes} is not allowed. Give a list of positive numbers.")
    return _run(_profile, Renewal(), data, shapes)
