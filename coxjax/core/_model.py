"""The protocol between a family of models and the workflow layer.

All times here are on the data's clock. A *path* is one draw of the latent process: a NamedTuple of
arrays from which `Model.intensity` works with no other state. Its field names are stored in saved
fits, so they belong to the file format.
"""

import dataclasses
import functools
import numbers
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar, cast

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, biject_to
from numpyro.distributions.transforms import Transform

from coxjax.core._derivatives import guarded
from coxjax.core._filter import Filtered, Observations, filtered, log_likelihood_with
from coxjax.core._method import Info, Kernel, Method, Record, State
from coxjax.core._parts import Part
from coxjax.core._priors import Params, Scale, is_traced, middle, unwrapped
from coxjax.core._protocols import (
    HasDataDerivatives,
    HasLikelihood,
    HasNumericalLikelihood,
    HasStandIns,
    HasTruncatedPrior,
    LikelihoodInfo,
)
from coxjax.core._target import Target
from coxjax.data import Counts, Data, Events, unstack
from coxjax.data._padding import round_up
from coxjax.data._stacks import Window, as_template, check_data
from coxjax.data._stand_ins import wavering
from coxjax.numerics._arrays import Flag, Index
from coxjax.numerics._compilation import on_host
from coxjax.numerics._precision import in_float64, require_float64
from coxjax.numerics._random import as_splitmix, key_for


@dataclasses.dataclass(frozen=True)
class Plan:
    """The static side of a computation: the method, and in a family's subclass its capacities."""

    method: str

    @property
    def _maps_chains(self) -> bool:
        """Whether the chains must run in one call, under `jax.vmap`, on a CPU too."""
        return False

    def _alike(self, other: "Plan") -> "Plan":
        """Return this plan as one of another's class, if its method has several."""
        return self

    def _merged(self, other: Self) -> Self:
        """Return a plan with room for all that either has room for."""
        if type(self) is not type(other):
            self, other = cast(tuple[Self, Self], (self._alike(other), other._alike(self)))
        pairs = {
            f.name: (getattr(self, f.name), getattr(other, f.name))
            for f in dataclasses.fields(self)
        }
        larger: dict[str, Any] = {
            name: first._merged(second) if isinstance(first, Plan) else max(first, second)
            for name, (first, second) in pairs.items()
            if first != second
        }
        return dataclasses.replace(self, **larger)

    def _grown(self) -> Self:
        """Return this plan with every capacity doubled."""
        sizes = {f.name: getattr(self, f.name) for f in dataclasses.fields(self)}
        doubled: dict[str, Any] = {name: 2 * n for name, n in sizes.items() if type(n) is int}
        return dataclasses.replace(self, **doubled)


class Simulation(NamedTuple):
    """Padded data, the latent path behind it, and whether either ran out of capacity."""

    data: Any
    path: Any
    overflow: jax.Array


class Curve(NamedTuple):
    """A function of time, other than the intensity, that a family offers for queries and plots.

    ``evaluate(model, params, path, times)`` gives ``(times,)`` values, or ``(times, len(names))``
    indicators whose means are probabilities. With `signs`, the names of values below and above 0,
    its plot shades the times at which the sign is sure.
    """

    label: str
    evaluate: Callable[..., jax.Array]
    names: tuple[str, ...] = ()
    signs: tuple[str, ...] = ()


DataT = TypeVar("DataT", bound=Data)
PlanT = TypeVar("PlanT", bound=Plan)
PathT = TypeVar("PathT", bound=Record)


