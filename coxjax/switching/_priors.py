"""Priors with structure: sorted levels, and transition matrices with forbidden self-jumps."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import gammaln, xlogy
from numpyro.distributions import constraints, transforms

from coxjax.core._model import Model
from coxjax.core._priors import Parameter, Params, is_traced, show, unwrapped
from coxjax.data import Data
from coxjax.numerics._arrays import Flag, Numeric
from coxjax.numerics._random import key_for


def gamma_parameters(prior: Parameter) -> tuple[Numeric, Numeric] | None:
    """Return the shape and the rate of a Gamma or exponential prior; None for anything else."""
    prior = unwrapped(prior)
    if isinstance(prior, dist.Gamma):
        return prior.concentration, prior.rate
    return (1.0, prior.rate) if isinstance(prior, dist.Exponential) else None


def shape_of(value: Parameter) -> tuple[int, ...]:
    """Return the shape of a fixed value, or of a prior's draws."""
    return value.shape() if isinstance(value, dist.Distribution) else np.shape(value)


def per_form(name: str, value: Parameter, size: int) -> Parameter:
    """Repeat a number or a prior for each of `size` forms, unless it has that length already."""
    shape = shape_of(value)
    if value is None or shape == (size,):
        return value
    if shape != ():
        raise ValueError(f"{name}={show(value)} has shape {shape}. Give one value, or {size}.")
    if isinstance(value, dist.Distribution):
        return value.expand((size,))
    return (jnp if is_traced(value) else np).full(size, value)


def sorted_if_exchangeable(prior: Parameter) -> Parameter:
    """Turn the prior of independent, identically distributed entries into that of sorted ones."""
    base = unwrapped(prior)
    if not isinstance(base, dist.Distribution) or base.event_shape or prior.shape() in ((), (1,)):
        return prior
    return Sorted(base, prior.shape()[0]) if is_alike(base) else prior


def is_alike(value: Parameter) -> bool:
    """Say whether a fixed value or a prior is known to treat all states the same.

    A matrix of transitions does so if it has one value on its diagonal and one off it.
    """
    value = unwrapped(value)
    if value is None or shape_of(value) == ():
        return True
    if is_traced(value):
        return False
    if isinstance(value, dist.Dirichlet | DirichletRows):
        value = value.concentration
    if isinstance(value, dist.Distribution):
        return not (value.event_shape or any(np.ptp(1.0 * x) for x in jax.tree.leaves(value)))
    value = np.asarray(value, dtype=np.float64)
    is_square = value.shape == 2 * value.shape[:1]
    is_diagonal = np.eye(len(value), dtype=bool) if is_square else np.zeros(value.shape, bool)
    return all(np.unique(x).size <= 1 for x in (value[is_diagonal], value[~is_diagonal]))


def middle(model: Model, data: Data, proposed: Params) -> Params:
    """Return the `proposed` values that their priors allow, and the priors' middles elsewhere."""
    known = {}
    for name, prior in model.priors.items():
        base = unwrapped(prior)
        if isinstance(base, Sorted):
            known[name] = base.spread()
        elif isinstance(base, dist.Gamma | dist.Dirichlet | DirichletRows):
            known[name] = prior.mean
        elif isinstance(base, dist.StudentT):
            known[name] = jnp.broadcast_to(base.loc, prior.shape())
    rest = Model._guess(model._mapped(lambda slot: known.get(slot.name, slot.value)), data)
    guess = {name: jnp.asarray(value, dtype=jnp.float64) for name, value in (known | rest).items()}
    for name in filter(guess.__contains__, proposed):
        support, value = model.priors[name].support, proposed[name]
        is_inside = jnp.all(support(value)) & jnp.isfinite(dist.biject_to(support).inv(value)).all()
        guess[name] = jnp.where(is_inside, value, guess[name])
    return guess


