"""Forecasts and imputations: what follows the window, or fell in its gaps, given each path."""

import dataclasses
import functools
from typing import cast

import jax
import numpy as np
import pandas as pd

from coxjax.core import Model, Scale, Simulation
from coxjax.core._method import Record
from coxjax.core._priors import Params
from coxjax.core._protocols import ChecksSimulations, HasTerms, check_paths
from coxjax.data import Counts, Data
from coxjax.data._future import assumption
from coxjax.data._padding import round_up
from coxjax.numerics._compilation import program
from coxjax.numerics._precision import in_float64
from coxjax.numerics._random import as_key
from coxjax.workflow.results._paths import Group, Inputs, PathDraws, Reach
from coxjax.workflow.running._batches import over_draws, with_room
from coxjax.workflow.running._memory import require_memory, size_of
from coxjax.workflow.running._messages import collecting, warn, whole
from coxjax.workflow.running._seeds import Use, generator, key_words

_LEAST_ROOM, _MOST_ROOM = 2**16, 2**24
_ROOM_PER_EXPECTED_EVENT = 64
_GROWTH_BYTES = 2**31
"""By default no draw gets more room once the results exceed their expected size by this."""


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
        self,
        paths: PathDraws,
        like: Data,
        first_bin: int,
        clocks: np.ndarray | None,
        binned: np.ndarray | None,
    ) -> None:
        self._paths, self._like, self._first_bin = paths, like, first_bin
        self._clocks, self._binned = clocks, binned
        self.censored = np.reshape(paths.is_partial, paths.shape)
        sizes = np.vectorize(len)(clocks) if binned is None else binned.sum(axis=-1)
        self.counts = sizes.reshape(paths.shape)

    def __repr__(self) -> str:
        low, middle, high = np.quantile(self.counts, [0.025, 0.5, 0.975], method="inverted_cdf")
        start, end = map(self._like._axis.show, self._paths.reach[1:3])
        where = f"between {start} and {end}" if self._paths.reach.low else "in the gaps"
        censored = f", {self.censored.sum()} of them censored" if self.censored.any() else ""
        return (
            f"Prediction({middle:,} events, 95% from {low:,} to {high:,}, {where}; "
            f"{self.counts.size:,} draws{censored})"
        )

    @property
    def binned(self) -> np.ndarray:
        """For counts, ``(chain, draw, bin)`` between `edges`; 0 in a bin that was observed."""
        if self._binned is None:
            raise AttributeError("Only a fit to Counts has bins. Use .events or .counts.")
        return self._binned.reshape(*self._paths.shape, -1)

    @property
    def edges(self) -> np.ndarray | pd.DatetimeIndex:
        """For counts, the edges of a forecast's new bins, or of all the data's bins."""
        if not isinstance(self._like, Counts):
            raise AttributeError("Only a fit to Counts has bins. Use .events or .counts.")
        return self._like.edges[self._first_bin :]

    @functools.cached_property
    def events(self) -> np.ndarray:
        """An object array ``(chain, draw)`` of sorted times on the user's axis."""
        events = np.empty(self.counts.size, dtype=object)
        for row, clock in enumerate(self._spread() if self._clocks is None else self._clocks):
            events[row] = self._like._axis.from_clock(clock)
        return events.reshape(self.counts.shape)

    def _spread(self) -> list[np.ndarray]:
        total = self.counts.sum(dtype=float)
        require_memory(16 * total, f"The times of {total:.3g} events", "Use .binned or .counts.")
        if not getattr(self._paths.model, "_is_constant_in_bins", False):
            warn(
                f"{type(self._paths.model).__name__} draws counts and not times here, so .events "
                "spreads each count evenly over its bin. Use .binned for the exact draws."
            )
        edges = cast(Counts, self._like).edge_clock[self._first_bin :]
        uniform = generator(self._paths.seed).uniform
        return [
            np.sort(uniform(np.repeat(edges[:-1], counts), np.repeat(edges[1:], counts)))
            for counts in self.binned.reshape(self.counts.size, -1)
        ]

    @in_float64
    def intensity(self, times: object) -> np.ndarray:
        """Return draws ``(chain, draw, time)`` of the intensity behind these events."""
        return self._paths.intensity(self._paths.reach.read(times))

    @in_float64
    def integrated(self, start: object = None, end: object = None) -> np.ndarray:
        """Return draws ``(chain, draw)`` of the intensity's integral; see `Fit.integrated`."""
        return self._paths.integrated(self._paths.reach.spans(start, end))


