"""A whole study as one JAX program: simulate, fit and summarise, under `jit` and `vmap`.

How often do 90% intervals hold the two true rates of a Markov-modulated process? Nothing returns to
Python between the steps. `cx.fit_many` does the same with checks, retries and a `Fit` for each.
"""

import blackjax
import jax
import jax.numpy as jnp
import numpyro.distributions as dist

import coxjax as cx

jax.config.update("jax_enable_x64", True)
CAPACITY, REPLICATES = 256, 20

like = cx.Events([], window=(0, 60))
model = cx.MarkovModulated(2, levels=dist.LogNormal(0.0, 1.0), rates=0.1).bind(like)
truth = {"levels": jnp.array([0.5, 3.0])}
plan = model.plan(like, "importance", capacity=CAPACITY)


def replicate(key: jax.Array) -> dict[str, jax.Array]:
    """Simulate one data set, fit it, and judge the fit."""
    keys = jax.random.split(key, 3)
    data, _, is_cut = model.simulate(keys[0], truth, like, CAPACITY)
    state, tuning = model.warmup(keys[1], data, plan, 200)
    _, (states, info) = blackjax.util.run_inference_algorithm(
        keys[2], model.sampler(data, plan, tuning), 500, initial_state=state
    )
    draws = states.position["levels"]
    low, high = jnp.quantile(draws, jnp.array([0.05, 0.95]), axis=0)
    return {
        "mean": draws.mean(axis=0),
        "coverage": (low < truth["levels"]) & (truth["levels"] < high),
        "acceptance": info.acceptance_rate.mean(),
        "overflow": is_cut | tuning.overflow | info.overflow.any(),
    }


@jax.jit
def study(key: jax.Array) -> dict[str, jax.Array]:
    """Average over the replicates."""
    results = jax.vmap(replicate)(jax.random.split(key, REPLICATES))
    return jax.tree.map(lambda values: values.mean(axis=0), results)


summary = study(jax.random.key(0))
assert not summary["overflow"], "Raise CAPACITY, or run again with model.enlarged(plan)."
for name, value in summary.items():
    print(name, value.round(2))
