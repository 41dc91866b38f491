"""Ordinary series, each with the model that a newcomer would fit to it.

A builder takes the data folder of docs/papers.md; the simulated and bundled series ignore it.
"""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.random import Generator, default_rng

import coxjax as cx
from coxjax.data import Data

Case = tuple[cx.core.Model, Data]
Builder = Callable[[Path], Case]


def _events(draw: Callable[[Generator], object], end: float) -> Builder:
    return lambda _: (cx.DiffusionCox(), cx.Events(draw(default_rng(7)), window=(0, end)))


def _counts(model: cx.core.Model, draw: Callable[[Generator], np.ndarray]) -> Builder:
    def build(_: Path) -> Case:
        counts = draw(default_rng(7))
        return model, cx.Counts(counts, np.arange(counts.size + 1))

    return build


def _recorded(file: str, column: str, window: tuple[object, object], rows: str = "") -> Builder:
    def build(folder: Path) -> Case:
        table = pd.read_csv(folder / f"{file}.csv")
        times = (table.query(rows) if rows else table)[column]
        return cx.DiffusionCox(), cx.Events(times, window=window)

    return build


def _reported(model: cx.core.Model, file: str, column: str, width: float = 1.0) -> Builder:
    def build(folder: Path) -> Case:
        counts = pd.read_csv(folder / f"{file}.csv")[column].to_numpy()
        return model, cx.Counts(counts, width * np.arange(counts.size + 1))

    return build


def _one_burst(random: Generator) -> np.ndarray:
    return np.append(random.uniform(0, 100, 200), 40 + random.exponential(1, 300))


def _ten_brief_bursts(random: Generator) -> np.ndarray:
    onsets = random.uniform(0, 899, 10)
    within = onsets[:, None] + random.uniform(0, 0.5, (10, 15))
    return np.append(random.uniform(0, 900, 900), within)


def _one_huge_count(random: Generator) -> np.ndarray:
    return np.where(np.arange(100) == 50, 999, random.poisson(1, 100))


TWENTY: dict[str, Builder] = {
    "steady": _events(lambda random: random.uniform(0, 60, 200), 60),
    "empty": _events(lambda _: [], 10),
    "three": _events(lambda _: [6.40, 6.41, 6.44], 20),
    "rounded": _events(lambda random: random.uniform(0, 500, 450) // 1, 500),
    "burst": _events(_one_burst, 100),
    "brief_bursts": _events(_ten_brief_bursts, 900),
    "coal": lambda _: (cx.DiffusionCox(), cx.datasets.coal()),
    "sp500": lambda _: (cx.DiffusionCox(), cx.datasets.sp500()),
    "japan": _recorded("japan_earthquakes", "day", (0, 1763)),
    "danish": _recorded("danish_fire_claims", "date", ("1980-01-01", "1991-01-01")),
    "meningitis": _recorded("imd_events", "time", (0, 2557)),
    "delays": _recorded("ewr_delay_events", "time", ("2013-03-01T05:00Z", "2013-06-01T04:00Z")),
    "one_trial": _recorded("cockroach_spikes", "time", (0, 13), "neuron == 1 and trial == 1"),
    "all_trials": _recorded("cockroach_spikes", "time", (0, 13), "neuron == 1"),
    "cholera": lambda _: (cx.DiffusionCox(), cx.datasets.cholera()),
    "steady_counts": _counts(cx.LogGaussian(), lambda random: random.poisson(100, 100)),
    "influenza": _reported(cx.LogGaussian(), "flu_men_weekly", "influenza"),
    "covid": _reported(cx.LogGaussian(), "covid_switzerland_daily", "count"),
    "lamb": _reported(cx.MarkovModulated(2), "fetal_lamb", "count", 5.0),
    "spike": _counts(cx.MarkovModulated(2), _one_huge_count),
}
