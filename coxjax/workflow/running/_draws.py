"""What a run keeps of its steps.

A run of twice the length keeps as many draws and paths, twice as far apart. Its paths are every
second one of the shorter run and as many new ones, so it can carry on where that one stopped.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from coxjax.core import Model
from coxjax.core._method import Record
from coxjax.numerics._arrays import Tree
from coxjax.workflow.running._messages import whole

DEFAULT_DRAWS = 1000
_MOST_PATHS = 500
_PATH_BYTES = 2**28
_FLAGS = (
    "is_divergent",
    "is_nonfinite",
    "is_truncated",
    "is_violation",
    "is_incomputable",
    "overflow",
)
_WORST = (*_FLAGS, "likelihood_error", "other_modes")
"""The statistics of which a draw reports the largest among the steps that led to it."""


class Settings(NamedTuple):
    """How long to run, and how many paths a chain keeps; None is as many as are cheap."""

    chains: int
    draws: int
    warmup: int
    paths: int | None
    may_lengthen: bool = False

    @classmethod
    def checked(cls, chains: object, draws: object, warmup: object, paths: object) -> "Settings":
        """Check a user's arguments."""
        return cls(
            whole("chains", chains, 1),
            DEFAULT_DRAWS if draws is None else whole("draws", draws, 1),
            whole("warmup", warmup, 0),
            None if paths is None else whole("paths", paths, 0),
            may_lengthen=draws is None,
        )

    def total_by(self, step: int) -> int:
        """Return the length of a run that has come to `step`, as it then stands."""
        return self.warmup + (
            self.draws << (max(step - self.warmup - 1, 0) // self.draws).bit_length()
        )

    def draw_bytes(self, model: Model) -> int:
        """Estimate the size of one fit's parameters and statistics."""
        entries = sum(math.prod(prior.shape()) for prior in model.priors.values())
        return 8 * self.chains * self.draws * (entries + 6)

    def path_draws(self, path_bytes: int, thinning: int = 1) -> np.ndarray:
        """Choose, evenly, the steps after warm-up whose paths are kept, given the size of one."""
        cheap = max(1, min(_MOST_PATHS, _PATH_BYTES // max(self.chains * path_bytes, 1)))
        number = min(self.draws, cheap if self.paths is None else self.paths)
        return np.arange(1, number + 1) * self.draws * thinning // max(number, 1) - 1


class Draws(NamedTuple):
    """One data set's chains; `paths` is None if the sampler holds none.

    Each draw took `thinning` steps, and `flagged` counts the steps that raised each flag.
    `report` is what else the fit should keep of the run, as JSON values.
    """

    posterior: dict[str, np.ndarray]
    stats: dict[str, np.ndarray]
    paths: Record | None
    path_draws: np.ndarray
    thinning: int
    flagged: dict[str, int]
    report: Mapping[str, Any] = {}

    @classmethod
    def thinned(
        cls,
        posterior: Mapping[str, np.ndarray],
        stats: Mapping[str, np.ndarray],
        paths: Record | None,
        path_steps: np.ndarray,
        thinning: int,
    ) -> "Draws":
        """Keep one of each `thinning` steps: the one whose path was kept, or else the last."""
        chains, steps = stats["logdensity"].shape
        kept = np.arange(thinning - 1, steps, thinning)
        kept[path_steps // thinning] = path_steps
        worst = {
            name: np.fmax.reduce(stats[name].reshape(chains, -1, thinning), axis=2)
            for name in _WORST
            if name in stats
        }
        return cls(
            {name: values.take(kept, axis=1) for name, values in posterior.items()},
            {name: values.take(kept, axis=1) for name, values in stats.items()} | worst,
            paths,
            path_steps // thinning,
            thinning,
            {name: int(np.count_nonzero(stats[name])) for name in _FLAGS if name in stats},
        )


def compact(draws: np.ndarray) -> np.ndarray:
    """Return an array ``(chain, draw, ...)`` that holds only one draw, if all are the same."""
    first = draws[:1, :1]
    is_constant = draws.size and (draws[-1:, -1:] == first).all() and (draws == first).all()
    return np.broadcast_to(first.copy(), draws.shape) if is_constant else draws


class Recorder:
    """A pytree of host arrays ``(data set, chain, entry, ...)`` that fill a chunk at a time."""

    def __init__(self, length: int) -> None:
        self._length, self._filled = length, 0
        self._arrays: Any = None

    def add(self, chunk: object, number: int) -> None:
        """Append the first `number` entries of a chunk."""
        if self._arrays is None:
            self._arrays = jax.tree.map(
                lambda x: np.empty((*x.shape[:2], self._length, *x.shape[3:]), x.dtype), chunk
            )
        for whole_run, part in zip(*map(jax.tree.leaves, (self._arrays, chunk)), strict=True):
            whole_run[:, :, self._filled : self._filled + number] = part[:, :, :number]
        self._filled += number

    def double(self) -> None:
        """Make room for as many entries again."""
        self._length *= 2
        self._arrays = jax.tree.map(lambda x: np.concatenate([x, x], axis=2), self._arrays)

    def halve(self) -> None:
        """Keep every second entry, which frees half of the room."""
        self._filled //= 2
        for array in jax.tree.leaves(self._arrays):
            array[:, :, : self._filled] = array[:, :, 1::2]

    def of(self, member: int) -> Any:
        """Return one data set's entries so far."""
        return share_of(jax.tree.map(lambda x: x[:, :, : self._filled], self._arrays), member)


def share_of(tree: Tree, member: int) -> Tree:
    """Take one data set's share; from a batch as a copy, as the batch goes on without it."""
    return jax.tree.map(lambda x: x[member].copy() if len(x) > 1 else x[0], tree)
