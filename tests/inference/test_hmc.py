import jax
import jax.numpy as jnp
import numpy as np

from coxjax.inference import _hmc
from tests.support import assert_mean


def test_hmc_tunes_itself_to_a_narrow_skewed_target():
    def logdensity(vector, latent):  # 100 × vector[0] is the log of a Gamma(3) variable.
        return (
            300 * vector[0]
            - jnp.exp(100 * vector[0])
            - (vector[1] - vector[0]) ** 2 / 50
            - jnp.sum(latent**4)
        )

    def step(carry, inputs):
        key, index = inputs
        move = _hmc.move(key, logdensity, *carry)
        tuned = _hmc.adapt(carry[2], move.vector, move.gradient, move.adaptation_rate, index, 400)
        tuning = jax.tree.map(lambda new, old: jnp.where(index < 400, new, old), tuned, carry[2])
        return (move.vector, move.latent, tuning), (move.vector, move.latent)

    start = jnp.zeros(2), jnp.zeros(3), _hmc.start(jnp.zeros(2))
    keys = jax.random.split(jax.random.key(0), 8400)
    run = jax.jit(lambda: jax.lax.scan(step, start, (keys, jnp.arange(8400)))[1])
    vector, latent = (np.asarray(draws)[None, 400:] for draws in run())
    assert_mean(np.exp(100 * vector[..., 0]), 3.0)
    assert_mean((vector[..., 1] - vector[..., 0]) ** 2, 25.0)
    assert_mean(latent**4, 0.25)


def test_a_capped_kick_at_a_steep_wall_still_counts_as_a_divergence():
    """The wall is too low for the energy at the end to show it, and far too steep for the step."""

    def logdensity(vector, latent):
        return -(vector @ vector + latent @ latent) / 2 + 0.01 * jnp.sin(1e5 * latent).sum()

    def smooth(vector, latent):
        return -(vector @ vector + latent @ latent) / 2

    def moves(density):
        def move(key):
            return _hmc.move(key, density, np.zeros(1), np.zeros(3), _hmc.start(np.zeros(1)))

        return jax.jit(jax.vmap(move))(jax.random.split(jax.random.key(0), 20))

    assert moves(logdensity).is_divergent.mean() > 0.8
    assert not moves(smooth).is_divergent.any()


def test_a_trajectory_cut_at_the_limit_on_steps_says_so():
    tuning = _hmc.start(np.zeros(1))

    @jax.jit
    def is_truncated(length):
        longer = tuning._replace(length=length)
        move = _hmc.move(jax.random.key(0), lambda x, _: -x @ x, np.ones(1), np.zeros(0), longer)
        return move.is_truncated

    assert is_truncated(100.0)
    assert not is_truncated(2.0)
