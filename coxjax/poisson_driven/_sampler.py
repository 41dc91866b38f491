"""``method="marginal"``: the shared sampler of the parameters, set up for this family.

A polynomial's coordinates follow the window of the data in hand, which in a stack is not the one
that the model was bound to. The sampler reports an overflow of the cap, so it takes the capped
likelihood, a lower bound, where other callers get NaN.
"""

import blackjax
import jax

from coxjax.core._method import Kernel
from coxjax.data import Data
from coxjax.inference import _marginal
from coxjax.inference._marginal import MarginalInfo, MarginalState, MarginalTuning, path
from coxjax.numerics._arrays import Index
from coxjax.poisson_driven._base import JumpModel, JumpPlan

__all__ = ["adapt", "as_top_level_api", "initial", "path"]


def initial(
    key: jax.Array, model: JumpModel, data: Data, plan: JumpPlan
) -> tuple[MarginalState, MarginalTuning]:
    """Return the state and the tuning that warm-up starts from."""
    return _marginal.initial(key, model._over(data.duration), data, plan.watched())


def as_top_level_api(
    model: JumpModel,
    data: Data,
    plan: JumpPlan,
    tuning: MarginalTuning,
    kernel: Kernel | None = None,
) -> blackjax.base.SamplingAlgorithm:
    """Bind the sampler to a model, its data, a plan and a tuning."""
    model = model._over(data.duration)
    return _marginal.as_top_level_api(model, data, plan.watched(), tuning, kernel)


def adapt(
    key: jax.Array,
    model: JumpModel,
    state: MarginalState,
    info: MarginalInfo,
    tuning: MarginalTuning,
    data: Data,
    plan: JumpPlan,
    index: Index,
    num_steps: Index,
) -> tuple[MarginalState, MarginalTuning]:
    """Return the state and the tuning after a step of warm-up."""
    model = model._over(data.duration)
    return _marginal.adapt(key, model, state, info, tuning, data, plan, index, num_steps)
