"""A coxjax sampler as one block of your own BlackJAX Gibbs sweep.

The coal-mine disasters have intensity exp(level + sigma X). An outside survey measures a baseline,
and the level is only near it: level ~ N(baseline, 0.3²). One block moves the level and the path
given the baseline; the other moves the baseline given the level.
"""

from typing import Any

import blackjax
import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist

import coxjax as cx

jax.config.update("jax_enable_x64", True)

data = cx.datasets.coal()
survey = np.array([0.9, 0.4, 0.7, 2.5, 0.6])


def model_given(baseline: Any) -> cx.DiffusionCox:
    link = cx.diffusion.Exp(level=dist.Normal(baseline, 0.3))
    return cx.DiffusionCox(cx.diffusion.OU(rho=0.03, sigma=0.15), link)


def baseline_sampler(level: Any) -> blackjax.base.SamplingAlgorithm:
    def logdensity(baseline: jax.Array) -> jax.Array:
        outside = dist.StudentT(3.0, baseline, 0.4).log_prob(survey).sum()
        return outside + dist.Normal(baseline, 0.3).log_prob(level)

    return blackjax.mala(logdensity, step_size=0.03)


def sweep(carry: Any, key: jax.Array) -> Any:
    state, baseline = carry
    first_key, second_key = jax.random.split(key)
    # The step takes a state made under another baseline, because it trusts no cached density.
    state, info = model_given(baseline).sampler(data, plan, tuning).step(first_key, state)
    level = state.position["level"]
    sampler = baseline_sampler(level)
    baseline = sampler.step(second_key, sampler.init(baseline))[0].position
    return (state, baseline), (level, baseline, info.overflow)


# Plan and tune once, at a typical baseline. method="marginal" works the same way.
baseline, typical = np.median(survey), model_given(np.median(survey))
plan = typical.plan(data)
warmup_key, key = jax.random.split(jax.random.key(0))
state, tuning = jax.jit(lambda key: typical.warmup(key, data, plan, 300))(warmup_key)
_, (levels, baselines, overflow) = jax.lax.scan(
    sweep, (state, baseline), jax.random.split(key, 2000)
)
if overflow.any():
    raise RuntimeError("The plan was too small. Run again with typical.enlarged(plan).")

for name, draws in (("level", levels), ("baseline", baselines)):
    print(f"{name}: {np.mean(draws):.2f} ± {np.std(draws):.2f}")
plt.plot(baselines, levels, ".", alpha=0.3)
plt.xlabel("baseline")
plt.ylabel("level")
plt.savefig("blackjax_gibbs.png")
