"""Both updates on fixed candidates, against a sum over every trajectory."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, stats

import coxjax as cx
from coxjax.numerics._discrete import binomial
from coxjax.switching import Constant, Line, Varying, draw_trajectory, propose_trajectory
from coxjax.switching._intervals import Intervals, Spans, split_counts
from coxjax.switching._trajectory import Trajectory
from coxjax.switching.sweep._candidates import Candidates, Marks, draw_candidates

TIMES = np.array([0.2, 0.3, 0.35, 0.9, 1.1, 2.6, 2.7, 2.7, 3.9])
DATA = cx.Events(TIMES, window=(0, 4), gaps=[(1.5, 2.2)])
EDGES = np.array([0, 0.6, 1.8, 3.0, 4.0])
RATES, JUMPS = np.array([0.7, 0.4]), np.array([[0.3, 0.7], [0.5, 0.5]])
MODEL = cx.Switching(
    [Constant(Varying(dist.Gamma(2.0, 1.0))), Line(Varying([1.5, 4.0], [3, 1]), -1.0)],
    RATES,
    JUMPS,
    [0.4, 0.6],
    self_jumps=True,
)
KINDS = [(0, 0), (1, 0), (1, 1)]
DRAWS = 20_000


def visit_weight(first, stop, form, choice):
    low, high = EDGES[first], EDGES[stop]
    events = TIMES[(low <= TIMES) & (high > TIMES)] - low
    seen = [(a - low, b - low) for a, b in [(low, min(high, 1.5)), (max(low, 2.2), high)] if b > a]
    if form == 0:
        exposed = sum(b - a for a, b in seen)
        weight = integrate.quad(lambda x: x ** (1 + events.size) * np.exp(-x - x * exposed), 0, 60)[
            0
        ]
    else:
        start = [1.5, 4.0][choice]
        mass = sum((b - a) * (start - (a + b) / 2) for a, b in seen)
        weight = [0.75, 0.25][choice] * np.prod(start - events) * np.exp(-mass)
        weight *= start >= high - low
    virtual = RATES[form] + 2 / 4
    return weight * np.exp(-(RATES[form] + virtual) * (high - low)) * virtual ** (stop - first - 1)


@pytest.fixture(scope="module")
def exact():
    """Every trajectory, coded by interval (0-2: a jump to that kind; 3: none), and its chance."""
    codes = [code for code in itertools.product(range(4), repeat=4) if code[0] < 3]
    weights = []
    for code in codes:
        firsts = [index for index in range(4) if code[index] < 3]
        weight, odds = 1.0, [0.4, 0.6]
        for first, stop in itertools.pairwise([*firsts, 4]):
            form, choice = KINDS[code[first]]
            weight *= odds[form] * visit_weight(first, stop, form, choice)
            odds = RATES[form] * JUMPS[form]
        weights.append(weight)
    return np.array(codes), np.array(weights) / sum(weights)


def candidates_for(code, level):
    """Five intervals of room, one of them padding; `level` is a draw for each Gamma start."""
    is_jump = jnp.append(code < 3, True)
    visit = is_jump.cumsum() - 1
    first = jax.lax.cummax(jnp.where(is_jump, jnp.arange(5), 0))
    form, choice = jnp.array(KINDS)[jnp.append(code, 0)[first]].T
    start = jnp.where(form == 0, jnp.append(level, 0)[first], jnp.array([1.5, 4.0])[choice])
    intervals = Intervals.of(DATA, jnp.append(EDGES, 4.0))
    marks = Marks(is_jump, form, choice, start)
    return Candidates(intervals, jnp.array(4), visit, marks, jnp.asarray(RATES) + 2 / 4)


def gamma_starts(codes, generator):
    """Draw the start of a constant visit from each interval, given the trajectory."""
    stops = np.full(codes.shape, 4)
    for index in (2, 1, 0):
        stops[:, index] = np.where(codes[:, index + 1] < 3, index + 1, stops[:, index + 1])
    counts, seen = np.searchsorted(TIMES, EDGES), EDGES - np.clip(EDGES - 1.5, 0, 0.7)
    return generator.gamma(2 + counts[stops] - counts[:4], 1 / (1 + seen[stops] - seen[:4]))


@pytest.mark.parametrize(
    ("update", "size", "least_moved"),
    [(draw_trajectory, 4, 0.9), (draw_trajectory, 2, 0.6), (propose_trajectory, 2, 0.3)],
    ids=["ffbs", "ffbs with long visits held", "gibbs with a cut"],
)
def test_update_keeps_the_law_on_the_candidates(exact, update, size, least_moved):
    codes, chances = exact
    generator = np.random.default_rng(0)
    before = codes[generator.choice(len(codes), DRAWS, p=chances)]

    def move(key, code, level):
        path, _ = update(key, MODEL, candidates_for(code, level), size)
        visit = path._visit_at(EDGES[:-1])
        kind = path.forms[visit] + path.choices[visit]
        return jnp.where(path.edges[visit] == EDGES[:-1], kind, 3)

    keys = jax.random.split(jax.random.key(0), DRAWS)
    after = np.asarray(jax.jit(jax.vmap(move))(keys, before, gamma_starts(before, generator)))
    assert (after != before).any(axis=1).mean() > least_moved
    found = np.bincount(after @ [64, 16, 4, 1], minlength=len(codes))
    assert found[chances == 0].sum() == 0
    is_common = DRAWS * chances > 5
    pooled = [np.append(x[is_common], x[~is_common].sum()) for x in (found, DRAWS * chances)]
    assert stats.chisquare(*pooled).pvalue > 1e-3


def test_more_room_gives_the_same_candidates_and_too_little_is_reported():
    def edges(capacity):
        path = Trajectory._empty(4.0, capacity)._with_visit(
            jnp.arange(2), jnp.array([0.0, 1.0]), jnp.array([1, 0]), 1, 2.0
        )
        found = draw_candidates(jax.random.key(0), MODEL, path, DATA)
        return found.intervals.edges, found.size, found.overflow

    small, large = jax.jit(lambda: (edges(3), edges(40)))()
    assert small[2]
    assert not large[2]
    np.testing.assert_array_equal(small[0][:3], large[0][:3])
    assert np.all(np.diff(large[0][: large[1] + 1]) > 0)
    assert 1.0 in large[0]


def test_counts_are_split_multinomially():
    data = cx.Counts([7, 0, 10**9], [0, 1, 2, 3]).padded((4,))
    edges = jnp.array([0, 0.1, 0.3, 0.35, 0.9, 1.5, 2.25, 3, 3])

    def split(key):
        spans = Spans.of(data, edges)
        return split_counts(key, data, spans, spans.high**2 - spans.low**2).counts

    counts = np.asarray(jax.jit(jax.vmap(split))(jax.random.split(jax.random.key(0), 4000)))
    shares = np.append(np.diff(np.array([0, 0.1, 0.3, 0.35, 0.9, 1]) ** 2), [0, 0, 0.2125, 0.7875])
    totals = np.repeat([7, 0, 1e9], [5, 2, 2])
    variance = totals * shares * (1 - shares)
    assert np.all(counts.sum(axis=1) == 10**9 + 7)
    assert np.all(
        np.abs(counts[:, :9].mean(axis=0) - totals * shares) <= 4 * (variance / 4000) ** 0.5
    )
    np.testing.assert_allclose(counts[:, [3, 4, 7]].var(axis=0), variance[[3, 4, 7]], rtol=0.1)


@pytest.mark.parametrize(("count", "chance"), [(1, 0.3), (12, 0.02), (40, 0.5), (900, 0.97)])
def test_binomial_draws(count, chance):
    drawn = jax.jit(binomial)(
        jax.random.key(0), np.full(DRAWS, 1.0 * count), np.full(DRAWS, chance)
    )
    support = np.arange(count + 1)
    found = np.searchsorted(np.sort(drawn), support, "right") / DRAWS
    assert np.abs(found - stats.binom.cdf(support, count, chance)).max() < 1.95 / DRAWS**0.5
