"""A model of a user's own, written as its likelihood.

It has nothing latent: its parameters and the data determine its rate. So it is sampled as any
model whose path is integrated out, and a bound one carries its data, to answer queries.

The rate is integrated between events by the tanh-sinh rule (Takahasi and Mori 1974), whose nodes
crowd toward the ends of a piece. So it resolves a spike after an event that is far shorter than the
wait for the next. Each halving of the step keeps the nodes so far, and they go on until the
integrals stand.
"""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap

from coxjax.core._derivatives import INPUTS
from coxjax.core._method import Method
from coxjax.core._model import Model, Plan
from coxjax.core._priors import Params, is_traced, middle
from coxjax.data import Counts, Data, unstack
from coxjax.data._windows import merged, piece_at
from coxjax.numerics._arrays import Flag, add_up
from coxjax.numerics._compilation import on_host, program
from coxjax.numerics._precision import in_float64, require_float64

SAMPLERS: dict[str, Method] = {}
"""Those that need only a likelihood, by name. `coxjax.inference`, which lies above, enters them."""

_FROM_RATE = ("draw_path", "intensity", "integrated")
_REACH = 3  # of the rule's variable; the outermost node is then 2e-14 of a piece from its end
_FEWEST_HALVINGS, _MOST_HALVINGS = 2, 10  # of a step of 1: from 25 to 6,145 nodes
_TOLERANCE = 1e-3
"""The last change in a piece's expected count, over 1 + that. A smooth rate's error is far less."""


class Reach(NamedTuple):
    """The path, which holds only the time up to which the rate is known."""

    end: jax.Array


class LikelihoodModel(Model[Data, Plan, Reach]):
    """A point process of your own. Subclass it, declare parameters, and write `log_density`.

    That gives it `coxjax.fit`, `mle`, `fit_many`, the evidence and `compare`. With `rate` it also
    has an intensity, plots and residuals.

    Attributes
    ----------
    takes_gaps
        Set it to True if `log_density` is that of data with gaps too. Otherwise such data are
        refused, as is ``fit.held_out``, which hides blocks as gaps.

    Examples
    --------
    >>> import coxjax as cx
    >>> from numpyro.distributions import Gamma, constraints
    >>> class Steady(LikelihoodModel):
    ...     level: cx.core.Parameter = cx.core.parameter(constraints.positive)
    ...     def log_density(self, data):
    ...         return data.size * jnp.log(self.level) - self.level * data.duration
    >>> round(cx.mle(Steady(Gamma(1, 1)), cx.Events([1, 2, 4], (0, 6))).params["level"], 3)
    0.5
    """

    methods = ("marginal", "importance")
    takes_gaps: ClassVar[bool] = False
    _path_type = Reach
    _remedies: ClassVar = dict.fromkeys(_FROM_RATE, "Give it a method rate(self, data, times).")

    _data: Data | None = dataclasses.field(default=None, init=False, kw_only=True)

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for field in dataclasses.fields(cls):
            if field.name not in ("rate", "_data") and hasattr(LikelihoodModel, field.name):
                raise TypeError(
                    f"{cls.__name__} has a field {field.name!r}, which would hide the model's own "
                    f"{field.name}. Rename it."
                )
        has_rate = callable(cls.rate) and cls.rate is not LikelihoodModel.rate
        for name in _FROM_RATE:
            if getattr(cls, name) in (choices := [getattr(x, name) for x in _OWNERS]):
                setattr(cls, name, choices[has_rate])

    def log_density(self, data: Data) -> jax.Array:
        """Return the log-likelihood, written in JAX. Every parameter is fixed: ``self.decay``.

        To compare with other models it must have all its constants: Σ log λ(tᵢ) − ∫λ for events,
        and the log probability for counts. The data are padded. Read ``data.clock`` where
        ``data.mask`` holds, or ``data.values`` and ``data.exposure`` where ``data.is_observed``.
        """
        raise NotImplementedError(f"{type(self).__name__} needs a method log_density(self, data).")

    def rate(self, data: Data, times: jax.Array) -> jax.Array:
        """Return the rate at sorted `times` on the clock, given the events strictly before each."""
        raise NotImplementedError(f"{type(self).__name__} needs a method rate(self, data, times).")

    # The data

    @in_float64
    def bind(self, data: Data) -> Self:
        model = super().bind(data)._replace(_data=None)
        if not (is_traced(model) or model._without_priors):
            with on_host():
                model._check_reading(unstack(data)[0])
        return model if data._is_batch else model._moved_to(data)

    def _check_reading(self, data: Data) -> None:
        """Raise if the likelihood counts the padding or ignores the exposure; no fit would tell."""
        size, *others = data._capacities()
        usual, longer = (data.padded((n, *others))._without_zone() for n in (size, size + 1))
        first = float(_at_the_middle(self, usual))
        # Padded shapes are compiled once for many data sets, but both may give NaN.
        second = float(_at_the_middle(self, longer if np.isfinite(first) else data))
        if not np.isclose(first, second, rtol=1e-10, equal_nan=True):
            flags = "is_observed" if isinstance(data, Counts) else "mask"
            raise ValueError(
                f"{type(self).__name__}.log_density changes with the data's padding, from "
                f"{first:.10g} to {second:.10g}. Leave out the entries that are not data, with "
                f"jnp.where(data.{flags}, ...)."
            )
        is_exposed = isinstance(data, Counts) and np.any(data.exposure != 1) and np.isfinite(first)
        if is_exposed and first == _at_the_middle(self, usual.replace(exposure=2 * usual.exposure)):
            raise ValueError(
                f"{type(self).__name__}.log_density does not depend on the counts' exposure. "
                "Multiply each bin's mean by data.exposure, or give the counts none."
            )

    def _moved_to(self, data: Data) -> Self:
        return self._replace(_data=data.padded()._without_zone())

    def _periods(self, data: Data, curve: str | None = None) -> list[float]:
        return []

    def _dispersions(self, draws: Params) -> np.ndarray:
        return np.zeros(())

    # The likelihood

    def _derivatives_in(self, data: Data) -> tuple[str, ...]:
        return INPUTS

    def _log_likelihood(self, data: Data, plan: Plan) -> jax.Array:
        value = jnp.asarray(self.log_density(jax.tree.map(jnp.asarray, data)), dtype=jnp.float64)
        if value.shape:
            raise ValueError(
                f"{type(self).__name__}.log_density gave shape {value.shape}. Sum it to one number."
            )
        # Traced data cannot be refused. A product, so that the gradient is NaN with the value.
        return value if type(self).takes_gaps else value * jnp.where(data._has_gaps, jnp.nan, 1.0)

    def _method(self, plan: Plan) -> Method:
        return SAMPLERS[plan.method]

    # The rate

    def draw_path(
        self, key: jax.Array, params: Params, data: Data, plan: Plan
    ) -> tuple[Reach, Flag]:
        return Reach(jnp.asarray(data.duration)), jnp.asarray(False)

    def intensity(self, key: jax.Array, params: Params, path: Reach, times: jax.Array) -> jax.Array:
        require_float64()
        times = jnp.asarray(times, dtype=jnp.float64)
        rates = _rate(self._at(params), times)
        return jnp.where((times >= 0) & (times <= path.end), rates, jnp.nan)

    def integrated(
        self, key: jax.Array, params: Params, path: Reach, edges: jax.Array
    ) -> jax.Array:
        require_float64()
        edges = jnp.asarray(edges, dtype=jnp.float64)
        masses = _integrated(self._at(params), edges)
        return jnp.where((edges[:-1] >= 0) & (edges[1:] <= path.end), masses, jnp.nan)

    def _bound_data(self) -> Data:
        if self._data is None:
            raise ValueError(
                f"The rate of {type(self).__name__} depends on the data. Call model = "
                "model.bind(data) first, outside jit and vmap; or with traced data, "
                "model.fix(params).rate(data, times)."
            )
        return jax.tree.map(jnp.asarray, self._data)


