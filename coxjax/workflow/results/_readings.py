"""The parameters as people read them: days by name, ratios, a cycle's peak, a memory in time."""

from collections.abc import Iterator, Mapping

import jax
import numpy as np
import numpyro.distributions as dist
from scipy import special

from coxjax.core import Model
from coxjax.core._parts import Slot
from coxjax.core._priors import Params, unwrapped
from coxjax.data import Data
from coxjax.data._axis import Axis
from coxjax.data._text import _UNITS, DAY, MONTH, in_words, seconds_in
from coxjax.data._times import wall_clock
from coxjax.numerics._compilation import program
from coxjax.terms import Covariate, Harmonics, Term, Trend
from coxjax.terms._cycles import Cycles
from coxjax.workflow.results._diagnostics import scalars
from coxjax.workflow.results._paths import flattened

_LEVELS = (0.5, 0.025, 0.975)
_PHASES, _MOST_DRAWS = 1440, 1000  # over a cycle, so a day's are minutes; behind its readings
_MOST_LINES = 12  # for one term
_FAR = 3.0  # standard deviations of a prior
_CLOCKS = {DAY: "%H:%M", 7 * DAY: "%A %H:%M", 12 * MONTH: "%d %B"}
"""How to name a moment in the cycles of the calendar, by their seconds."""


def labels(model: Model) -> dict[str, str]:
    """Return a readable name for each entry of a parameter that has one: ``weekday[Sunday]``."""
    return {
        f"{name}[{index}]": f"{name}[{label}]"
        for term in getattr(model, "terms", ())
        for name, (_, *others) in term._entries().items()
        for index, label in enumerate(others)
    }


def readings(model: Model, data: Data, posterior: Params) -> list[str]:
    """Say in words what the free parameters mean, each by its median and its 95% interval."""
    draws, lines = flattened(posterior), []
    for slot in model._slots():
        if slot.is_free and (meaning := _time_scale(slot)):
            for name, rates in scalars({slot.name: draws[slot.name]}, axes=1).items():
                with np.errstate(divide="ignore"):
                    middle, low, high = np.quantile(1 / rates, _LEVELS, method="inverted_cdf")
                interval = f"({_number(low)} to {_number(high)})"
                lines.append(f"{meaning}, 1 / {name}: {_lasting(middle, data._axis, interval)}")
    for term in getattr(model, "terms", ()):
        own = {slot.name: draws[slot.name] for slot in term._slots() if slot.is_free}
        found = list(_of_term(term, data, own)) if own else []
        lines += found[:_MOST_LINES] + ["..."] * (len(found) > _MOST_LINES)
    return ["Medians, with 95% intervals:", *(f"  {line}" for line in lines)] if lines else []


def _time_scale(slot: Slot) -> str:
    """Say what one over this parameter is, if it is a time."""
    return getattr(slot.owner, "_time_scales", {}).get(slot.field.name, "")


