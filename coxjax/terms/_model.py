"""What all models with terms share: their arguments, and what they carry of the data.

rate(t) = background + m(t) × the family's own rate,    m = exp(Σ terms).
"""

import collections
import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from blackjax.base import SamplingAlgorithm

from coxjax.core._method import Info, Kernel, Record, State
from coxjax.core._model import Curve, DataT, Model, PathT, PlanT
from coxjax.core._parts import OFF, Part, is_on
from coxjax.core._priors import Parameter, Params, Scale, is_traced, show
from coxjax.data import Data, Events, unstack
from coxjax.data._padding import round_up
from coxjax.data._windows import merged
from coxjax.inference._kernels import as_algorithm
from coxjax.numerics._arrays import Index, interior
from coxjax.numerics._discrete import poisson
from coxjax.numerics._precision import in_float64, require_float64
from coxjax.terms import _centring, _grading
from coxjax.terms._calendar import Calendar
from coxjax.terms._frame import Bins, Frame, unbound
from coxjax.terms._terms import Centred, Design, Term

_FEWEST_PANELS, _PANELS_A_CYCLE, _MOST_PANELS = 64, 3, 2**19
_WITH_PATHS = ("joint", "gibbs", "ffbs", "regenerate", "metropolis")
"""The samplers that hold a path. They move the parameters in blocks, so they run centred."""

_ModelT = TypeVar("_ModelT", bound="TermModel")
_Guess = Callable[[_ModelT, DataT], Params]


def at_means(guess: _Guess[_ModelT, DataT]) -> _Guess[_ModelT, DataT]:
    """Make a method that guesses parameters from the priors and the data do so when centred."""

    @functools.wraps(guess)
    def carried(model: _ModelT, data: DataT) -> Params:
        return model._recentred(guess(model._centred(), data), -1)[0]

    return carried


