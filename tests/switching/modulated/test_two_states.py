"""Two states on counts of any size, against the chain that also counts, and against the tables."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg, stats

import coxjax as cx
from coxjax.switching.modulated import _transfer, _two_states
from coxjax.switching.modulated._cells import NEVER, Chain

TWO = cx.MarkovModulated(2)
PARAMS = {"levels": np.array([2.0, 14.0]), "rates": np.array([0.9, 1.6])}
COUNTS = cx.Counts([3, 0, np.nan, 31, 9], [0, 1, 2, 2.5, 4, 5], exposure=[1, 1, 1, 2, 0.5])


def chain(levels, rates):
    jumps = jnp.array([[0, rates[0]], [rates[1], 0]])
    return Chain(jumps, jnp.asarray(levels), jnp.full(2, 0.5))


@jax.jit
def bin_logs(levels, rates, counts):
    ones = jnp.ones(counts.size)
    return _two_states.in_bins(_two_states.Occupation.of(chain(levels, rates), ones, ones, counts))


def counting(params, width, exposure, count):
    """The chance of 0 to `count` events and of each end state, ``(count + 1, 2, 2)``."""
    (a, b), events = params["rates"], exposure * np.diag(params["levels"])
    big = np.kron(np.eye(count + 1), np.array([[-a, a], [b, -b]]) - events)
    big += np.kron(np.eye(count + 1, k=1), events)
    return linalg.expm(width * big)[:2].reshape(2, -1, 2).transpose(1, 0, 2)


def dense(params, data, times=()):
    """The likelihood of counts, over the paths that are in state 1 at all the sorted `times`."""
    weights, exposures = np.full(2, 0.5), data.exposure * data.is_observed
    for low, high, e, n in zip(data.edges, data.edges[1:], exposures, data.values, strict=False):
        cuts, n = [low, *(t for t in times if low < t < high), high], int(n)
        rows = np.vstack([weights, np.zeros((n, 2))])
        for begin, end in itertools.pairwise(cuts):
            table = counting(params, end - begin, e, n)
            rows = np.array(
                [sum(rows[m] @ table[k - m] for m in range(k + 1)) for k in range(n + 1)]
            )
            rows[:, 0] *= end == high
        weights = rows[n]
    return weights.sum()


@pytest.mark.slow
def test_every_entry_matches_the_tables_over_many_orders_of_magnitude():
    """The tables take these two states with a third that is never entered."""
    random, counts = np.random.default_rng(0), np.arange(24)

    @jax.jit
    def both(levels, rates):
        two, one = chain(levels, rates), jnp.ones(1)
        three = Chain(jnp.pad(two.jumps, (0, 1)), jnp.pad(two.levels, (0, 1)), jnp.ones(3))
        table = _transfer.exponential(three, one, one, counts.size)[:, :2, :2, 0]
        return table.transpose(1, 2, 0), _two_states.without_events(two, one, one).log()

    for _ in range(300):
        levels, rates = 10 ** random.uniform(-6, 6, (2, 2)) * (random.random((2, 2)) > 0.1)
        expected, closed = (np.maximum(x, NEVER / 2) for x in both(levels, rates))
        found = np.maximum(bin_logs(levels, rates, counts), NEVER / 2)
        np.testing.assert_allclose(found, expected, rtol=0, atol=2e-8)
        np.testing.assert_allclose(closed, expected[..., :1], rtol=0, atol=2e-8)


@pytest.mark.parametrize("rates", [[1e-9, 1e-7], [0.3, 2], [4e3, 1e3], [1e9, 3e9], [0, 5]])
def test_large_counts_add_up_to_the_chains_own_matrix(rates):
    logs = bin_logs(np.array([20.0, 3000.0]), np.array(rates, float), np.arange(3600))
    limit = np.tile(rates[::-1], (2, 1)) / sum(rates)
    expected = np.eye(2) - np.expm1(-sum(rates)) * (limit - np.eye(2))
    np.testing.assert_allclose(np.exp(logs).sum(axis=-1), expected, rtol=1e-8)


def test_a_count_of_millions_with_one_change():
    levels, count = np.array([1e6, 9e6]), 4e6

    def density(u):
        return 0.7 * np.exp(-0.7 * u) * stats.poisson.pmf(count, levels @ [u, 1 - u])

    expected = np.log(integrate.quad(density, 0.62, 0.63, points=[0.625])[0])
    found = bin_logs(levels, np.array([0.7, 0]), np.full(24, int(count)))[0, 1, 0]
    assert found == pytest.approx(expected, abs=1e-7)


def test_likelihood_and_gradient_with_uneven_bins():
    plan = TWO.plan(COUNTS)
    function = jax.jit(jax.value_and_grad(lambda p: TWO.log_likelihood(p, COUNTS.padded(), plan)))
    for rates in [0.9, 1.6], [0.9, 0.0], [0.0, 0.0]:
        params = PARAMS | {"rates": np.array(rates)}
        value, gradient = function(params)
        assert value == pytest.approx(np.log(dense(params, COUNTS)), abs=1e-8)
        for name, values in params.items():
            change = 1e-5 * values * np.array([1, -0.6])
            up, down = (
                np.log(dense(params | {name: values + s * change}, COUNTS)) for s in (1, -1)
            )
            assert gradient[name] @ change == pytest.approx((up - down) / 2, rel=1e-5)


def test_a_table_serves_many_small_counts_in_few_kinds_of_bin():
    counts = np.random.default_rng(1).integers(0, 7, 40).astype(float)
    counts[5] = np.nan
    data = cx.Counts(counts, np.arange(41) / 2, exposure=np.tile([1.0, 0.3], 20))
    plan = TWO.plan(data)
    assert (plan.terms, plan.kinds) == (8, 4)
    found = jax.jit(TWO.log_likelihood, static_argnums=2)(PARAMS, data.padded(), plan)
    assert found == pytest.approx(np.log(dense(PARAMS, data)), abs=1e-8)


def states_along_paths(model, data, times, draws):
    plan = model.plan(data)

    def states(key):
        path, overflow = model.draw_path(key, {}, data.padded(), plan)
        return path.forms[path._visit_at(times)], overflow

    keys = jax.random.split(jax.random.key(0), draws)
    found, overflow = jax.jit(functools.partial(jax.lax.map, states))(keys)
    assert not overflow.any()
    return np.asarray(found)


def assert_shares(found, expected):
    limit = 4 * np.sqrt(expected * (1 - expected) / len(found)) + 1e-9
    np.testing.assert_array_less(np.abs(found.mean(axis=0) - expected), limit)


def test_paths_within_bins_have_the_right_law_at_pairs_of_times():
    times = np.array([0.1, 0.5, 1.9, 2.1, 2.3, 2.6, 3.0, 3.3, 3.9, 4.2, 4.8])
    found = states_along_paths(cx.MarkovModulated(**PARAMS), COUNTS, times, 5000)
    chosen = [*zip(times), *itertools.pairwise(times)]
    expected = np.array([dense(PARAMS, COUNTS, x) for x in chosen]) / dense(PARAMS, COUNTS)
    assert_shares(np.hstack([found, found[:, 1:] * found[:, :-1]]), expected)


@pytest.mark.slow
def test_paths_follow_the_smoother_with_terms_exposure_and_a_gap():
    events = np.r_[np.linspace(0.2, 1.2, 12), 2.5, 4.0, 4.45, 4.45]
    data = cx.Events(events, (0, 5), gaps=[(2.5, 4)], exposure=pd.Series([2.0, 0.7], [0, 1.5]))
    terms = [cx.terms.Harmonics(2.0)]
    model = cx.MarkovModulated(2, [0.5, 3.0], [2.0, 3.0], terms=terms).bind(data)
    params = {name: np.full(prior.shape(), 0.6) for name, prior in model.priors.items()}
    model, times = model._on(data)._at(params), np.linspace(0, 5, 21)
    rates, shares = jax.jit(lambda: model._smoothed(data.padded(), times, model.plan(data)))()
    factors = np.exp(0.6 * (np.cos(np.pi * times) + np.sin(np.pi * times)))
    np.testing.assert_allclose(rates, np.outer(factors, [0.5, 3.0]))
    assert_shares(states_along_paths(model, data, times, 3000), np.asarray(shares[:, 1]))
