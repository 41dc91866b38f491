"""When a switching rate changed: the jumps of many paths, sorted into a few likely changes.

Rises and falls are looked for apart. A candidate is a stretch that holds half as many jumps as
there are paths, and is shorter than every such stretch that overlaps it. It owns the time around
it, up to its neighbours. A path has the change if its jumps there, taken together, move the rate
that way; so a brief excursion is none. The least likely candidates are dropped, and their
neighbours take over their time, until every one that is left is more likely than not.
"""

import functools
from typing import NamedTuple, Protocol, runtime_checkable

import jax
import numpy as np
import pandas as pd

from coxjax.core import Model
from coxjax.core._method import Record
from coxjax.core._priors import Params
from coxjax.numerics._compilation import program
from coxjax.workflow.results._paths import PathDraws
from coxjax.workflow.running._batches import batch_size, in_batches
from coxjax.workflow.running._memory import size_of
from coxjax.workflow.running._messages import tails

_REACH = 8.0
"""Lengths of a candidate, either way. An exponential tail, as a change's time has, keeps 0.4%."""
_MOST_LOG = 300.0  # of a ratio, where the rate leaves 0 or falls to it
_ROUNDING = 1e-9


@runtime_checkable
class Jumps(Protocol):
    """A model whose rate jumps at times that its path holds."""

    def _jumps_along(self, params: Params, path: Record) -> tuple[jax.Array, jax.Array]:
        """Return the times, NaN for padding, and the rate after each over that before it."""


@program(is_brief=True)
def _jumps(model: Model, inputs: tuple[Params, Record]) -> tuple[jax.Array, jax.Array]:
    return jax.vmap(model._jumps_along)(*inputs)  # type: ignore[attr-defined]


class Pool(NamedTuple):
    """The jumps of `number` paths in order of time: their paths' rows, and their log ratios."""

    times: np.ndarray
    rows: np.ndarray
    logs: np.ndarray
    number: int

    @classmethod
    def of(cls, times: np.ndarray, ratios: np.ndarray) -> "Pool":
        """Pool arrays ``(paths, jumps)``."""
        with np.errstate(divide="ignore"):
            logs = np.log(ratios).clip(-_MOST_LOG, _MOST_LOG)
        is_jump = np.isfinite(times) & (np.abs(logs) > _ROUNDING)
        order = np.argsort(times[is_jump])
        rows = is_jump.nonzero()[0]
        return cls(times[is_jump][order], rows[order], logs[is_jump][order], len(times))

    def candidates(self) -> np.ndarray:
        """Return rows of a middle, a length and a sign, in order of time."""
        from scipy.ndimage import minimum_filter1d

        found, half = [np.zeros((0, 3))], max(self.number // 2, 1)
        for sign in (1, -1):
            times = self.times[sign * self.logs > 0]
            if times.size > half:
                lengths = times[half:] - times[:-half]
                firsts = np.flatnonzero(lengths == minimum_filter1d(lengths, 2 * half + 1))
                firsts = firsts[np.diff(firsts, prepend=-half - 1) > half]
                columns = times[firsts + half // 2], lengths[firsts], np.full(firsts.size, sign)
                found.append(np.stack(columns, axis=1))
        rows = np.concatenate(found)
        return rows[np.argsort(rows[:, 0])]

    def change(self, low: float, high: float, middle: float, sign: float) -> np.ndarray:
        """Return the time and the log ratio in each path that has this change."""
        own = slice(*np.searchsorted(self.times, [low, high]))
        times, rows, logs = self.times[own], self.rows[own], self.logs[own]
        net = np.bincount(rows, logs, self.number)
        is_chosen = (sign * net[rows] > _ROUNDING) & (sign * logs > 0)
        times, rows = times[is_chosen], rows[is_chosen]
        order = np.argsort(np.abs(times - middle))
        rows, nearest = np.unique(rows[order], return_index=True)
        return np.stack([times[order][nearest], net[rows]])

    def changes(self) -> list[np.ndarray]:
        """Return the `change` of each likely one, in order of time."""
        candidates = self.candidates()
        while True:
            middles, lengths, signs = candidates.T
            lengths = lengths + _ROUNDING * self.times.max(initial=0.0)
            borders = middles[:-1] + np.diff(middles) * lengths[:-1] / (lengths[:-1] + lengths[1:])
            lows = np.maximum(middles - _REACH * lengths, np.append(-np.inf, borders))
            highs = np.minimum(middles + _REACH * lengths, np.append(borders, np.inf))
            found = list(map(self.change, lows, highs, middles, signs))
            shares = np.array([change.shape[1] / self.number for change in found])
            beside = np.pad(shares, 1, constant_values=np.inf)
            is_dropped = (shares <= 0.5) & (shares < beside[:-2]) & (shares <= beside[2:])
            if not is_dropped.any():
                return found
            candidates = candidates[~is_dropped]


def require_jumps(model: Model) -> None:
    """Raise unless the model's rate jumps."""
    if not isinstance(model, Jumps):
        raise NotImplementedError(
            f"{type(model).__name__} has no changes, as its rate does not switch. These do: "
            "MarkovModulated, Switching. To compare periods, use fit.totals(edges)."
        )


def changes(paths: PathDraws, prob: float) -> pd.DataFrame:
    """Tabulate the likely changes along a fit's paths; see `Fit.changes`."""
    ((rows, own),), (low, high) = paths.groups, tails(prob)
    function = functools.partial(_jumps, jax.device_put(paths.model))
    size = batch_size(rows.size, size_of(own) / rows.size)
    parts = [part for _, part in in_batches(function, (paths.params, own), rows, size)]
    found = Pool.of(*map(np.concatenate, zip(*parts, strict=True))).changes()
    times = np.reshape([np.quantile(x[0], [0.5, low, high]) for x in found], (-1, 3))
    columns = zip(
        ("time", "lower", "upper"), map(paths.reach.axis.from_clock, times.T), strict=True
    )
    return pd.DataFrame(dict(columns)).assign(
        probability=np.array([x.shape[1] / rows.size for x in found]),
        ratio=np.exp([np.median(x[1]) for x in found]),
    )
