"""The one place that chooses a fit's method, and changes it.

With no method named, a fit takes importance sampling wherever the model has it. A log-Gaussian rate
goes first to its Gaussian proposal, and from there to the likelihood. Only if the weights fail is a
chain compiled. A named method is kept, whatever becomes of it.
"""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from coxjax.core import Model, Plan
from coxjax.data import Data
from coxjax.inference.importance._target import Expands
from coxjax.workflow.running._batches import MOST_ENLARGEMENTS, out_of_room
from coxjax.workflow.running._runner import Abandoned, Found, Overflow

WEIGHED = ("importance", "laplace")
"""The methods that run from the host."""
_DEAREST = 0.04  # nominal seconds of a likelihood, beyond which a sampler of paths is quicker
_EVALUATIONS = 700  # for each parameter: diffusions took 2,800 for three, and 5,000 for seven


@runtime_checkable
class Ranks(Protocol):
    """A model that knows which of its chains suit a data set."""

    def _chains_for(self, data: Data) -> tuple[str, ...]:
        """Return the methods that are worth trying, the best first; on the host."""


@runtime_checkable
class Costed(Protocol):
    """A model whose steps may cost far more than the size of their state suggests."""

    def _step_cost(self, data: Data, plan: Plan) -> float:
        """Estimate from sizes, not the clock, the seconds of a step or a density on one core."""


@runtime_checkable
class Watched(Protocol):
    """A model that can tell from a chain's statistics that it is biased."""

    def _is_unfit(self, stats: Mapping[str, np.ndarray]) -> bool: ...


def cost_of(model: Model, data: Data, plan: Plan) -> float:
    """Return the nominal seconds of a step, by which a fit's length is bounded; 0 if unknown."""
    if isinstance(plan, Expands):
        return plan._cost(model, data)
    return model._step_cost(data, plan) if isinstance(model, Costed) else 0.0


class Attempt(NamedTuple):
    """A plan to run, and how it came about.

    Attributes
    ----------
    may_change
        Whether another method may take over.
    choice
        What became of the methods before it.
    tried
        The methods given up so far.
    abandoned
        The last plan that could have finished, to which the fit returns if its successor cannot.
    is_last
        Whether this is such a return.
    divergences
        The number of divergent steps in the runs that were given up.
    found
        What importance sampling found before it failed, for a chain to start from.
    """

    plan: Plan
    may_change: bool = False
    choice: str = ""
    enlargements: int = 0
    tried: tuple[str, ...] = ()
    abandoned: Plan | None = None
    is_last: bool = False
    divergences: int = 0
    found: Found | None = None


class Chooser(NamedTuple):
    """For a bound model and its data; without `may_weigh`, the default is a chain."""

    model: Model
    data: Data
    may_weigh: bool = True

    def first(self, method: str | None, steps: int | None = None) -> Attempt:
        """Plan the method that the user named, or else the one that suits the data.

        Give the `steps` of all chains if many data sets would share their compilation.
        """
        if method is not None:
            return Attempt(self.model.plan(self.data, method))
        plan = next(self._plans(()), None) or self.model.plan(self.data)  # That says why not.
        if steps is not None and self._is_too_dear(plan, 0.0):
            chain = next(self._plans((plan.method,)), plan)
            size = sum(math.prod(prior.shape()) for prior in self.model.priors.values())
            if 0 < steps * self._cost(chain) < _EVALUATIONS * size * self._cost(plan):
                plan = chain
        return Attempt(plan, may_change=True)

    def would_weigh(self) -> bool:
        """Say whether the default for these data is importance sampling."""
        return getattr(next(self._plans(()), None), "method", None) == "importance"

    def _cost(self, plan: Plan) -> float:
        return cost_of(self.model, self.data, plan)

    def _chains(self) -> tuple[str, ...]:
        model = self.model
        return model._chains_for(self.data) if isinstance(model, Ranks) else model.methods[:1]

    def _plans(self, tried: tuple[str, ...]) -> Iterator[Plan]:
        """Yield the plans that are left, and spend nothing on those that are not asked for."""
        can_weigh = self.may_weigh and "importance" in self.model.methods

        def methods() -> Iterator[str]:
            yield from ["importance"] * can_weigh
            yield from self._chains()

        for method in methods():
            try:
                plan = None if method in tried else self.model.plan(self.data, method)
            except ValueError:  # That method refuses these data.
                continue
            if plan is not None and not self._is_too_dear(plan):
                yield plan

    def _is_too_dear(self, plan: Plan, dearest: float = _DEAREST) -> bool:
        """Say whether a plan weighs a likelihood of over that cost, which a chain can avoid."""
        if plan.method != "importance" or isinstance(plan, Expands):
            return False
        return self._cost(plan) > dearest and self._chains()[0] != "marginal"

    def _on_likelihood(self) -> Plan | None:
        """Return the plan that weighs the likelihood of ``method="marginal"``, if there is one."""
        if "marginal" not in self.model.methods:
            return None
        return dataclasses.replace(self.model.plan(self.data, "marginal"), method="importance")

    def fallback(self, attempt: Attempt) -> Plan | None:
        """Return the plan that would take over from an attempt."""
        plan = attempt.plan
        if attempt.is_last:
            return None
        if plan.method == "importance" and isinstance(plan, Expands):
            other = self._on_likelihood()
            if other is not None and not (attempt.may_change and self._is_too_dear(other)):
                return other
        return (
            next(self._plans((*attempt.tried, plan.method)), None) if attempt.may_change else None
        )

    def _enlarged(self, attempt: Attempt, failure: Overflow) -> Plan:
        plan = attempt.plan
        is_guessed = plan.method == "importance" and not isinstance(plan, Expands)
        sized = self._on_likelihood() if is_guessed and not attempt.enlargements else None
        merged = sized._merged(plan) if sized is not None and type(sized) is type(plan) else plan
        # Sizes that only a path needs would leave the likelihood as it was.
        is_larger = self._cost(merged) > self._cost(plan)
        return merged if is_larger else self.model.enlarged(plan, failure.tuning)

    def after(
        self, attempt: Attempt, failure: Overflow | Abandoned | MemoryError
    ) -> Attempt | Exception:
        """Return what to try after a failure, or the error with which to give up."""
        plan = attempt.plan
        if isinstance(failure, Overflow) and attempt.enlargements < MOST_ENLARGEMENTS:
            larger = self._enlarged(attempt, failure)
            if larger != plan:
                return attempt._replace(plan=larger, enlargements=attempt.enlargements + 1)
        why = failure if isinstance(failure, Abandoned) else Abandoned("overflowed its capacities")
        name = "the Gaussian proposal" if isinstance(plan, Expands) else repr(plan.method)
        choice = ", and ".join(filter(None, [attempt.choice, f"{name} {why.reason}"]))
        attempt = attempt._replace(choice=choice, divergences=attempt.divergences + why.divergences)
        if fallback := self.fallback(attempt):
            return attempt._replace(
                plan=fallback,
                enlargements=0,
                tried=(*attempt.tried, plan.method),
                abandoned=plan if why is failure else attempt.abandoned,
                found=why.found or attempt.found,
            )
        if attempt.abandoned is not None:
            return attempt._replace(plan=attempt.abandoned, abandoned=None, is_last=True)
        return failure if isinstance(failure, MemoryError) else out_of_room("The sampler", plan)