class TermModel(Model[DataT, PlanT, PathT]):
    """A model with a field `terms`, and perhaps the options `background` and `dispersion`."""

    _takes_exposure = True
    _has_terms_in_gaps: ClassVar[bool] = False
    """Whether the latent process feels the terms where nothing is observed."""

    _frame: Frame | None = dataclasses.field(default=None, init=False, kw_only=True)
    _calendar: Calendar | None = dataclasses.field(default=None, init=False, kw_only=True)
    _panels: int = dataclasses.field(default=0, init=False, kw_only=True, metadata={"static": True})

    if TYPE_CHECKING:

        @property
        def terms(self) -> Sequence[Term]: ...

    @property
    def _background(self) -> Parameter:
        return getattr(self, "background", OFF)

    @property
    def _dispersion(self) -> Parameter:
        return getattr(self, "dispersion", OFF)

    # Arguments

    def __post_init__(self) -> None:
        given: object = self.terms
        terms = tuple(given) if isinstance(given, list | tuple) else (given,)
        for term in terms:
            if not isinstance(term, Term):
                raise TypeError(
                    f"terms has {term!r}, which is not a term. Give a list of instances, such as "
                    "[cx.terms.Weekday(), cx.terms.Trend()], or subclass Term."
                )
        uses = collections.Counter(map(_name, terms, range(len(terms))))
        self._set(
            "terms",
            tuple(x._qualified() if uses[_name(x, n)] > 1 else x for n, x in enumerate(terms)),
        )
        super().__post_init__()

    def default_priors(self, scale: Scale) -> Mapping[str, dist.Distribution]:
        background = dist.LogNormal(math.log(0.1 * scale.rate), 1.0)
        return {"background": background, "dispersion": dist.Gamma(0.5, 0.5)}

    def _check(self, data: DataT) -> None:
        super()._check(data)
        for term in self.terms:
            term.check(data)
        if isinstance(data, Events) and is_on(self._dispersion):
            raise ValueError(
                f"dispersion={show(self._dispersion)} applies to counts, and these are events. Use "
                "data.binned(edges), or leave it at 0."
            )

    def _dispersions(self, draws: Params) -> np.ndarray:
        is_drawn = is_on(self._dispersion) and "dispersion" in draws
        return np.asarray(draws["dispersion"] if is_drawn else self._dispersion)

    @property
    def _coefficients(self) -> tuple[str, ...]:
        """The names of the terms' free parameters."""
        return tuple(slot.name for term in self.terms for slot in term._slots() if slot.is_free)

    @property
    def _penalties(self) -> tuple[str, ...]:
        """The names of those among them that enter only the priors of others."""
        return tuple(name for term in self.terms for name in term._penalties)

    def _unpenalised(self) -> Self:
        """Return this bound model without those, of which a likelihood says nothing."""
        return self._replace(terms=tuple(term._unpenalised() for term in self.terms))

    def _terms_at(self, params: Params) -> Self:
        """Fix the terms' parameters alone, at their entries in `params`."""
        own = ({s.name: params[s.name] for s in term._slots() if s.is_free} for term in self.terms)
        return self._replace(terms=tuple(map(Term._at, self.terms, own)))

    def _without_terms(self) -> Self:
        return _centring.without_means(
            self._replace(terms=(), _frame=None, _calendar=None, _panels=0)
        )

    # Priors that hold at the covariates' means; see `_centring`

    @property
    def _covariates(self) -> list[Centred]:
        """The terms that can count from a mean: of a covariate, or of the time."""
        return [term for term in self.terms if isinstance(term, Centred) and term._origin_name]

    def _centred(self) -> Self:
        """Return the model with the same likelihood whose covariates count from their means."""
        if not (means := _centring.means_of(self)):
            return self
        moved = {x: x._replace(_origin=means.get(x._origin_name)) for x in self._covariates}
        terms = tuple(moved.get(cast(Centred, term), term) for term in self.terms)
        return _centring.without_means(self._replace(terms=terms))

    def _shift(self, params: Params) -> jax.Array:
        """Return what the covariates add to the log rate where a centred model has their origin."""
        return jnp.zeros(()) + sum(term._shift(params) for term in self._covariates)

    def _recentred(self, params: Params, sign: int) -> tuple[Params, jax.Array]:
        """Take parameters to those of `_centred`, or with -1 back; add the log Jacobian."""
        if (centred := self._centred()) is self:
            return params, jnp.zeros(())
        return _centring.shifted(self, params, sign * centred._shift(params))

    def _at_zero(self, rate: jax.Array) -> jax.Array:
        """Return the family's own rate where the covariates are 0. With every parameter fixed."""
        return rate * jnp.exp(-self._shift({}))

    def _at(self, params: Params) -> Self:
        params = dict.fromkeys(self._penalties, 1.0) | params  # `mle` leaves them out.
        fixed, centred = super()._at(params), self._centred()
        return fixed if centred is self else Part._at(centred, self._recentred(params, 1)[0])

    def fix(self, params: Params) -> Self:
        model = super().fix(params)
        is_pinned = not _centring.can_centre(model._mapped(lambda s: params.get(s.name)))
        return _centring.without_means(model) if is_pinned else model

    def log_prior(self, params: Params) -> jax.Array:
        require_float64()
        Part._at(self, params)
        params, log_jacobian = self._recentred(params, 1)
        return super(TermModel, self._centred()).log_prior(params) + log_jacobian

    def sample_prior(self, key: jax.Array) -> Params:
        return self._recentred(super(TermModel, self._centred()).sample_prior(key), -1)[0]

    @at_means
    def _guess(self, data: DataT) -> Params:
        return super()._guess(data)

    def _doubts(self, draws: Params, data: DataT) -> list[str]:
        shift = np.asarray(self._centred()._shift(draws)) if self._covariates else np.zeros(())
        doubts = [doubt for term in self.terms for doubt in term._doubts(data)]
        return doubts + _centring.beyond_floats(self, shift)

    def _sampled(self, plan: PlanT) -> tuple[Model, Callable[[State, int], State]]:
        """Return the model that a sampler works in, and what takes a state to it, or back."""
        if plan.method not in _WITH_PATHS or (centred := self._centred()) is self:
            return cast(Model, super()), lambda state, _: state
        return centred, lambda state, sign: cast(Any, state)._replace(
            position=self._recentred(state.position, sign)[0]
        )

    def initialise(self, key: jax.Array, data: DataT, plan: PlanT) -> tuple[State, Record]:
        model, moved = self._sampled(plan)
        state, tuning = model.initialise(key, data, plan)
        return moved(state, -1), tuning

    def sampler(
        self, data: DataT, plan: PlanT, tuning: Record, kernel: Kernel | None = None
    ) -> SamplingAlgorithm:
        model, moved = self._sampled(plan)
        inner = model.sampler(data, plan, tuning, kernel)
        if not isinstance(model, TermModel):
            return inner

        def init(key: jax.Array, position: Params) -> State:
            return moved(inner.init(self._recentred(position, 1)[0], key), -1)

        def step(key: jax.Array, state: State) -> tuple[State, Info]:
            state, info = inner.step(key, moved(state, 1))
            return moved(state, -1), info

        return as_algorithm(init, step)

    def adapt(
        self,
        key: jax.Array,
        state: State,
        info: Info,
        tuning: Record,
        data: DataT,
        plan: PlanT,
        index: Index,
        num_steps: Index,
    ) -> tuple[State, Record]:
        model, moved = self._sampled(plan)
        state, tuning = model.adapt(
            key, moved(state, 1), info, tuning, data, plan, index, num_steps
        )
        return moved(state, -1), tuning

    def path(self, state: State, data: DataT, plan: PlanT, tuning: Record) -> Record | None:
        model, moved = self._sampled(plan)
        return model.path(moved(state, 1), data, plan, tuning)

    # Binding

    @in_float64
    def bind(self, data: DataT) -> Self:
        members = unstack(data)
        for member in members:
            self._check(member)
        model = self._replace(terms=tuple(term._bound(members) for term in self.terms))
        model = super(TermModel, model).bind(data)
        if not _centring.can_centre(self):
            model = _centring.without_means(model)
        else:
            means = {term._origin_name: term._mean(members) for term in self._covariates}
            model = _centring.with_means(model, _centring.means_of(self) or means)
        if not data._is_batch:
            return model._moved_to(data)
        panels = max(map(model._panels_for, members))
        return model._replace(_calendar=model._calendar_for(members), _panels=panels)

    def _needs_frame(self, data: Data) -> bool:
        return bool(self.terms)

    def _calendar_needs(self, data: Data) -> tuple[bool, bool, list[str]]:
        """Say if a term needs the days of events, the changes of the clocks, and what fields."""
        fields = sorted({name for term in self.terms for name in term._calendar_fields(data)})
        has_days = isinstance(data, Events) and any(x._reads_weekday(data) for x in self.terms)
        return has_days, any(term._is_local for term in self.terms), fields

    def _calendar_for(self, datasets: Sequence[Data]) -> Calendar:
        """Return what the terms need of the calendar in these windows, on the host."""
        if not datasets[0]._axis.is_dated:
            return Calendar()
        return Calendar.of(datasets, *self._calendar_needs(datasets[0]))

    def _panels_for(self, data: Data) -> int:
        """Return the number of even panels that follow the fastest cycle, on the host."""
        if not (isinstance(data, Events) and self._is_smooth):
            return 0
        smooth = (x for term in self.terms if not term._is_stepwise for x in term._periods(data))
        cycles = float(data.duration) / min(smooth, default=np.inf)
        if _PANELS_A_CYCLE * cycles > _MOST_PANELS:
            raise ValueError(
                f"The terms have {cycles:.3g} cycles in the window, too many to integrate. "
                "Check the period against the data's unit, lower the order, or shorten the window."
            )
        return round_up(_PANELS_A_CYCLE * cycles, _FEWEST_PANELS)

    def _moved_to(self, data: DataT) -> Self:
        if not self._needs_frame(data):
            return self
        for term in self.terms:
            term._check_reach(data, self._has_terms_in_gaps)
            if self._frame is not None:  # A forecast may cross what the fit did not.
                for doubt in term._doubts(data, float(np.asarray(self._frame.edges)[-1])):
                    warnings.warn(doubt, stacklevel=2)
        calendar = self._calendar_for([data])
        frame = Frame.of(data.padded(), calendar)
        return self._replace(_frame=frame, _calendar=calendar, _panels=self._panels_for(data))

    def _on(self, data: DataT) -> Self:
        if not self._needs_frame(data):
            return self if self._frame is None else self._replace(_frame=None)
        calendar, panels = self._calendar, self._panels
        if not is_traced(data):
            for term in self.terms:
                term._check_seen(data)
            calendar, panels = self._calendar_for([data]), max(panels, self._panels_for(data))
        lacks_calendar = calendar is None and any(self._calendar_needs(data))
        if lacks_calendar or (isinstance(data, Events) and self._is_smooth and not panels):
            raise unbound()
        frame = Frame.of(data, calendar or Calendar())
        return self._replace(_frame=frame, _calendar=calendar, _panels=panels)

    def _known_frame(self) -> Frame:
        if self._frame is None:
            raise unbound()
        return self._frame

    @property
    def _is_smooth(self) -> bool:
        """Whether some term changes between the steps of the covariates."""
        return not all(term._is_stepwise for term in self.terms)

    @property
    def _is_stepwise(self) -> bool:
        """Whether m is constant between the breaks of the frame."""
        return not self._is_smooth or self._known_frame().is_binned

    @property
    def _sharp_times(self) -> list[float]:
        return sorted({time for term in self.terms for time in _sharp_times(term)})

    def _more_cuts(self, data: Data) -> int:
        """Return how many `_cuts` the terms add to the data's own steps, on the host."""
        if not isinstance(data, Events):
            return 0
        return sum(map(np.size, self._calendar_for([data]).jumps)) + _grading.size(
            self._sharp_times
        )

    def _cuts(self, edges: jax.Array, panels: int) -> jax.Array:
        """Add to sorted `edges` the breaks and graded panels, and even `panels` for a smooth m."""
        if self._frame is None:
            return edges
        more = self._frame.breaks()
        if self._sharp_times and not self._frame.is_binned:
            more = merged(more, _grading.cuts(self._sharp_times, more[-1]))
        if panels and not self._is_stepwise:
            more = merged(more, more[-1] * np.linspace(0, 1, panels + 1)[1:-1])
        return merged(edges, jnp.clip(interior(more), edges[0], edges[-1]))

    # The terms, with every parameter fixed

    def _seen(self, term: Term, bins: Bins) -> Bins:
        """Return the bins as a term is given them."""
        if (frame := self._frame) is not None:
            bins = frame.dated(bins)
            if (times := _sharp_times(term)) and not frame.is_binned:
                end = jnp.asarray(frame.edges)[-1]
                bins = bins._replace(time=_grading.kept_from(times, end, bins.time))
        if term._is_local:
            bins = bins._replace(time=self._known_frame().local(bins.time))
        return bins

    def _designs(self, bins: Bins) -> tuple[Design, ...]:
        return tuple(term._design(self._seen(term, bins)) for term in self.terms)

    def _log_factor_of(self, designs: Sequence[Design]) -> jax.Array:
        pairs = zip(self.terms, designs, strict=True)
        zero = jnp.zeros(()) if self._frame is None else self._frame.zero_if_covered()
        return sum((term._effect_of(design) for term, design in pairs), zero)

    def _log_factor_range(self, designs: Sequence[Design], reach: jax.Array) -> jax.Array:
        """Stack bounds on log m within `reach` of the designs' times, between two breaks."""
        if self._is_stepwise:
            return jnp.stack(2 * [self._log_factor_of(designs)])
        pairs = zip(self.terms, designs, strict=True)
        return sum((jnp.stack(t._range(design, reach)) for t, design in pairs), jnp.zeros(()))

    def _log_factor(self, bins: Bins) -> jax.Array:
        """Return log m; NaN where a covariate is missing."""
        return jnp.broadcast_to(self._log_factor_of(self._designs(bins)), bins.time.shape)

    def _log_factor_at(self, times: jax.Array) -> jax.Array:
        if not self.terms:
            return jnp.zeros(times.shape)
        return self._log_factor(self._known_frame().bins(times))

    def _draw_counts(self, key: jax.Array, means: jax.Array) -> jax.Array:
        """Draw Poisson counts, or with a dispersion negative binomial ones."""
        if is_on(self._dispersion):
            key, mixing_key = jax.random.split(key)
            shape = 1 / jnp.maximum(self._dispersion, 1e-30)
            means *= jax.random.gamma(mixing_key, shape, means.shape) / shape
        return poisson(key, means)

    # Queries

    def _own_rate(self, key: jax.Array, path: PathT, times: jax.Array) -> jax.Array:
        """Return the family's own rate along a path. Called with every parameter fixed."""
        raise NotImplementedError

    def _with_background(self, rate: jax.Array) -> jax.Array:
        return rate + self._background if is_on(self._background) else rate

    def intensity(self, key: jax.Array, params: Params, path: PathT, times: jax.Array) -> jax.Array:
        require_float64()
        model, times = self._at(params), jnp.asarray(times)
        rate = model._own_rate(key, path, times)
        return model._with_background(
            rate * jnp.exp(model._log_factor_at(times)) if self.terms else rate
        )

    def _periods(self, data: DataT, curve: str | None = None) -> list[float]:
        terms = (term for n, term in enumerate(self.terms) if curve in (None, _name(term, n)))
        return [period for term in terms for period in term._periods(data)]

    def _term_of(self, curve: str) -> Term | None:
        """Return the term whose factor is this curve, if any is."""
        return next((term for n, term in enumerate(self.terms) if _name(term, n) == curve), None)

    def curves(self) -> Mapping[str, Curve]:
        """Offer the rate without the terms or their cycles, and each one's factor by its name."""
        if not self.terms:
            return {}
        curves = {
            "without_terms": Curve("Rate without the terms", _without),
            "adjusted": Curve("Seasonally adjusted rate", _adjusted),
        }
        for index, term in enumerate(self.terms):

            def factor(
                model: TermModel, params: Params, _: Record, times: jax.Array, index: int = index
            ) -> jax.Array:
                model = Part._at(model, params)
                return jnp.exp(model._replace(terms=[model.terms[index]])._log_factor_at(times))

            curves[_name(term, index)] = Curve(f"Factor of {_name(term, index)}", factor)
        return curves


