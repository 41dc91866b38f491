"""What the sampler knows of the model: its parameters, its window and its plan."""

import dataclasses
from typing import Self

from numpyro.distributions import constraints

from coxjax.core import Model, Parameter, Plan, parameter
from coxjax.data import Events
from coxjax.numerics._arrays import Numeric
from coxjax.poisson_driven._drivers import Driver, Polynomial
from coxjax.poisson_driven._paths import JumpPath


@dataclasses.dataclass(frozen=True)
class JumpPlan(Plan):
    """The cap on the latent jumps that have an event, and the room for all jumps in a path.

    With `is_watched`, the caller acts on the overflow flag, and gets a lower bound in place of NaN.
    """

    cap: int
    room: int
    is_watched: bool = False

    def watched(self) -> Self:
        """Return this plan for a caller that acts on the overflow flag."""
        return dataclasses.replace(self, is_watched=True)


class JumpModel(Model[Events, JumpPlan, JumpPath]):
    """A driver, a baseline and a weight; `PoissonDriven` adds the operations."""

    driver: Driver = dataclasses.field(default_factory=Polynomial)
    baseline: Parameter = parameter(constraints.nonnegative)
    weight: Parameter = parameter(constraints.positive)
    _duration: Numeric | None = dataclasses.field(default=None, init=False)  # for `_transforms`

    def _over(self, duration: Numeric) -> Self:
        return self._replace(_duration=duration)
