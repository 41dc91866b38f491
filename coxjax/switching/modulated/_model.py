"""The Markov-modulated Poisson process: a constant level in each state of a Markov chain."""

import dataclasses
import numbers
from collections.abc import Mapping, Sequence
from typing import Self, cast

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from coxjax.core._derivatives import INPUTS
from coxjax.core._filter import Law, Observed, Pass
from coxjax.core._filter_counts import frequencies_for
from coxjax.core._method import Method
from coxjax.core._model import Plan
from coxjax.core._parts import parameter, scaling, static
from coxjax.core._priors import AtMeans, Parameter, Params, Scale, is_traced
from coxjax.core._protocols import LikelihoodInfo
from coxjax.data import Counts, Data, Events
from coxjax.data._padding import round_up
from coxjax.inference import _marginal
from coxjax.inference.importance import _sampler
from coxjax.numerics._arrays import Flag, Index
from coxjax.numerics._precision import require_float64
from coxjax.numerics._random import to_normal, uniform
from coxjax.switching._forms import Constant, level_prior
from coxjax.switching._jump_chain import BAND, ChainModel, SwitchingPlan
from coxjax.switching._observe import rough_rates
from coxjax.switching._priors import Sorted, is_alike, middle, shape_of, sorted_if_exchangeable
from coxjax.switching._trajectory import Trajectory
from coxjax.switching.modulated import _filter, _paths, _transfer
from coxjax.switching.modulated._cells import Chain
from coxjax.switching.sweep import _coefficients, _sweep
from coxjax.terms import Term
from coxjax.terms._absorption import absorbed, as_regressed
from coxjax.terms._model import at_means

_MOST_JUMPS = 2**14  # that the first plan for paths has room for
_MOST_WORK = 2**22
_NO_TABLE = 2**30
_FILTERED_COUNT = (
    2**13
)  # the largest that a filter allows for, if it can see neither data nor table
_DEAR, _DEAREST = 1.5e-3, 2e-2
"""Seconds for a likelihood of counts, beyond which it is not the default, nor even a fallback."""
_RESOLUTIONS = (32, 8, 128, 512)
_TRADES = 0.4  # of the leaps; with two states half of these pair a state with itself


@dataclasses.dataclass(frozen=True)
class ModulatedPlan(SwitchingPlan):
    """A `SwitchingPlan` with the likelihood's sizes for counts.

    Attributes
    ----------
    terms
        More than the largest count; huge if no table of counts is made.
    kinds
        Room for distinct pairs of bin width and exposure; 0 for events.
    """

    terms: int
    kinds: int

    _extra_moves = ("metropolis",)  # A state that the data do not need can play several parts.


