import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from coxjax.diffusion import bridges

DRAWS = 20_000
KEYS = jax.random.split(jax.random.key(0), DRAWS)
TIMES, VALUES = np.array([0.0, 0.4, 1.1, 2.0, 2.5, 3.0]), np.array([0.3, 0, 0, -0.5, 0, 1.0])
IS_FIXED = np.array([True, False, False, True, False, True])


def assert_close(draws, expected):
    assert np.all(np.abs(draws.mean(0) - expected) < 4 * draws.std(0) / np.sqrt(len(draws)) + 1e-12)


@pytest.mark.parametrize("reach", bridges.LAYERS[:4])
def test_staying_has_the_kolmogorov_law(reach):
    stay = bridges.stay_probability(reach, 0.0, 0.0, 1.0)
    assert stay == pytest.approx(stats.kstwobign.cdf(reach), abs=1e-15)


def test_staying_agrees_with_the_eigenfunction_series():
    first, second, length, k = 0.9, -0.95, 0.8, np.arange(1, 200) * np.pi / 2
    killed = np.sum(
        np.sin(k * (first + 1)) * np.sin(k * (second + 1)) * np.exp(-(k**2) * length / 2)
    )
    expected = killed / stats.norm.pdf(second - first, scale=np.sqrt(length))
    assert bridges.stay_probability(1.0, first, second, length) == pytest.approx(
        expected, abs=1e-13
    )


def test_points_and_then_layers_have_their_joint_law():
    bridge, fraction = np.array([0, 0, 0, 2, 3]), np.array([0.1, 0.5, 0.6, 0.5, 0.0])

    def draw(key):
        point_key, layer_key = jax.random.split(key)
        values = bridges.sample_points(point_key, bridge, fraction)
        return values, bridges.sample_layers(layer_key, bridge, fraction, values, 3)

    values, layers = map(np.asarray, jax.jit(jax.vmap(draw))(KEYS))
    covariance = (
        np.minimum.outer(fraction, fraction) - np.outer(fraction, fraction)
    ) * np.equal.outer(bridge, bridge)
    assert_close(values[:, :, None] * values[:, None, :], covariance)
    assert_close(layers[:, :, None] <= np.arange(3), stats.kstwobign.cdf(bridges.LAYERS[:3]))
    assert np.all(np.abs(values[:, :3]).max(1) < np.take(bridges.LAYERS, layers[:, 0]))


def quadrature(log_g):
    """Return the first two moments at the three free times."""
    x = np.linspace(-9, 9, 901)
    step = lambda a, b, length: -((a - b) ** 2) / (2 * length)  # noqa: E731
    pair = step(0.3, x, 0.4)[:, None] + step(x[:, None], x, 0.7) + step(x, -0.5, 0.9)
    pair = special.softmax(pair + log_g(x)[:, None] + log_g(x))
    single = special.softmax(step(-0.5, x, 0.5) + step(x, 1.0, 0.5) + log_g(x))
    return np.array([[law @ x, law @ x**2] for law in (pair.sum(1), pair.sum(0), single)])


def assert_bridge(draw, log_g):
    draws = np.asarray(jax.jit(jax.vmap(draw))(KEYS))
    assert np.all(draws[:, IS_FIXED] == VALUES[IS_FIXED])
    assert_close(draws[:, ~IS_FIXED, None] ** np.array([1, 2]), quadrature(log_g))


def test_gaussian_tilts():
    a = np.array([0, 0.7, 0.7, 0, 0.7, 0])
    assert_bridge(
        lambda k: bridges.tilted(k, TIMES, VALUES, IS_FIXED, a, 1.5), lambda x: 1.5 * x - 0.7 * x**2
    )


@pytest.mark.parametrize(("a", "b"), [(2.0, 0.5), (0.2, -50.0)])
def test_the_skew_normal_bridge_against_quadrature(a, b):
    assert_bridge(
        lambda key: bridges.skew_normal(key, TIMES, VALUES, IS_FIXED, a, b, sweeps=25),
        lambda x: special.log_ndtr(a * x + b),
    )


@pytest.mark.parametrize(
    ("log_g", "bound"),
    [
        (lambda x: x - jnp.log1p(x**2), {"b": 1.0}),
        (lambda x: jnp.log(jax.lax.erfc(-x) / 2), {}),
        (lambda x: 0.5 * x - x**2 - jnp.abs(x), {"a": 1.0, "b": 0.5}),
        (lambda x: jnp.log(2 + jnp.sin(3 * x)), {"c": np.log(3)}),
    ],
    ids=["24", "26", "27", "28"],
)
def test_rejection_forms(log_g, bound):
    assert_bridge(
        lambda key: bridges.by_rejection(key, TIMES, VALUES, IS_FIXED, log_g, **bound)[0],
        lambda x: np.asarray(log_g(x)),
    )


@pytest.mark.parametrize("c", [-1.0, 50.0], ids=["violated", "hopeless"])
def test_rejection_reports_failure(c):
    draw = jax.jit(
        lambda c: bridges.by_rejection(
            KEYS[0], TIMES, VALUES, IS_FIXED, jnp.zeros_like, c=c, most_tries=5
        )
    )
    values, is_complete = draw(c)
    assert not is_complete
    assert np.isnan(values[~IS_FIXED]).all()


def test_truncated_normals_far_into_the_tail():
    means = np.array([40.0, 0.0, -8.0, -29.9, -30.1, -1e3, -1e6])
    draws = np.asarray(jax.jit(bridges.positive_normal)(KEYS[0], np.tile(means, (DRAWS, 1))))
    uniforms = np.exp(special.log_ndtr(means - draws) - special.log_ndtr(means))
    assert draws.min() > 0
    assert min(stats.kstest(column, "uniform").pvalue for column in uniforms.T) > 1e-3
