"""What the sampler knows of the model: its parameters, its window and its plan."""

import dataclasses
from collections.abc import Sequence
from typing import Self

from numpyro.distributions import constraints

from coxjax.core import Parameter, Plan
from coxjax.core._parts import scaling
from coxjax.data import Counts, Data
from coxjax.numerics._arrays import Numeric
from coxjax.poisson_driven._drivers import Driver, Polynomial
from coxjax.poisson_driven._paths import JumpPath
from coxjax.terms import Term
from coxjax.terms._model import TermModel


@dataclasses.dataclass(frozen=True)
class JumpPlan(Plan):
    """The cap on the latent jumps that have an event, and the room for all jumps in a path.

    With `is_watched`, the caller acts on the overflow flag, and gets a lower bound in place of NaN.
    For counts, `events` is room for the events' latent times.
    """

    cap: int
    room: int
    is_watched: bool = False
    events: int = 0

    _extra_moves = ("metropolis",)  # The weight and the driver trade off along a curved ridge.

    def _grown(self) -> Self:
        return dataclasses.replace(super()._grown(), events=self.events)

    def watched(self) -> Self:
        """Return this plan for a caller that acts on the overflow flag."""
        return dataclasses.replace(self, is_watched=True)


class JumpModel(TermModel[Data, JumpPlan, JumpPath]):
    """A driver, a baseline, a weight and terms; `PoissonDriven` adds the operations."""

    driver: Driver = dataclasses.field(default_factory=Polynomial)
    baseline: Parameter = scaling(constraints.nonnegative)
    weight: Parameter = scaling(constraints.positive)
    terms: Sequence[Term] = dataclasses.field(default=(), kw_only=True)
    _duration: Numeric | None = dataclasses.field(default=None, init=False)  # for `_transforms`
    _times: Numeric | None = dataclasses.field(default=None, init=False)  # of counted events

    def _over(self, duration: Numeric) -> Self:
        return self._replace(_duration=duration)

    def _timed(self, times: Numeric) -> Self:
        return self._replace(_times=times)

    def _events(self, data: Data) -> tuple[Numeric, Numeric]:
        """Return the events' padded times and their number; for counts, the latent ones."""
        if not isinstance(data, Counts):
            return data.clock, data.size
        if self._times is None:
            raise NotImplementedError(
                "PoissonDriven has no log_likelihood or direct draws of its path for Counts, as it "
                "samples the events' times. Use cx.fit, or give the times as cx.Events."
            )
        return self._times, data.total.astype(int)
