"""The joint-distribution check: a draw from the model is a posterior draw given its own data."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

CAPACITY = 48


def _statistics(model, params, path, data):
    """Functions of parameters, path and data; those with the data show a wrong likelihood."""
    key, end = jax.random.key(0), data.duration
    times = end * jnp.array([0.02, 0.3, 0.55, 0.98])
    edges, exposure = data._pieces()
    means = exposure * model.integrated(key, params, path, edges)
    if hasattr(data, "clock"):
        rates = jnp.where(data.mask, model.intensity(key, params, path, data.clock), 1.0)
        fit = jnp.log(rates).sum() - means.sum()
    else:
        fit = jnp.sum(jax.scipy.special.xlogy(data.values, means) - means)
    lengths = jnp.diff(path.edges)
    return {
        **params,
        "fit": fit,
        "jumps": 1.0 * path.size,
        "self-jumps": 1.0 * jnp.sum((jnp.diff(path.forms) == 0) & path.mask[1:]),
        "first visit": lengths[0],
        "evenness": jnp.sum(lengths**2),
        "time in form 0": jnp.sum(lengths * (path.forms == 0)),
        "starts": jnp.sum(path.starts * path.mask),
        "intensity": model.intensity(key, params, path, times),
    }


def before_and_after(model, like, method, replicates, steps=3, band=2, blocks=3):
    """Return statistics of joint draws, the same after `steps`, and the steps' info."""
    plan = dataclasses.replace(model.plan(like, method), candidates=CAPACITY, band=band, sweeps=1)
    like = like.padded()

    def replicate(key, tuning):
        start_key, step_key = jax.random.split(key)
        params, (data, path, overflow) = model.simulate_prior(start_key, like, CAPACITY)
        sampler = model.sampler(data, plan, tuning)
        state = sampler.init(params)._replace(trajectory=path)
        end, info = jax.lax.scan(
            lambda state, key: sampler.step(key, state), state, jax.random.split(step_key, steps)
        )
        pair = jax.tree.map(lambda *both: jnp.stack(both), state, end)
        return jax.vmap(lambda state: _statistics(model, *state, data))(pair), info, overflow

    @jax.jit
    def study(keys):
        tuning = model.initialise(keys[0], like, plan)[1]
        tuning = tuning._replace(blocks=blocks)
        return jax.lax.map(lambda key: replicate(key, tuning), keys, batch_size=50)

    values, info, overflow = jax.device_get(study(jax.random.split(jax.random.key(5), replicates)))
    assert overflow.mean() < 1e-3
    assert info.overflow.mean() < 1e-3
    return {name: pair[~overflow].swapaxes(0, 1) for name, pair in values.items()}, info


def assert_invariant(values):
    """Check that every statistic moves, and that neither its mean nor its spread drifts."""
    for name, (before, after) in values.items():
        if np.ptp(before) == 0:
            continue
        assert np.mean(before != after) > 0.05, f"{name} does not move"
        centre = before.mean(axis=0)
        for change in (after - before, np.abs(after - centre) - np.abs(before - centre)):
            limit = 4 * change.std(axis=0) / len(change) ** 0.5
            assert np.all(np.abs(change.mean(axis=0)) <= limit), (name, change.mean(axis=0), limit)
