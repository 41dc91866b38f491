"""Do counts scatter more than Poisson counts about the fitted intensity?

If the model is right, counts are Poisson given one posterior draw of the intensity, so Pearson's
statistic under that draw has its usual law however flexible the model is. Bins that expect less
than one event are weighted as if they expected one, which keeps that law near a scaled chi-squared.
"""

import dataclasses

import numpy as np
from scipy import special

from coxjax.data import Counts
from coxjax.workflow.results._paths import PathDraws

_MOST_DISPERSION = 2.0
_LEVEL = 1e-3


def is_rough(data: Counts) -> bool:
    """Say, with no model, whether counts may be overdispersed about every smooth curve.

    Of two neighbouring Poisson counts of one rate, the first is binomial given their sum.
    """
    exposed = data.exposure * np.diff(data.edge_clock) * data.is_observed
    counts, exposed = data.values[exposed > 0], exposed[exposed > 0]
    sums, shares = counts[:-1] + counts[1:], exposed[:-1] / (exposed[:-1] + exposed[1:])
    squares = (counts[:-1] - sums * shares) ** 2 / (shares * (1 - shares) * np.maximum(sums, 1))
    return bool(squares.sum() > (1 + _MOST_DISPERSION) / 2 * np.count_nonzero(sums))


def overdispersion(paths: PathDraws, data: Counts) -> list[str]:
    """Return a warning if the counts are clearly overdispersed under most of these paths."""
    is_used = data.is_observed & (data.exposure > 0)
    # An integral may be a noisy estimate. The noise of two cancels in the product of residuals.
    again = dataclasses.replace(paths, seed=(*paths.seed, 1))
    first, second = (
        (source.between(data.edge_clock)[0] * data.exposure)[:, is_used]
        for source in (paths, again)
    )
    counts, means = data.values[is_used], (first + second) / 2
    with np.errstate(all="ignore"):
        weights = 1 / np.maximum(means, 1)
        expected = (weights * means).sum(axis=1)
        ratios = (weights * (counts - first) * (counts - second)).sum(axis=1) / expected
        freedom = 2 * expected**2 / (weights**2 * (means + 2 * means**2)).sum(axis=1)
        ratio, pvalue = np.median(
            [ratios, special.chdtrc(freedom, freedom * ratios.clip(0))], axis=1
        )
    if not (ratio > _MOST_DISPERSION and pvalue < _LEVEL):
        return []
    return [
        f"The counts scatter {ratio:.3g} times as much as Poisson counts about the curve, so its "
        f"bands and forecasts are at least {ratio**0.5:.2g} times too narrow. Give reporting "
        "effects as exposure, use wider bins, give dispersion=None if the model takes it, or fit "
        "LogGaussian."
    ]