_OWNERS = Model, LikelihoodModel
"""Whose methods `_FROM_RATE` a subclass gets, without a rate and with one."""


@program(is_brief=True)
def _at_the_middle(model: LikelihoodModel, data: Data) -> jax.Array:
    params = {name: middle(prior) for name, prior in model.priors.items()}
    return model.log_likelihood(params, data, Plan("marginal"))


def _rate(model: LikelihoodModel, times: jax.Array) -> jax.Array:
    rates = jnp.asarray(model.rate(model._bound_data(), times), dtype=jnp.float64)
    if rates.shape not in ((), times.shape):
        raise ValueError(
            f"{type(model).__name__}.rate gave shape {rates.shape} for {times.size} times. Return "
            "one value for each time."
        )
    return jnp.broadcast_to(rates, times.shape)


@sequential_vmap  # Each draw takes the nodes that it needs, and a rate may hold times × events.
def _integrated(model: LikelihoodModel, edges: jax.Array) -> jax.Array:
    data = model._bound_data()
    corners = data._pieces()[0]
    corners = corners if isinstance(data, Counts) else merged(corners, data.clock)
    cuts = merged(edges, jnp.clip(corners, edges[0], edges[-1]))
    masses = _tanh_sinh(lambda times: _rate(model, times), cuts)
    return add_up(masses, piece_at(edges, cuts[:-1]), edges.size - 1)


def _tanh_sinh(rate: Callable[[jax.Array], jax.Array], cuts: jax.Array) -> jax.Array:
    """Integrate between sorted `cuts`; NaN for a piece whose integral does not settle."""
    low, widths = cuts[:-1], jnp.diff(cuts)

    def halve(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        level, before, _ = carry
        step, is_first = 0.5**level, level == 0

        def add_node(index: jax.Array, total: jax.Array) -> jax.Array:
            place = jnp.where(is_first, index, (2 * index + 1) * step) - _REACH
            share = jax.nn.sigmoid(jnp.pi * jnp.sinh(place))
            weight = step * jnp.pi * jnp.cosh(place) * share * (1 - share)
            return total + jnp.where(widths > 0, weight * widths * rate(low + share * widths), 0.0)

        nodes = jnp.where(is_first, 2 * _REACH + 1, _REACH << level)
        after = jax.lax.fori_loop(0 * nodes, nodes, add_node, before / 2)
        return level + 1, after, jnp.abs(after - before) > _TOLERANCE * (1 + after)

    def is_due(carry: tuple[jax.Array, ...]) -> jax.Array:
        return (carry[0] <= _FEWEST_HALVINGS) | (carry[2].any() & (carry[0] <= _MOST_HALVINGS))

    start: tuple[jax.Array, ...] = jnp.zeros((), int), 0 * low, jnp.ones(low.size, bool)
    _, masses, is_unsettled = jax.lax.while_loop(is_due, halve, start)
    return jnp.where(is_unsettled, jnp.nan, masses)
