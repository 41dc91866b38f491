import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.test_util import check_grads
from scipy import stats

from coxjax.numerics import _arrays, _gauss_markov, _random

RNG = np.random.default_rng(0)
CHAIN = _gauss_markov.GaussMarkov(*RNG.uniform(0.2, 1.5, (2, 5)), *RNG.uniform(0.2, 1.5, (2, 6)))
NOISE = RNG.normal(size=6)


@given(*[st.lists(st.integers(0, 6), min_size=size, max_size=size) for size in (5, 8)])
def test_a_merge_ranks_as_a_search_does(first, second):
    for ordered, queries in ((first, second), (second, first)):
        ordered, queries = np.sort(ordered) * 1.0, np.sort(queries) * 1.0
        found = jax.jit(_arrays.merge_ranks)(ordered, queries)
        assert np.array_equal(found, np.searchsorted(ordered, queries, "right"))


def test_colouring_has_the_dense_mean_and_covariance():
    steps = (np.eye(6)[1:] - CHAIN.decay[:, None] * np.eye(6)[:-1]) / np.sqrt(CHAIN.variance)[
        :, None
    ]
    covariance = np.linalg.inv(steps.T @ steps + np.diag(CHAIN.precision))
    colour = jax.jit(lambda noise: _gauss_markov.colour(CHAIN, noise))
    root = np.stack([colour(row)[0] - colour(0 * row)[0] for row in np.eye(6)], axis=1)
    values, log_density = colour(NOISE)
    assert np.allclose(colour(0 * NOISE)[0], covariance @ CHAIN.shift)
    assert np.allclose(root @ root.T, covariance)
    log_steps = -np.sum((steps @ values) ** 2) / 2 - np.log(CHAIN.variance).sum() / 2
    assert log_density == pytest.approx(log_steps + np.linalg.slogdet(root)[1])


def test_whitening_inverts_colouring_through_ties_and_a_fixed_start():
    chain = CHAIN._replace(variance=np.array([1.0, 0.0, 1e-14, 2.0, 0.0]))
    spare = np.where([1, 0, 1, 0, 0, 1], NOISE, np.nan)
    round_trip = jax.jit(
        lambda: _gauss_markov.whiten(chain, _gauss_markov.colour(chain, NOISE, 0.7)[0], spare, 0.7)
    )
    assert np.allclose(round_trip(), NOISE, atol=1e-7)


def test_hand_written_adjoints_match_finite_differences():
    check_grads(jax.jit(_gauss_markov.colour), (CHAIN, NOISE), order=1, modes=["rev"])


def test_random_arrays_extend_one_another():
    draw = jax.jit(_random.uniform, static_argnums=1)
    assert np.array_equal(draw(jax.random.key(3), (5, 2)), draw(jax.random.key(3), (9, 2))[:5])


def test_streams_of_neighbouring_keys_are_independent_and_uniform():
    def streams(seed):
        key = _random.as_splitmix(jax.random.key(seed))
        keys = [key, *jax.random.split(key), jax.random.fold_in(jax.random.fold_in(key, 0), 0)]
        return jnp.concatenate([_random.uniform(key, (4,)) for key in keys])

    draws = np.asarray(jax.jit(jax.vmap(streams))(np.arange(50_001)))
    draws = np.hstack([draws[:-1], draws[1:]])
    assert stats.kstest(draws[:, :16].ravel(), "uniform").pvalue > 1e-3
    cells = (8 * draws).astype(int)
    pairs = [(i, j) for i in range(32) for j in range(min(i, 16))]
    tests = [stats.chisquare(np.bincount(8 * cells[:, i] + cells[:, j])).pvalue for i, j in pairs]
    assert min(tests) > 1e-3 / len(tests)


def test_huge_factors_never_outweigh_their_penalty():
    factors = jnp.full(16, 1e75)
    assert _arrays.sum_of_logs(factors) - factors.sum() == pytest.approx(-16e75)


def test_the_generator_falls_back_to_jaxs_own(monkeypatch):
    monkeypatch.delattr("jax.extend.random.define_prng_impl")
    monkeypatch.setattr(_random, "_SPLITMIX", _random._generator())
    key = _random.as_splitmix(jax.random.key(0))
    assert key == jax.random.key(0)
    assert stats.kstest(_random.uniform(key, (2000,)), "uniform").pvalue > 0.01
