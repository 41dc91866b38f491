"""What only some families have. A family has a protocol by defining its method.

These hold the mathematics that the shared code can use if it is there. What a fit needs to choose a
method or bound its length is in the workflow, beside its use.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol, Self, TypeAlias, runtime_checkable

import jax
import numpy as np

from coxjax.core._method import Record
from coxjax.core._priors import Params
from coxjax.data import Data
from coxjax.numerics._namespace import Array

Standards: TypeAlias = Mapping[str, tuple[jax.Array, jax.Array]]
"""A guess at the posterior mean and sd of some unbounded scalars, by name."""
Arrays: TypeAlias = Mapping[str, np.ndarray]
"""Draws or statistics by name, each ``(chain, draw, ...)``."""


class LikelihoodInfo(NamedTuple):
    """An estimate of a log-likelihood's absolute error, and whether it ran out of capacity."""

    error: Array
    overflow: Array


# The likelihood; called with every parameter fixed


@runtime_checkable
class HasLikelihood(Protocol):
    def _log_likelihood(self, data: Data, plan: Any) -> jax.Array: ...


@runtime_checkable
class HasNumericalLikelihood(Protocol):
    def _log_likelihood_with_info(
        self, data: Data, plan: Any
    ) -> tuple[jax.Array, LikelihoodInfo]: ...


@runtime_checkable
class HasDataDerivatives(Protocol):
    def _derivatives_in(self, data: Data) -> tuple[str, ...]:
        """Name those of `_derivatives.INPUTS` in which the likelihood's derivative is right."""


# The shape of the posterior


@runtime_checkable
class HasRidges(Protocol):
    def _sheared(self, free: Params, sign: int) -> Params:
        """Straighten ridges among the unconstrained values, keeping volume; -1 undoes it."""


@runtime_checkable
class HasFunnels(Protocol):
    def _given_the_rest(self, params: Params, data: Data) -> Standards:
        """Guess some parameters from the others."""


@runtime_checkable
class HasStarts(Protocol):
    def _starts(self, data: Data) -> Params:
        """Stack a guess and other points at which a search for modes should look."""


@runtime_checkable
class HasLeap(Protocol):
    def _leap(self, key: jax.Array, params: Params) -> tuple[Params, jax.Array]:
        """Propose a move that only the family knows; return it and log q(back) / q(forth)."""


@runtime_checkable
class HasTruncatedPrior(Protocol):
    def _log_prior_mass(self, key: jax.Array, data: Data) -> jax.Array:
        """Return the log of the share of `log_prior` that the model does not rule out."""


# On the host


@runtime_checkable
class HasStandIns(Protocol):
    def _stand_ins(self, like: Data, capacity: int) -> list[Data]:
        """Return data sets whose plans, merged, have room for any of up to so many events."""


@runtime_checkable
class HasTerms(Protocol):
    def _moved_to(self, data: Data) -> Self:
        """Return a bound model that answers queries on the window of other data."""

    def _periods(self, data: Data, curve: str | None = None) -> list[float]:
        """Return the lengths of the cycles in the intensity, or in one curve."""

    def _dispersions(self, draws: Params) -> np.ndarray:
        """Return d, for counts of variance μ + dμ², at some draws or as one number."""


@runtime_checkable
class ChecksChains(Protocol):
    def _diagnose(self, posterior: Arrays, stats: Arrays, data: Data) -> list[str]:
        """Return the family's own warnings about a fit, or raise if it is wrong."""


@runtime_checkable
class ChecksModel(Protocol):
    def _doubts(self, draws: Params, data: Data) -> list[str]:
        """Return warnings about the model, given an estimate or some draws along a first axis."""


@runtime_checkable
class ChecksRounding(Protocol):
    def _doubts_of_rounding(self, draws: Params, datasets: Sequence[Any]) -> list[str]:
        """Return warnings about the rounded times of series that share these draws."""


@runtime_checkable
class ChecksPaths(Protocol):
    def _check_paths(self, paths: Any) -> None:
        """Raise or warn if paths, NumPy arrays with any batch axes, call for it."""


@runtime_checkable
class ChecksSimulations(Protocol):
    def _check_simulated(self, draws: Params) -> None:
        """Warn if simulation at some of these draws of the parameters is inexact."""


def check_paths(model: object, paths: Record) -> None:
    """Let a model that can check some paths do so."""
    if isinstance(model, ChecksPaths):
        model._check_paths(paths)


def dispersions(model: object, draws: Params) -> np.ndarray:
    """Return the counts' dispersions, which are 0 unless the model has them."""
    return model._dispersions(draws) if isinstance(model, HasTerms) else np.zeros(())


def periods(model: object, data: Data, curve: str | None = None) -> list[float]:
    """Return the lengths of a model's cycles, if it has any."""
    return model._periods(data, curve) if isinstance(model, HasTerms) else []
