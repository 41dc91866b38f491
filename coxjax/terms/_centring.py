"""Default priors that do not depend on where a covariate has its 0.

With c the covariates' means and s = Σ βc,

    exp(Σ βx) × the family's own rate = exp(Σ β(x - c)) × (exp(s) × the family's own rate),

and a family absorbs the factor exp(s) in the parameters that `scaling` declares: a log rate gains
s, and a rate is multiplied. That gives a *centred* model with the same likelihood. The default
priors are the centred model's, and all computing is done in it, where no ridge ties the level to β.
Users see the parameters at x = 0, as they do under priors of their own.
"""

from collections.abc import Iterator, Mapping
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from coxjax.core._parts import Part, Slot
from coxjax.core._priors import AtMeans, Parameter, Params, is_traced
from coxjax.numerics._arrays import Numeric

PartT = TypeVar("PartT", bound=Part)

MOST_SHIFT = 300.0
"""The largest |s| by which a rate is carried to x = 0; its square then still fits a float."""


def _scales(slot: Slot) -> bool:
    return "power" in slot.field.metadata


def _parts(part: Part) -> Iterator[Part]:
    yield part
    for value in vars(part).values():
        for item in value if isinstance(value, tuple) else (value,):
            if isinstance(item, Part):
                yield from _parts(item)


def can_centre(model: Part) -> bool:
    """Say whether nothing that the user gave pins the size of the rate at x = 0.

    A subclass of a link, a form or a law may use the parameters that it inherits in any way.
    """

    def is_open(slot: Slot) -> bool:
        if slot.is_free:
            return slot.value is None or isinstance(slot.value, AtMeans)
        return not (slot.field.metadata["is_log"] or is_traced(slot.value) or np.any(slot.value))

    def is_known(part: Part) -> bool:
        fields = part.__dataclass_fields__.values()
        is_ours = part is model or type(part).__module__.startswith("coxjax.")
        return is_ours or not any("power" in field.metadata for field in fields)

    return all(map(is_open, filter(_scales, model._slots()))) and all(map(is_known, _parts(model)))


def with_means(bound: PartT, means: Mapping[str, Numeric]) -> PartT:
    """Let the priors that set the size of the rate hold at these means of the covariates."""

    def moved(slot: Slot) -> Parameter:
        is_due = _scales(slot) and slot.is_free and not isinstance(slot.value, AtMeans)
        return (
            AtMeans(slot.value, list(means), np.array([*means.values()])) if is_due else slot.value
        )

    return bound._mapped(moved) if means else bound


def without_means(model: PartT) -> PartT:
    """Undo `with_means`."""
    return model._mapped(lambda s: s.value.base if isinstance(s.value, AtMeans) else s.value)


def means_of(model: Part) -> dict[str, jax.Array]:
    """Return the covariates' values at which the priors hold, by name; none if they hold at 0."""
    for slot in model._slots():
        if isinstance(slot.value, AtMeans):
            return {name: slot.value.means[n] for n, name in enumerate(slot.value.names)}
    return {}


def shifted(model: Part, params: Params, shift: jax.Array) -> tuple[Params, jax.Array]:
    """Multiply the family's own rate by exp(`shift`); return the parameters and the log Jacobian.

    `shift` has the batch axes of `params`, if they have any.
    """
    params, log_jacobian = dict(params), jnp.zeros(jnp.shape(shift))
    for slot in model._slots():
        if not (isinstance(slot.value, AtMeans) and _scales(slot) and slot.name in params):
            continue
        value, power = jnp.asarray(params[slot.name], float), slot.field.metadata["power"]
        own_axes = tuple(range(shift.ndim, value.ndim))
        amount = jnp.broadcast_to(jnp.expand_dims(power * shift, own_axes), value.shape)
        if slot.field.metadata["is_log"]:
            params[slot.name] = value + amount
        else:
            amount = jnp.clip(amount, -MOST_SHIFT, MOST_SHIFT)
            params[slot.name] = value * jnp.exp(amount)
            log_jacobian += amount.sum(own_axes)
    return params, log_jacobian


def beyond_floats(model: Part, shift: np.ndarray) -> list[str]:
    """Return a warning if some of these shifts are too large to carry a rate to x = 0."""
    slots = (slot for slot in model._slots() if isinstance(slot.value, AtMeans) and _scales(slot))
    names = [slot.name for slot in slots if not slot.field.metadata["is_log"]]
    if not (names and np.abs(shift).max() > MOST_SHIFT):
        return []
    return [
        f"The covariates lie so far from 0 that the rate there differs by a factor of "
        f"exp({np.abs(shift).max():.0f}), which floats cannot hold. So the values of "
        f"{', '.join(names)} mean nothing alone, though the effects, the intensity and the scores "
        "are right. Subtract a typical value from each covariate."
    ]