class Model(Part, Generic[DataT, PlanT, PathT]):
    """A Cox process, or a relative, with its priors.

    Methods are traceable unless they say "on the host". A family overrides those operations
    that it has, and the others raise an error that names the models that have them. `_protocols`
    lists what else it may supply.
    The type parameters are the family's kind of data, its plan and its path.
    """

    methods: ClassVar[tuple[str, ...]] = ()
    """The samplers; the first is that of `plan`, and `coxjax.fit` may choose another."""
    takes_gaps: ClassVar[bool] = True
    """Whether the data may have gaps or missing bins."""
    _takes: ClassVar[tuple[type, ...]] = (Events, Counts)
    """The kinds of data."""
    _takes_exposure: ClassVar[bool] = False
    """Whether events may have an exposure; counts always may."""
    _path_type: ClassVar[Any] = None
    """The NamedTuple of a path."""

    # Parameters

    @in_float64
    def bind(self, data: DataT) -> Self:
        """Check the data and make default priors concrete, on the host. Stacks are averaged."""
        for member in unstack(data):
            self._check(member)
        # A parameter with no prior stays free, as the likelihood needs none.
        bare = [slot.name for slot in self._without_priors]
        model = self._mapped(lambda slot: 0.0 if slot.name in bare else slot.value)
        with on_host():
            model = model._with_defaults(Scale._of(data))
        return model._mapped(lambda slot: None if slot.name in bare else slot.value)

    def _on(self, data: DataT) -> Self:
        """Take the covariates of the data in hand, which may not be those it was bound to."""
        return self

    @property
    def free(self) -> tuple[str, ...]:
        """The names of the free parameters."""
        return tuple(slot.name for slot in self._slots() if slot.is_free)

    @property
    def priors(self) -> dict[str, Distribution]:
        """The prior of each free parameter."""
        priors = {slot.name: slot.value for slot in self._slots() if slot.is_free}
        if unbound := [name for name, prior in priors.items() if prior is None]:
            for slot in self._without_priors:
                raise slot.no_prior()
            raise ValueError(
                f"The default prior of {', '.join(unbound)} follows the data's scale. Call "
                "model = model.bind(data) first, outside jit and vmap; or give a number or a prior."
            )
        return priors

    def log_prior(self, params: Params) -> jax.Array:
        """Return the log prior density of the free parameters; -inf outside its support."""
        require_float64()
        self._at(params)
        total = jnp.zeros(())
        for name, prior in _priors_given(self, params).items():
            value = jnp.asarray(params[name], dtype=jnp.float64)
            is_inside = jnp.all(prior.support(value))
            safe = jnp.where(is_inside, value, prior.support.feasible_like(value))
            total += jnp.where(is_inside, prior.log_prob(safe).sum(), -jnp.inf)
        return total

    def sample_prior(self, key: jax.Array) -> Params:
        """Draw the free parameters from their priors."""
        require_float64()
        priors = self.priors

        def draw(name: str, prior: Distribution) -> jax.Array:
            own_key = jax.random.fold_in(key, list(priors).index(name))
            return prior.sample(key_for(unwrapped(prior), own_key))

        params = {name: draw(name, prior) for name, prior in priors.items()}
        given = _priors_given(self, params).items()
        return params | {name: draw(name, x) for name, x in given if x is not priors[name]}

    def _transforms(self) -> dict[str, Transform]:
        """Return, for each free parameter, a bijection from unconstrained space to its support."""
        return {name: biject_to(prior.support) for name, prior in self.priors.items()}

    def _guess(self, data: DataT) -> Params:
        """Return parameters of positive density to start from; by default, the priors' middles."""
        return {name: middle(prior) for name, prior in self.priors.items()}

    # Plans

    def _check(self, data: DataT) -> None:
        """Raise if this model cannot describe the data set, on the host."""
        self._check_kind(data)

    @in_float64
    def plan(self, data: DataT, method: str | None = None, capacity: int | None = None) -> PlanT:
        """Choose the static sizes for a data set, or for every member of a stack, on the host.

        With `capacity` the plan has room for any data set of up to so many events, on the window,
        gaps and bins of `data`, which may be empty. Sizes that set an accuracy then suit a rate
        that varies some fiftyfold, and the overflow flag says when data need more.
        """
        self._check_kind(data)
        if method is not None and method not in self.methods:
            raise ValueError(
                f"{type(self).__name__} has no method {method!r}. "
                f"Choose from {', '.join(map(repr, self.methods))}."
            )
        if is_traced(data):
            raise ValueError(
                "A plan cannot be made from traced data. Make it outside jit and vmap, with "
                "plan = model.plan(like, method, capacity=n), and pass it in."
            )
        members = unstack(data)
        if capacity is not None:
            if not (isinstance(capacity, numbers.Integral) and capacity > 0):
                raise ValueError(f"capacity={capacity!r}. Give the most events, a whole number.")
            members += [x for like in members for x in _stand_ins(self, like, int(capacity))]
        with on_host():
            plans = [self._plan(member, method or self.methods[0]) for member in members]
        return functools.reduce(lambda first, second: first._merged(second), plans)

    def _plan(self, data: DataT, method: str) -> PlanT:
        return cast(PlanT, Plan(method))

    def enlarged(self, plan: PlanT, tuning: Record | None = None) -> PlanT:
        """Return the plan to try after an overflow, on the host.

        `tuning`, if there is one, holds NumPy arrays with any number of leading batch axes.
        """
        return plan._grown()

    def capacity(self, like: DataT) -> int:
        """Return a first capacity for `simulate`, `forecast` and `impute`, on the host."""
        return round_up(min(2 * float(np.max(like.total)), 2**16), 256)

    # The likelihood

    def log_likelihood(
        self,
        params: Params,
        data: DataT,
        plan: PlanT | None = None,
        observations: Observations | None = None,
    ) -> jax.Array:
        """Return log E[exp(-∫λ) ∏λ(tᵢ)] for events, or the log probability of counts.

        The latent process is integrated out, and the result is differentiable in `params`.
        `plan` may be left out when the data is concrete. `observations`, a pair of times and a
        function from rates ``(times, states)`` to log densities, are further factors in that mean.
        A derivative in the data is right or raises.
        """
        if observations is not None:
            return self.log_likelihood_with_info(params, data, plan, observations)[0]
        plan, data = self._likelihood_plan(params, data, plan), _guarded(self, data)
        return cast(HasLikelihood, self._on(data)._at(params))._log_likelihood(data, plan)

    def log_likelihood_with_info(
        self,
        params: Params,
        data: DataT,
        plan: PlanT | None = None,
        observations: Observations | None = None,
    ) -> tuple[jax.Array, LikelihoodInfo]:
        """Return `log_likelihood` with its error estimate and overflow flag."""
        plan = self._likelihood_plan(params, data, plan)
        if observations is not None:
            require(self, "_log_likelihood_with", "likelihood of observations")
            data = guarded(data, (), "A likelihood with observations")
            return log_likelihood_with(self._on(data)._at(params), data, plan, observations)
        data = _guarded(self, data)
        if isinstance(fixed := self._on(data)._at(params), HasNumericalLikelihood):
            return fixed._log_likelihood_with_info(data, plan)
        exact = LikelihoodInfo(jnp.zeros(()), jnp.asarray(False))
        return self.log_likelihood(params, data, plan), exact

    def filter(
        self,
        params: Params,
        data: DataT,
        times: ArrayLike,
        plan: PlanT | None = None,
        observations: Observations | None = None,
    ) -> Filtered:
        """Return the causal and the smoothed rate, the compensator and the log-likelihood so far.

        `times` are sorted, and in the window. The result is differentiable in `params`, and NaN
        where the plan is too small for them. See `log_likelihood` for the other arguments.
        """
        require(self, "_filter", "filter")
        if observations is not None:
            require(self, "_log_likelihood_with", "likelihood of observations")
        plan, data = self._likelihood_plan(params, data, plan), guarded(data, (), "A filter")
        return filtered(self._on(data)._at(params), data, times, plan, observations)

    def _likelihood_plan(self, params: Params, data: DataT, plan: PlanT | None) -> PlanT:
        require_float64()
        self._check_kind(data)
        require(self, "_log_likelihood", "log_likelihood")
        if plan is not None:
            return plan
        return self.plan(data, "marginal" if "marginal" in self.methods else None)

    def target(self, data: DataT, plan: PlanT | None = None) -> Target:
        """Return the posterior of the free parameters as a density on an unconstrained vector.

        Concrete data bind the model and choose a plan. Traced data need both done beforehand.

        Examples
        --------
        >>> import coxjax as cx
        >>> with jax.enable_x64(True):
        ...     cx.MarkovModulated(2).target(cx.datasets.coal()).size
        4
        """
        self._check_kind(data)
        if data._is_batch:
            raise ValueError("The data is a stack. Map over it with jax.vmap, and pass a plan.")
        model = self if is_traced(data) else self.bind(data)
        # A family's own default may be a plan for callers that watch the overflow flag.
        plan = Model._likelihood_plan(model, {}, data, plan)
        log_mass: jax.Array | float = 0.0
        if isinstance(model, HasTruncatedPrior):
            log_mass = model._log_prior_mass(as_splitmix(jax.random.key(0)), data)
        return Target(model, data, plan, log_mass)

    # Sampling

    def initialise(self, key: jax.Array, data: DataT, plan: PlanT) -> tuple[State, Record]:
        """Return the state and the tuning that warm-up starts from."""
        require_float64()
        return self._method(plan).initial(key, self._on(data), data, plan)

    def sampler(
        self, data: DataT, plan: PlanT, tuning: Record, kernel: Kernel | None = None
    ) -> blackjax.base.SamplingAlgorithm:
        """Return the sampler of ``plan.method``; ``state.position`` holds the free parameters.

        `kernel` replaces the BlackJAX kernel that moves them.
        """
        require_float64()
        self._check_kind(data)
        return self._method(plan).as_top_level_api(self._on(data), data, plan, tuning, kernel)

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
        """Return the state and the tuning after step `index` of a warm-up of `num_steps`."""
        method, model = self._method(plan), self._on(data)
        return method.adapt(key, model, state, info, tuning, data, plan, index, num_steps)

    def warmup(
        self, key: jax.Array, data: DataT, plan: PlanT, num_steps: int = 500
    ) -> tuple[State, Record]:
        """Run a chain from `initialise`, with `adapt` after each step; return state and tuning."""
        start_key, loop_key = jax.random.split(as_splitmix(key))

        def advance(index: jax.Array, carry: tuple[State, Record]) -> tuple[State, Record]:
            step_key, adapt_key = jax.random.split(jax.random.fold_in(loop_key, index))
            state, info = self.sampler(data, plan, carry[1]).step(step_key, carry[0])
            return self.adapt(adapt_key, state, info, carry[1], data, plan, index, num_steps)

        return jax.lax.fori_loop(0, num_steps, advance, self.initialise(start_key, data, plan))

    def path(self, state: State, data: DataT, plan: PlanT, tuning: Record) -> Record | None:
        """Return the path in a sampler's state, or None if the sampler integrates it out."""
        return self._method(plan).path(self, state, data, plan, tuning)

    def _method(self, plan: PlanT) -> Method:
        """Return the sampler of ``plan.method``."""
        raise _lacks(self, "_method", "sampler")

    # Paths

    def draw_path(
        self, key: jax.Array, params: Params, data: DataT, plan: PlanT
    ) -> tuple[PathT, Flag]:
        """Draw a path given the parameters and the data; return it and an overflow flag."""
        raise _lacks(self, "draw_path", "direct draws of its latent path")

    def intensity(self, key: jax.Array, params: Params, path: PathT, times: jax.Array) -> jax.Array:
        """Return the intensity along a path at sorted `times`; NaN beyond its reach."""
        raise _lacks(self, "intensity", "intensity")

    def integrated(
        self, key: jax.Array, params: Params, path: PathT, edges: jax.Array
    ) -> jax.Array:
        """Return the intensity's integral, or an unbiased estimate, between sorted `edges`."""
        raise _lacks(self, "integrated", "integrated intensity")

    def curves(self) -> Mapping[str, Curve]:
        """Return the further functions of time that a fit can query and plot, by name."""
        return {}

    # Simulation

    def simulate(
        self, key: jax.Array, params: Params, like: DataT | Window, capacity: int
    ) -> Simulation:
        """Draw a data set of at most `capacity` events, and its latent path.

        `like` is a window, or a data set whose gaps, bins, exposure and calendar are copied. After
        an overflow, the same key with a larger capacity completes the same draw.
        """
        require_float64()
        require(self, "_simulate", "simulate")
        template = cast(DataT, as_template(like))
        self._check_kind(template)
        return self._on(template)._at(params)._simulate(key, template, capacity)

    def _simulate(self, key: jax.Array, like: DataT, capacity: int) -> Simulation:
        """Called with every parameter fixed."""
        raise NotImplementedError

    def simulate_prior(
        self, key: jax.Array, like: DataT | Window, capacity: int
    ) -> tuple[Params, Simulation]:
        """Draw the free parameters and a data set from their joint law."""
        prior_key, data_key = jax.random.split(key)
        params = self.sample_prior(prior_key)
        return params, self.simulate(data_key, params, like, capacity)

    def forecast(
        self, key: jax.Array, params: Params, path: PathT, data: DataT, like: DataT, capacity: int
    ) -> Simulation:
        """Continue a path past the data, and draw what `like` observes there.

        `like` shares the data's clock and kind, and observes only what follows the window. The
        result holds `Events` if the family draws their times, or else `Counts` in the bins of
        `like`. Its path answers queries from the window's end to the end of `like`.
        """
        raise _lacks(self, "forecast", "forecast")

    def impute(
        self, key: jax.Array, params: Params, path: PathT, data: DataT, like: DataT, capacity: int
    ) -> Simulation:
        """Draw what fell in the gaps, which are all that `like` observes; see `forecast`."""
        raise _lacks(self, "impute", "impute")

    def _check_kind(self, data: object) -> None:
        check_data(data)
        if not isinstance(data, self._takes):
            remedy = (
                "Bin them with data.binned(edges), or use" if isinstance(data, Events) else "Use"
            )
            raise TypeError(
                f"{type(self).__name__} takes {self._takes[0].__name__}, not "
                f"{type(data).__name__}. {remedy} one of: "
                f"{_families(lambda family: isinstance(data, family._takes))}."
            )
        if isinstance(data, Events) and data._has_exposure and not self._takes_exposure:
            raise ValueError(
                f"{type(self).__name__} takes no exposure on Events. Count them with "
                "data.binned(edges), which keeps it, or use one of: "
                f"{_families(lambda family: family._takes_exposure and Events in family._takes)}."
            )
        if not (type(self).takes_gaps or is_traced(data)) and cast(Data, data)._has_gaps:
            self._require_gaps("these data")

    def _require_gaps(self, what: str) -> None:
        """Raise unless this model takes the gaps of `what`."""
        if not type(self).takes_gaps:
            raise ValueError(
                f"{type(self).__name__} takes no gaps, so it cannot serve for {what}. If its "
                "log_density is that of data with gaps too, set takes_gaps = True in its class. "
                "Otherwise fit data with none, and compare models by fit.evidence()."
            )


