"""What the move of the smooth parameters reports."""

import jax
import jax.numpy as jnp

from coxjax.switching.sweep._parameters import move_smooth


def test_a_divergence_is_reported_and_a_wall_is_none():
    @jax.jit
    @jax.vmap
    def moves(key, stiffness, wall):
        def logdensity(x):
            return jnp.where(jnp.abs(x[0]) < wall, -stiffness * x[0] ** 2 / 2, -jnp.inf)

        return move_smooth(key, logdensity, jnp.zeros(1), jnp.eye(1), jnp.zeros(1), 0.9, None)

    keys, ones = jax.random.split(jax.random.key(0), 50), jnp.ones(50)
    assert moves(keys, 1e4 * ones, jnp.inf * ones).is_divergent.mean() > 0.8
    assert not moves(keys, ones, jnp.inf * ones).is_divergent.any()
    walled = moves(keys, ones, 0.1 * ones)
    assert walled.acceptance_rate.mean() < 0.5
    assert not walled.is_divergent.any()
