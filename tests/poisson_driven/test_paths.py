import jax
import numpy as np
import pytest

import coxjax as cx
from coxjax.poisson_driven import Polynomial, _recursion
from tests.poisson_driven import oracles
from tests.poisson_driven.oracles import BROKEN

MODEL = cx.PoissonDriven(Polynomial([1, 0.3]), baseline=0.5, weight=0.8)
KEYS = jax.random.split(jax.random.key(0), 4000)
TIMES = np.array([0.0, 1.0, 2.5, 3.0, 4.2, 5.0])


def assert_close(draws, expected, their_error=0.0):
    error = np.hypot(np.std(draws, axis=0) / np.sqrt(len(draws)), their_error)
    assert np.all(np.abs(np.mean(draws, axis=0) - expected) <= 4 * error + 1e-12)


def test_posterior_paths_match_importance_sampling():
    plan = cx.poisson_driven._model.JumpPlan("marginal", 16, 32)

    def draw(key):
        path, overflow = MODEL.draw_path(key, {}, BROKEN, plan)
        return (
            MODEL.intensity(key, {}, path, TIMES),
            MODEL.integrated(key, {}, path, TIMES),
            overflow,
        )

    rates, areas, overflow = jax.jit(jax.vmap(draw))(KEYS)
    assert not overflow.any()
    jumps = oracles.latent_draws(np.random.default_rng(0), [1, 0.3], 5, 100_000)
    weights = oracles.conditional_likelihood(jumps, 0.5, 0.8, BROKEN)
    weights /= weights.sum()
    rate = np.stack([0.5 + 0.8 * (jumps <= t).sum(axis=1) for t in TIMES], axis=1)
    area = np.diff([0.5 * t + 0.8 * (t - jumps.clip(0, t)).sum(axis=1) for t in TIMES], axis=0).T
    for ours, theirs in (rates, rate), (rates**2, rate**2), (areas, area):
        mean = weights @ theirs
        assert_close(ours, mean, np.sqrt(weights**2 @ (theirs - mean) ** 2))


def test_blocks_and_caps_leave_a_draw_unchanged(monkeypatch):
    def draw(cap):
        logs = np.linspace(-8, 0, 50)
        one = lambda key: _recursion.draw_first_events(key, logs, 0.5, 1.0, cap, 47)  # noqa: E731
        return jax.jit(jax.vmap(one))(KEYS[:50])

    whole, _ = draw(50)
    monkeypatch.setattr(_recursion, "_ONE_BLOCK", 1)
    blocked, overflow = draw(30)
    assert whole.any()
    assert not overflow.any()
    np.testing.assert_array_equal(blocked, whole)


def test_simulated_counts_have_the_right_mean_and_variance():
    data, _, overflow = jax.jit(jax.vmap(lambda key: MODEL.simulate(key, {}, BROKEN, 128)))(KEYS)
    clock = np.where(np.arange(128) < data.size[:, None], data.clock, np.nan)
    assert not overflow.any()
    assert not np.any((clock > 2.5) & (clock < 4))
    assert np.all(np.diff(data.clock) >= 0)
    s = np.linspace(0, 5, 5001)
    for start, end in (0, 1), (1, 2.5), (4, 5):
        counts = ((clock > start) & (clock <= end)).sum(axis=1)
        reach = 0.8 * (end - s.clip(start, end))
        mean = 0.5 * (end - start) + np.trapezoid((1 + 0.3 * s) * reach, s)
        assert_close(counts, mean)
        assert_close((counts - mean) ** 2, mean + np.trapezoid((1 + 0.3 * s) * reach**2, s))


def test_a_forecast_floors_the_driver():
    model = cx.PoissonDriven(Polynomial([6.1, -1]), baseline=0.5, weight=0.8)
    past = model._path_type(np.array([1.0, 2.0, np.inf]), 5.0, True, False)

    def draw(key):
        result = model.forecast(key, {}, past, BROKEN, BROKEN._following(9), 64)
        return result, result.path.height(np.array([5.0, 6.1, 9.0]))

    result, jumps = jax.device_get(jax.jit(jax.vmap(draw))(KEYS))
    np.testing.assert_array_equal(jumps[:, 1], jumps[:, 2])
    assert_close(jumps[:, :2], [2, 2 + 1.1**2 / 2])
    assert_close(result.data.size, 4 * 2.1 + 0.8 * 1.1**2 / 2 * (4 - 1.1 / 3))
    assert result.data.clock.min() > 5
    with pytest.warns(UserWarning, match="floored at zero"):
        model._check_paths(result.path)


@pytest.mark.slow
def test_more_room_completes_the_same_simulation():
    small, large = (
        jax.jit(jax.vmap(lambda key, room=room: MODEL.simulate(key, {}, (0, 5), room)))(KEYS[:200])
        for room in (16, 128)
    )
    fits = ~np.asarray(small.overflow)
    assert 0 < fits.mean() < 1
    assert np.all(fits == ((large.data.size <= 16) & (np.isfinite(large.path.jumps).sum(1) <= 16)))
    np.testing.assert_allclose(small.data.clock[fits], large.data.clock[fits, :16], rtol=1e-12)
