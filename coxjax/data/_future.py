"""What a forecast takes for the exposure when it is given none, and when that needs saying."""

import numpy as np

from coxjax.data._text import DAY
from coxjax.data._windows import Observations

_MOST_GAPS_A_CYCLE = 7
"""One for each day of the week."""
_SLACK, _SHARE = 0.06, 0.7
"""A cycle may vary as months and local days do, and holidays may break three in ten."""


def last_exposure(data: Observations) -> float:
    """Return the exposure at which the series was last observed; 1 if it never was."""
    exposure = np.asarray(data._observed_rows().exposure)
    return float(np.append(1.0, exposure[exposure > 0])[-1])


def assumption(data: Observations) -> str | None:
    """Say how a forecast that is given no exposure is unlike the past, if it is."""
    exposure, last = data._rows().exposure, last_exposure(data)
    exposure = np.append(last, [] if exposure is None else exposure[exposure > 0])
    past = []
    if np.ptp(exposure) > 1e-9 * last:
        past.append(f"the exposure varied from {exposure.min():.6g} to {exposure.max():.6g}")
    if _recur(gaps := data._gap_array(), data):
        share = np.diff(gaps).sum() / float(data.duration)
        past.append(f"regular gaps, with nothing observed, take {share:.0%} of the window")
    if not past:
        return None
    return (
        f"The forecast assumes an exposure of {last:.6g}, the last observed, at all times. But in "
        f"the data {' and '.join(past)}. Give the future one as forecast(end, exposure=...): a "
        "number, or values by time, with 0 where nothing will be observed."
    )


def _recur(gaps: np.ndarray, data: Observations) -> bool:
    """Say whether gaps come in cycles up to the window's end, as nights and weekends do."""
    starts = gaps[gaps[:, 0] > 0, 0]
    for lag in range(1, min(_MOST_GAPS_A_CYCLE, starts.size - 1) + 1):
        cycles = starts[lag:] - starts[:-lag]
        cycle = np.median(cycles)
        # One repeat shows a cycle only if it is a day or a week long, and no other was due.
        is_natural = np.isclose(cycle * float(data._axis.seconds) / DAY, (1, 7)).any()
        is_natural &= starts[-lag] + cycle * (1 + 1e-9) >= data.duration
        is_repeated = cycles.size >= (1 if is_natural else 2) * lag
        is_even = np.mean(np.abs(cycles / cycle - 1) < _SLACK / lag) >= _SHARE
        if is_repeated and is_even and gaps[-1, 1] + 2 * cycle > data.duration:
            return True
    return False
