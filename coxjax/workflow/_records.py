"""A record as it stood at an earlier time, and what was added to it since."""

from typing import cast

import numpy as np

from coxjax.data import Counts, Data, Events
from coxjax.data._intervals import merge_gaps
from coxjax.data._padding import pad
from coxjax.data._stacks import check_data

_ROUNDING = 1e-12  # of the window


def until(data: Data, end: float) -> Data:
    """Return trimmed data up to a time on the clock, which for counts is the edge of a bin.

    An event at that very time comes later, unless the window ends there.
    """
    if end >= data.duration:
        return data
    if isinstance(data, Counts):
        size = np.searchsorted(data.edge_clock, end)
        return data._replace(size=np.int64(size), duration=np.float64(end)).trimmed()
    return data._replace(
        size=np.int64(np.searchsorted(data.clock, end)),
        duration=np.float64(end),
        gap_clock=np.minimum(data.gap_clock, end),
    ).trimmed()


def after(data: Data, start: float) -> Data:
    """Return an empty data set that observes what trimmed data do from `start` on."""
    if isinstance(data, Counts):
        is_observed = data.is_observed & (data.edge_clock[:-1] >= start)
        return data._replace(values=np.zeros(len(data)), is_observed=is_observed)
    return data._emptied(data.duration, merge_gaps(np.vstack([[0.0, start], data.gap_clock])))


def require_extension(old: Data, new: Data) -> None:
    """Raise unless the new data are the old, and then what followed them."""
    check_data(new)
    if difference := _other_window(old, new.trimmed()) or _other_past(old, new.trimmed()):
        raise ValueError(
            f"The new data do not extend the old: {difference}. Give the whole record from its "
            "start, with its past unchanged; for other data use cx.fit(fit.model, data)."
        )


def _other_window(old: Data, new: Data) -> str | None:
    first, second = old._axis, new._axis
    for what, before, now in (
        ("they are", type(old).__name__, type(new).__name__),
        ("their time zone is", first.zone, second.zone),
        ("their unit is one", first.unit_name, second.unit_name),
        ("their window starts at", first.show(0), second.show(0)),
        ("their covariates are", sorted(old._covariate_names), sorted(new._covariate_names)),
    ):
        if before != now:
            return f"{what} {now}, not {before}"
    if new.duration < old.duration:
        return (
            f"their window ends at {second.show(new.duration)}, before {first.show(old.duration)}"
        )
    return None


def _other_past(old: Data, new: Data) -> str | None:
    """Name the first thing in the old window that differs, and say where."""
    end, slack = float(old.duration), _ROUNDING * float(new.duration)

    def first_apart(before: np.ndarray, now: np.ndarray) -> np.ndarray:
        """Return the earliest of sorted times that only one of the two has."""
        now = now[: max(before.size, np.searchsorted(now, end - slack))]
        size = max(before.size, now.size)
        pair = np.stack([pad(x, size, 2 * new.duration) for x in (before, now)])
        return pair.min(axis=0)[np.ptp(pair, axis=0) > slack][:1]

    if isinstance(old, Counts) and isinstance(new, Counts):
        found = {"the bins differ": first_apart(old.edge_clock, new.edge_clock)}
        if not found["the bins differ"].size:
            is_same = np.isclose(old.counts, new.counts[: len(old)], rtol=0, equal_nan=True)
            found["the counts differ"] = old.edge_clock[:-1][~is_same]
    else:
        times = (cast(Events, data)._as_given().clock for data in (old, new))
        found = {"the events differ": first_apart(*times)}
    rows = old._observed_rows(), new._observed_rows()
    cuts = np.union1d(rows[0].clock, np.append(rows[1].clock[rows[1].clock < end], end))
    is_long = np.diff(cuts) > slack
    starts, middles = cuts[:-1][is_long], ((cuts[1:] + cuts[:-1]) / 2)[is_long]
    before, now = (x.at(middles) for x in rows)
    seen, seen_now = np.asarray(before.exposure), np.asarray(now.exposure)
    found["the gaps differ"] = starts[(seen > 0) != (seen_now > 0)]
    found["the exposure differs"] = starts[~np.isclose(seen, seen_now, rtol=1e-9, atol=0)]
    for name, values in before.covariates.items():
        is_same = np.isclose(values, now.covariates[name], rtol=1e-12, atol=0) | (seen == 0)
        found[f"the covariate {name!r} differs"] = starts[~is_same]
    return next(
        (f"{what} at {old._axis.show(at[0])}" for what, at in found.items() if at.size), None
    )
