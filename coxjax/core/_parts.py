"""Parts: the immutable pytrees that models are made of, and their parameters."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, ClassVar, NamedTuple, Self, cast, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import GetAttrKey
from numpyro.distributions import Distribution, constraints

from coxjax.core._priors import Parameter, Params, Scale, checked, checked_tree, is_tree, show


def parameter(support: constraints.Constraint = constraints.real, ndim: int = 0) -> Any:
    """Declare a field of a `Part` as a parameter that lies in `support` and has `ndim` axes.

    In a part of your own its value may also be a pytree of arrays, such as a network's weights.
    That takes no prior, so it is either fixed or passed to `Model.log_likelihood`.
    """
    return dataclasses.field(default=None, metadata={"support": support, "ndim": ndim})


def scaling(
    support: constraints.Constraint = constraints.real,
    ndim: int = 0,
    *,
    power: int = 1,
    is_log: bool = False,
) -> Any:
    """Declare a parameter that sets the size of a family's own rate, or that is the log of one.

    Multiplying each of them by a factor to its `power` must multiply the rate by that factor.
    """
    metadata = {"support": support, "ndim": ndim, "power": power, "is_log": is_log}
    return dataclasses.field(default=None, metadata=metadata)


class _Off(float):
    """An option at 0. As a pytree with no leaf it stays known under `jit`, and costs nothing."""


OFF = _Off(0.0)
jax.tree_util.register_pytree_node(_Off, lambda _: ((), None), lambda *_: OFF)


def option(kw_only: bool = True) -> Any:
    """Declare a parameter that is not negative, and at its default of 0 is `OFF` and left out."""
    metadata = {"support": constraints.nonnegative, "ndim": 0}
    return dataclasses.field(default=OFF, kw_only=kw_only, metadata=metadata)


def is_on(value: Parameter) -> bool:
    """Say whether an `option` is in use."""
    return not isinstance(value, _Off)


def static(default: object = dataclasses.MISSING) -> Any:
    """Declare a field of a `Part` as a hashable setting; a new value compiles anew."""
    return dataclasses.field(default=default, metadata={"static": True})


def numbered() -> Any:
    """Declare a field as a sequence of parts whose parameters end in ``_0``, ``_1`` and so on."""
    return dataclasses.field(metadata={"numbered": True})


class Slot(NamedTuple):
    """One parameter: its name in the model, the part and field that hold it, and its value."""

    name: str
    owner: "Part"
    field: dataclasses.Field
    value: Parameter

    @property
    def support(self) -> constraints.Constraint:
        """Where the parameter can lie, whatever its prior."""
        return self.field.metadata["support"]

    @property
    def is_free(self) -> bool:
        """Whether it is estimated."""
        return self.value is None or isinstance(self.value, Distribution)

    def no_prior(self) -> ValueError:
        """Return the error for a free parameter that has neither a prior nor a default."""
        return ValueError(
            f"{type(self.owner).__name__} has no default prior for {self.field.name}. Give a "
            f"number or a prior; or fix it, as a pytree must be: model.fix({{{self.name!r}: ...}})."
        )


@jax.tree_util.register_pytree_node_class
class _InOrder:
    """A prior on its way to being flattened, with its leaves in the order of their names.

    NumPyro's own order comes from a set, so it changes with Python's hash seed, and so would the
    key of every program in the compilation cache.
    """

    def __init__(self, prior: Distribution) -> None:
        self.prior = prior

    def tree_flatten(self) -> tuple[list[object], tuple[type[Distribution], tuple]]:
        kind, (leaves, settings) = type(self.prior), self.prior.tree_flatten()
        fields = dict(zip(kind.gather_pytree_data_fields(), leaves, strict=True))
        return [_in_order(fields[name]) for name in sorted(fields)], (kind, settings)

    @staticmethod
    def tree_unflatten(node: tuple[type[Distribution], tuple], leaves: list) -> Distribution:
        names = node[0].gather_pytree_data_fields()
        fields = dict(zip(sorted(names), map(_plain, leaves), strict=True))
        return node[0].tree_unflatten(node[1], tuple(fields[name] for name in names))


def _in_order(value: object) -> object:
    is_usual = getattr(type(value), "tree_flatten", None) is Distribution.tree_flatten
    return _InOrder(cast(Distribution, value)) if is_usual else value


def _plain(value: object) -> object:
    """Undo `_in_order`, for a node that `jax.tree` took as a leaf."""
    return value.prior if isinstance(value, _InOrder) else value


def _is_given(value: object) -> bool:
    return value is not None and is_on(value) and not (isinstance(value, tuple) and not value)


@dataclass_transform(frozen_default=True, eq_default=False)
class Part:
    """A model, or a piece of one. A subclass is a frozen dataclass and a pytree.

    Declare parameters with `parameter` and settings with `static`; any other field holds arrays
    or further parts. Give default priors in `default_priors`. Every other method is called with
    all parameters fixed, so it reads them as numbers: ``self.rho``.

    Examples
    --------
    >>> import numpyro.distributions as dist
    >>> class Decay(Part):
    ...     speed: Parameter = parameter(dist.constraints.positive)
    ...     def default_priors(self, scale):
    ...         return {"speed": dist.Exponential(scale.duration)}
    >>> Decay(2.0)
    Decay(speed=2)
    """

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field]]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
        fields = dataclasses.fields(cls)
        settings = [field.name for field in fields if field.metadata.get("static")]
        children = [field.name for field in fields if field.name not in settings]

        def flatten(part: Part) -> tuple[list[tuple[object, object]], tuple[object, ...]]:
            keyed = [(GetAttrKey(name), _in_order(getattr(part, name))) for name in children]
            return keyed, tuple(getattr(part, name) for name in settings)

        def unflatten(values: tuple[object, ...], leaves: Iterable[object]) -> Part:
            part = object.__new__(cls)
            part.__dict__.update(
                zip(settings + children, (*values, *map(_plain, leaves)), strict=True)
            )
            return part

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def __post_init__(self) -> None:
        """Check the arguments. A subclass that adds checks calls this first."""
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if "support" in field.metadata:
                value = self._checked(field, value)
                is_off = field.default is OFF and isinstance(value, np.ndarray) and not value
                self._set(field.name, OFF if is_off else value)
            elif isinstance(value, list):
                self._set(field.name, tuple(value))
        owners: dict[str, Part] = {}
        for slot in self._slots():
            if slot.name in owners:
                raise ValueError(
                    f"{type(owners[slot.name]).__name__} and {type(slot.owner).__name__} both have "
                    f"a parameter called {slot.name!r}. Rename it in one, or use that part once."
                )
            owners[slot.name] = slot.owner

    def __repr__(self) -> str:
        names = (field.name for field in dataclasses.fields(self) if not field.name.startswith("_"))
        values = ((name, getattr(self, name)) for name in names)
        given = ", ".join(f"{name}={show(value)}" for name, value in values if _is_given(value))
        return f"{type(self).__name__}({given})"

    def default_priors(self, scale: Scale) -> Mapping[str, Distribution]:
        """Return proper, weak priors for this part's own parameters, by field name."""
        return {}

    def fix(self, params: Params) -> Self:
        """Return a copy with the named free parameters fixed at these values. Traceable."""
        free = [slot.name for slot in self._slots() if slot.is_free]
        for name in params:
            if name not in free:
                raise ValueError(
                    f"{name!r} is not a free parameter of this {type(self).__name__}; those are: "
                    f"{', '.join(free) or 'none'}. Remove it, or leave it free in the model."
                )
        return self._mapped(
            lambda slot: (
                slot.owner._checked(slot.field, params[slot.name])
                if slot.name in params
                else slot.value
            )
        )

    def _at(self, params: Params) -> Self:
        """Fix every free parameter, unchecked, so that all leaves are float64 JAX arrays."""

        def fixed(slot: Slot) -> Parameter:
            value = params.get(slot.name, slot.value)
            if slot.owner._holds_tree(slot.field, value):
                return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype=jnp.float64), value)
            return jnp.asarray(value, dtype=jnp.float64)

        self._check_names(params)
        return self._mapped(fixed)

    def _check_names(self, params: Params) -> None:
        free = [slot.name for slot in self._slots() if slot.is_free]
        if sorted(params) != sorted(free):
            raise ValueError(
                f"params has {sorted(params)}, but the free parameters of this "
                f"{type(self).__name__} are {sorted(free)}. Give a value for each, and no others."
            )

    def _at_each(self, draws: Params, function: Callable[[Self], jax.Array]) -> jax.Array:
        """Stack `function` of this part at each of some draws; one if nothing is free."""
        number = max((len(values) for values in draws.values()), default=1)
        return jax.vmap(lambda params: function(self._at(params)), axis_size=number)(draws)

    def _with_defaults(self, scale: Scale) -> Self:
        def filled(slot: Slot) -> Parameter:
            if slot.value is not None:
                return slot.value
            prior = slot.owner.default_priors(scale).get(slot.field.name)
            if prior is None:
                raise slot.no_prior()
            return slot.owner._checked(slot.field, prior)

        return self._mapped(filled)

    @property
    def _without_priors(self) -> list[Slot]:
        """The user's own parameters that are free, with no prior and no default: pytrees, say."""
        unset = (slot for slot in self._slots() if slot.value is None and slot.owner._is_users)
        return [x for x in unset if x.field.name not in x.owner.default_priors(Scale(1.0, 1.0))]

    @property
    def _is_users(self) -> bool:
        return not type(self).__module__.startswith("coxjax.")

    def _holds_tree(self, field: dataclasses.Field, value: Parameter) -> bool:
        return self._is_users and is_tree(value, field.metadata["ndim"])

    def _set(self, name: str, value: object) -> None:
        """Normalise a field, from `__post_init__` only."""
        object.__setattr__(self, name, value)

    def _replace(self, **fields: object) -> Self:
        """Return a copy with other fields, unchecked."""
        part = object.__new__(type(self))
        part.__dict__.update(self.__dict__ | fields)
        return part

    def _prior_given(self, slot: Slot, params: Params) -> Distribution:
        """Return the prior of one of this part's parameters, which may depend on another."""
        return slot.value

    def _can_stand_for_a_parameter(self) -> bool:
        return True

    def _checked(self, field: dataclasses.Field, value: Parameter) -> Parameter:
        name = f"{type(self).__name__}'s {field.name}"
        if isinstance(value, Part) and value._can_stand_for_a_parameter():
            return value
        if any(
            isinstance(x, Part) for x in (value if isinstance(value, list | tuple) else [value])
        ):
            raise TypeError(
                f"{name}={show(value)}, but it is a parameter. Give a number or a prior; what "
                "varies in time belongs in a model's terms=."
            )
        if self._holds_tree(field, value):
            return checked_tree(name, value, field.metadata["support"])
        return checked(name, value, field.metadata["support"], field.metadata["ndim"])

    def _name_of(self, field: dataclasses.Field) -> str:
        """Return the name of a parameter in the model."""
        return field.name

    def _slots(self) -> Iterator[Slot]:
        """Yield the parameters of this part and of the parts inside it."""
        slots: list[Slot] = []
        self._mapped(slots.append)
        return iter(slots)

    def _mapped(self, function: Callable[[Slot], Parameter], suffix: str = "") -> Self:
        """Return a copy in which each parameter is replaced by `function` of its slot."""
        changes: dict[str, object] = {}
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if isinstance(value, Part):
                changes[field.name] = value._mapped(function, suffix)
            elif "support" in field.metadata and is_on(value):
                changes[field.name] = function(
                    Slot(self._name_of(field) + suffix, self, field, value)
                )
            elif isinstance(value, tuple) and value and all(isinstance(v, Part) for v in value):
                changes[field.name] = tuple(
                    part._mapped(function, suffix + f"_{index}" * ("numbered" in field.metadata))
                    for index, part in enumerate(value)
                )
        return self._replace(**changes)