class MarkovModulated(ChainModel[ModulatedPlan]):
    """An intensity that takes one level in each state of a Markov chain.

    The likelihood is exact, or with smooth terms accurate to a reported error, so `coxjax.mle`
    applies. With two states it takes counts of any size. With more, large counts need ``"ffbs"``,
    whose cost does not grow with their size.

    Parameters
    ----------
    states
        Their number; by default the length of the other arguments, or 2.
    levels : () or (states,)
        The intensity in each state. If no prior or fixed value, here or below, tells the states
        apart, the levels are sorted, so state 0 is the lowest.
    rates : () or (states,)
        Of leaving each state, per unit of time; 0 for a state that is never left.
    transitions : (states, states)
        Where a jump leads; rows sum to 1. A prior is a ``Dirichlet`` for the rows, uniform by
        default, and allows no self-jumps, which could not be seen.
    initial : (states,)
        The law of the first state, or a ``Dirichlet``. By default it is fixed and uniform.
    terms
        From ``cx.terms``: the intensity is multiplied by exp(Σ terms).

    Examples
    --------
    >>> MarkovModulated(3).free
    ('levels', 'rates', 'transitions')
    """

    methods = ("marginal", "ffbs", "importance")
    _has_cheap_gradient = False

    states: int = static(None)
    levels: Parameter = scaling(constraints.nonnegative, ndim=1)
    rates: Parameter = parameter(constraints.nonnegative, ndim=1)
    transitions: Parameter = parameter(constraints.unit_interval, ndim=2)
    initial: Parameter = parameter(constraints.unit_interval, ndim=1)
    terms: Sequence[Term] = dataclasses.field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        states = self._implied_states() if self.states is None else self.states
        if not isinstance(states, numbers.Integral) or states < 1:
            raise ValueError(f"states={states!r}. Give the number of states, such as 2.")
        self._set("states", int(states))
        given = self.rates, self.transitions, self.initial
        super().__post_init__()
        # A traced number is seen to be one for all states only before it is repeated.
        if all(map(is_alike, given)) or self._has_like_states:
            self._set("levels", sorted_if_exchangeable(self.levels))

    @property
    def _has_like_states(self) -> bool:
        """Whether nothing but their levels can tell the states apart."""
        return all(map(is_alike, (self.rates, self.transitions, self.initial)))

    def _with_defaults(self, scale: Scale) -> Self:
        model = super()._with_defaults(scale)
        if self.levels is None and self._has_like_states:
            return model._replace(levels=sorted_if_exchangeable(model.levels))
        return model

    def fix(self, params: Params) -> Self:
        model = super().fix(params)
        levels = model._centred().levels
        is_told_apart = self._has_like_states and not (is_traced(params) or model._has_like_states)
        if not (is_told_apart and isinstance(levels, Sorted)):
            return model
        levels = levels.base.expand((self.states,))
        if isinstance(model.levels, AtMeans):
            levels = AtMeans(levels, model.levels.names, model.levels.means)
        return model._replace(levels=levels)

    def _implied_states(self) -> int:
        for value in (self.levels, self.rates, self.initial, self.transitions):
            if shape := shape_of(value):
                return shape[0]
        return 2

    @property
    def forms(self) -> tuple[Constant, ...]:
        """A `Constant` for each state, once the levels are fixed."""
        if self.levels is None or isinstance(self.levels, dist.Distribution):
            return (Constant(),) * self.states
        return tuple(Constant()._replace(start=level) for level in self.levels)

    @property
    def _self_jumps(self) -> tuple[bool, ...]:
        return (False,) * self.states

    def _names(self) -> tuple[str, ...]:
        return tuple(f"State {index}" for index in range(self.states))

    def default_priors(self, scale: Scale) -> Mapping[str, dist.Distribution]:
        rates = dist.LogNormal(np.log(3 / scale.duration), 1.5)
        return {**super().default_priors(scale), "levels": level_prior(scale), "rates": rates}

    @property
    def _may_trade_levels(self) -> bool:
        """Whether the levels share one prior, and are not sorted."""
        return "levels" in self.free and is_alike(self._centred().levels)

    @at_means
    def _starts(self, data: Data) -> Params:
        """Take levels from the rates in even bins of several widths, and rates to match."""
        coefficients, data = as_regressed(self, data)
        centre = middle(self, data, self._slow_rates(data) | coefficients)
        shares = (jnp.arange(self.states) + 0.5) / self.states

        def from_bins(bins: Index, turn: Index) -> Params:
            edges = data.duration * jnp.minimum(jnp.arange(max(_RESOLUTIONS) + 1) / bins, 1.0)
            levels = jnp.nanquantile(rough_rates(data, edges), shares) * (0.8 + 0.4 * shares)
            places = jnp.argsort(jnp.argsort(centre.get("levels", shares)))
            places = (jnp.where(turn % 2, places[::-1], places) + turn // 2) % self.states
            rates = jnp.full(self.states, bins / (4 * data.duration))
            return middle(self, data, centre | {"levels": levels[places], "rates": rates})

        # Unsorted levels may lie in any order, so the starts go through several.
        turns = np.arange(len(_RESOLUTIONS)) * self._may_trade_levels
        return jax.lax.map(lambda pair: from_bins(*pair), (np.array(_RESOLUTIONS), turns))

    @at_means
    def _guess(self, data: Data) -> Params:
        """Take the best of the starts for events, and the first for counts."""
        starts = self._starts(data)
        best: Index = 0

        def score(params: Params) -> jax.Array:
            value = _transfer.log_likelihood(self._on(data)._at(params), data, 1, 0)
            return jnp.nan_to_num(value + self.log_prior(params), nan=-jnp.inf)

        if isinstance(data, Events) and self.free:
            best = jnp.argmax(jax.lax.map(score, starts))
        return {name: values[best] for name, values in starts.items()}

    def _leap(self, key: jax.Array, params: Params) -> tuple[Params, jax.Array]:
        return self._relabelled(key, params)[:2]

    def _relabelled(self, key: jax.Array, params: Params) -> tuple[Params, jax.Array, jax.Array]:
        """Rescale one state's level, rate and transitions, and sort the states if they must be.

        Where they share a prior and are not sorted, two levels sometimes trade places.
        """
        uniforms, params = uniform(key, (5 + self.states,)), dict(params)
        is_moved = jnp.arange(self.states) == jnp.floor(self.states * uniforms[0])
        sizes = 3.0 * np.array([0.03, 0.1]) ** uniforms[1:3] * to_normal(uniforms[3:5])
        log_ratio = jnp.zeros(())
        for name, size in zip(("levels", "rates"), sizes, strict=True):
            if name in params:
                params[name] *= jnp.exp(is_moved * size)
                log_ratio += size
        if (before := params.get("transitions")) is not None:
            rows = before * jnp.exp(jnp.outer(is_moved, to_normal(uniforms[5:])))
            params["transitions"] = after = rows / rows.sum(axis=1, keepdims=True)
            log_ratio += jnp.log(after / before)[~np.eye(self.states, dtype=bool)].sum()
        order = jnp.arange(self.states)
        if self._may_trade_levels:
            coin, first, second = uniform(jax.random.fold_in(key, 1), (3,))
            pair = (self.states * jnp.stack([first, second])).astype(int)
            order = jnp.where(coin < _TRADES, order.at[pair].set(pair[::-1]), order)
            return params | {"levels": params["levels"][order]}, log_ratio, order
        if isinstance(self._centred().levels, Sorted):
            order = jnp.argsort(params["levels"])
        own = {name: x for name, x in params.items() if name not in self._coefficients}
        return params | {k: x[jnp.ix_(*x.ndim * [order])] for k, x in own.items()}, log_ratio, order

    def _chains_for(self, data: Data) -> tuple[str, ...]:
        if isinstance(data, Events) or self._cost(data, *_table_sizes(self, data)) <= _DEAR:
            return "marginal", "ffbs"
        return ("ffbs", "marginal") if self._is_affordable(data) else ("ffbs",)

    def _is_affordable(self, data: Data) -> bool:
        """Say whether thousands of likelihoods are within reach, on the host."""
        if isinstance(data, Events) or self.states == 2:
            return True
        sizes = _table_sizes(self, data)
        return self._can_afford(*sizes) and self._cost(data, *sizes) <= _DEAREST

    def _cost(self, data: Data, terms: int, kinds: int) -> float:
        """Estimate the seconds that one likelihood takes on one core."""
        cells = (data.values if isinstance(data, Counts) else data.clock).size
        if isinstance(data, Events) and (self.terms or data._has_exposure):
            steps = 0 if data._steps is None else data._steps.clock.size
            cells = 2 * (cells + steps) + self._is_smooth * 4 * (cells + steps + 2 * self._panels)
        if self.states == 2:
            return 3e-5 + 8e-8 * cells + 2e-6 * min(cells, kinds * terms)
        return 3e-5 + self.states**3 * (1e-8 * cells + 3e-9 * kinds * terms * (terms + 20))

    def _step_cost(self, data: Data, plan: ModulatedPlan) -> float:
        return 0.0 if plan.method == "ffbs" else self._cost(data, plan.terms, plan.kinds)

    def plan(
        self, data: Data, method: str | None = None, capacity: int | None = None
    ) -> ModulatedPlan:
        method = method or ("ffbs" if isinstance(data, Counts) else "marginal")
        return super().plan(data, method, capacity)

    def _stand_ins(self, like: Data, capacity: int) -> list[Data]:
        """The table must hold the largest count, and any one bin may have all the events."""
        return [like.replace(values=capacity) if isinstance(like, Counts) else like]

    def _plan(self, data: Data, method: str) -> ModulatedPlan:
        candidates = self._candidates(data, np.inf if method == "ffbs" else 1000)
        if isinstance(data, Events):
            return ModulatedPlan(method, candidates, BAND, 1, 1, 0)
        terms, kinds = _table_sizes(self, data)
        is_worthwhile = self.states != 2 or terms * kinds < data._capacities()[0]
        if not (is_worthwhile and self._can_afford(terms, kinds)):
            terms, kinds = _NO_TABLE, 1  # Such data sets then share a compilation.
        plan = ModulatedPlan(method, candidates, BAND, 1, terms, kinds)
        if method == "importance":
            self._sizes(plan)  # Raises if there is no likelihood.
        return plan

    def _can_afford(self, terms: int, kinds: int) -> bool:
        """Say whether there is a likelihood for a plan of these sizes."""
        if self.states == 2 or not kinds:
            return True
        return terms > 1 and kinds * terms**2 * self.states**3 <= _MOST_WORK

    def _method(self, plan: ModulatedPlan) -> Method:
        if plan.method != "ffbs":
            return _marginal if plan.method == "marginal" else _sampler
        return _coefficients if self.terms else _sweep

    def _sizes(self, plan: ModulatedPlan) -> tuple[int, int]:
        if not self._can_afford(plan.terms, plan.kinds):
            raise ValueError(
                "The likelihood of counts costs the square of the largest count for each distinct "
                "bin width and exposure, and these are too large or too many. Use two states or "
                'cx.fit with method="ffbs", which take counts of any size, or give the event times.'
            )
        return plan.terms, plan.kinds

    def _derivatives_in(self, data: Data) -> tuple[str, ...]:
        """More states have a gradient by hand, and plain counts share a table among like bins."""
        return INPUTS if self.states == 2 and (isinstance(data, Events) or self.terms) else ()

    def _log_likelihood(self, data: Data, plan: ModulatedPlan) -> jax.Array:
        return _transfer.log_likelihood(self, data, *self._sizes(plan))

    def _log_likelihood_with_info(
        self, data: Data, plan: ModulatedPlan
    ) -> tuple[jax.Array, LikelihoodInfo]:
        value, error = self._log_likelihood(data, plan), jnp.zeros(())
        if not self._is_stepwise:
            finer = self._replace(_panels=4 * self._panels)._log_likelihood(data, plan)
            error = jax.lax.stop_gradient(jnp.nan_to_num(jnp.abs(finer - value)))
        return value, LikelihoodInfo(error, jnp.asarray(False))

    def _jumps(self, draws: Params, data: Data) -> np.ndarray:
        """Return about how often the chain jumps in the window, under each of some draws."""
        rates = np.asarray(draws.get("rates", self.rates), float)
        with np.errstate(divide="ignore"):
            return np.ravel(float(data.duration) / np.mean(1 / np.atleast_1d(rates), axis=-1))

    def _plan_for_paths(self, plan: Plan, data: Data, posterior: Params) -> ModulatedPlan:
        plan, jumps = (
            cast(ModulatedPlan, plan),
            min(self._jumps(posterior, data).max(), _MOST_JUMPS),
        )
        room = round_up(jumps + 8 * jumps**0.5)
        return dataclasses.replace(plan, candidates=max(plan.candidates, room))

    def _doubts(self, draws: Params, data: Data) -> list[str]:
        doubts = super()._doubts(draws, data)
        if not (isinstance(data, Counts) and "rates" in draws):
            return doubts
        if not (jumps := np.median(self._jumps(draws, data))) > len(data) / 2:
            return doubts
        return [
            *doubts,
            f"The fitted states switch about {jumps / len(data):.2g} times in a bin. That is how "
            "this model explains counts that scatter more than Poisson counts, so its states are "
            "not regimes. For overdispersed counts, fit LogGaussian(dispersion=None).",
        ]

    def _has_smoother(self, data: Data, plan: ModulatedPlan) -> bool:
        return isinstance(data, Events) and plan.method != "ffbs"

    def _smoothed(self, data: Events, times: jax.Array, plan: ModulatedPlan) -> Law:
        """Within a bin of counts, paths are quicker than this."""
        shares = _filter.messages(self, data, times, 0, None).smoothed
        return Law(_filter.rates(self, data, times), shares)

    def _plan_for_filter(self, plan: ModulatedPlan, data: Data) -> ModulatedPlan:
        """The filter has no table, and takes `terms` only as a bound on the counts."""
        if isinstance(data, Events):
            return plan
        return dataclasses.replace(plan, terms=round_up(float(np.max(data.values)), 16))

    def _filter(
        self, data: Data, times: jax.Array, plan: ModulatedPlan, observed: Observed | None
    ) -> Pass:
        most = _FILTERED_COUNT if plan.terms >= _NO_TABLE else max(plan.terms, 16)
        messages = _filter.messages(self, data, times, frequencies_for(most), observed)
        return messages.passed(_filter.rates(self, data, times))

    def _filter_cost(self, data: Data) -> float:
        return self.states**3 * (4e-6 if isinstance(data, Counts) else 4e-8)

    def _states(self, data: Data, times: jax.Array, plan: ModulatedPlan) -> tuple[None, jax.Array]:
        return None, _filter.rates(self, data, times)

    def _log_likelihood_with(
        self, data: Data, plan: ModulatedPlan, observed: Observed
    ) -> tuple[jax.Array, jax.Array]:
        found = self._filter(data, jnp.atleast_1d(data.duration), plan, observed)
        return found.filtered.log_likelihood[0], found.error

    def _held_out(
        self, data: Data, cuts: jax.Array, plan: ModulatedPlan
    ) -> tuple[jax.Array, jax.Array]:
        return _filter.held_out(self, data, cuts, *self._sizes(plan)), jnp.zeros(())

    def draw_path(
        self, key: jax.Array, params: Params, data: Data, plan: ModulatedPlan
    ) -> tuple[Trajectory, Flag]:
        require_float64()
        model = self._on(data)._at(params)
        chain, data = Chain.of(model), absorbed(model, data, 4)
        return _paths.draw_path(key, chain, data, *self._sizes(plan), plan.candidates)


def _table_sizes(model: MarkovModulated, data: Counts) -> tuple[int, int]:
    """Return the `terms` and the `kinds` of a `ModulatedPlan`."""
    pairs = np.stack([np.diff(data.edge_clock), data.exposure * data.is_observed], axis=1)
    most = data.values.max() + 1
    step = max(round_up(most) // 8, 8)
    kinds = data._capacities()[0] if model.terms else round_up(len(np.unique(pairs, axis=0)), 1)
    return step * int(np.ceil(most / step)), kinds
