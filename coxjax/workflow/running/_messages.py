"""What the workflow tells its user: argument errors, warnings and progress."""

import contextlib
import inspect
import numbers
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import cast

from tqdm import tqdm

from coxjax.core import Model

_PACKAGE = f"{Path(__file__).parent.parent}{os.sep}"


class FitWarning(UserWarning):
    """A result may mislead; the message says why, and what to try."""


def warn(message: str) -> None:
    """Give a `FitWarning` that points at the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FitWarning, stacklevel=level)


@contextlib.contextmanager
def collecting(messages: list[str]) -> Iterator[None]:
    """Hold back the warnings given inside, and add to `messages` those that it lacks."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield
    messages[:] = dict.fromkeys([*messages, *(str(warning.message) for warning in caught)])


def whole(name: str, value: object, lowest: int) -> int:
    """Return an argument as an int, or raise unless it is a whole number of at least `lowest`."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    number = cast(float, value)
    if not (is_number and lowest <= number < float("inf") and number == int(number)):
        raise ValueError(f"{name}={value!r} is not allowed. Give a whole number, {lowest} or more.")
    return int(number)


def tails(prob: float) -> tuple[float, float]:
    """Return the levels of the quantiles that bound a central interval of probability `prob`."""
    if not 0 < prob < 1:
        raise ValueError(f"prob={prob!r} is not a probability. Give one such as 0.95.")
    return (1 - prob) / 2, (1 + prob) / 2


def check_model(model: object) -> None:
    """Raise unless `model` is a model."""
    if isinstance(model, type) and issubclass(model, Model):
        raise TypeError(f"The model is the class {model.__name__}. Call it: {model.__name__}(...).")
    if not isinstance(model, Model):
        raise TypeError(
            f"The model has type {type(model).__name__}. Give a model, such as cx.DiffusionCox(), "
            "and check the order of the arguments."
        )


def progress_bar(progress: bool | None, total: int, unit: str) -> tqdm:
    """Return a bar; with ``progress=None`` it shows only on a terminal or in a notebook."""
    if progress is None:
        progress = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(total=total, unit=unit, disable=not progress, leave=False, smoothing=0.1)