def _priors_given(model: Model, params: Params) -> dict[str, Distribution]:
    """Return the priors, where any that depends on another parameter takes it from `params`."""
    free = (slot for slot in model._slots() if slot.is_free)
    return model.priors | {slot.name: slot.owner._prior_given(slot, params) for slot in free}


def _stand_ins(model: Model, like: Data, capacity: int) -> list[Data]:
    if isinstance(model, HasStandIns):
        return model._stand_ins(like, capacity)
    return [wavering(like, capacity)]


def _guarded(model: Model, data: DataT) -> DataT:
    allowed = model._derivatives_in(data) if isinstance(model, HasDataDerivatives) else ()
    return guarded(data, allowed, f"The likelihood of this {type(model).__name__}")


def has(model: Model | type[Model], name: str) -> bool:
    """Say whether a family has its own method of this name, and not `Model`'s refusal or none."""
    family = model if isinstance(model, type) else type(model)
    return getattr(family, name, None) is not getattr(Model, name, None)


def require(model: Model, name: str, operation: str) -> None:
    """Raise unless it has, and name the families that do."""
    if not has(model, name):
        raise _lacks(model, name, operation)


def _lacks(model: Model, name: str, operation: str) -> NotImplementedError:
    able = _families(lambda family: has(family, name))
    remedy = getattr(model, "_remedies", {}).get(name, f"These do: {able}.")
    return NotImplementedError(f"{type(model).__name__} has no {operation}. {remedy}")


def _descendants(cls: type[Model]) -> Iterator[type[Model]]:
    for child in cls.__subclasses__():
        yield child
        yield from _descendants(child)


def _families(is_able: Callable[[type[Model]], bool]) -> str:
    public = (
        family
        for family in _descendants(Model)
        if family.methods
        and family.__module__.startswith("coxjax.")
        and family.__module__.split(".")[1] not in ("core", "inference")
    )
    return ", ".join(sorted({family.__name__ for family in public if is_able(family)}))
