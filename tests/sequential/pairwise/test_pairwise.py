import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import coxjax as cx
from tests.sequential import oracles
from tests.support import assert_mean

slow = pytest.mark.slow
DATA = cx.Events([0.9, 3.1, 3.8], window=(0, 6), gaps=[(1, 3), (4, 6)])


def test_papangelou_intensity():
    times = np.array([0.1, 3.4, 3.8, 4.2])
    strauss = jax.jit(cx.Pairwise(2.0, 0.5, radius=0.5).papangelou)({}, times, DATA)
    np.testing.assert_allclose(strauss, [2, 0.5, 2, 1])
    soft = jax.jit(cx.Pairwise(2.0, lambda d: 2 * d, radius=0.5).papangelou)({}, times, DATA)
    np.testing.assert_allclose(soft, [2, 2 * 0.6 * 0.8, 2, 2 * 0.8])


@pytest.mark.parametrize(
    ("activity", "number"),
    [(3.0, 600), pytest.param(40.0, 300, marks=slow)],
    ids=["loose", "dense"],
)
def test_simulation_has_the_exact_law_of_a_hard_core(activity, number):
    model = cx.Pairwise(activity, 0.0, radius=0.25)
    keys = jax.random.split(jax.random.key(0), number)
    drawn = jax.jit(jax.vmap(lambda key: model.simulate(key, {}, (0, 3), 16)))(keys)
    assert not np.any(drawn.overflow)
    oracles.assert_law(drawn.data.size, oracles.hard_core_terms(activity, 0.25, 3))


@slow
def test_fixed_parameters_impute_and_forecast():
    model = cx.Pairwise(2.0, lambda distance: jnp.where(distance > 0.3, 1.0, 0.0), radius=0.4)
    fit = cx.fit(model, DATA, seed=0)
    terms = [oracles.hard_core_terms(2.0, 0.3, length) for length in (1.6, 1.9)]
    oracles.assert_law(fit.impute().counts[:, ::2], np.convolve(*terms))
    assert not fit.curve("papangelou", [1.0]).any()
    fit = cx.fit(model, cx.Events([0.9], window=(0, 1)), seed=0, draws=200)
    oracles.assert_law(fit.forecast(3).counts, oracles.hard_core_terms(2.0, 0.3, 1.8))


@slow
def test_more_room_completes_the_same_perfect_draw():
    draw = jax.jit(cx.Pairwise(60.0, 0.3, radius=0.025).simulate, static_argnums=(2, 3))
    small, large, larger = (draw(jax.random.key(0), {}, (0, 6), room) for room in (64, 1024, 2048))
    assert small.overflow
    assert not large.overflow
    np.testing.assert_array_equal(large.data.clock, larger.data.clock[:1024])


@slow
def test_beyond_the_reach_of_coupling_it_says_so():
    with pytest.warns(cx.FitWarning, match="up to 20, perfect draws are out of reach"):
        data = cx.simulate(cx.Pairwise(40.0, 0.0, radius=0.25), (0, 10))
    with pytest.raises(ValueError, match=r"perfect draws reach only.*cx\.mle"):
        cx.fit(cx.Pairwise(interaction=0, radius=0.25), data, draws=50, warmup=50)


@slow
@pytest.mark.reference
@pytest.mark.parametrize("has_gap", [False, True])
def test_the_posterior_against_quadrature(has_gap):
    """Z is a polynomial in both parameters, whose coefficients come from uniform points."""
    random, times = np.random.default_rng(0), np.array([0.2, 0.9, 1.05, 1.7, 3.3, 3.9])
    data = cx.Events(times, window=(0, 4), gaps=[(2, 3)] * has_gap)
    activity, interaction = np.meshgrid(np.linspace(0.05, 6, 120), (np.arange(50) + 0.5) / 50)

    def integral(known, start, end):
        total = 0.0
        for size in range(40 if end > start else 1):
            drawn = random.uniform(start, end, (4000, size))
            points = np.hstack([drawn, np.tile(known, (4000, 1))])
            pairs = np.triu(np.abs(points[:, None] - points[..., None]) <= 0.2, 1).sum(axis=(1, 2))
            mean = np.polyval(np.bincount(pairs)[::-1] / 4000, interaction)
            total += (activity * (end - start)) ** size / special.factorial(size) * mean
        return total * activity ** len(known)

    weights = (
        integral(times, 2, 2 + has_gap)
        / integral([], 0, 4)
        * stats.gamma.pdf(activity, 8, scale=0.25)
    )
    weights /= weights.sum()
    fit = cx.fit(cx.Pairwise(dist.Gamma(8.0, 4.0), radius=0.2), data, draws=3000)
    for name, values in (("activity", activity), ("interaction", interaction)):
        for power in (1, 2):
            expected = np.sum(weights * values**power)
            assert_mean(fit.posterior[name] ** power, expected, slack=2e-3 * expected)


def test_a_hard_core_violation_is_named():
    for interaction in (0, lambda distance: jnp.where(distance < 0.75, 0.0, 1.0)):
        with pytest.raises(ValueError, match=r"3\.1 and 3\.8 are 0\.7 apart.*Shorten the radius"):
            cx.mle(cx.Pairwise(interaction=interaction, radius=0.8), DATA)
    assert cx.Pairwise(interaction=0, radius=0.6).bind(DATA).free == ("activity",)


def test_refusals_name_the_remedy():
    model = cx.Pairwise(radius=0.5)
    with pytest.raises(ValueError, match="Leave kernel out"):
        cx.fit(model, DATA, kernel=print)
    with pytest.raises(NotImplementedError, match=r"cx\.mle"):
        model.log_likelihood({"activity": 1.0, "interaction": 0.5}, DATA)
    for radius in (None, 0, np.inf, "1"):
        with pytest.raises(ValueError, match="radius"):
            cx.Pairwise(radius=radius)
    with pytest.raises(ValueError, match=r"interaction=1\.5"):
        cx.Pairwise(1.0, 1.5, radius=1)
    with pytest.raises(ValueError, match=r"Keep it in \[0, 1\]"):
        cx.Pairwise(1.0, lambda distance: 2 * distance, radius=1)
