"""The forms meant for accelerators, forced on a CPU, give the values of the loops."""

import re

import jax
import numpy as np
import pytest

from coxjax.diffusion.exact import _weights
from coxjax.numerics import _gauss_markov

RANDOM = np.random.default_rng(0)
VARIANCE = (
    RANDOM.exponential(1, 36) * (RANDOM.uniform(size=36) < 0.8) * 10.0 ** np.linspace(-9, 3, 36)
)
CHAIN = _gauss_markov.GaussMarkov(
    RANDOM.uniform(0, 1, 36), VARIANCE, *RANDOM.exponential(5, (2, 37))
)


def recurrences(noise):
    def total(chain, noise):
        values, log_density = _gauss_markov.colour(chain, noise)
        return values @ np.linspace(-1, 2, 37) + log_density

    return jax.value_and_grad(total, (0, 1))(CHAIN, noise)


def points(noise):
    return _weights.poisson_points(jax.random.key(0), noise**2 * (noise > 0), 64)


@pytest.mark.parametrize("function", [recurrences, points])
def test_the_parallel_form_gives_the_same_values(function, monkeypatch):
    noise = RANDOM.normal(size=37)
    expected = jax.jit(lambda noise: function(noise))(noise)
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *x, cpu, default: default(*x))
    found = jax.jit(lambda noise: function(noise))(noise)
    for first, second in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(first, second, rtol=1e-9, atol=1e-12)


def test_the_recurrences_lower_for_cuda_with_no_loop():
    def loops(platform):
        exported = jax.export.export(jax.jit(recurrences), platforms=[platform])(np.zeros(37))
        return len(re.findall(r"stablehlo\.while", exported.mlir_module()))

    assert loops("cuda") == 0 < loops("cpu")
