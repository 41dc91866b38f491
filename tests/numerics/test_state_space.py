"""The filter against dense linear algebra."""

import jax
import numpy as np
import pytest

from coxjax.numerics._state_space import StateSpace


@pytest.mark.parametrize("size", [1, 2])
def test_the_posterior_is_the_dense_one(size):
    random, steps = np.random.default_rng(size), 7
    transition, loading = random.normal(size=(steps, size, size)), random.normal(size=(steps, size))
    loading[3] = 0
    precision, shift = random.exponential(size=steps), random.normal(size=steps)
    rows, state = [], np.zeros((size, steps))
    for index in range(steps):
        state = transition[index] @ state + np.outer(loading[index], np.eye(steps)[index])
        rows.append(state[-1])
    seen = np.array(rows)
    covariance = np.linalg.inv(np.eye(steps) + seen.T @ (precision[:, None] * seen))

    @jax.jit
    def run():
        filtered = StateSpace(*jax.device_put((transition, loading))).given(precision)
        pull = filtered.pulls(jax.device_put(shift))
        states, mean = filtered.colour(pull, 0 * pull)
        root = jax.vmap(lambda noise: filtered.colour(0 * pull, noise)[1])(np.eye(steps))
        back = filtered.whiten(pull, filtered.colour(pull, shift)[1])
        return states[:, -1], mean, root, filtered.variances(), back, filtered.shrink @ pull**2

    last, mean, root, variances, back, gain = run()
    np.testing.assert_allclose(mean, covariance @ seen.T @ shift, atol=1e-10)
    np.testing.assert_allclose(last, seen @ mean, atol=1e-10)
    np.testing.assert_allclose(root.T @ root, covariance, atol=1e-10)
    np.testing.assert_allclose(variances, np.diag(seen @ covariance @ seen.T), atol=1e-10)
    np.testing.assert_allclose(back, shift, atol=1e-10)
    assert gain == pytest.approx(shift @ seen @ mean)