class Sorted(dist.Distribution):
    """The law of `size` independent draws from `base`, in increasing order."""

    pytree_data_fields = ("base",)
    pytree_aux_fields = ("size",)

    def __init__(self, base: dist.Distribution, size: int) -> None:
        self.base, self.size = base, size
        super().__init__(event_shape=(size,))

    @property
    def support(self) -> constraints.Constraint:
        return _Ascending(self.base.support)

    def sample(self, key: jax.Array | None, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        assert key is not None
        draws = self.base.expand((self.size,)).sample(key_for(self.base, key), sample_shape)
        return jnp.sort(draws, axis=-1)

    def log_prob(self, value: jax.Array, intermediates: object = None) -> jax.Array:
        return jnp.sum(self.base.log_prob(value), axis=-1) + math.lgamma(self.size + 1)

    def spread(self) -> jax.Array:
        """Return evenly spaced quantiles, or distinct points near the mean if there are none."""
        shares = (jnp.arange(self.size) + 0.5) / self.size
        try:
            return jnp.asarray(self.base.icdf(shares))
        except (NotImplementedError, ImportError):
            transform: Any = dist.biject_to(self.base.support)
            return transform(jnp.nan_to_num(transform.inv(self.base.mean), posinf=0) + shares - 0.5)


class _Ascending(constraints.Constraint):
    event_dim = 1

    def __init__(self, base_constraint: constraints.Constraint) -> None:
        self.base_constraint = base_constraint

    def __call__(self, x: jax.Array) -> jax.Array:
        return self.base_constraint(x).all(axis=-1) & (x[..., 1:] >= x[..., :-1]).all(axis=-1)

    def feasible_like(self, prototype: jax.Array) -> jax.Array:
        return self.base_constraint.feasible_like(prototype)

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (self.base_constraint,), (("base_constraint",), {})


class _Steps(transforms.OrderedTransform):
    """With softplus for the steps; their exponential, under that of a log scale, would overflow."""

    def __call__(self, x: jax.Array) -> jax.Array:
        return jnp.cumsum(jnp.concatenate([x[..., :1], jax.nn.softplus(x[..., 1:])], -1), axis=-1)

    def _inverse(self, y: jax.Array) -> jax.Array:
        steps = jnp.diff(y, axis=-1)
        return jnp.concatenate([y[..., :1], steps + jnp.log(-jnp.expm1(-steps))], axis=-1)

    def log_abs_det_jacobian(
        self, x: jax.Array, y: jax.Array, intermediates: object = None
    ) -> jax.Array:
        return jax.nn.log_sigmoid(x[..., 1:]).sum(axis=-1)


@dist.biject_to.register(_Ascending)
def _to_ascending(support: _Ascending) -> transforms.Transform:
    entries = transforms.IndependentTransform(dist.biject_to(support.base_constraint), 1)
    return transforms.ComposeTransform([_Steps(), entries])


def allowed_jumps(self_jumps: tuple[bool, ...]) -> np.ndarray:
    """Return which entries of a transition matrix may be positive."""
    return ~np.diag(~np.array(self_jumps))


class DirichletRows(dist.Distribution):
    """A transition matrix with independent Dirichlet rows, and zeros for forbidden self-jumps."""

    pytree_data_fields = ("concentration",)
    pytree_aux_fields = ("self_jumps",)

    def __init__(self, concentration: Numeric, self_jumps: tuple[bool, ...]) -> None:
        self.concentration = concentration * allowed_jumps(self_jumps)
        self.self_jumps = self_jumps
        super().__init__(event_shape=(len(self_jumps),) * 2)

    @property
    def support(self) -> constraints.Constraint:
        return _Stochastic(self.self_jumps)

    @property
    def mean(self) -> jax.Array:
        return self.concentration / self.concentration.sum(axis=-1, keepdims=True)

    def sample(self, key: jax.Array | None, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        assert key is not None
        shapes = jnp.broadcast_to(self.concentration, self.shape(sample_shape))
        logs = jax.random.loggamma(key, jnp.where(shapes > 0, shapes, 1.0))
        return normalised(logs, shapes > 0)

    def log_prob(self, value: jax.Array, intermediates: object = None) -> jax.Array:
        shapes = jnp.broadcast_to(self.concentration, value.shape)
        positive = jnp.where(shapes > 0, shapes, 1.0)
        entries = xlogy(positive - 1, jnp.where(shapes > 0, value, 1.0)) - gammaln(positive)
        return (entries.sum(axis=-1) + gammaln(shapes.sum(axis=-1))).sum(axis=-1)


def normalised(logs: jax.Array, is_allowed: Flag) -> jax.Array:
    """Return probabilities along the last axis, positive exactly where they are allowed."""
    shares = jax.nn.softmax(jnp.where(is_allowed, logs, -jnp.inf), axis=-1)
    return jnp.where(is_allowed, jnp.maximum(shares, 1e-300), 0.0)


class _Stochastic(constraints.Constraint):
    event_dim = 2
    lower_bound, upper_bound = 0.0, 1.0

    def __init__(self, self_jumps: tuple[bool, ...]) -> None:
        self.self_jumps = self_jumps

    def __call__(self, x: jax.Array) -> jax.Array:
        is_allowed = np.broadcast_to(allowed_jumps(self.self_jumps), x.shape)
        return ((is_allowed | (x == 0)).all(axis=-1) & constraints.simplex(x)).all(axis=-1)

    def feasible_like(self, prototype: jax.Array) -> jax.Array:
        is_allowed = allowed_jumps(self.self_jumps)
        return jnp.broadcast_to(is_allowed / is_allowed.sum(1, keepdims=True), prototype.shape)

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (), ((), {"self_jumps": self.self_jumps})


class _LogRatios(transforms.Transform):
    """From the logs of each row's allowed entries, relative to its last one, to the matrix."""

    def __init__(self, self_jumps: tuple[bool, ...]) -> None:
        self.self_jumps = self_jumps

    @property
    def domain(self) -> constraints.Constraint:
        return constraints.real_vector

    @property
    def codomain(self) -> constraints.Constraint:
        return _Stochastic(self.self_jumps)

    def _entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the row and the column of each free entry, and the last column of its row."""
        rows, columns = np.nonzero(allowed_jumps(self.self_jumps))
        last = columns[np.searchsorted(rows, rows, "right") - 1]
        return rows[columns < last], columns[columns < last], last[columns < last]

    def __call__(self, x: jax.Array) -> jax.Array:
        rows, columns, _ = self._entries()
        logs = jnp.zeros(self.forward_shape(x.shape)).at[..., rows, columns].set(x)
        return normalised(logs, np.broadcast_to(allowed_jumps(self.self_jumps), logs.shape))

    def _inverse(self, y: jax.Array) -> jax.Array:
        rows, columns, last = self._entries()
        return jnp.log(y[..., rows, columns] / y[..., rows, last])

    def log_abs_det_jacobian(
        self, x: jax.Array, y: jax.Array, intermediates: object = None
    ) -> jax.Array:
        return jnp.log(y[..., allowed_jumps(self.self_jumps)]).sum(axis=-1)

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return shape[:-1] + (len(self.self_jumps),) * 2

    def inverse_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[:-2], self._entries()[0].size)

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (), ((), {"self_jumps": self.self_jumps})


dist.biject_to.register(_Stochastic, lambda support: _LogRatios(support.self_jumps))
