"""Arrays that carry a unit: those of quantities (and so of neo), astropy and pint.

NumPy would silently strip it. They are turned into numbers of the data's unit where they come in,
and `as_column` refuses any that was missed.
"""

import datetime
from typing import Any

import numpy as np

from coxjax.data._text import unit_seconds


class _Default(str):
    """A unit that the user did not choose."""


DAYS = _Default("D")


def has_unit(value: object) -> bool:
    """Say whether a number or an array carries a unit."""
    kind = type(value)
    is_astropy = hasattr(kind, "unit") and hasattr(getattr(value, "unit", None), "physical_type")
    return is_astropy or hasattr(kind, "dimensionality")


def _unit_of(quantity: Any) -> Any:
    return quantity.unit if hasattr(type(quantity), "unit") else quantity.units


def _seconds(quantity: Any, what: str) -> float:
    unit = _unit_of(quantity)
    try:
        one = 1.0 * unit
        second = one.rescale("s") if hasattr(type(one), "rescale") else one.to("s")
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{what} has the unit {str(unit)!r}, which is not one of time. Convert it."
        ) from error
    return float(f"{_magnitude(second):.15g}")


def _magnitude(quantity: Any) -> Any:
    return quantity.magnitude if hasattr(quantity, "magnitude") else quantity.value


def _may_hold_units(values: object) -> bool:
    return isinstance(values, list | tuple) and not set(map(type, values)) <= {int, float, str}


def carried(values: Any, what: str) -> float:
    """Return the seconds in the unit of an array, or of the first item that has one; else 0."""
    if has_unit(values):
        return _seconds(values, what)
    items = values if _may_hold_units(values) else ()
    return next((seconds for item in items if (seconds := carried(item, what))), 0.0)


def in_units(values: Any, seconds: float, what: str) -> Any:
    """Turn whatever carries a unit, in nested lists too, into numbers of a unit that long."""
    if _may_hold_units(values):
        return [in_units(x, seconds, what) for x in values] if carried(values, what) else values
    if not has_unit(values):
        return values
    own = _seconds(values, what)
    if not seconds:
        raise ValueError(
            f"{what} carries a unit, but the data's times are plain numbers or dates. Give it as "
            "those are, or give the data's times with a unit too."
        )
    numbers = np.ma.asarray(_magnitude(values), dtype=np.float64)
    numbers = numbers * (own / seconds) if own >= seconds else numbers / (seconds / own)
    return np.ma.filled(numbers, np.nan)[()]


def as_text(lengths: Any, what: str) -> Any:
    """Write lengths of time that carry a unit, or are durations, as seconds: ``"0.25s"``.

    Anything else, in a list too, stays as it is.
    """
    is_durations = isinstance(lengths, np.ndarray) and lengths.dtype.kind == "m"
    if isinstance(lengths, list | tuple) or (is_durations and lengths.ndim):
        return [as_text(length, what) for length in lengths]
    if has_unit(lengths):
        seconds = in_units(lengths, 1.0, what)
    elif is_durations or isinstance(lengths, datetime.timedelta | np.timedelta64):
        seconds = lengths / np.timedelta64(1, "s")
    else:
        return lengths
    return np.vectorize(lambda x: f"{np.format_float_positional(x, trim='-')}s")(seconds).tolist()


def unitless(values: Any, what: str) -> Any:
    """Turn a factor that carries a unit such as percent into numbers, and refuse any other unit."""
    if _may_hold_units(values):
        return [unitless(item, what) for item in values]
    if not has_unit(values):
        return values
    try:
        plain = values.rescale("dimensionless") if hasattr(values, "rescale") else values.to("")
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{what} has the unit {str(_unit_of(values))!r}, but it is a plain factor on the rate. "
            "Give its numbers in the unit that rates are to be per; or for a time observed, its "
            "share of the time elapsed."
        ) from error
    return np.asarray(_magnitude(plain))[()]


def chosen_unit(unit: str, **inputs: object) -> tuple[str, float]:
    """Return the data's unit, and its seconds if an input carries a unit, or else 0.

    Unless the user chose one, it is that of the first such input.
    """
    for place, (what, values) in enumerate(inputs.items()):
        if not (own := carried(values, what)):
            continue
        if not isinstance(unit, _Default):
            return unit, unit_seconds(unit)
        if place and isinstance(values, list | tuple) and carried(values[::-1], what) != own:
            raise ValueError(
                f"{what} mixes units, and the times carry none. Write it in theirs, or pass unit=."
            )
        return f"{np.format_float_positional(own)}s", own
    return unit, 0.0
