"""Each family's own rate on a fine grid, drawn in NumPy: an answer that shares no code with it."""

import numpy as np
from scipy import signal, stats

import coxjax as cx
from tests.terms.cases import COUNTS, EVENTS, X, exposure

GRID = (np.arange(1000) + 0.5) / 200
MIDDLES = GRID[50::100] - 0.0025


def _autoregression(rng, shape, decay):
    noise = rng.normal(size=shape) * np.append(1, np.full(shape[1] - 1, (1 - decay**2) ** 0.5))
    return signal.lfilter([1], [1, -decay], noise)


def _two_states(rng, size):
    """Return the state on the grid, and the time since the last jump."""
    first = rng.integers(2, size=(size, 1))
    ends = np.cumsum(
        rng.exponential(size=(size, 20)) / np.array([0.5, 0.8])[(first + np.arange(20)) % 2], 1
    )
    jumps = sum(end[:, None] < GRID for end in ends.T)
    origins = np.take_along_axis(np.pad(ends, ((0, 0), (1, 0))), jumps, 1)
    return (first + jumps) % 2, GRID - origins


def own_rates(model, size=6000):
    rng = np.random.default_rng(0)
    if isinstance(model, cx.DiffusionCox):
        x = _autoregression(rng, (size, GRID.size), np.exp(-0.7 / 200)) / 1.4**0.5
        return np.exp(0.2 + 0.9 * x)
    if isinstance(model, cx.LogGaussian):
        field = 0.4**0.5 * _autoregression(rng, (size, 10), np.exp(-0.35))
        return np.repeat(np.exp(0.3 + field), 100, axis=1)
    if isinstance(model, cx.PoissonDriven):
        return 0.5 + 0.6 * np.cumsum(rng.poisson(0.8 / 200, (size, GRID.size)), axis=1)
    state, age = _two_states(rng, size)
    return np.where(state, 3.0 * np.exp(-0.4 * age * isinstance(model, cx.Switching)), 0.7)


def factors(data, x, cosine, sine, trend=0.0):
    """Return the terms' factor on the grid and at the events; the parameters may be columns."""

    def at(t):
        angle, row = 2 * np.pi * t / 1.3, np.searchsorted(X.index, t, "right") - 1
        wave = cosine * np.cos(angle) + sine * np.sin(angle)
        return np.exp(x * X["x"].to_numpy()[row] + wave + trend * t)

    return at(GRID if data is EVENTS else np.repeat(MIDDLES, 100)), at(EVENTS.clock)


def likelihoods(model, data, own, on_grid, at_events):
    """Return the likelihood given each path, and its rate on the grid."""
    background = float(getattr(model, "background", 0.0))
    rates = background + own * on_grid
    if data is EVENTS:
        cells = np.ceil(200 * EVENTS.clock - 1e-9).astype(int)
        at = (background + (own[:, cells - 1] * own[:, cells]) ** 0.5 * at_events) * exposure(
            EVENTS.clock
        )
        return at.prod(axis=1) * np.exp(-rates @ exposure(GRID) / 200), rates
    means = (rates * exposure(GRID)).reshape(len(own), 10, 100).sum(axis=2) / 200
    if isinstance(model, cx.LogGaussian):
        return stats.nbinom.pmf(COUNTS.values, 5, 1 / (1 + 0.2 * means)).prod(axis=1), rates
    return stats.poisson.pmf(COUNTS.values, means).prod(axis=1), rates
