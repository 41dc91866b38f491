"""Simulated switching intensities, and the paper's models of real data, for the benchmarks."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist
import pandas as pd

import coxjax as cx
from coxjax.switching import Constant, Line, Varying


class Truth(NamedTuple):
    """A piecewise linear intensity: its edges, and each piece's start and slope."""

    edges: np.ndarray
    starts: np.ndarray
    slopes: np.ndarray

    def rate(self, times: np.ndarray) -> np.ndarray:
        """Return the intensity."""
        piece = np.searchsorted(self.edges[1:-1], times, "right")
        return self.starts[piece] + self.slopes[piece] * (times - self.edges[piece])

    def events(self, seed: int, end: float | None = None) -> cx.Events:
        """Draw events by thinning, up to `end` or to the last edge."""
        generator, end = np.random.default_rng(seed), end or self.edges[-1]
        top = np.maximum(self.starts, self.starts + self.slopes * np.diff(self.edges)).max()
        times = generator.uniform(0, end, generator.poisson(top * end))
        return cx.Events(times[generator.uniform(0, top, times.size) < self.rate(times)], (0, end))


def three_regimes(events: float) -> Truth:
    """A constant, a rise that continues from it, and a fall after a jump; `events` in the mean."""
    size = events / 223.125
    starts, slopes = np.array([2.0, 2.0, 8.0]), np.array([0.0, 0.15, -0.3])
    return Truth(np.array([0.0, 20, 45, 60]), size * starts, size * slopes)


def many_jumps(jumps: int, events: float, seed: int = 0) -> Truth:
    """Visits of 4 to 16 units to the same three forms, at random; about `events` in all."""
    generator = np.random.default_rng(seed)
    forms = np.cumsum(generator.integers(1, 3, jumps + 1)) % 3
    lengths = generator.uniform(4, 16, jumps + 1)
    starts, slopes = np.array([1.0, 3.0, 9.0])[forms], np.array([0.0, 0.3, -0.4])[forms]
    size = events / np.sum(lengths * (starts + slopes * lengths / 2))
    return Truth(np.append(0, lengths.cumsum()), size * starts, size * slopes)


def three_forms(level: float, rates: Any, width: float = 1.0) -> cx.Switching:
    """A constant, a rise and a fall, for a mean rate of `level`; `width` widens their priors."""
    start, slope = dist.LogNormal(np.log(level), width), 0.2 * level * width
    forms = [
        Constant(start),
        Line(start, dist.HalfNormal(slope)),
        Line(start, dist.TruncatedNormal(0.0, slope, high=0.0)),
    ]
    return cx.Switching(forms, rates, (1 - np.eye(3)) / 2)


def two_lines(falling: np.ndarray, rising: np.ndarray, slope: float, wait: float) -> cx.Switching:
    """The paper's model of real data, with half-normal slopes in place of its flat priors."""
    forms = [
        Line(Varying(falling), dist.TruncatedNormal(0.0, slope, high=0.0)),
        Line(Varying(rising), dist.HalfNormal(slope)),
    ]
    return cx.Switching(forms, dist.Gamma(1.0, wait), self_jumps=True)


def coal_model() -> cx.Switching:
    """Starts of 0.1, 0.3, ..., 4.7 for both lines."""
    starts = np.linspace(0.1, 4.7, 24)
    return two_lines(starts, starts, 0.5, 20.0)


def exchange_model() -> cx.Switching:
    """Starts of 5, 5.2, ..., 12 for the falling line, and 0, 0.2, ..., 6 for the rising one."""
    return two_lines(np.linspace(5, 12, 36), np.linspace(0, 6, 31), 1.0, 40.0)


def exchange(folder: Path) -> cx.Events:
    """The days of 2000 to 2017 on which BRL/USD moved by over 1%, in months."""
    return cx.Events(pd.read_csv(folder / "brl_usd_large_moves_paper.csv")["month"], (0, 216))
