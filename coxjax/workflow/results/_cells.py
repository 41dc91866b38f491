"""Predictions that draw the rate and then the counts, and leave the rest until it is asked for.

Time is cut into short cells. The latent process is drawn exactly at the middle of each, and the
cell's count is Poisson with the rate there. So the work does not grow with the number of events.
The midpoint rule widens the variance of the rate's integral by about (speed × length)² / 12, where
the speed is that at which the rate forgets its value: half a percent at the length taken here.
A rate that is constant in the bins of counts has those as its cells, and no such error.
"""

from collections.abc import Iterator
from typing import NamedTuple, Protocol, runtime_checkable

import jax
import numpy as np
from scipy import sparse

from coxjax.core import Model
from coxjax.core._method import Record
from coxjax.core._priors import Params
from coxjax.core._protocols import check_paths, dispersions, periods
from coxjax.data import Counts, Data
from coxjax.data._padding import pad, round_up
from coxjax.numerics._arrays import take
from coxjax.numerics._compilation import program
from coxjax.numerics._random import as_key
from coxjax.terms._model import TermModel
from coxjax.workflow.results._paths import Group, Inputs, PathDraws
from coxjax.workflow.running._batches import batch_size, in_batches
from coxjax.workflow.running._memory import require_memory, size_of
from coxjax.workflow.running._seeds import Use, generator, key_words

_LENGTH = 0.25  # over the speed
_FEWEST_CELLS, _CELLS_A_BIN, _CELLS_A_CYCLE = 500, 8, 16
_MOST_CELLS = 2**20
_QUICK = 0.99  # the quantile of the draws' speeds that sets the length
_LARGEST_MEAN = 1e18  # of NumPy's Poisson draws; beyond it the spread is a billionth of the mean


@runtime_checkable
class Reveals(Protocol):
    """A model whose latent process can be drawn at any unobserved times, with no events."""

    def _speeds(self, draws: Params, method: str) -> np.ndarray | None:
        """Return one over the rate's memory, on the host; None if it must draw event by event."""

    def _revealed(
        self, key: jax.Array, params: Params, path: Record, times: jax.Array, is_ahead: bool
    ) -> tuple[Record, jax.Array]:
        """Draw the process at sorted times, after the path or in its gaps; add the rate there."""


class Cells(NamedTuple):
    """Stretches of time, the exposure in each, and the row of the data that each lies in."""

    lows: np.ndarray
    highs: np.ndarray
    exposure: np.ndarray
    rows: np.ndarray

    @property
    def middles(self) -> np.ndarray:
        return (self.lows + self.highs) / 2

    @classmethod
    def of_bins(cls, like: Counts) -> "Cells":
        """Return the bins that are observed."""
        edges, rows = like.edge_clock, np.flatnonzero(like.is_observed & (like.exposure > 0))
        return cls(edges[rows], edges[rows + 1], like.exposure[rows], rows)

    @classmethod
    def of(cls, source: PathDraws, like: Data, method: str) -> "Cells | None":
        """Cut up what `like` observes, or return None if the model or their number forbids it."""
        model = source.model
        if isinstance(like, Counts) and getattr(model, "_is_constant_in_bins", False):
            cells = cls.of_bins(like)
            return cells if cells.rows.size else None
        speeds = model._speeds(source.params, method) if isinstance(model, Reveals) else None
        if speeds is None:
            return None
        rows, is_binned = like._observed_rows(), isinstance(like, Counts)
        cuts = np.append(rows.clock, like.duration)
        if isinstance(model, TermModel) and model.terms and not is_binned:
            cuts = np.union1d(cuts, _breaks(model, cuts[[0, -1]]))
        exposure = np.asarray(rows.at(cuts[:-1]).exposure)
        pieces = np.flatnonzero(exposure > 0)
        widths = np.diff(cuts)[pieces]
        cycle = np.inf if is_binned else min(periods(model, like), default=np.inf)
        density = max(np.quantile(speeds, _QUICK) / _LENGTH, _CELLS_A_CYCLE / cycle)
        numbers = np.ceil(widths * max(density, _FEWEST_CELLS / (widths.sum() or 1.0)))
        numbers = np.maximum(numbers, _CELLS_A_BIN if is_binned else 1)
        if not 0 < numbers.sum() <= _MOST_CELLS:
            return None
        owner = np.repeat(np.arange(pieces.size), numbers.astype(int))
        place = np.arange(owner.size) - (numbers.cumsum() - numbers)[owner]
        piece, length = pieces[owner], (widths / numbers)[owner]
        lows = cuts[piece] + place * length
        return cls(lows, np.minimum(lows + length, cuts[piece + 1]), exposure[piece], piece)