def _name(term: Term, index: int) -> str:
    return next((slot.name for slot in term._slots()), f"term_{index}")


def _sharp_times(term: Term) -> list[float]:
    given = term.sharp_times()
    times = None if is_traced(given) else np.ravel(given)
    if times is None or times.dtype.kind not in "iuf" or not np.isfinite(times).all():
        raise ValueError(
            f"{type(term).__name__}.sharp_times gave {show(given)}. Return finite numbers, in the "
            "data's unit from the window's start, that depend on static settings alone."
        )
    return times.astype(float).tolist()


def _own_curve(model: TermModel, path: Record, times: jax.Array) -> jax.Array:
    # A curve is given no key, so a family that draws between knots takes one from the path.
    total = sum(jnp.nan_to_num(leaf * 1.0, posinf=0.0).sum() for leaf in jax.tree.leaves(path))
    key = jax.random.key(jax.lax.bitcast_convert_type(jnp.float64(total), jnp.int64))
    return model._own_rate(key, path, jnp.asarray(times))


def _without(model: TermModel, params: Params, path: Record, times: jax.Array) -> jax.Array:
    model = model._at(params)
    return model._with_background(model._at_zero(_own_curve(model, path, times)))


def _adjusted(model: TermModel, params: Params, path: Record, times: jax.Array) -> jax.Array:
    model, frame = model._at(params), model._known_frame()
    bins, first = frame.bins(jnp.asarray(times)), frame.bins(jnp.zeros(1))
    logs = sum(term._adjusted(model._seen(term, bins), first) for term in model.terms)
    return model._with_background(_own_curve(model, path, times) * jnp.exp(logs))
