import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import coxjax
from coxjax.numerics import _matrices


def _root(eigh):
    def root(matrix):
        values, vectors = eigh(matrix)
        return (vectors * jnp.sqrt(values)[None]) @ vectors.T

    return root


PAIRS = {
    "eigh": (_root(_matrices.eigh), _root(jnp.linalg.eigh)),
    "cholesky": (_matrices.cholesky, jnp.linalg.cholesky),
    "lower_inverse": (_matrices.lower_inverse, lambda matrix: jnp.linalg.inv(jnp.tril(matrix))),
    "inverse": (_matrices.inverse, jnp.linalg.inv),
}


@pytest.mark.parametrize("name", PAIRS)
def test_values_and_gradients_are_jaxs_and_a_cpu_gets_no_batch(name):
    rows = np.random.default_rng(0).normal(size=(2, 3, 4, 6))
    matrices = rows @ rows.swapaxes(2, 3)

    def batched(routine):
        one = jax.value_and_grad(lambda matrix: jnp.sin(routine(matrix)).sum())
        return jax.jit(jax.vmap(jax.vmap(one)))

    def batch_dimensions(program):
        calls = re.findall(
            r"@lapack\w+\(.*: \(tensor<([\dx]+)xf64", program.lower(matrices).as_text()
        )
        return {shape.count("x") - 1 for shape in calls}

    ours, theirs = map(batched, PAIRS[name])
    for found, expected in zip(ours(matrices), theirs(matrices), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-10)
    assert (batch_dimensions(ours), batch_dimensions(theirs)) == ({0}, {2})


def test_no_other_module_hands_a_batch_to_lapack():
    direct = re.compile(r"jax\.scipy\.linalg|(jnp|lax)\.linalg\.(?!norm|matrix_power)")
    found = [
        f"{path.name}: {line}"
        for path in Path(coxjax.__file__).parent.rglob("*.py")
        for line in path.read_text().splitlines()
        if path.name != "_matrices.py" and direct.search(line) and "singly(" not in line
    ]
    assert not found
