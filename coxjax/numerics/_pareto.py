"""When importance weights can be trusted, by the shape k of the Pareto tail that fits them."""

import math

_HIGHEST_K = 0.7  # beyond it no affordable number of draws is enough


def pareto_limit(draws: int) -> float:
    """Return the k above which smoothed weights of so many draws are unreliable.

    Such weights need about 10^(1 / (1 - k)) draws (Vehtari et al. 2024, "Pareto smoothed importance
    sampling"). The limit is ArviZ's `good_k`, but never below 0, the k of equal weights.

    Examples
    --------
    >>> pareto_limit(100), pareto_limit(4000)
    (0.5, 0.7)
    """
    return min(1 - 1 / math.log10(max(draws, 10)), _HIGHEST_K)
