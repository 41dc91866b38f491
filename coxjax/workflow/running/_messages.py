"""What the workflow tells its user: argument errors, warnings and progress."""

import contextlib
import numbers
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import cast

from tqdm import tqdm

from coxjax.core import Model
from coxjax.data._windows import caution
from coxjax.numerics._machine import require_own_process
from coxjax.workflow.running._cache import ignore_cache_faults

_PACE_SECONDS, _LONG_SECONDS = 5.0, 180.0


class FitWarning(UserWarning):
    """A result may mislead; the message says why, and what to try."""


def warn(message: str) -> None:
    """Give a `FitWarning` that points at the user's own line."""
    caution(message, FitWarning)


@contextlib.contextmanager
def collecting(messages: list[str]) -> Iterator[None]:
    """Hold back the warnings given inside, and add to `messages` those that it lacks."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        ignore_cache_faults()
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
    """Raise unless `model` is a model, and this process can run one."""
    require_own_process()
    if isinstance(model, type) and issubclass(model, Model):
        raise TypeError(f"The model is the class {model.__name__}. Call it: {model.__name__}(...).")
    if not isinstance(model, Model):
        raise TypeError(
            f"The model has type {type(model).__name__}. Give a model, such as cx.DiffusionCox(), "
            "and check the order of the arguments."
        )


class Notice:
    """Says once, on stderr and as soon as the pace is known, that some work will take long."""

    def __init__(self, what: str, is_shown: bool) -> None:
        self._what, self._is_due = what, is_shown and sys.stderr is not None

    def start(self, quicker: Callable[[], str]) -> None:
        """Begin to measure the pace anew; `quicker` lists what would take less time."""
        self._quicker = quicker
        self._first: tuple[float, float] | None = None

    def update(self, done: float, total: float) -> None:
        """Note how far the work has come. What precedes the first call is taken for compilation."""
        self._first = self._first or (time.monotonic(), done)
        seconds, gained = time.monotonic() - self._first[0], done - self._first[1]
        if not (self._is_due and gained > 0 and seconds >= _PACE_SECONDS):
            return
        if (left := seconds * (total - done) / gained) > _LONG_SECONDS:
            self._is_due = False
            tqdm.write(
                f"coxjax: at its present pace this {self._what} will take about {left / 60:,.0f} "
                f"more minutes. For a quicker one, try {self._quicker()}.",
                file=sys.stderr,
            )


def progress_bar(progress: bool | None, total: int, unit: str, delay: float = 0.0) -> tqdm:
    """Return a bar; with ``progress=None`` it shows only on a terminal or in a notebook."""
    if progress is None:
        progress = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        total=total, unit=unit, disable=not progress, leave=False, smoothing=0.1, delay=delay
    )
