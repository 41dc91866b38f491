import numpy as np
from scipy import stats

from coxjax.inference.importance._bend import BentMixture
from coxjax.inference.importance._mixture import Mixture
from coxjax.inference.importance._weights import efficiency
from tests.support import assert_mean


def ridge(x):
    """The normalised log density of a thin arc, in units that are far from 1."""
    along, across, free = x.T
    return (
        stats.norm.logpdf(along, 0, 10)
        + stats.norm.logpdf(across, along + 0.002 * along**2, 0.01)
        + stats.norm.logpdf(free, 5, 0.01)
    )


def test_a_bent_proposal_follows_an_arc_and_its_density_is_that_of_its_draws():
    random = np.random.default_rng(0)
    along, across, free = random.normal(size=(3, 2000)) * [[10], [0.01], [0.01]]
    points = np.column_stack([along, along + 0.002 * along**2 + across, 5 + free])
    logs = {}
    for kind in (Mixture, BentMixture):
        proposal = kind.among(random, points, np.ones(2000), 4)
        drawn = proposal.draw(random, 20_000)
        logs[kind] = ridge(drawn) - proposal.log_density(drawn)
    assert efficiency(logs[BentMixture]) > 2 * efficiency(logs[Mixture])
    weights = np.exp(logs[BentMixture])[None]
    assert_mean(weights, 1.0)
    assert_mean(weights * (drawn[:, 1] - drawn[:, 0]), 0.2)