@program(static_argnums=(0, 1))
def _draw(
    operation: str, capacity: int, model: Model, data: Data, like: Data, inputs: Inputs
) -> tuple[None, Simulation]:
    def draw(words: jax.Array, params: Params, path: Record) -> Simulation:
        return getattr(model, operation)(as_key(words), params, path, data, like, capacity)

    return None, over_draws(draw, *inputs)


class _Collector:
    """Gathers the groups of finished draws, without their padding, and counts their bytes."""

    def __init__(self, number: int, edges: np.ndarray | None, first_bin: int) -> None:
        self.groups: list[Group] = []
        self.censored = np.zeros(number, dtype=bool)
        self.clocks: np.ndarray | None = None
        self.binned = None if edges is None else np.zeros((number, edges.size - 1 - first_bin))
        self.size = 0
        self._edges, self._first_bin = edges, first_bin

    def add(self, rows: np.ndarray, result: Simulation) -> None:
        self.groups.append(Group(rows, result.path))
        self.censored[rows] = result.overflow
        self.size += size_of(result.path)
        if isinstance(result.data, Counts) and self.binned is not None:
            self.binned[rows] = result.data.values[:, self._first_bin :][:, : self.binned.shape[1]]
            return
        if self.clocks is None:
            self.clocks = np.empty(self.censored.size, dtype=object)
        for row, clock, size in zip(rows, result.data.clock, result.data.size, strict=True):
            self.clocks[row] = clock[:size].copy()
            self.size += self.clocks[row].nbytes
            if self._edges is not None and self.binned is not None:
                self.binned[row] = np.histogram(clock[:size], self._edges[self._first_bin :])[0]


def predict_ahead(
    source: PathDraws,
    data: Data,
    end: object,
    seed: int = 0,
    exposure: object = None,
    covariates: object = None,
    max_events: int | None = None,
) -> Prediction:
    """Forecast from every path, and warn of what that takes for granted; see `Fit.forecast`."""
    like = data._following(end, exposure, covariates)
    prediction = predict("forecast", source, data, like, seed, max_events)
    if exposure is None and (message := assumption(data)):
        warn(message)
    return prediction


def predict(
    operation: str, source: PathDraws, data: Data, like: Data, seed: int, max_events: int | None
) -> Prediction:
    """Run the model's "forecast" or "impute" from every path, where `like` observes."""
    source.model._check_kind(like)
    if isinstance(source.model, HasTerms):
        source = dataclasses.replace(source, model=source.model._moved_to(like))
    model, ((_, paths),) = source.model, source.groups
    is_forecast, number = operation == "forecast", source.shape[0] * source.shape[1]
    root = (*source.seed, int(Use[operation.upper()]), whole("seed", seed, 0))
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

    first_bin = len(data) if is_forecast else 0
    found = _Collector(number, like.edge_clock if isinstance(like, Counts) else None, first_bin)
    for rows, (_, result) in with_room(
        draw,
        (key_words(root, Use.SIMULATE, number), source.params, paths),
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
    drawn = dataclasses.replace(source, groups=found.groups, seed=root, is_partial=found.censored)
    if is_forecast:
        beyond = "Use fit.intensity before the forecast, or forecast to a later end."
        reach = Reach(data._axis, float(data.duration), float(like.duration), beyond)
        drawn = dataclasses.replace(drawn, reach=reach)
    binned = None if found.binned is None else _as_counts(found.binned, found.censored)
    return Prediction(drawn, like, first_bin, found.clocks, binned)


def _as_counts(binned: np.ndarray, censored: np.ndarray) -> np.ndarray:
    """Return whole numbers as integers, unless their sums are too large for those."""
    if np.isnan(binned[~censored]).any():
        raise RuntimeError(
            "A predicted count is NaN. Check the fit's warnings, or predict a shorter stretch."
        )
    binned = np.where(np.isnan(binned), 0.0, binned)
    return binned.astype(np.int64) if binned.sum(axis=1).max() < 2.0**62 else binned
