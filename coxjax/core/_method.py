"""What a sampling method supplies to `Model`, and what the workflow may ask of its pytrees."""

from collections.abc import Callable
from typing import Any, Protocol, TypeAlias, TypeVar, runtime_checkable

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm

from coxjax.core._priors import Params
from coxjax.numerics._arrays import Index

Kernel: TypeAlias = Callable[[Callable[[jax.Array], jax.Array], int], SamplingAlgorithm]
"""``kernel(logdensity_fn, dimension)``: a BlackJAX algorithm on a flat vector of unit scale."""


class Record(Protocol):
    """A NamedTuple of arrays. Paths, tunings, states and infos all are."""

    @property
    def _fields(self) -> tuple[str, ...]: ...
    def _asdict(self) -> dict[str, Any]: ...


class State(Record, Protocol):
    """What a sampler carries from step to step."""

    @property
    def position(self) -> Params:
        """The free parameters."""


class Info(Record, Protocol):
    """What a step did. Every scalar field, these and any others, goes to ``Fit.stats``."""

    @property
    def acceptance_rate(self) -> jax.Array: ...
    @property
    def logdensity(self) -> jax.Array: ...
    @property
    def is_nonfinite(self) -> jax.Array: ...
    @property
    def overflow(self) -> jax.Array: ...


_Model = TypeVar("_Model", contravariant=True)
_Data = TypeVar("_Data", contravariant=True)
_Plan = TypeVar("_Plan", contravariant=True)
_Info = TypeVar("_Info", bound=Info, contravariant=True)
_State = TypeVar("_State", bound=State)
_Tuning = TypeVar("_Tuning", bound=Record)


class Method(Protocol[_Model, _Data, _Plan, _State, _Info, _Tuning]):
    """A sampler: a module with these four functions, all traceable."""

    def initial(
        self, key: jax.Array, model: _Model, data: _Data, plan: _Plan, /
    ) -> tuple[_State, _Tuning]:
        """Return what warm-up starts from. A tuning may have a flag ``overflow``."""

    def as_top_level_api(
        self, model: _Model, data: _Data, plan: _Plan, tuning: _Tuning, kernel: Kernel | None, /
    ) -> SamplingAlgorithm:
        """Bind the sampler. Its step trusts no cached density, as the model may have changed."""

    def adapt(
        self,
        key: jax.Array,
        model: _Model,
        state: _State,
        info: _Info,
        tuning: _Tuning,
        data: _Data,
        plan: _Plan,
        index: Index,
        num_steps: Index,
        /,
    ) -> tuple[_State, _Tuning]:
        """Learn from a warm-up step. As `index` is traced, sampling shares the compiled loop."""

    def path(
        self, model: _Model, state: _State, data: _Data, plan: _Plan, tuning: _Tuning, /
    ) -> Record | None:
        """Return the path in a state, or None if `Model.draw_path` supplies it later."""


def trusting(tuning: _Tuning) -> _Tuning:
    """Let steps reuse the density in their state, if the tuning has a flag ``trusts_state``.

    That is for a loop in which nothing else changes the model, the data or the position.
    """
    if "trusts_state" not in tuning._fields:
        return tuning
    return type(tuning)(**tuning._asdict() | {"trusts_state": jnp.asarray(True)})


@runtime_checkable
class Shortens(Protocol):
    """A tuning whose steps can be shortened, so that a fit can start again after a divergence."""

    def cautious(self) -> Record: ...
