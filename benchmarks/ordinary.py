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
from coxjax.terms import Covariate, Harmonics, Weekday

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


_PLAIN: dict[str, Builder] = {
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


def newark(folder: Path) -> cx.Events:
    """Return long delays, in hours, with the scheduled departures as exposure, and rain."""
    hours = pd.read_csv(folder / "ewr_hourly.csv", index_col="hour", parse_dates=True)
    return cx.Events(
        pd.read_csv(folder / "ewr_delay_events.csv")["time"],
        ("2013-03-01T05:00Z", "2013-06-01T04:00Z"),
        unit="h",
        exposure=hours["departures"],
        covariates=pd.DataFrame({"rain": hours["precip"] > 0}),
    )


def meningococcal(folder: Path) -> cx.Events:
    """Return cases in Germany, in days."""
    return cx.Events(pd.read_csv(folder / "imd_events.csv")["time"], (0, 2557))


def cockroach(folder: Path) -> Data:
    """Return one neuron's 15 trials, pooled, in seconds."""
    trials = pd.read_csv(folder / "cockroach_spikes.csv").query("neuron == 1").groupby("trial")
    return cx.pooled([cx.Events(spikes["time"], (0, 13)) for _, spikes in trials])


def swiss_covid(folder: Path) -> cx.Counts:
    """Return daily cases in the spring of 2020."""
    table = pd.read_csv(folder / "covid_switzerland_daily.csv")
    return cx.Counts(table["count"], table["date"])


def _storms(model: cx.core.Model) -> Builder:
    def build(folder: Path) -> Case:
        times = pd.read_csv(folder / "atlantic_storms.csv")["time"]
        return model, cx.Events(times, ("1980-01-01", "2025-01-01"), unit="Y")

    return build


def _homicides(folder: Path) -> Case:
    times = pd.read_csv(folder / "homicides_2015.csv").query("city == 'Chicago'")["time"]
    model = cx.DiffusionCox(terms=[Harmonics("1D"), Weekday()])
    return model, cx.Events(times, ("2015-01-01", "2016-01-01"))


def _thefts(folder: Path) -> Case:
    minutes = pd.read_csv(folder / "nyc_vehicle_thefts.csv")["minute"]
    times = pd.to_datetime(minutes, unit="m", origin="2014-01-01")
    model = cx.DiffusionCox(terms=[Harmonics(["1D", "1Y"], 2), Weekday()])
    return model, cx.Events(times, ("2014-01-01", "2018-01-01"))


def _road(folder: Path) -> Case:
    table = pd.read_csv(folder / "uk_road_casualties.csv")
    table.index = pd.period_range("1969-01", periods=len(table), freq="M")
    model = cx.LogGaussian([Harmonics("1Y", 3), Covariate("law")], dispersion=None)
    return model, cx.Counts(table["drivers"], covariates=table[["law"]], unit="M")


def _births(folder: Path) -> Case:
    table = pd.read_csv(folder / "us_births.csv")
    model = cx.LogGaussian([Weekday(), Harmonics("1Y", 2)], dispersion=None)
    return model, cx.Counts(table["births"], table["date"])


def _bikes(folder: Path) -> Case:
    table = pd.read_csv(folder / "bike_hourly.csv", index_col="hour", parse_dates=True)
    table = table.reindex(pd.date_range("2011-01-01", "2011-12-31 23:00", freq="h"))
    terms = [Harmonics("1D", 4), Weekday(), Covariate("temp"), Covariate("rain")]
    hires, weather = table["casual"] + table["registered"], table[["temp", "rain"]].ffill()
    return cx.LogGaussian(terms, dispersion=None), cx.Counts(hires, covariates=weather, unit="h")


def _two_noisy_levels(random: Generator) -> np.ndarray:
    means = np.where(np.arange(120) // 30 % 2, 20.0, 5.0)
    return random.negative_binomial(3, 3 / (3 + means))


SERIES: dict[str, Builder] = _PLAIN | {
    "mauna_loa": _recorded("mauna_loa", "date", ("1832-01-01", "2020-01-01")),
    "software": _recorded("musa_failures", "time", (0, 91208), "system == 'sys1'"),
    "aftershocks": _recorded("miyagi_aftershocks", "day", (0, 18.68), "day > 0 and magnitude >= 2"),
    "animals": _recorded("bci_animals", "hour", (0, 24), "species == 'peccary'"),
    "commits": _recorded("flask_commits", "time_utc", ("2010-04-06", "2026-01-01")),
    "purchases": _recorded("cdnow_purchases", "date", ("1997-01-01", "1998-07-01")),
    "storms": _storms(cx.DiffusionCox(terms=[Harmonics("1Y", 2)])),
    "storm_regimes": _storms(cx.MarkovModulated(2, terms=[Harmonics("1Y", 2)])),
    "homicides": _homicides,
    "thefts": _thefts,
    "road": _road,
    "births": _births,
    "bikes": _bikes,
    "flat_counts": _counts(cx.MarkovModulated(2), lambda random: random.poisson(150, 80)),
    "noisy_regimes": _counts(cx.MarkovModulated(2), _two_noisy_levels),
    "rising": _counts(
        cx.Epidemic(), lambda random: random.poisson(100 * np.exp(0.12 * np.arange(35)))
    ),
}