def _number(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= value < 1e9 else f"{value:.3g}"


def _ratio(logs: np.ndarray, words: str) -> str:
    with np.errstate(over="ignore"):
        middle, low, high = map(_number, np.exp(np.quantile(logs, _LEVELS)))
    return f"{middle} ({low} to {high}) times {words}"


def _lasting(length: float, axis: Axis, interval: str = "") -> str:
    """Write a length of time in the data's unit, and in a handier one if that is far off."""
    text, seconds = f"{_number(length)} {interval}".strip(), length * float(axis.seconds)
    if not axis.seconds:
        return f"{text} units of time"
    text += f" × {axis.unit_name}" if axis.unit_name[0].isdigit() else f" {axis.unit_name}s"
    name, unit = next((x for x in _UNITS.values() if 2 * x[1] <= seconds), _UNITS["ns"])
    is_handy = 0.5 <= length < 1000 or unit == axis.seconds
    return text if is_handy else f"{text}, or {_number(seconds / unit)} {name}s"


def _round_step(spread: float) -> float:
    """Return a step in a covariate over which its effect shows: 1, or another power of ten."""
    return 1.0 if 0.1 <= spread < 30 else 10 ** np.floor(np.log10(spread))


def _of_term(term: Term, data: Data, draws: Params) -> Iterator[str]:
    for name, (base, *others) in term._entries().items():
        for label, logs in zip(others, draws[name].T, strict=True) if name in draws else ():
            yield f"{label}: {_ratio(logs, f'the rate of {base}')}"
    first = next(iter(draws.values()))
    if isinstance(term, Covariate) and term._is_like(Covariate) and first.ndim == 1:
        step = _round_step(float(term._spread or 1.0))
        yield f"{term.name}: {_ratio(step * first, f'the rate for each {step:g} more')}"
    elif term._is_like(Trend) and first.ndim == 1:
        step = _round_step(float(data.duration) / 3)
        yield f"Trend: {_ratio(step * first, f'the rate over {_lasting(step, data._axis)}')}"
    elif isinstance(term, Cycles) and term._is_wave and term._cycles:
        yield from _of_cycles(term, data, draws)


_amplitudes = program(is_brief=True)(jax.vmap(lambda term, x: term._at(x)._amplitudes, (None, 0)))


def _of_cycles(term: Cycles, data: Data, draws: Params) -> Iterator[str]:
    """Give each cycle's peak and size; apart for each category, if it has them."""
    some = {name: x[:: -(-len(x) // _MOST_DRAWS)] for name, x in draws.items()}
    pairs, orders = np.asarray(_amplitudes(term, some)), [order for _, order in term._cycles]
    waves = (pairs[:, ::2] - 1j * pairs[:, 1::2]).reshape(len(pairs), -1, sum(orders))
    groups = (
        [f" for {x}" for x in term._groups] if isinstance(term, Harmonics) and term.by else [""]
    )
    for group, rows in zip(groups, waves.transpose(1, 0, 2), strict=True):
        parts = np.split(rows, np.cumsum(orders)[:-1], axis=1)
        for (period, order), own in zip(term._cycles, parts, strict=True):
            turns = np.outer(np.arange(1, order + 1), np.arange(_PHASES) / _PHASES)
            effects = (own @ np.exp(2j * np.pi * turns)).real
            usual = effects.mean(axis=0).argmax() / _PHASES
            peaks = usual + (effects.argmax(axis=1) / _PHASES - usual + 0.5) % 1 - 0.5
            name, (middle, low, high) = _moments(period, np.quantile(peaks, _LEVELS), data._axis)
            size = _ratio(np.ptp(effects, axis=1), "its trough")
            yield f"Cycle of {name}{group}: peak at {middle} ({low} to {high}), {size}"


def _moments(period: float | str, phases: np.ndarray, axis: Axis) -> tuple[str, list[str]]:
    """Name a cycle, and some of its phases: by the calendar, or as times in the first cycle."""
    seconds = float(seconds_in(period) or 0) if isinstance(period, str) else period * axis.seconds
    length = seconds / axis.seconds if isinstance(period, str) else period
    name, clock = in_words(seconds) if seconds else f"{length:g}", phases % 1 * length
    if not axis.is_dated:
        digits = max(2 - int(np.floor(np.log10(length))), 0)
        return name, [f"{time:.{digits}f}" for time in axis.from_clock(clock)]
    forms = (form for cycle, form in _CLOCKS.items() if np.isclose(seconds, cycle, rtol=1e-3))
    times = wall_clock(axis.dates(0.0))[0] + (axis.dates(clock) - axis.dates(0.0)[0])
    return name, list(times.strftime(next(forms, "%Y-%m-%d %H:%M:%S")))


def far_out(
    model: Model, data: Data, posterior: Mapping[str, np.ndarray], defaults: tuple[str, ...]
) -> list[str]:
    """Return a note on each parameter whose median lies far out in its default prior."""
    found, scales = [], []
    for slot in (slot for slot in model._slots() if slot.name in defaults and slot.is_free):
        middles = np.median(posterior[slot.name], axis=(0, 1))
        scores = _scores(unwrapped(slot.value), middles)
        worst = np.unravel_index(np.abs(scores).argmax(), scores.shape)
        if abs(score := scores[worst]) > _FAR:
            found.append(
                f"{slot.name} lies {abs(score):.1f} sds {('below', 'above')[int(score > 0)]}"
            )
            scales += [1 / middles[worst]] * bool(score > 0 and _time_scale(slot))
    if not found:
        return []
    note = f"Far out in the default priors: {' and '.join(found)} the middle."
    if not scales:
        return [f"{note} That prior may pull the answer; give a wider one to see."]
    brief, whole = (_lasting(float(x), data._axis) for x in (min(scales), data.duration))
    return [
        note,
        f"The fit describes bursts of about {brief}, and not changes over the window's {whole}.",
        "For those, fit counts in wide bins with LogGaussian(dispersion=None).",
    ]


def _scores(prior: dist.Distribution, values: np.ndarray) -> np.ndarray:
    """Return values in standard deviations of a prior. A Gamma law is meant to let them near 0."""
    with np.errstate(all="ignore"):
        if type(prior) in (dist.Normal, dist.LogNormal):
            places = np.log(values) if type(prior) is dist.LogNormal else values
            return np.asarray((places - np.asarray(prior.loc)) / np.asarray(prior.scale))
        if type(prior) is dist.Gamma:
            tail = special.gammaincc(
                np.asarray(prior.concentration), np.asarray(prior.rate) * values
            )
            return np.asarray(np.clip(-special.ndtri(tail), 0, 40))
    return np.zeros(np.shape(values))
