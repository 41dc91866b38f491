"""``method="marginal"``: the shared sampler of the parameters, set up for this family.

A polynomial's coordinates follow the window of the data in hand, which in a stack is not the one
that the model was bound to. The sampler reports an overflow of the cap, so it takes the capped
likelihood, a lower bound, where other callers get NaN.
"""

from typing import Any

import blackjax
import jax

from coxjax.core._method import Kernel
from coxjax.inference import _marginal
from coxjax.inference._marginal import path

__all__ = ["adapt", "as_top_level_api", "initial", "path"]


def initial(key: jax.Array, model: Any, data: Any, plan: Any) -> tuple[Any, Any]:
    """Return the state and the tuning that warm-up starts from."""
    return _marginal.initial(key, model._over(data.duration), data, plan.watched())


def as_top_level_api(
    model: Any, data: Any, plan: Any, tuning: Any, kernel: Kernel | None = None
) -> blackjax.base.SamplingAlgorithm:
    """Bind the sampler to a model, its data, a plan and a tuning."""
    model = model._over(data.duration)
    return _marginal.as_top_level_api(model, data, plan.watched(), tuning, kernel)


def adapt(
    key: jax.Array, model: Any, state: Any, info: Any, tuning: Any, data: Any, *rest: Any
) -> tuple[Any, Any]:
    """Return the state and the tuning after a step of warm-up."""
    return _marginal.adapt(key, model._over(data.duration), state, info, tuning, data, *rest)
