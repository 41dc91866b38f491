"""Forecasts and imputations: what follows the window, or fell in its gaps, given each path."""

import dataclasses
import functools
from typing import NamedTuple, cast

import jax
import numpy as np
import pandas as pd
from scipy import sparse

from coxjax.core import Model, Scale, Simulation
from coxjax.core._method import Record
from coxjax.core._priors import Params
from coxjax.core._protocols import ChecksSimulations, HasTerms, check_paths
from coxjax.data import Counts, Data
from coxjax.data._padding import round_up
from coxjax.numerics._compilation import program
from coxjax.numerics._precision import in_float64
from coxjax.numerics._random import as_key
from coxjax.workflow.results._cells import Cells, Revelation
from coxjax.workflow.results._paths import Group, Inputs, PathDraws, Reach
from coxjax.workflow.results._periods import between, by_period, read_edges
from coxjax.workflow.running._batches import over_draws, with_room
from coxjax.workflow.running._memory import require_memory, size_of
from coxjax.workflow.running._messages import collecting, tails, warn, whole
from coxjax.workflow.running._seeds import Use, generator, key_words

_LEAST_ROOM, _MOST_ROOM = 2**16, 2**24
_ROOM_PER_EXPECTED_EVENT = 64
_MOST_PLACED = 2**16  # events of one draw that are given times, only to be counted
_GROWTH_BYTES = 2**31
"""By default no draw gets more room once the results exceed their expected size by this."""


class Binned(NamedTuple):
    """The number of events of each draw in each of some cells."""

    cells: Cells
    counts: sparse.csr_array


