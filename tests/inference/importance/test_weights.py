"""Weights, proposals and the search for modes, in NumPy, against known answers."""

import blackjax
import jax
import numpy as np
import pytest
from scipy import special, stats

from coxjax.inference.importance import _weights
from coxjax.inference.importance._mixture import Mixture
from coxjax.inference.importance._modes import COARSE, FINE, Modes, Region, find_modes
from tests.support import assert_mean


def shifted(random, shape):
    """Draws from N(0, 1.5²), and their log weights for N(1, 1) with an evidence of e²."""
    points = random.normal(0, 1.5, shape)
    return points, 2 + stats.norm.logpdf(points, 1) - stats.norm.logpdf(points, 0, 1.5)


def test_the_chains_follow_the_weights_as_quickly_as_predicted():
    random = np.random.default_rng(0)
    points, logs = shifted(random, (4, 20_000))
    states = [_weights.metropolis(row, np.log(random.random(row.size)), -np.inf)[0] for row in logs]
    draws = np.take_along_axis(points, np.array(states), axis=1)
    assert_mean(draws, 1.0)
    assert_mean((draws - 1) ** 2, 1.0)
    predicted = _weights.chain_efficiency(logs.ravel()) * draws.size
    assert float(blackjax.ess(draws)) == pytest.approx(predicted, rel=0.2)


def test_the_mean_weight_is_the_evidence_within_its_error():
    found = [_weights.log_evidence(shifted(np.random.default_rng(n), 500)[1]) for n in range(200)]
    values, errors = np.transpose(found)
    assert abs(values.mean() - 2) < 4 * errors.mean() / np.sqrt(values.size)
    assert values.std() == pytest.approx(errors.mean(), rel=0.2)


@pytest.mark.parametrize("shape", [0.4, 0.9])
def test_pareto_k_is_that_of_blackjax(shape):
    logs = shape * np.random.default_rng(1).exponential(size=2500)
    expected, k = jax.jit(blackjax.diagnostics.psis_weights)(logs)
    found, own = _weights.smoothed(logs)
    assert own == pytest.approx(float(k), abs=1e-6)
    np.testing.assert_allclose(special.log_softmax(found), expected, atol=1e-6)


def test_points_that_could_not_be_computed_count_by_the_mass_beside_them():
    points, logs = shifted(np.random.default_rng(2), 4000)
    mixture = Mixture.over(np.random.default_rng(0), Modes.at(np.zeros(1), np.ones(1)), 4)

    def lost(is_lost):
        return _weights.lost_share(mixture, points[:, None], np.where(is_lost, np.nan, logs))

    assert lost(points < -2.5) < 1e-3 < np.mean(points < -2.5) / 10
    assert lost(np.abs(points - 1) < 0.1) == pytest.approx(0.08, abs=0.015)


def test_a_mixture_is_a_density_and_the_same_in_numpy_and_jax():
    random = np.random.default_rng(3)
    points = random.normal(size=(300, 2)) ** [1, 2]
    mixture = Mixture.among(random, points, np.ones(300), 4)
    draws = mixture.draw(random, 40_000)
    ratios = np.exp(stats.norm.logpdf(draws, [0, 1], 0.5).sum(axis=1) - mixture.log_density(draws))
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / 200

    def refitted(mixture, points):
        return mixture.refitted(points, 1 + 0 * points[:, 0], 3.0).log_density(points)

    np.testing.assert_allclose(jax.jit(refitted)(mixture, points), refitted(mixture, points))


@pytest.mark.parametrize("seed", range(5))
def test_a_fine_profile_finds_a_narrow_far_mode(seed):
    def densities(points, *_):
        peaks = stats.norm.logpdf(points[:, :1], [0.2, -2.0], 0.02) + np.log([0.25, 0.75])
        plateau = np.logaddexp(special.logsumexp(peaks, axis=1), -30)
        return plateau + stats.norm.logpdf(points[:, 1], 1, 0.01)

    region = Region(np.array([[0.2, 0.0]]), np.zeros(2), np.ones(2))
    modes = find_modes(np.random.default_rng(seed), densities, region, np.array([FINE, COARSE]), 4)
    np.testing.assert_allclose(modes.positions[:2], [[-2, 1], [0.2, 1]], atol=0.01)
    np.testing.assert_allclose(modes.shares[:2], [0.75, 0.25], atol=0.02)
