"""Coordinates for maximum likelihood, which ranges over all the values a parameter can take."""

from typing import Any

from numpyro.distributions import ImproperUniform, constraints

from coxjax.core._coordinates import Coordinates
from coxjax.core._model import Model
from coxjax.core._parts import Slot


def declared_coordinates(model: Model) -> Coordinates:
    """Return coordinates on the declared supports; a prior with structure keeps its own."""

    def base(support: Any) -> Any:
        is_repeated = isinstance(support, constraints.independent)
        return base(support.base_constraint) if is_repeated else support

    def widened(slot: Slot) -> Any:
        if slot.is_free and base(slot.support).event_dim == base(slot.value.support).event_dim == 0:
            return ImproperUniform(base(slot.support), (), slot.value.shape())
        return slot.value

    return Coordinates(model._mapped(widened))
