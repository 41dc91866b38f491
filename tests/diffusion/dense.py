"""The spectral likelihood's slow twin: the backward equation by finite differences, extrapolated.

It shares nothing with the package: no Girsanov transform, no eigenvectors, no contour integral.
"""

import numpy as np
from scipy import sparse
from scipy.interpolate import CubicSpline
from scipy.sparse.linalg import expm_multiply

import coxjax as cx


def likelihood(drift, rate, start, data, reach, mark=None):
    """Return the likelihood; with `mark`, times the posterior mean of the intensity at that time.

    `start` is a number or a frozen SciPy distribution, and the states span (-reach, reach).
    """
    values = []
    for size in (61, 121, 241):
        x = np.linspace(-reach, reach, size)
        spline = CubicSpline(x, _backward(x, drift(x), rate(x), data, mark))
        if np.isscalar(start):
            values.append(spline(start))
        else:
            low, high = np.clip(start.support(), -reach, reach)
            y = low + (high - low) * (np.arange(20_000) + 0.5) / 20_000
            values.append((high - low) * np.mean(start.pdf(y) * spline(y)))
    return float(np.dot(values, [1, -20, 64]) / 45)


def _backward(x, drift, rate, data, mark):
    step = x[1] - x[0]
    up, down = (0.5 / step**2 + sign * drift / (2 * step) for sign in (1, -1))
    up[-1] = down[0] = 0.0
    generator = sparse.diags([down[1:], -up - down, up[:-1]], [-1, 0, 1])
    edges, exposures = map(np.asarray, data._pieces())
    is_counts = isinstance(data, cx.Counts)
    events = np.append([] if is_counts else data.clock, [] if mark is None else mark)
    value = np.ones(x.size)
    for piece in reversed(range(exposures.size)):
        low, high = edges[piece : piece + 2]
        # One block for each number of events that the bin has yet to see.
        blocks = int(data.values[piece]) + 1 if is_counts else 1
        killing = sparse.diags(np.minimum(exposures[piece] * rate, 600))  # Never reached.
        matrix = sparse.kron(sparse.eye(blocks), generator - killing)
        matrix = (matrix + sparse.kron(sparse.eye(blocks, k=-1), killing)).tocsc()
        value = np.pad(value, (0, (blocks - 1) * x.size))
        for time in np.sort(events[(events > low) & (events <= high)])[::-1]:
            value = np.tile(rate, blocks) * expm_multiply((high - time) * matrix, value)
            high = time
        value = expm_multiply((high - low) * matrix, value)[-x.size :]
    return value


def ou_log_likelihood(rho, sigma, level, data, x, steps):
    """Return exp-OU's log-likelihood on a time grid, from positive terms: it never loses digits."""
    width = data.duration / steps
    counts = np.histogram(data.clock, steps, (0, data.duration))[0]
    variance = -np.expm1(-2 * rho * width) / (2 * rho)
    moves = np.exp(-((x[None, :] - np.exp(-rho * width) * x[:, None]) ** 2) / (2 * variance))
    moves *= (x[1] - x[0]) / np.sqrt(2 * np.pi * variance)
    weights, total = np.exp(-rho * x**2) * np.sqrt(rho / np.pi) * (x[1] - x[0]), 0.0
    for count in counts:
        weights = weights * np.exp(count * (level + sigma * x) - width * np.exp(level + sigma * x))
        total += np.log(weights.sum())
        weights = weights / weights.sum() @ moves
    return total