_breaks = program(is_brief=True)(lambda model, ends: model._cuts(ends, 0))


@program(static_argnums=0)
def _reveal(
    is_ahead: bool, model: Model, times: jax.Array, records: tuple[Data, ...], inputs: Inputs
) -> tuple[Record, jax.Array]:
    def one(words: jax.Array, params: Params, path: Record) -> tuple[Record, jax.Array]:
        key = as_key(words)
        if isinstance(model, Reveals):
            return model._revealed(key, params, path, times, is_ahead)
        # The model's own counts go unused, and so are never compiled.
        (data, like), draw = records, model.forecast if is_ahead else model.impute
        path = draw(key, params, path, data, like, 1).path
        return path, model.intensity(key, params, path, times)

    return jax.vmap(one)(*inputs)


class Revelation(NamedTuple):
    """The latent process in the cells of `like`. It is not kept: its keys draw it again."""

    source: PathDraws
    cells: Cells
    data: Data
    like: Data

    def _batches(self, step: int = 1) -> Iterator[tuple[np.ndarray, Record, np.ndarray]]:
        """Yield the rows, the paths and the rates in the cells, for one draw in each `step`."""
        source, middles = self.source, self.cells.middles
        ((rows, paths),), is_ahead = source.groups, source.reach.low > 0
        times = pad(middles, round_up(middles.size + 1), self.like.duration)
        records = () if isinstance(source.model, Reveals) else (self.data, self.like)
        padded = tuple(record.padded()._without_zone() for record in records)
        problem = jax.device_put((source.model, times, padded))
        inputs = key_words(source.seed, Use.SIMULATE, rows.size), source.params, paths
        size = batch_size(rows.size, size_of(paths) / rows.size + times.nbytes)
        run = in_batches(lambda x: _reveal(is_ahead, *problem, x), inputs, rows[::step], size)
        for batch, (drawn, rates) in run:
            check_paths(source.model, drawn)
            yield batch, drawn, np.asarray(rates)[:, : middles.size]

    def counts(self) -> sparse.csr_array:
        """Draw the number of events in each cell, ``(draws, cells)``."""
        cells, random, parts = self.cells, generator(self.source.seed), []
        model, params = self.source.model, self.source.params
        for rows, _, rates in self._batches():
            means = rates * cells.exposure * (cells.highs - cells.lows)
            if (dispersion := dispersions(model, take(params, rows)).reshape(-1, 1)).any():
                shape = 1 / np.maximum(dispersion, 1e-30)
                means = random.gamma(shape, means / shape)
            is_small = means < _LARGEST_MEAN
            counts = np.where(is_small, random.poisson(np.where(is_small, means, 0.0)), means)
            parts.append(sparse.csr_array(counts))
        return sparse.vstack(parts, format="csr")

    def rates(self, columns: np.ndarray, number: int) -> np.ndarray:
        """Return the rate in some of the cells, for about `number` draws."""
        step = -(-self.source.groups[0].rows.size // number)
        return np.concatenate([rates[:, columns] for _, _, rates in self._batches(step)])

    def groups(self) -> list[Group]:
        """Return all the paths."""
        number, groups = self.source.groups[0].rows.size, []
        for rows, paths, _ in self._batches():
            size = size_of(paths) // rows.size * number
            require_memory(size, f"{number:,} predicted paths", "Use .counts, or fewer paths=.")
            groups.append(Group(rows, paths))
        return groups
