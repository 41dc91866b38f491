"""What a fitted epidemic curve says about its peak and its end."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

import numpy as np
from scipy import special

from coxjax.core._model import Model
from coxjax.data import Data
from coxjax.switching.epidemic._model import Epidemic


class _Fit(Protocol):
    """What is read of a `coxjax.Fit`, which lies in a layer above."""

    @property
    def model(self) -> Model: ...
    @property
    def data(self) -> Data: ...
    @property
    def posterior(self) -> Mapping[str, np.ndarray]: ...
    @property
    def stats(self) -> Mapping[str, np.ndarray]: ...


class Peak(NamedTuple):
    """Draws ``(chain, draw)`` of when an epidemic peaks, on the user's axis, and of its rate."""

    time: np.ndarray
    rate: np.ndarray


def peak(fit: _Fit) -> Peak:
    """Return the change time of a fitted `Epidemic`, and the rate there.

    That is the curve's maximum unless `b2` lies above it, when the wave never turns down. Dates
    come as ``datetime64``, in UTC if the data have a time zone.
    """
    draws = _draws(fit)
    return Peak(_on_axis(fit.data, draws["change_time"]), _top(draws))


def time_to_fall(fit: _Fit, level: float) -> np.ndarray:
    """Return draws ``(chain, draw)`` of when a fitted `Epidemic`'s rate has fallen to `level`.

    Times are on the user's axis, as for `peak`, and may lie past the window. A draw that peaks
    below `level` gives its change time. One that settles at or above it gives inf, or NaT.
    """
    if not (np.ndim(level) == 0 and 0 < level < np.inf):
        raise ValueError(f"level={level!r}. Give one positive rate, per unit of the data's time.")
    draws = _draws(fit)
    top, floor = _top(draws), draws["b2"]
    falls = (floor < level) & (level < top)
    share = np.where(falls, level - floor, 1.0) / np.where(falls, top - floor, 1.0)
    reached = special.ndtri_exp(np.log(share) + special.log_ndtr(draws["d2"]))
    wait = np.where(falls, (draws["d2"] - reached) / draws["c2"], 0.0)
    return _on_axis(fit.data, np.where(floor < level, draws["change_time"] + wait, np.inf))


def _draws(fit: _Fit) -> dict[str, np.ndarray]:
    if not isinstance(getattr(fit, "model", None), Epidemic) or not hasattr(fit, "posterior"):
        raise TypeError("This needs the result of cx.fit(cx.Epidemic(), data).")
    shape, slots = fit.stats["logdensity"].shape, fit.model._slots()
    return {s.name: np.broadcast_to(fit.posterior.get(s.name, s.value), shape) for s in slots}


def _top(draws: Mapping[str, np.ndarray]) -> np.ndarray:
    return draws["b1"] + draws["a"] * special.ndtr(draws["d1"] + draws["c1"] * draws["change_time"])


def _on_axis(data: Data, clock: np.ndarray) -> np.ndarray:
    if not data._axis.is_dated:
        return clock + float(data._axis.origin)
    is_date = clock * float(data._axis.seconds) < 1e15
    dates = data._axis.from_clock(np.where(is_date, clock, 0.0).ravel()).values
    return np.where(is_date, dates.reshape(clock.shape), np.datetime64("NaT", "s"))
