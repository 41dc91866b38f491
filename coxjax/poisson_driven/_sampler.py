"""The shared samplers of the parameters, set up for this family.

A polynomial's coordinates follow the window of the data in hand, which in a stack is not the one
that the model was bound to. The sampler reports an overflow of the cap, so it takes the capped
likelihood, a lower bound, where other callers get NaN.
"""

from typing import Any

import blackjax
import jax

from coxjax.core._method import Info, Kernel, Method, Record, State
from coxjax.data import Data
from coxjax.inference import _marginal
from coxjax.inference.importance import _sampler
from coxjax.numerics._arrays import Index
from coxjax.poisson_driven._base import JumpModel, JumpPlan


def _shared(plan: JumpPlan) -> Method:
    return _marginal if plan.method == "marginal" else _sampler


def initial(key: jax.Array, model: JumpModel, data: Data, plan: JumpPlan) -> tuple[Any, Any]:
    """Return the state and the tuning that warm-up starts from."""
    return _shared(plan).initial(key, model._over(data.duration), data, plan.watched())


def as_top_level_api(
    model: JumpModel,
    data: Data,
    plan: JumpPlan,
    tuning: Record,
    kernel: Kernel | None = None,
) -> blackjax.base.SamplingAlgorithm:
    """Bind the sampler to a model, its data, a plan and a tuning."""
    model = model._over(data.duration)
    return _shared(plan).as_top_level_api(model, data, plan.watched(), tuning, kernel)


def adapt(
    key: jax.Array,
    model: JumpModel,
    state: State,
    info: Info,
    tuning: Record,
    data: Data,
    plan: JumpPlan,
    index: Index,
    num_steps: Index,
) -> tuple[Any, Any]:
    """Return the state and the tuning after a step of warm-up."""
    model = model._over(data.duration)
    return _shared(plan).adapt(key, model, state, info, tuning, data, plan, index, num_steps)


def path(model: JumpModel, state: State, data: Data, plan: JumpPlan, tuning: Record) -> None:
    """Return None: the path is integrated out, and `Model.draw_path` draws it."""
