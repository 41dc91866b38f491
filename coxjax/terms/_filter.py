"""What the filters of models with terms share. Each takes a model with every parameter fixed."""

import jax
import jax.numpy as jnp

from coxjax.data import Data, Events
from coxjax.data._windows import merged
from coxjax.numerics._arrays import safe_log
from coxjax.terms._absorption import absorbed, known, seen_from
from coxjax.terms._model import TermModel


def modulated(model: TermModel, data: Data, times: jax.Array, own: jax.Array) -> jax.Array:
    """Turn the family's own rates, which broadcast to ``(times, states)``, into whole ones."""
    if not model.terms:
        return model._with_background(jnp.ones((times.size, 1)) * own)
    # At a gap's start, the time's own row may lack its covariates.
    bins = model._known_frame().bins(seen_from(data, times) if isinstance(data, Events) else times)
    rates = model._with_background(jnp.exp(model._log_factor(known(bins)))[:, None] * own)
    # Within a gap the rate is then unknown. The NaN comes last, and so reaches no derivative.
    return jnp.where(jnp.isnan(model._log_factor(bins))[:, None], jnp.nan, rates)


def logs_at_events(model: TermModel, data: Events) -> jax.Array:
    """Return log(exposure × m) at each event, and 0 in the padding."""
    times = seen_from(data, jnp.asarray(data.clock))
    logs = model._log_factor_at(times) + safe_log(data._exposure_from(times))
    return jnp.where(data.mask, logs, 0.0)


def absorbed_up_to(model: TermModel, data: Events, times: jax.Array) -> Events:
    """Return `absorbed`, with the integral of a smooth m right up to each of some times too."""
    if model._is_stepwise:
        return absorbed(model, data)  # type: ignore[return-value]
    cut = absorbed(model, data._replace(clock=merged(data.clock, jnp.sort(times))))
    return data._replace(_steps=cut._steps)  # type: ignore[union-attr]
