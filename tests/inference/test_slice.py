import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from coxjax.inference._slice import Ellipses, SliceState, slice_moves


def test_moves_keep_a_skewed_law_that_the_t_does_not_fit():
    """log Gamma(1/2) has a flat tail and a wall; the second coordinate is normal around it."""
    rng, size = np.random.default_rng(0), 20_000
    first = np.log(rng.gamma(0.5, size=size))
    before = np.stack([first, first + rng.normal(size=size)], axis=1)
    root = jnp.array([[1.5, 0.0], [-0.5, 1.0]])
    ellipses = Ellipses.start(jnp.ones(2))._replace(root=root, inverse=jnp.linalg.inv(root))

    def density(x):
        return x[0] / 2 - jnp.exp(x[0]) - (x[1] - x[0]) ** 2 / 2

    def moved(key, x):
        first = SliceState(x, density(x), 2 * x, False)
        return slice_moves(key, lambda x: (density(x), 2 * x), first, ellipses, 8)

    end = jax.jit(jax.vmap(moved))(jax.random.split(jax.random.key(0), size), before)
    after = np.asarray(end.position)
    assert (after != before).all()
    np.testing.assert_allclose(end.logdensity, density(after.T), atol=1e-9)
    np.testing.assert_array_equal(end.extra, 2 * after)
    assert stats.kstest(np.exp(after[:, 0]), stats.gamma(0.5).cdf).pvalue > 1e-3
    assert stats.kstest(after[:, 1] - after[:, 0], "norm").pvalue > 1e-3


def test_a_density_of_nan_is_reported_and_never_accepted():
    start = jnp.ones(1)
    first, ellipses = SliceState(start, jnp.zeros(()), None, False), Ellipses.start(0 * start)
    end = slice_moves(jax.random.key(0), lambda x: (jnp.nan * x[0], None), first, ellipses, 2)
    assert end.is_nonfinite
    assert end.position == start
