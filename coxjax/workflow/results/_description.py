"""Models as plain JSON values, to tell one from another and to restore the priors of a saved fit.

An object becomes ``{"class": name, "arguments": {...}}``. Only plans, distributions and their
transforms are ever rebuilt, from classes that are already imported, so a file cannot run code of
its choice. A function is known by its name alone.
"""

import dataclasses
import inspect
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from numpyro.distributions import Distribution
from numpyro.distributions.constraints import Constraint
from numpyro.distributions.transforms import Transform

from coxjax.core import Model, Part, Plan
from coxjax.core._model import _descendants
from coxjax.core._parts import Slot
from coxjax.core._priors import Parameter, show, unwrapped
from coxjax.data import Data
from coxjax.data._floats import is_single
from coxjax.terms._model import TermModel

_REBUILT: tuple[type, ...] = (Distribution, Transform, Constraint, Plan)
_ATTRIBUTES = {"base_distribution": "base_dist"}


def describe(value: object) -> Any:
    """Return a part, a prior, a number or a container of them as JSON values."""
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray | jax.Array):
        return {"array": np.asarray(value).tolist()}
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    if isinstance(value, Mapping):
        return {"mapping": {str(key): describe(item) for key, item in value.items()}}
    if inspect.isroutine(value):
        return {"function": value.__name__}
    if dataclasses.is_dataclass(value):
        names = (field.name for field in dataclasses.fields(value))
        arguments = {name: getattr(value, name) for name in names if not name.startswith("_")}
    else:
        arguments = {
            name: getattr(value, attribute)
            for name in inspect.signature(type(value).__init__).parameters
            for attribute in (_ATTRIBUTES.get(name), name)
            if name != "validate_args" and attribute and hasattr(value, attribute)
        }
    described = {name: describe(item) for name, item in arguments.items()}
    return {"class": type(value).__name__, "arguments": described}


def rebuilt(described: Any) -> Any:
    """Return the prior or the plan described; KeyError or TypeError if its class has changed."""
    if isinstance(described, list):
        items = [rebuilt(item) for item in described]
        return tuple(items) if all(isinstance(item, int) for item in items) else items
    if not isinstance(described, dict):
        return described
    if "array" in described:
        return np.asarray(described["array"])
    known = {cls.__name__: cls for base in _REBUILT for cls in (base, *_descendants(base))}
    arguments = {name: rebuilt(item) for name, item in described["arguments"].items()}
    return known[described["class"]](**arguments)


def _is_same(first: object, second: object) -> bool:
    """Compare descriptions up to rounding; an argument in only one is another release's."""
    first, second = (
        x["array"] if isinstance(x, dict) and "array" in x else x for x in (first, second)
    )
    if isinstance(first, dict) and isinstance(second, dict):
        if "class" in first and "class" in second:
            ours, theirs = first["arguments"], second["arguments"]
            shared = ours.keys() & theirs.keys()
            return first["class"] == second["class"] and all(
                _is_same(ours[name], theirs[name]) for name in shared
            )
        return first.keys() == second.keys() and all(_is_same(first[k], second[k]) for k in first)
    if isinstance(first, list) and isinstance(second, list):
        return len(first) == len(second) and all(map(_is_same, first, second))
    if isinstance(first, int | float) and isinstance(second, int | float):
        return _is_same_number(first, second)
    return bool(first == second)


def _is_same_number(first: float, second: float) -> bool:
    """Allow for one of the two having been computed in float32, and only for that."""
    if math.isclose(first, second, rel_tol=1e-12) or (first != first and second != second):
        return True
    is_near = math.isclose(first, second, rel_tol=1e-5, abs_tol=2e-7 * (abs(first) > 1e-5))
    if is_near and is_single([first, second]).sum() == 1:
        return True
    return math.isclose(first, second, rel_tol=1.2e-7) and any(
        float(np.float32(number)) == number for number in (first, second) if abs(number) < 1e38
    )


def _structure(model: Part) -> Any:
    return describe(model._mapped(lambda slot: None))


def defaults_of(model: Model) -> tuple[str, ...]:
    """Name the parameters that are left to default priors."""
    return tuple(slot.name for slot in model._slots() if slot.value is None)


def describe_bound(model: Model, defaults: tuple[str, ...]) -> dict[str, Any]:
    """Describe a bound model, of which the parameters named had default priors."""
    return {
        "text": repr(model),
        "structure": _structure(model),
        "learned": [term._learned() for term in model.terms]
        if isinstance(model, TermModel)
        else [],
        "parameters": {
            slot.name: {
                "text": show(slot.value),
                "value": describe(slot.value),
                "is_default": slot.name in defaults,
            }
            for slot in model._slots()
        },
    }


class OtherModelError(ValueError):
    """A model is not the one described; the message says where they differ."""


def _uses_nothing_newer(value: object, described: Any) -> bool:
    """Say whether each argument that the saving release lacked, in any part, has its default."""
    if isinstance(value, tuple) and isinstance(described, list):
        return all(map(_uses_nothing_newer, value, described))
    if not isinstance(value, Part):
        return True
    saved = described["arguments"]
    return all(
        _uses_nothing_newer(getattr(value, field.name), saved[field.name])
        if field.name in saved
        else _is_same(describe(getattr(value, field.name)), describe(field.default))
        for field in dataclasses.fields(value)
        if field.init and not field.name.startswith("_")
    )


def restore(model: Model, data: Data, described: Mapping[str, Any]) -> Model:
    """Return `model` bound to the priors described, or raise `OtherModelError`."""
    saved, defaults = described["parameters"], defaults_of(model)
    is_alike = type(model).__name__ == described["structure"]["class"]
    is_alike = is_alike and {slot.name for slot in model._slots()} == saved.keys()
    if is_alike and isinstance(model, TermModel) and any(learned := described.get("learned", ())):
        # Knots and categories may have come from other data, such as all of a shared fit's series.
        is_alike = _is_same(
            _structure(model)["arguments"]["terms"], described["structure"]["arguments"]["terms"]
        )
        terms = (term._taught(x) for term, x in zip(model.terms, learned, strict=True))
        model = model._replace(terms=tuple(terms)) if is_alike else model
    bound = model.bind(data) if is_alike else model
    is_alike = is_alike and _is_same(_structure(bound), described["structure"])
    if not (is_alike and _uses_nothing_newer(model, described["structure"])):
        raise OtherModelError(f"it is a fit of {described['text']}, not of {model!r}")

    def restored(slot: Slot) -> Parameter:
        entry = saved[slot.name]
        if _is_same(describe(slot.value), entry["value"]):
            return slot.value
        # The saving release may have sorted the entries of a prior that this one takes as given.
        arguments = entry["value"].get("arguments", {}) if isinstance(entry["value"], dict) else {}
        is_wrapped = slot.is_free and _is_same(
            describe(unwrapped(slot.value)), arguments.get("base")
        )
        if not (slot.name in defaults if entry["is_default"] else is_wrapped):
            given = "its default prior" if slot.name in defaults else show(slot.value)
            raise OtherModelError(f"{slot.name} was {entry['text']}, and now is {given}")
        try:
            return slot.owner._checked(slot.field, rebuilt(entry["value"]))
        except (KeyError, TypeError) as error:
            raise OtherModelError(
                f"the default prior of {slot.name} has changed, so give it as {entry['text']}"
            ) from error

    return bound._mapped(restored)
