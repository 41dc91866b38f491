"""The Poisson-driven likelihood by routes that share nothing with the package."""

import math
from decimal import Decimal, localcontext

import numpy as np

import coxjax as cx
from tests.support import FEW

BROKEN = cx.Events([t for t in FEW if not 2.5 < t < 4], window=(0, 5), gaps=[(2.5, 4)])


def theorem_4(pieces, baseline, weight, times):
    """The paper's log-likelihood in 150 digits; `pieces` are (start, end, coefficients) of γ."""
    with localcontext(prec=150):
        w, base, end = Decimal(weight), Decimal(baseline), Decimal(pieces[-1][1])

        def primitive(coefficients, t):
            total, order = Decimal(0), 1
            while coefficients:
                total += sum(c * (t**n if n else 1) for n, c in enumerate(coefficients)) / w**order
                coefficients, order = [-n * c for n, c in enumerate(coefficients)][1:], order + 1
            return total * (w * (t - end)).exp()

        exact = [(Decimal(a), Decimal(b), list(map(Decimal, c))) for a, b, c in pieces]

        def integral(t):
            return sum(primitive(c, min(b, t)) - primitive(c, min(a, t)) for a, b, c in exact)

        c = [Decimal(1)]
        for m, time in enumerate(sorted(times, reverse=True), 1):
            area, old = integral(Decimal(time)), [*c, 0]
            c = [
                old[j] + area * sum(old[i] * math.comb(m - i - 1, j - i - 1) for i in range(j))
                for j in range(m + 1)
            ]
        size = len(times)
        total = sum(x * w**j * (base ** (size - j) if j < size else 1) for j, x in enumerate(c))
        jumps = sum(
            x * (b ** (n + 1) - a ** (n + 1)) / (n + 1)
            for a, b, cs in exact
            for n, x in enumerate(cs)
        )
        return float(total.ln() - base * end - jumps + integral(end))


def latent_draws(rng, coefficients, end, number):
    """Jump times (number, most) by thinning, padded with inf; the driver must not fall."""
    top = np.polynomial.polynomial.polyval(end, coefficients)
    counts = rng.poisson(top * end, number)
    times = rng.uniform(0, end, (number, counts.max()))
    is_kept = rng.uniform(0, top, times.shape) < np.polynomial.polynomial.polyval(
        times, coefficients
    )
    return np.where(is_kept & (np.arange(counts.max()) < counts[:, None]), times, np.inf)


def conditional_likelihood(jumps, baseline, weight, data):
    """The likelihood of the events given each row of jumps."""
    spans = np.concatenate([[0], np.ravel(data.gaps), [data.duration]]).reshape(-1, 2)
    area = sum(baseline * (b - a) + weight * (b - jumps.clip(a, b)).sum(axis=1) for a, b in spans)
    rates = [baseline + weight * (jumps < time).sum(axis=1) for time in data.times]
    return np.prod(rates, axis=0) * np.exp(-area)


def log_sum(log_integrals, baseline, weight):
    """The forward recursion in plain logarithms, with no cap; returns every log p_k."""
    log_p = np.append(0.0, np.full(len(log_integrals), -np.inf))
    stay = np.log(baseline + weight * np.arange(log_p.size))
    for value in log_integrals:
        log_p = np.logaddexp(log_p + stay, np.append(-np.inf, log_p[:-1]) + value + np.log(weight))
    return log_p