class Prediction:
    """Draws of what follows a window or fell in its gaps, one for each of the fit's paths.

    Attributes
    ----------
    counts : (chain, draw)
        The number of events.
    censored : (chain, draw)
        The draws that outgrew ``max_events``. Their counts are lower bounds, their events are
        incomplete, and their intensity is NaN beyond the part that was drawn.
    """

    def __init__(
        self, paths: PathDraws | Revelation, like: Data, first_bin: int, drawn: np.ndarray | Binned
    ) -> None:
        """`drawn` is the times on the clock of each draw's events, or their numbers in cells."""
        self._latent, self._like, self._first_bin, self._drawn = paths, like, first_bin, drawn
        self._source = paths.source if isinstance(paths, Revelation) else paths
        self.censored = np.reshape(self._source.is_partial, self._source.shape)
        sizes = drawn.counts.sum(axis=1) if isinstance(drawn, Binned) else np.vectorize(len)(drawn)
        if np.isnan(sizes).any():
            raise RuntimeError(
                "A predicted count is NaN. Check the fit's warnings, or predict a shorter stretch."
            )
        # Whole numbers are integers, unless they are too large for those.
        self.counts = sizes.astype(np.int64 if sizes.max() < 2.0**62 else float)
        self.counts = self.counts.reshape(self._source.shape)

    def __repr__(self) -> str:
        low, middle, high = np.quantile(self.counts, [0.025, 0.5, 0.975], method="inverted_cdf")
        start, end = map(self._like._axis.show, self._source.reach[1:3])
        where = f"between {start} and {end}" if self._source.reach.low else "in the gaps"
        censored = f", {self.censored.sum()} of them censored" if self.censored.any() else ""
        return (
            f"Prediction({middle:,} events, 95% from {low:,} to {high:,}, {where}; "
            f"{self.counts.size:,} draws{censored})"
        )

    @property
    def _bin_edges(self) -> np.ndarray:
        if not isinstance(self._like, Counts):
            raise AttributeError("Only a fit to Counts has bins. Use .events or .summary(edges).")
        return self._like.edge_clock[self._first_bin :]

    @functools.cached_property
    def binned(self) -> np.ndarray:
        """For counts, ``(chain, draw, bin)`` between `edges`; 0 in a bin that was observed."""
        edges = self._bin_edges
        if isinstance(self._drawn, Binned):
            rows = self._drawn.cells.rows
            places = np.ones(rows.size), (np.arange(rows.size), rows)
            into_bins = sparse.csr_array(places, (rows.size, len(self._like)))
            counts = (self._drawn.counts @ into_bins)[:, self._first_bin :].toarray()
        else:
            counts = self._between(edges)
        return counts.astype(self.counts.dtype).reshape(*self.counts.shape, -1)

    @property
    def edges(self) -> np.ndarray | pd.DatetimeIndex:
        """For counts, the edges of a forecast's new bins, or of all the data's bins."""
        return self._like._axis.from_clock(self._bin_edges)

    @functools.cached_property
    def events(self) -> np.ndarray:
        """An object array ``(chain, draw)`` of sorted times on the user's axis."""
        total, model = self.counts.sum(dtype=float), self._source.model
        remedy = "Use .counts or .summary(edges), or bound each draw with max_events=."
        require_memory(16 * total, f"The times of {total:.3g} events", remedy)
        is_coarse = isinstance(self._drawn, Binned) and not isinstance(self._latent, Revelation)
        if is_coarse and not getattr(model, "_is_constant_in_bins", False):
            warn(
                f"{type(model).__name__} draws counts and not times here, so .events spreads "
                "each count evenly over its bin. Use .binned for the exact draws."
            )
        events = np.empty(self.counts.size, dtype=object)
        for row in range(events.size):
            events[row] = self._like._axis.from_clock(self._clock(row))
        return events.reshape(self.counts.shape)

    def _clock(self, row: int) -> np.ndarray:
        """Return the events of one draw, on the clock."""
        if not isinstance(self._drawn, Binned):
            return self._drawn[row]
        cells, counts = self._drawn
        own = slice(*counts.indptr[row : row + 2])
        index = np.repeat(counts.indices[own], counts.data[own].astype(int))
        uniform = generator((*self._source.seed, int(row))).uniform
        return np.sort(uniform(cells.lows[index], cells.highs[index]))

    def _between(self, edges: np.ndarray) -> np.ndarray:
        """Count the events of each draw between `edges`; share out those of a huge one by time."""

        def counted(row: int) -> np.ndarray:
            if not (isinstance(self._drawn, Binned) and self.counts.flat[row] > _MOST_PLACED):
                return np.histogram(self._clock(row), edges)[0]
            cells, counts = self._drawn.cells, self._drawn.counts[[row]].toarray()[0]
            totals = np.stack([counts.cumsum() - counts, counts.cumsum()], axis=1).ravel()
            ends = np.stack([cells.lows, cells.highs], axis=1).ravel()
            return np.diff(np.interp(edges, ends, totals).round())

        return np.stack(list(map(counted, range(self.counts.size))))

    def summary(self, edges: object = None, prob: float = 0.9) -> pd.DataFrame:
        """Tabulate the count in each period: its mean, its median and a central interval.

        Parameters
        ----------
        edges
            The periods' edges, or one width such as ``"1W"``. For counts they must be edges of the
            bins, and those of a width move to the nearest. By default each predicted bin is a
            period; for events, the whole forecast or each gap.
        prob
            The probability from ``lower`` to ``upper``.
        """
        like, reach, (low, high) = self._like, self._source.reach, tails(prob)
        cuts = None if edges is None else read_edges(edges, like, reach)
        if isinstance(like, Counts):
            own = self._bin_edges
            cuts = own if cuts is None else cuts
            for cut in np.setdiff1d(cuts, own)[:1]:
                raise ValueError(
                    f"edges has {like._axis.show(cut)}, inside a bin. Choose among .edges."
                )
            counts = between(cuts, own, self.binned.reshape(self.counts.size, -1))
        else:
            own = np.union1d(reach[1:3], [] if reach.low else like._gap_array())
            counts = self._between(cuts := own if cuts is None else cuts)
        is_shown = np.full(cuts.size - 1, True)
        if edges is None and not reach.low:
            is_shown = like._observed_rows().exposed(cuts) > 0
        counts = counts[:, is_shown]
        levels = np.quantile(counts, [0.5, low, high], axis=0, method="inverted_cdf")
        columns = dict(zip(("median", "lower", "upper"), levels, strict=True))
        return by_period(like, cuts[:-1][is_shown], {"mean": counts.mean(axis=0), **columns})

    @functools.cached_property
    def _paths(self) -> PathDraws:
        if isinstance(self._latent, Revelation):
            return dataclasses.replace(self._source, groups=self._latent.groups())
        return self._latent

    @in_float64
    def intensity(self, times: object) -> np.ndarray:
        """Return draws ``(chain, draw, time)`` of the intensity behind these events."""
        clock = self._source.reach.read(times)
        return self._paths.intensity(clock)

    @in_float64
    def integrated(self, start: object = None, end: object = None) -> np.ndarray:
        """Return draws ``(chain, draw)`` of the intensity's integral; see `Fit.integrated`."""
        spans = self._source.reach.spans(start, end)
        return self._paths.integrated(spans)

    @in_float64
    def curve(self, name: str, times: object) -> np.ndarray:
        """Return draws ``(chain, draw, time, ...)`` of one of ``model.curves()``."""
        clock = self._source.reach.read(times)
        return self._paths.curve(name, clock)


@program(static_argnums=(0, 1))
def _draw(
    operation: str, capacity: int, model: Model, data: Data, like: Data, inputs: Inputs
) -> tuple[None, Simulation]:
    def draw(words: jax.Array, params: Params, path: Record) -> Simulation:
        return getattr(model, operation)(as_key(words), params, path, data, like, capacity)

    return None, over_draws(draw, *inputs)


