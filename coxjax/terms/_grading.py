"""Panels that shrink toward the times at which a term is sharp.

Each is about as long as its distance from that time, so Gauss's rule does as well on a power of the
distance in all of them: with n nodes its relative error is about 5.8^(-2n). The innermost hold
almost nothing, and shrink faster. Within the last of all, the term keeps its value at that panel's
far end, and so is never evaluated at a pole.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from coxjax.numerics._arrays import Numeric

_STEPS = np.arange(1, 97)
_SHARES = 2.0 ** -(_STEPS + 144 * (_STEPS / 96) ** 4)
"""Of the window, down to 2^-240. That leaves out 6e-8 of the integral of t^-0.9."""
LEAST_SHARE = float(_SHARES[-1])
_RESOLVED = (
    2.0**-40
)  # share of the window, within which floats away from 0 still hold Gauss's nodes


def _offsets(time: float) -> np.ndarray:
    """Return the sorted shares of the window by which the cuts lie beyond a sharp time."""
    if not time:
        return _SHARES[::-1]
    shares = _SHARES[_SHARES > _RESOLVED]
    return np.concatenate([-shares, [0.0], shares[::-1]])


def size(times: Sequence[float]) -> int:
    """Return the number of `cuts`."""
    return sum(_offsets(time).size for time in times)


def cuts(times: Sequence[float], duration: jax.Array) -> jax.Array:
    """Return the panels' ends in a window, sorted."""
    each = [time + duration * _offsets(time) for time in times]
    return jnp.clip(jnp.sort(jnp.concatenate(each)) if len(each) > 1 else each[0], 0, duration)


def kept_from(times: Sequence[float], duration: Numeric, clock: jax.Array) -> jax.Array:
    """Move what lies in the innermost panels to their far ends."""
    for time in times:
        least, apart = duration * _offsets(time)[_offsets(time) > 0][0], clock - time
        side = jnp.where(apart < 0, -least, least) if time else least
        clock = jnp.where(jnp.abs(apart) < least, time + side, clock)
    return clock
