import jax
import jax.numpy as jnp
import numpy as np
import pytest

from coxjax.numerics._platforms import one_kernel


def filtered(rows, matrix):
    def advance(vector, row):
        return (vector + row) @ matrix, vector + row

    return jax.lax.scan(advance, jnp.zeros(len(matrix)), rows)[1]


@pytest.mark.parametrize("steps", [1, 40])  # One step leaves the matrix unread.
def test_a_loop_as_one_kernel_gives_the_same_under_vmap(steps):
    random = np.random.default_rng(0)
    rows, matrices = random.normal(size=(3, steps, 20)), random.normal(size=(2, 20, 20)) / 9

    def mapped(loop):
        return jax.jit(jax.vmap(jax.vmap(loop, (0, None)), (None, 0)))(rows, matrices)

    found = mapped(lambda *arrays: one_kernel(filtered, *arrays))
    np.testing.assert_allclose(found, mapped(filtered), atol=1e-12)
