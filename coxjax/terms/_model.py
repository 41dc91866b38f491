"""What all models with terms share: checking them, and carrying what they need of the data."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Self

import jax
import jax.numpy as jnp

from coxjax.core._method import Record
from coxjax.core._model import Curve, DataT, Model, PathT, PlanT
from coxjax.core._priors import Params, is_traced
from coxjax.data import Data, Events, unstack
from coxjax.numerics._precision import in_float64
from coxjax.terms._frame import NO_DAYS, Bins, Frame, days_of
from coxjax.terms._terms import Term, Weekday


class TermModel(Model[DataT, PlanT, PathT]):
    """A model with a field `terms`, whose rate has the factor exp(Σ terms)."""

    _frame: Frame | None = dataclasses.field(default=None, init=False)

    if TYPE_CHECKING:

        @property
        def terms(self) -> Sequence[Term]: ...

    def __post_init__(self) -> None:
        given: object = self.terms
        terms = tuple(given) if isinstance(given, list | tuple) else (given,)
        for term in terms:
            if not isinstance(term, Term):
                raise TypeError(
                    f"terms has {term!r}, which is not a term. Give a list of instances, such as "
                    "[cx.terms.Weekday(), cx.terms.Trend()], or subclass Term."
                )
        self._set("terms", terms)
        super().__post_init__()

    def _check(self, data: DataT) -> None:
        super()._check(data)
        for term in self.terms:
            term.check(data)

    @in_float64
    def bind(self, data: DataT) -> Self:
        members = unstack(data)
        for member in members:
            self._check(member)
        model = self._replace(terms=tuple(term._bound(members) for term in self.terms))
        model = super(TermModel, model).bind(data)
        if not data._is_batch:
            return model._moved_to(data)
        if model._needs_days(members[0]):
            raise ValueError("Weekday on Events cannot be bound to a stack. Use cx.fit_many.")
        return model

    def _needs_days(self, data: Data) -> bool:
        return isinstance(data, Events) and any(isinstance(term, Weekday) for term in self.terms)

    def _moved_to(self, data: DataT) -> Self:
        if not self.terms:
            return self
        for term in self.terms:
            term._check_reach(data)
        days = days_of(data) if self._needs_days(data) else NO_DAYS
        return self._replace(_frame=Frame.of(data.padded(), days))

    def _on(self, data: DataT) -> Self:
        """Take the covariates of the data in hand, which may not be those it was bound to."""
        if not self.terms:
            return self
        if not self._needs_days(data):
            return self._replace(_frame=Frame.of(data, NO_DAYS))
        if not is_traced(data):
            return self._replace(_frame=Frame.of(data, days_of(data)))
        days = self._known_frame().midnights, self._known_frame().first_weekday
        return self._replace(_frame=Frame.of(data, days))

    def _known_frame(self) -> Frame:
        if self._frame is None:
            raise ValueError(
                "Terms need the calendar and the covariates of one data set. Call "
                "model = model.bind(data) first."
            )
        return self._frame

    def _log_factor(self, bins: Bins) -> jax.Array:
        """Return Σ terms. Called with every parameter fixed."""
        total = jnp.zeros(bins.time.shape)
        for term in self.terms:
            effect = term.effect(bins)
            if jnp.shape(effect) not in ((), total.shape):
                raise ValueError(
                    f"{type(term).__name__}.effect gave shape {jnp.shape(effect)} for {total.size} "
                    "bins. Compute it from bins.time, since bins are padded and run into forecasts."
                )
            total += effect
        return total

    def _log_factor_at(self, times: jax.Array) -> jax.Array:
        if not self.terms:
            return jnp.zeros(times.shape)
        return self._log_factor(self._known_frame().bins(times))

    def curves(self) -> Mapping[str, Curve]:
        """Offer each term's factor on the rate, under the name of its first parameter."""
        curves = {}
        for index, term in enumerate(self.terms):

            def factor(
                model: TermModel, params: Params, _: Record, times: jax.Array, index: int = index
            ) -> jax.Array:
                model = model._at(params)
                return jnp.exp(model._replace(terms=[model.terms[index]])._log_factor_at(times))

            name = next((slot.name for slot in term._slots()), f"term_{index}")
            curves[name] = Curve(f"Factor of {name}", factor)
        return curves
