"""Each way of sampling the missing points, against the exact law of their number."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import coxjax as cx
from coxjax.sequential import Erlang, Gamma, LogNormal, Weibull, _points, birth_death, metropolis
from tests.sequential import oracles
from tests.support import FEW

slow = pytest.mark.slow
ONE_GAP = cx.Events([t for t in FEW if not 2.5 < t < 4], window=(0, 5), gaps=[(2.5, 4)])
KERNELS = {
    "metropolis": lambda model, data, room=24: metropolis(model, data, room, num_updates=300),
    "birth_death": lambda model, data, room=24: birth_death(model, data, room, lifetimes=10),
}


def run(kernel, chains=2000):
    """Return one step of many chains from no points."""
    keys = jax.random.split(jax.random.key(0), chains)
    return jax.device_get(jax.jit(jax.vmap(lambda key: kernel.step(key, kernel.init(None))))(keys))


def assert_valid(state, info, data):
    assert not (info.overflow | info.is_nonfinite | getattr(info, "is_bound_violated", False)).any()
    found = np.isfinite(state.position)
    assert (found.sum(axis=1) == state.size).all()
    assert (state.points[:, 1:] >= state.points[:, :-1]).all()
    times = state.position[found][:, None]
    assert ((times > data.gap_clock[:, 0]) & (times < data.gap_clock[:, 1])).any(axis=1).all()


@pytest.mark.parametrize("name", KERNELS)
def test_erlang_count_in_one_gap(name):
    state, info = run(KERNELS[name](cx.Renewal(Erlang(2, 4.0)), ONE_GAP))
    assert_valid(state, info, ONE_GAP)
    oracles.assert_law(state.size, oracles.erlang_count_law(2, 4.0, 2.31, (2.5, 4), 4.1, 24))


@pytest.mark.parametrize("name", [pytest.param("metropolis", marks=slow), "birth_death"])
def test_hard_core_count_in_two_gaps(name):
    data = cx.Events([0.9, 3.1, 3.8], window=(0, 6), gaps=[(1, 3), (4, 6)]).padded((4, 4))
    state, info = run(KERNELS[name](cx.Pairwise(2.0, 0.0, radius=0.3), data))
    assert_valid(state, info, data)
    terms = [oracles.hard_core_terms(2.0, 0.3, length) for length in (1.6, 1.9)]
    oracles.assert_law(state.size, np.convolve(*terms))


@slow
@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize(
    ("law", "twin"),
    [
        (Weibull(2.2, 0.6), stats.weibull_min(2.2, scale=0.6)),
        (LogNormal(-0.8, 0.6), stats.lognorm(0.6, scale=np.exp(-0.8))),
    ],
)
def test_count_in_many_gaps(name, law, twin):
    state, info = run(KERNELS[name](cx.Renewal(law), oracles.BROKEN), 1000)
    assert_valid(state, info, oracles.BROKEN)
    oracles.assert_law(state.size, oracles.by_quadrature(twin, oracles.BROKEN))


@slow
def test_metropolis_needs_no_bound():
    data = cx.Events([1, 3], window=(0, 4), gaps=[(1, 3)])
    state, _ = run(metropolis(cx.Renewal(Gamma(0.7, 1.0)), data, 24, num_updates=600), 1000)
    oracles.assert_law(state.size, stats.gamma.pdf(2, 0.7 * np.arange(1, 25)))


@slow
@pytest.mark.parametrize("name", KERNELS)
def test_strauss_count_when_all_pairs_interact(name):
    data = cx.Events([0.5], window=(0, 2), gaps=[(1, 2)])
    state, info = run(KERNELS[name](cx.Pairwise(9.0, 0.7, radius=2.0), data))
    assert_valid(state, info, data)
    n = np.arange(24)
    oracles.assert_law(state.size, stats.poisson.pmf(n, 9) * 0.7 ** (n * (n + 1) / 2))


@dataclasses.dataclass
class Ramp:
    """A user's model: a Poisson process of rate 2t."""

    bound: float = 2.0

    def log_papangelou(self, time, points, duration):
        return jnp.log(2 * time)

    def log_bounds(self, points, low, high, duration):
        return jnp.log(self.bound * high)


@pytest.mark.parametrize("name", ["metropolis", pytest.param("birth_death", marks=slow)])
def test_a_users_model(name):
    state, _ = run(KERNELS[name](Ramp(), cx.Events([], window=(0, 2), gaps=[(1, 2)])), 1000)
    oracles.assert_law(state.size, stats.poisson.pmf(np.arange(24), 3))
    times = state.position[np.isfinite(state.position)]
    assert stats.kstest(times**2, stats.uniform(1, 3).cdf).pvalue > 1e-3


@slow
def test_a_wrong_bound_is_reported():
    assert run(birth_death(Ramp(bound=1.0), ONE_GAP, 24), 20)[1].is_bound_violated.any()


@slow
@pytest.mark.parametrize("name", KERNELS)
def test_overflow_is_flagged_and_more_room_repeats_the_draw(name):
    (small, info), (large, _) = (run(KERNELS[name](Ramp(), ONE_GAP, n), 100) for n in (17, 48))
    assert 0 < info.overflow.sum() < 100
    np.testing.assert_array_equal(
        small.position[~info.overflow], large.position[~info.overflow, :17]
    )


edited = jax.jit(_points.edited)


@given(st.lists(st.floats(1e-3, 9), max_size=7), st.floats(1e-3, 9))
def test_insertion_and_removal_keep_the_order(times, time):
    def padded(times):
        return np.pad(np.sort(times), (0, 8 - len(times)), constant_values=np.inf)

    np.testing.assert_array_equal(edited(padded(times), time, 1), padded([*times, time]))
    np.testing.assert_array_equal(edited(padded([*times, time]), time, -1), padded(times))


def test_kernels_refuse_what_they_cannot_sample():
    with pytest.raises(ValueError, match=r"no local bounds.*metropolis"):
        birth_death(cx.Renewal(Gamma(0.5, 1.0)), ONE_GAP, 8)
    with pytest.raises(ValueError, match=r"free: rate.*fix"):
        metropolis(cx.Renewal(Erlang(2)), ONE_GAP, 8)
    with pytest.raises(TypeError, match="log_papangelou"):
        metropolis(object(), ONE_GAP, 8)
    with pytest.raises(ValueError, match="capacity=1"):
        metropolis(Ramp(), ONE_GAP, 1).init([2.6, 2.7])
