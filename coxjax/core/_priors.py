"""What a parameter argument may be, and the data's scale that default priors follow."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpy.typing import ArrayLike
from numpyro.distributions import Distribution, biject_to, constraints

from coxjax.core._repairs import flaw, limits, mended
from coxjax.data import Counts, Data, unstack
from coxjax.data._tracing import is_traced as is_traced

Parameter: TypeAlias = Any
"""A number (fixed), a NumPyro distribution (its prior) or None (a default prior).

A part's methods see it as an array, or in a user's own part perhaps a pytree of them, once it is
fixed, so no union of types describes it.
"""

Params: TypeAlias = dict[str, Any]
"""Values of the free parameters by name, on their natural scale."""


class Scale(NamedTuple):
    """The size of a data set, in its own unit of time.

    Attributes
    ----------
    duration
        The window's length.
    rate
        Events per unit of exposed time; half an event is added, so it is never 0.
    """

    duration: float
    rate: float

    @classmethod
    def _of(cls, data: Data) -> "Scale":
        """Measure a data set, or the average member of a stack."""
        sizes = []
        for member in unstack(data):
            if isinstance(member, Counts):
                exposed = (member.exposure * np.diff(member.edge_clock))[member.is_observed].sum()
            else:
                exposed = member._exposed_between(np.array([0.0, member.duration]))[0]
            sizes.append((member.duration, member.total, exposed))
        duration, total, exposed = np.mean(sizes, axis=0).tolist()
        return cls(duration, (total + 0.5) / (exposed or duration))


class AtMeans(Distribution):
    """The prior `base`, of a parameter's value where the covariates `names` are at their `means`.

    Alone it acts as `base`. A model with terms carries it to where the covariates are 0.
    """

    pytree_data_fields = ("base", "means")
    pytree_aux_fields = ("names",)

    def __init__(self, base: Distribution, names: Sequence[str], means: ArrayLike) -> None:
        self.base, self.names, self.means = base, tuple(names), np.asarray(means, np.float64)
        super().__init__(base.batch_shape, base.event_shape)

    def __getattr__(self, name: str) -> Parameter:
        if name not in getattr(vars(self).get("base"), "arg_constraints", ()):
            raise AttributeError(f"{type(self).__name__} has no attribute {name!r}.")
        return getattr(self.base, name)

    @property
    def support(self) -> constraints.Constraint:
        return self.base.support

    @property
    def mean(self) -> jax.Array:
        return self.base.mean

    @property
    def variance(self) -> jax.Array:
        return self.base.variance

    def sample(self, key: jax.Array | None, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        return self.base.sample(key, sample_shape)

    def log_prob(self, value: jax.Array, intermediates: object = None) -> jax.Array:
        return self.base.log_prob(value)

    def icdf(self, q: jax.Array) -> jax.Array:
        return self.base.icdf(q)


def is_tree(value: Parameter, ndim: int) -> bool:
    """Say whether a value is a pytree of arrays, and not one array written as nested lists."""

    def shape_of(node: Parameter) -> tuple[int, ...] | None:
        if type(node) not in (list, tuple):
            return np.shape(node) if jax.tree_util.all_leaves([node]) else None
        first, *others = set(map(shape_of, node)) or {()}
        return None if others or first is None else (len(node), *first)

    if value is None or isinstance(value, Distribution) or jax.tree_util.all_leaves([value]):
        return False
    shape = shape_of(value)
    return shape is None or (len(shape) > ndim and any(map(np.ndim, jax.tree.leaves(value))))


def checked_tree(name: str, tree: Parameter, support: constraints.Constraint) -> Parameter:
    """Return a pytree whose leaves are `checked` as fixed values of any shape."""

    def leaf_of(path: jax.tree_util.KeyPath, leaf: Parameter) -> Parameter:
        where = name + jax.tree_util.keystr(path)
        if isinstance(leaf, Distribution):
            raise TypeError(
                f"{where} is a prior, and a pytree takes none. Leave the parameter out and pass "
                "its value to log_likelihood; to sample it, declare a parameter for each array."
            )
        return checked(where, leaf, support, np.ndim(leaf))

    return jax.tree.map_with_path(leaf_of, tree, is_leaf=lambda x: isinstance(x, Distribution))


def checked(name: str, value: Parameter, support: constraints.Constraint, ndim: int) -> Parameter:
    """Return a fixed value or a prior with float64 leaves, or raise if it is out of place."""
    if value is None or is_traced(value):
        return value
    low, high = limits(support)
    allowed = f"({float(np.min(low)):g}, {float(np.max(high)):g})"
    if isinstance(value, Distribution):
        if value.support.is_discrete:
            raise ValueError(f"{name} has the discrete prior {show(value)}. Give a continuous one.")
        if isinstance(unwrapped(value), dist.ImproperUniform):
            raise ValueError(
                f"{name} has an improper prior, which can leave no posterior. Give a wide proper "
                "one, such as Uniform, or leave it out."
            )
        value = mended(jax.tree.map(_as_float64, value))
        lowest, highest = limits(value.support)
        if np.any(np.asarray(lowest) < low) or np.any(np.asarray(highest) > high):
            raise ValueError(
                f"{name} lies in {allowed}, but its prior {show(value)} reaches outside. Choose a "
                "prior with that support, such as LogNormal, Gamma, Uniform or TruncatedNormal."
            )
        if reason := flaw(value):
            raise ValueError(
                f"{name} has the prior {show(value)}, which cannot be used: {reason}. Give a "
                "number to fix it, or a prior such as Normal, LogNormal, Gamma or TruncatedNormal."
            )
        shape = value.shape()
    else:
        try:
            value = np.asarray(value, dtype=np.float64)
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"{name}={value!r} is neither a number nor a numpyro.distributions object. Give a "
                "number to fix it, a distribution as its prior, or leave it out."
            ) from error
        if not (np.isfinite(value).all() and np.all(support(value))):
            raise ValueError(f"{name}={show(value)} is not allowed. Give a value in {allowed}.")
        shape = value.shape
    if len(shape) > ndim:
        wanted = "a single number" if ndim == 0 else f"at most {ndim} axes"
        raise ValueError(f"{name} has shape {shape}. Give {wanted}, or a prior of that shape.")
    return value


def unwrapped(prior: Parameter) -> Parameter:
    """Return the distribution inside any that only reshape it."""
    while isinstance(prior, dist.ExpandedDistribution | dist.Independent):
        prior = prior.base_dist
    return prior


def middle(prior: Distribution) -> jax.Array:
    """Return a central value of a prior: its median where that is cheap."""
    base = unwrapped(prior)
    if isinstance(base, dist.Gamma | dist.Beta | dist.Dirichlet | dist.MultivariateNormal):
        value = base.mean
    else:
        try:
            value = base.icdf(jnp.full(base.shape(), 0.5))
        except (NotImplementedError, ImportError):
            transform = biject_to(base.support)
            keys = jax.random.split(jax.random.key(0), 31)
            draws = jax.vmap(lambda key: transform.inv(base.sample(key)))(keys)
            value = transform(jnp.median(draws, axis=0))
    return jnp.broadcast_to(value, prior.shape()).astype(jnp.float64)


def _as_float64(leaf: object) -> object:
    array = np.asarray(leaf)
    return array.astype(np.float64) if array.dtype.kind in "iuf" else leaf


def show(value: object) -> str:
    """Write a fixed value or a prior briefly."""
    value = unwrapped(value)
    if isinstance(value, AtMeans):
        places = (f"{name} = {show(value.means[n])}" for n, name in enumerate(value.names))
        return f"{show(value.base)} at {' and '.join(places)}"
    if isinstance(value, Distribution):
        names = [
            name
            for name in inspect.signature(type(value).__init__).parameters
            if name not in ("self", "validate_args") and name in vars(value)
        ] or list(value.arg_constraints)
        return f"{type(value).__name__}({', '.join(show(getattr(value, n)) for n in names)})"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(show, value))}]"
    if isinstance(value, Mapping):
        return f"{{{', '.join(f'{key!r}: {show(item)}' for key, item in value.items())}}}"
    if isinstance(value, np.ndarray | np.number | jax.Array | float) and not is_traced(value):
        array = np.asarray(value)
        if array.size > 12:
            return f"[{array.size} values from {array.min():.4g} to {array.max():.4g}]"
        return show(list(array)) if array.ndim else f"{float(array):.4g}"
    if inspect.isroutine(value):
        return value.__name__
    return type(value).__name__ if type(value).__repr__ is object.__repr__ else repr(value)
