"""Marks inside NumPyro: each event has a size, which tends to be larger when the rate is high."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_value

import coxjax as cx

jax.config.update("jax_enable_x64", True)

# Draw the events with their latent path, and then the marks from the rate along it.
model = cx.MarkovModulated(2, rates=0.1)
truth, key = {"levels": np.array([0.5, 3.0])}, jax.random.key(1)
drawn = model.simulate(key, truth, (0, 60), capacity=256)
data = drawn.data.trimmed()
true_rates = model.intensity(key, truth, drawn.path, data.clock)
sizes = np.random.default_rng(0).normal(0.8 * np.log(true_rates), 0.5)
plan = model.plan(data)


def marks(slope: jax.Array, noise: jax.Array) -> tuple:
    """Return the marks' times, and their log density under each state's rate."""

    def log_density(rates: jax.Array) -> jax.Array:
        return dist.Normal(slope * jax.numpy.log(rates), noise).log_prob(sizes[:, None])

    return data.clock, log_density


def marked() -> None:
    levels = numpyro.sample("levels", dist.LogNormal(np.array([-1.0, 1.0]), 0.7))
    slope = numpyro.sample("slope", dist.Normal(0.0, 1.0))
    noise = numpyro.sample("noise", dist.HalfNormal(1.0))
    value = model.log_likelihood({"levels": levels}, data, plan, observations=marks(slope, noise))
    numpyro.factor("events and marks", value)


kernel = NUTS(marked, init_strategy=init_to_value(values={"levels": np.array([0.4, 2.7])}))
mcmc = MCMC(kernel, num_warmup=150, num_samples=300, progress_bar=False)
mcmc.run(jax.random.key(0))
mcmc.print_summary()  # The slope is 0.8, and the noise 0.5.

# The marks sharpen the filter too: this is the rate just now, and over the window in hindsight.
means = {name: draws.mean(axis=0) for name, draws in mcmc.get_samples().items()}
seen = marks(means["slope"], means["noise"])
out = model.filter({"levels": means["levels"]}, data, np.linspace(0, 60, 7), plan, seen)
print("now:", out.rate[-1].round(2), "in hindsight:", out.smoothed.round(2))
