"""Data sets and comparisons that several test modules use."""

import os
from pathlib import Path

import blackjax
import numpy as np
import pandas as pd
import pytest

import coxjax as cx

FILES = Path(__file__).with_name("files")
FEW = [0.7, 1.9, 2.3, 2.31, 3.4, 3.8, 4.1, 4.45, 4.6, 4.9]


def exp_ou():
    """Events simulated from OU(rho=0.05, sigma=0.2) with Exp(level=0)."""
    return cx.Events(np.loadtxt(FILES / "exp_ou_400.csv", skiprows=1), window=(0, 400))


def coal_with_gap():
    times = cx.datasets.coal().times
    kept = times[(times <= 1881) | (times >= 1901)]
    return cx.Events(kept, window=(1851, 1963), gaps=[(1881, 1901)])


def standard_error(draws):
    """The Monte Carlo error of the mean of draws shaped (chain, draw, ...)."""
    draws = np.asarray(draws, dtype=float)
    return draws.std(axis=(0, 1)) / np.sqrt(np.asarray(blackjax.ess(draws)))


def assert_mean(draws, expected, slack=0.0):
    """Check a mean to four Monte Carlo errors; `slack` is the rounding of `expected`."""
    error = np.abs(np.mean(draws, axis=(0, 1)) - expected)
    limit = 4 * standard_error(draws) + slack
    assert np.all(error <= limit), f"off by {error}, limit {limit}"


def assert_same_mean(first, second, name=""):
    """Check that two runs' means agree to four of their joint Monte Carlo errors."""
    error = np.hypot(standard_error(first), standard_error(second))
    assert np.all(np.abs(first.mean((0, 1)) - second.mean((0, 1))) < 4 * error), name


def real_table(name):
    """Read a file that cannot be bundled, or skip the test."""
    if "COXJAX_DATA" not in os.environ:
        pytest.skip(f"Set COXJAX_DATA to the folder that holds {name}.")
    return pd.read_csv(Path(os.environ["COXJAX_DATA"]) / name)
