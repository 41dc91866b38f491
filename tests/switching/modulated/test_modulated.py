"""The Markov-modulated likelihood and path, against SciPy's matrix exponential."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, special, stats

import coxjax as cx
from coxjax.switching._trajectory import Tally, integral_between, restarted
from coxjax.switching.modulated import _scaled, _transfer
from coxjax.switching.modulated._cells import Cells, Chain
from tests.support import FEW, assert_mean, coal_with_gap

SLOW = pytest.mark.slow
TWO = cx.MarkovModulated(2)
PLAN = TWO.plan(cx.datasets.coal())
THREE = {
    "levels": np.array([4.0, 0.0, 1.5]),
    "rates": np.array([0.8, 1.5, 0.3]),
    "transitions": np.array([[0, 0.3, 0.7], [1, 0, 0], [0.5, 0.5, 0]]),
}
GENERATOR = THREE["rates"][:, None] * (THREE["transitions"] - np.eye(3))
EVENTS = cx.Events([0.0, 0.7, 1.9, 2.5, 4.0, 4.45, 4.45, 5.0], window=(0, 5), gaps=[(2.5, 4)])
COUNTS = cx.Counts([3, 0, np.nan, 7, 1], [0, 1, 2, 2.5, 4, 5], exposure=[1, 1, 1, 2, 0.5])


@jax.jit
def _two_states(levels, rates, data):
    return TWO.log_likelihood({"levels": levels, "rates": rates}, data, PLAN)


def two_states(levels, rates, data):
    return float(
        _two_states(np.array(levels, float), np.array(rates, float), data.padded((256, 1)))
    )


def bin_matrix(width, exposure, count):
    """The chance of `count` events and of each end state, from the chain that also counts."""
    events = exposure * np.diag(THREE["levels"])
    big = np.kron(np.eye(count + 1), GENERATOR - events) + np.kron(np.eye(count + 1, k=1), events)
    return linalg.expm(width * big)[:3, -3:]


def dense(data, time=0.0, state=None):
    """The likelihood, restricted to paths that are in `state` at `time`."""
    only = np.eye(3) if state is None else np.diag(np.eye(3)[state])
    weights = np.full(3, 1 / 3)
    if isinstance(data, cx.Counts):
        exposures = data.exposure * data.is_observed
        for low, high, e, n in zip(
            data.edges, data.edges[1:], exposures, data.values, strict=False
        ):
            if low <= time < high:
                weights = weights @ sum(
                    bin_matrix(time - low, e, k) @ only @ bin_matrix(high - time, e, int(n) - k)
                    for k in range(int(n) + 1)
                )
            else:
                weights = weights @ bin_matrix(high - low, e, int(n))
        return weights.sum()
    previous = 0.0
    for cut in np.unique([*data.times, *np.ravel(data.gaps), time, 5.0]):
        weights = weights @ bin_matrix(cut - previous, not 2.5 < (cut + previous) / 2 < 4, 0)
        weights = weights * THREE["levels"] ** np.sum(data.times == cut)
        weights, previous = weights @ only if cut == time else weights, cut
    return weights.sum()


def test_likelihood_on_coal():
    args = [3, 0.9], [0.02, 0.01]
    assert two_states(*args, cx.datasets.coal()) == pytest.approx(-58.45804, abs=1e-5)
    assert two_states(*args, coal_with_gap()) == pytest.approx(-45.87403, abs=1e-5)


@pytest.mark.parametrize("levels", [[1e6, 1e6], [1e6, 2e6], [1e6, 1.0]])
@pytest.mark.parametrize("rates", [[1e6, 3e6], [0.5, 2.0]])
def test_likelihood_when_rate_times_gap_is_a_million(levels, rates):
    """Two states have the closed form exp(sΔ)(A - fI)/(s - f), once the fast eigenvalue is gone."""
    (p, q), (x, y) = rates, levels
    matrix = np.array([[-p - x, p], [q, -q - y]])
    distance = np.hypot(p + x - q - y, 2 * np.sqrt(p * q))
    fast = (np.trace(matrix) - distance) / 2
    slow = (p * y + q * x + x * y) / fast
    projector = (matrix - fast * np.eye(2)) / distance
    fading = np.exp(-distance) * (np.eye(2) - projector)
    step = projector + fading
    expected = 2 * slow + np.log(np.full(2, 0.5) @ step @ np.diag(levels) @ step @ np.ones(2))
    found = two_states(levels, rates, cx.Events([1.0], window=(0, 2)))
    assert found == pytest.approx(expected, abs=1e-6)


def test_a_gap_of_a_million_jumps_forgets_the_state():
    data = cx.Events([1e6], window=(0, 1e6), gaps=[(0, 1e6)])
    assert two_states([2, 7], [1, 3], data) == pytest.approx(np.log(0.75 * 2 + 0.25 * 7), abs=1e-8)


def test_a_state_that_falls_far_behind_can_still_win():
    """Without events the low level leads by 2,000 nats; then a burst needs the high one."""
    data = cx.Events(np.linspace(1.99, 2, 200), window=(0, 2))
    levels = np.array([1e-3, 1e3])
    expected = special.logsumexp(200 * np.log(levels) - 2 * levels, b=0.5)
    assert two_states(levels, [0, 0], data) == pytest.approx(expected, abs=1e-8)
    assert two_states([0, 0], [1, 1], data) == -np.inf


@given(st.floats(1e-3, 1e3), st.floats(0.1, 5), st.floats(0.01, 20))
def test_likelihood_follows_a_change_of_unit_and_of_labels(unit, level, rate):
    levels, rates = np.array([level, 2.0]), np.array([rate, 0.4])
    plain = two_states(levels, rates, cx.Events(FEW, (0, 5)))
    scaled = cx.Events(unit * np.array(FEW), (0, 5 * unit))
    other = two_states(levels[::-1] / unit, rates[::-1] / unit, scaled)
    assert other + len(FEW) * np.log(unit) == pytest.approx(plain, abs=1e-9)


@pytest.mark.parametrize("data", [EVENTS, COUNTS], ids=["events", "counts"])
def test_likelihood_and_gradient_with_three_states(data):
    model = cx.MarkovModulated(3)
    plan = model.plan(data)
    function = jax.jit(jax.value_and_grad(lambda p: model.log_likelihood(p, data.padded(), plan)))
    value, gradient = function(THREE)
    assert value == pytest.approx(np.log(dense(data)), abs=1e-11)
    for name in THREE:
        change = 1e-6 * THREE[name] * np.cos(np.arange(3))
        up, down = (function(THREE | {name: THREE[name] + s * change})[0] for s in (1, -1))
        assert np.sum(gradient[name] * change) == pytest.approx(float(up - down) / 2, rel=1e-6)


@pytest.mark.parametrize(
    ("data", "room", "draws"),
    [(EVENTS, 128, 2000), (COUNTS, 128, 20_000), pytest.param(COUNTS, 2048, 2000, marks=SLOW)],
    ids=["events", "counts", "counts jump by jump"],
)
def test_paths_follow_the_smoothed_probabilities(data, room, draws):
    model, times = cx.MarkovModulated(**THREE), np.array([0.3, 1.3, 2.2, 3.1, 4.8])
    plan = dataclasses.replace(model.plan(data), candidates=room)

    def states(key):
        path, overflow = model.draw_path(key, {}, data, plan)
        return model.curves()["form"].evaluate(model, {}, path, times), overflow

    keys = jax.random.split(jax.random.key(0), draws)
    found, overflow = jax.jit(functools.partial(jax.lax.map, states))(keys)
    expected = np.array([[dense(data, t, state) for state in range(3)] for t in times]) / dense(
        data
    )
    assert not overflow.any()
    limit = 4 * np.sqrt(expected * (1 - expected) / draws)
    assert np.all(np.abs(found.mean(axis=0) - expected) <= limit)


def test_zero_rates_give_a_mixture_of_two_poisson_processes():
    """Van Lieshout's section 5: the events seen reweigh the two rates, and so the gap's count."""
    levels, draws = np.array([1.2, 3.5]), 4000
    data = cx.Events([t for t in FEW if not 2.5 < t < 4], window=(0, 5), gaps=[(2.5, 4)])
    weights = levels**8 * np.exp(-3.5 * levels)
    assert two_states(levels, [0, 0], data) == pytest.approx(np.log(weights.mean()), abs=1e-12)

    model = cx.MarkovModulated(levels=levels, rates=0)
    plan, gaps = model.plan(data), cx.Events([], window=(0, 5), gaps=[(0, 2.5), (4, 5)])

    def missing(key):
        path_key, gap_key = jax.random.split(key)
        path, _ = model.draw_path(path_key, {}, data, plan)
        return model.impute(gap_key, {}, path, data, gaps, 32).data.size, path.size

    counts, visits = jax.jit(jax.vmap(missing))(jax.random.split(jax.random.key(0), draws))
    assert np.all(visits == 1)
    support = np.arange(20)
    expected = stats.poisson.cdf(support[:, None], 1.5 * levels) @ weights / weights.sum()
    found = np.searchsorted(np.sort(counts), support, "right") / draws
    assert np.abs(found - expected).max() < 1.95 / draws**0.5


def test_large_counts_of_three_states_name_the_method_that_takes_them():
    data, model = cx.Counts([5000, 9000], [0, 1, 2]), cx.MarkovModulated(3)
    assert model.plan(data).method == model._chains_for(data)[0] == "ffbs"
    assert TWO._chains_for(COUNTS)[0] == TWO._chains_for(EVENTS)[0] == "marginal"
    assert TWO._is_affordable(data)
    assert not model._is_affordable(data)
    with pytest.raises(ValueError, match='method="ffbs"'):
        model.log_likelihood(THREE, data)


def test_smoother_with_three_states():
    model, times = cx.MarkovModulated(**THREE), np.array([0, 0.3, 0.7, 2.5, 3.1, 4.45, 4.8, 5])
    rates, shares = jax.jit(lambda: model._at({})._smoothed(EVENTS.padded(), times, PLAN))()
    expected = np.array([[dense(EVENTS, t, state) for state in range(3)] for t in times])
    np.testing.assert_allclose(shares, expected / dense(EVENTS), atol=1e-11)
    np.testing.assert_array_equal(rates, np.tile(THREE["levels"], (times.size, 1)))


@pytest.mark.parametrize("data", [EVENTS, COUNTS], ids=["events", "counts"])
def test_plain_arithmetic_matches_the_matrix_exponential(data):
    model = cx.MarkovModulated(**THREE)
    plan, chain = model.plan(data), Chain.of(model._at({}))
    route = jax.jit(_scaled.log_likelihood, static_argnums=(2, 3))
    value = route(chain, jax.jit(Cells.of)(data.padded()), plan.terms, plan.kinds)
    assert value == pytest.approx(np.log(dense(data)), abs=1e-11)


@SLOW
def test_long_steps_match_the_tables_in_logs_over_many_orders_of_magnitude():
    random = np.random.default_rng(0)
    cells = Cells.of(cx.Counts([0, 1, 7, 39, 20, 0], np.arange(7), exposure=[1, 1, 1, 1, 3, 0]))

    @jax.jit
    def both(chain):
        matrices, scales = _scaled.in_bins(chain, cells, 40, 4)
        return jnp.log(matrices) + scales[None, None], _transfer.transfers(chain, cells, 40, 4)

    for _ in range(100):
        jumps = 10 ** random.uniform(-6, 3, (3, 3)) * (1 - np.eye(3))
        found, expected = both(Chain(jumps, 10 ** random.uniform(-4, 5, 3), np.ones(3)))
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9)


def summaries(params):
    logs = np.log(np.concatenate([params["levels"], params["rates"]], axis=-1))
    return np.concatenate([logs, logs**2, params["transitions"][..., [0, 1, 2], [1, 2, 0]]], -1)


@pytest.mark.slow
@pytest.mark.parametrize("method", [pytest.param("marginal", marks=pytest.mark.reference), "ffbs"])
def test_spare_states_against_weighted_draws_from_the_prior(method):
    """The data need one state of three, so chains must pass between the ways to label it."""
    data = cx.Events(np.random.default_rng(3).uniform(0, 10, 40), window=(0, 10))
    fit = cx.fit(cx.MarkovModulated(3), data, method=method)
    assert not fit.warnings

    def weighted(key):
        params = fit.model.sample_prior(key)
        return params, fit.model.log_likelihood(params, data, fit.plan)

    params, logs = jax.lax.map(weighted, jax.random.split(jax.random.key(0), 400_000))
    weights, values = special.softmax(logs), summaries(params)
    expected = weights @ values
    error = np.sqrt(weights**2 @ (values - expected) ** 2)
    assert_mean(summaries(fit.posterior), expected, slack=3 * error)


def grid_posterior(data):
    """Levels with Gamma(2, 1) priors, in either order, by quadrature; return their means."""
    model = cx.MarkovModulated(levels=dist.Gamma(2.0, 1.0), rates=[0.01, 0.02])
    grid = np.stack(np.meshgrid(np.linspace(0.3, 1.7, 36), np.linspace(1.8, 5.2, 36)), -1)
    grid, plan = np.stack([grid, grid[..., ::-1]]).reshape(-1, 2), model.plan(data, "marginal")
    logs = jax.jit(jax.vmap(lambda x: model.log_likelihood({"levels": x}, data, plan)))(grid)
    return model, special.softmax(logs + stats.gamma.logpdf(grid, 2).sum(axis=1)) @ grid


@pytest.mark.slow
@pytest.mark.reference
@pytest.mark.parametrize(("method", "is_binned"), [("marginal", False), ("ffbs", True)])
def test_fit_matches_quadrature(method, is_binned):
    data = coal_with_gap().binned(np.arange(1851, 1964)) if is_binned else coal_with_gap()
    model, expected = grid_posterior(data)
    fit = cx.fit(model, data, method=method)
    assert_mean(fit.posterior["levels"], expected, slack=1e-3)
    levels = fit.posterior["levels"][:, fit.path_draws]
    high = (fit.intensity([1860, 1920]) > levels.mean(axis=2, keepdims=True)).mean(axis=(0, 1))
    assert high[0] > 0.95
    assert high[1] < 0.05


@pytest.mark.slow
def test_maximum_likelihood_recovers_a_simulated_chain():
    truth = {"levels": [1.0, 8.0], "rates": [0.05, 0.2]}
    estimate = cx.mle(TWO, cx.simulate(TWO, (0, 1000), truth, seed=1))
    assert estimate.converged
    for name, values in truth.items():
        assert np.all(np.abs(estimate.params[name] - values) < 4 * estimate.stderr[name])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["marginal", "ffbs"])
def test_one_change_may_go_down(method):
    counts = np.random.default_rng(2).poisson(np.where(np.arange(40) < 15, 6.0, 1.0))
    model = cx.MarkovModulated(2, dist.Exponential(1.0), [1 / 40, 0.0], initial=[1.0, 0.0])
    fit = cx.fit(model, cx.Counts(counts, range(41)), method=method, chains=2, draws=400)
    times, (high, low) = np.arange(5.025, 25, 0.05), np.mgrid[2:11:60j, 0.2:2.6:60j].reshape(2, -1)
    early = np.clip(times[:, None] - np.arange(40), 0, 1)[..., None]
    means = early * high + (1 - early) * low
    logs = (counts[:, None] * np.log(means) - means).sum(axis=1) - times[:, None] / 40 - high - low
    expected = np.stack([high, low]) @ special.softmax(logs).sum(axis=0)
    assert_mean(fit.posterior["levels"], expected)


@SLOW
@pytest.mark.parametrize(
    ("params", "counts"),
    [
        ({"levels": [3.0, 2500], "rates": [0.3, 4]}, [2, 4, 999, 1, 2400, 2600, 40]),
        ({"levels": [700.0, 1500], "rates": [9, 14]}, [1000, 800, 1350]),
        (THREE | {"levels": [90.0, 2, 30], "rates": [0.2, 0.01, 0.1]}, [1, 3, 25, 2, 80, 50, 28]),
        (THREE | {"levels": [90.0, 2, 30], "rates": [0.2, 0.5, 0]}, [1, 3, 60, 95, 50, 28]),
    ],
    ids=["bursts", "many jumps", "a rare jump", "absorbed"],
)
def test_paths_in_large_counts_give_the_likelihoods_gradient(params, counts):
    """By Fisher's identity, it is the mean gradient of the log density with the path known."""
    params = {name: np.array(values, float) for name, values in params.items()}
    model = cx.MarkovModulated(params["levels"].size)
    data = cx.Counts(counts, np.arange(len(counts) + 1))
    plan, edges = dataclasses.replace(model.plan(data), candidates=256), jnp.array(data.edge_clock)

    def scaled(logs):
        return params | {
            "levels": params["levels"] * jnp.exp(logs[0]),
            "rates": params["rates"] * jnp.exp(logs[1]),
        }

    def known(logs, path):
        fixed = model._at(scaled(logs))
        means = integral_between(fixed, restarted(fixed, path), edges)
        chain = Tally.of(path, model.states).log_density(fixed)
        return chain + jnp.sum(data.values * jnp.log(means) - means)

    def score(key):
        path, overflow = model.draw_path(key, params, data, plan)
        return jax.grad(known)(origin, path).ravel(), overflow

    origin = jnp.zeros((2, model.states))
    found, overflow = jax.jit(jax.vmap(score))(jax.random.split(jax.random.key(0), 4000))
    expected = jax.jit(jax.grad(lambda x: model.log_likelihood(scaled(x), data, plan)))(origin)
    assert not overflow.any()
    limit = 4 * found.std(axis=0) / len(found) ** 0.5 + 1e-6
    np.testing.assert_array_less(np.abs(found.mean(axis=0) - expected.ravel()), limit)