class _Collector:
    """Gathers the groups of finished draws, without their padding, and counts their bytes."""

    def __init__(self, number: int, like: Data) -> None:
        self.groups: list[Group] = []
        self.censored = np.zeros(number, dtype=bool)
        self.size = 0
        self._like, self._clocks = like, np.empty(number, dtype=object)
        self._counts: list[sparse.csr_array] = []

    def add(self, rows: np.ndarray, result: Simulation) -> None:
        self.groups.append(Group(rows, result.path))
        self.censored[rows] = result.overflow
        self.size += size_of(result.path)
        if isinstance(result.data, Counts):
            counts = result.data.values[:, Cells.of_bins(cast(Counts, self._like)).rows]
            is_lost = np.isnan(counts) & self.censored[rows, None]
            self._counts.append(sparse.csr_array(np.where(is_lost, 0.0, counts)))
            return
        for row, clock, size in zip(rows, result.data.clock, result.data.size, strict=True):
            self._clocks[row] = clock[:size].copy()
            self.size += self._clocks[row].nbytes

    def drawn(self) -> np.ndarray | Binned:
        if not self._counts:
            return self._clocks
        order = np.argsort(np.concatenate([rows for rows, _ in self.groups]))
        counts = sparse.vstack(self._counts, format="csr")[order]
        return Binned(Cells.of_bins(cast(Counts, self._like)), counts)


def predict(
    source: PathDraws, data: Data, like: Data, method: str, seed: int, max_events: int | None
) -> Prediction:
    """Draw from every path what `like` observes: after the window, or in its gaps."""
    source.model._check_kind(like)
    is_forecast, number = like.duration > data.duration, source.shape[0] * source.shape[1]
    use = Use.FORECAST if is_forecast else Use.IMPUTE
    model = source.model._moved_to(like) if isinstance(source.model, HasTerms) else source.model
    beyond = "Use fit.intensity before the forecast, or forecast to a later end."
    ahead = Reach(data._axis, float(data.duration), float(like.duration), beyond)
    source = dataclasses.replace(
        source,
        model=model,
        seed=(*source.seed, int(use), whole("seed", seed, 0)),
        reach=ahead if is_forecast else source.reach,
        is_partial=np.zeros(number, bool),
    )
    first_bin = len(data) if is_forecast else 0
    if max_events is None and (cells := Cells.of(source, like, method)):
        latent = Revelation(source, cells, data, like)
        return Prediction(latent, like, first_bin, Binned(cells, latent.counts()))
    found = _simulated(use.name.lower(), source, data, like, max_events)
    source = dataclasses.replace(source, groups=found.groups, is_partial=found.censored)
    return Prediction(source, like, first_bin, found.drawn())


def _simulated(
    operation: str, source: PathDraws, data: Data, like: Data, max_events: int | None
) -> _Collector:
    """Run the model's "forecast" or "impute", and repeat with more room the draws that need it."""
    model, ((_, paths),) = source.model, source.groups
    is_forecast, number = operation == "forecast", source.shape[0] * source.shape[1]
    # An empty data set's scale counts half an event, so this is the rate times its exposed time.
    expected = Scale._of(data).rate * 0.5 / Scale._of(like).rate
    if max_events is None:
        most = round_up(min(_ROOM_PER_EXPECTED_EVENT * expected, _MOST_ROOM), _LEAST_ROOM)
    else:
        most = whole("max_events", max_events, 1)
    what = f"To {operation} about {expected:,.0f} events in each of {number:,} draws"
    remedy = "Fit with fewer paths=" + (", or choose an earlier end." if is_forecast else ".")
    least = 8 * number * (len(like) if isinstance(like, Counts) else min(expected, most))
    require_memory(2 * least, what, remedy)
    problem = jax.device_put((model, *(d.padded()._without_zone() for d in (data, like))))

    def draw(inputs: object, capacity: int) -> tuple[None, Simulation]:
        return _draw(operation, capacity, *problem, inputs)

    found = _Collector(number, like)
    for rows, (_, result) in with_room(
        draw,
        (key_words(source.seed, Use.SIMULATE, number), source.params, paths),
        number=number,
        bytes_each=size_of(paths) // number + size_of(like),
        capacity=max(model.capacity(like), round_up(min(2 * expected, _LEAST_ROOM), 256)),
        most=most,
        check=functools.partial(check_paths, model),
        may_grow=lambda: max_events is not None or found.size < _GROWTH_BYTES + 8 * least,
    ):
        found.add(rows, result)
        require_memory(found.size, what, remedy)
    if is_forecast and isinstance(model, ChecksSimulations):
        messages: list[str] = []
        with collecting(messages):
            model._check_simulated(source.params)
        for message in messages:
            warn(message)
    if found.censored.any():
        warn(
            f"{found.censored.sum():,} of {number:,} draws exceeded their capacity (max_events="
            f"{most:,}). They are marked in .censored and their counts are lower bounds, so use "
            "quantiles and not means, or raise max_events."
        )
    return found
