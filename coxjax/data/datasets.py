"""Three small real data sets. The NOTICE file has their terms."""

from importlib import resources

import pandas as pd

from coxjax.data._counts import Counts
from coxjax.data._events import Events

__all__ = ["cholera", "coal", "sp500"]


def _read(name: str) -> pd.DataFrame:
    with (resources.files("coxjax.data") / "files" / f"{name}.csv").open() as file:
        return pd.read_csv(file)


def coal() -> Events:
    """The 191 British coal-mine explosions with ten or more deaths, in years from 1851 to 1963.

    From Jarrett (1979), Biometrika 66, 191-193, through the R package boot (Canty and Ripley).
    """
    return Events(_read("coal")["year"], window=(1851, 1963))


def sp500() -> Events:
    """The 489 days of 2000 to 2013 on which the S&P 500 closed over 20 points from the day before.

    Times are dates, and the unit is a calendar day. Derived from the closes in the Python package
    arch (Kevin Sheppard); the index belongs to S&P Dow Jones Indices.
    """
    return Events(_read("sp500")["date"], window=("2000-01-03", "2014-01-01"))


def cholera() -> Counts:
    """Daily deaths in the Broad Street cholera outbreak, London, 19 August to 30 September 1854.

    From John Snow (1855), On the Mode of Communication of Cholera, through the R package HistData
    (Michael Friendly).
    """
    table = _read("cholera")
    return Counts(table["deaths"], table["date"])
