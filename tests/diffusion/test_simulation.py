import jax
import numpy as np
import pytest
from scipy import stats

import coxjax as cx
from coxjax.diffusion import OU, Cauchy, Cdf, DoubleWell, Exp
from tests.diffusion.twins import Bump, Hyperbolic, Lattice, Rippled
from tests.support import assert_mean

KEYS = jax.random.split(jax.random.key(0), 4000)
LIKE = cx.Events([], window=(0, 5), gaps=[(1, 2.5)])


def test_table_4():
    """The first row of the paper's table, whose mean has a closed form."""
    model = cx.DiffusionCox(OU(0.05, 0.2), Exp(0))
    sets = cx.simulate(model, (0, 400), replicates=500)
    counts, tenth = np.array([[len(data), data.clock[9]] for data in sets]).T[:, None]
    assert_mean(counts, 400 * np.exp(0.2))
    assert_mean((counts - 487.34) ** 2, 102.74**2)
    assert_mean(tenth, 10.95)


@pytest.mark.parametrize(
    ("diffusion", "link"),
    [
        (DoubleWell(1.0, 1.5, 0.8, start=0.5), Cdf(1.0)),
        pytest.param(Cauchy(0.7, start=0.5), Exp(-1.0), marks=pytest.mark.slow),
        pytest.param(Hyperbolic(1.5), Bump(), marks=pytest.mark.slow),
    ],
)
def test_paths_and_events_against_the_lattice(diffusion, link):
    model, x = (
        cx.DiffusionCox(diffusion, link),
        np.linspace(-12, 12, 961) / (2.4 if isinstance(diffusion, DoubleWell) else 1),
    )
    x += 0.5 - x[np.abs(x - 0.5).argmin()]
    start = stats.norm.pdf(x) if diffusion.start is None else np.isclose(x, 0.5) * 1.0

    def lattice(factor):
        rate = lambda x: factor * np.asarray(link.intensity(diffusion.transform(x)))  # noqa: E731
        return Lattice(lambda x: np.asarray(diffusion.potential(x)), rate, x)

    def draw(key):
        data, path, overflow = model.simulate(key, {}, LIKE, 2048 if isinstance(link, Exp) else 64)
        is_hidden = (data.clock > 1) & (data.clock < 2.5)
        return (
            data.size,
            path.values[-1],
            model.intensity(jax.random.fold_in(key, 9), {}, path, np.array([0.6, 1.9])),
            overflow | is_hidden.any(),
        )

    size, end, rates, trouble = (np.asarray(a)[None] for a in jax.jit(jax.vmap(draw))(KEYS))
    assert not trouble.any()
    # E[(1 - s)^N f(X)] is the likelihood of no events at s times the rate, times a posterior mean.
    for s in (0.0, 0.3):
        likelihood, laws = lattice(s).smooth(LIKE, start, [0.6, 1.9, 5.0])
        weights = (1 - s) ** size
        assert_mean(weights * end**2, likelihood * laws[2] @ x**2)
        assert_mean(weights[..., None] * rates, likelihood * laws[:2] @ lattice(1).rate)


def test_more_capacity_completes_the_same_draw():
    model = cx.DiffusionCox(OU(1, 0.5), Exp(2))
    simulate = jax.jit(
        lambda capacity: model.simulate(KEYS[0], {}, LIKE, capacity), static_argnums=0
    )
    small, large = simulate(8), simulate(128)
    assert (small.overflow, large.overflow) == (True, False)
    assert np.array_equal(small.data.clock, large.data.clock[:8])


@pytest.mark.slow
def test_an_exploding_forecast_is_marked_and_not_dropped():
    data = cx.Events(np.linspace(0.5, 9.5, 10), window=(0, 10))
    fit = cx.fit(cx.DiffusionCox(Cauchy(1.0), Exp(0.0)), data, paths=25)
    with pytest.warns(cx.FitWarning, match="censored"):
        forecast = fit.forecast(500, max_events=20_000)
    assert forecast.counts.shape == (4, 25)
    assert 0 < forecast.censored.sum() < 100
    assert forecast.counts[forecast.censored].min() >= 20_000


def test_a_diffusion_with_no_floor_refuses_to_simulate():
    with pytest.raises(NotImplementedError, match=r"Rippled cannot be simulated.*energy_floor"):
        cx.simulate(cx.DiffusionCox(Rippled(), Exp(0)), (0, 1))


class Optimistic(OU):
    def energy_floor(self):
        return 1.0


@pytest.mark.slow
def test_a_violated_bound_is_an_error():
    with pytest.raises(ValueError, match="violates a bound of Optimistic"):
        cx.simulate(cx.DiffusionCox(Optimistic(1, 1), Exp(0)), (0, 10))


def test_many_times_between_knots_follow_the_bridges_of_an_unwatched_ou():
    """So many are drawn in lanes side by side. Each is normal, given the last and a knot."""
    random, rho, knots = np.random.default_rng(0), 1.5, np.arange(1001.0)
    path = cx.diffusion.Path(knots, random.normal(size=1001), np.zeros(1000), np.True_)
    times = np.sort(random.uniform(0, 1000, 3000))
    model = cx.DiffusionCox(OU(rho, 1.0), Exp(0.0))
    x = np.log(jax.jit(model.intensity)(KEYS[0], {}, path, times))
    piece = times.astype(int)
    is_first = np.diff(piece, prepend=-1) > 0
    before = np.where(is_first, path.values[piece], np.roll(x, 1))
    waits = times - np.where(is_first, piece, np.roll(times, 1)), piece + 1 - times
    left, right = np.sinh(rho * np.array(waits))
    whole = np.sinh(rho * sum(waits))
    mean = (before * right + path.values[piece + 1] * left) / whole
    errors = (x - mean) / np.sqrt(left * right / whole / rho)
    assert stats.kstest(errors, "norm").pvalue > 0.001
    assert_mean(errors[None] ** 2, 1.0)
