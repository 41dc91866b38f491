import jax
import numpy as np
import pytest
from blackjax import diagnostics
from scipy import signal

import coxjax as cx
from coxjax.workflow.results import _convergence, _diagnostics, _dispersion
from tests.workflow.toy import SHORT, Toy, prior


def autoregression(time, shape, seed=0):
    """Stationary standard normal chains with this autocorrelation time."""
    memory, noise = (time - 1) / (time + 1), np.random.default_rng(seed).normal(size=shape)
    noise[..., 1:] *= np.sqrt(1 - memory**2)
    return signal.lfilter([1], [1, -memory], noise)


@pytest.mark.parametrize("shape", [(4, 301), (1, 12)])
def test_r_hat_and_ess_are_blackjax_s(shape):
    smooth = [autoregression(time, (8, *shape), 1) for time in (0.3, 1, 10, 300)]
    draws = np.concatenate([*smooth, np.round(2 * smooth[2]), np.exp(3 * smooth[1])])
    halves = _convergence.split(draws)
    scores = _convergence.normal_scores(halves)
    ours = (
        _convergence.effective_size(scores),
        _convergence.tail_size(halves),
        _convergence.r_hat(halves, scores),
    )
    functions = diagnostics.ess_bulk, diagnostics.ess_tail, diagnostics.rhat
    theirs = jax.jit(lambda x: [f(x, chain_axis=1, sample_axis=2) for f in functions])(draws)
    np.testing.assert_allclose(ours, theirs, rtol=1e-9)


def path_alarms(ess, fits):
    """The number of fits, each with twenty independent functions of the path, that fail."""
    noise = np.random.default_rng(0).normal(size=(4, 1000))
    stats = {"logdensity": noise, "acceptance_rate": noise}
    chains = autoregression(2000 / ess, (fits, 20, 4, 500))
    named = ({str(index): values for index, values in enumerate(fit)} for fit in chains)
    found = (_diagnostics.mixing_of(Toy(prior()), {"rate": noise}, stats, x) for x in named)
    return sum(bool(mixing.faults()) for mixing in found)


def test_a_path_with_the_wanted_ess_seldom_fails_and_one_with_half_always():
    assert path_alarms(400, 30) <= 2
    assert path_alarms(200, 10) == 10


def scattered(mean, dispersion, seed=0, size=60):
    random = np.random.default_rng(seed)
    means = mean * (random.gamma(1 / dispersion, dispersion, size) if dispersion else np.ones(size))
    return cx.Counts(random.poisson(means), np.arange(size + 1.0))


@pytest.mark.parametrize("method", ["direct", "lazy"])
def test_overdispersed_counts_are_named_and_poisson_counts_are_not(method):
    datasets = [scattered(mean, 0, seed) for mean in (0.05, 1, 20) for seed in range(5)]
    assert not any(cx.fit(Toy(), data, method=method, **SHORT).warnings for data in datasets)
    data = scattered(20, 0.2)
    with pytest.warns(cx.FitWarning, match="counts scatter") as caught:
        cx.fit(Toy(), data, method=method, **SHORT)
    ratio = float(str(caught[0].message).split()[3])
    assert ratio == pytest.approx(data.counts.var() / data.counts.mean(), rel=0.05)


def test_smooth_counts_are_not_rough_whatever_their_bins_and_exposure():
    random = np.random.default_rng(0)
    edges, exposure = np.cumsum(random.uniform(0.5, 2, 201)), random.uniform(0.2, 5, 200)
    means = 20 * np.exp(np.sin(edges[1:] / 40)) * np.diff(edges) * exposure
    assert not _dispersion.is_rough(cx.Counts(random.poisson(means), edges, exposure=exposure))
    assert _dispersion.is_rough(scattered(20, 0.1))
