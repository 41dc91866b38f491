"""Several series of unequal length that share hyperparameters, as one term of a NumPyro model."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_median

import coxjax as cx

jax.config.update("jax_enable_x64", True)

# Each site has its own level; all share the volatility.
model = cx.DiffusionCox(cx.diffusion.OU(rho=0.3), cx.diffusion.Exp())
levels, lengths = np.array([-0.4, 0.1, 0.3, 0.8]), [40, 25, 30, 12]
sites = [
    cx.simulate(model, (0, length), {"sigma": 0.4, "level": level}, seed=seed)
    for seed, (level, length) in enumerate(zip(levels, lengths, strict=True))
]
batch = cx.stack(sites)
plan = cx.diffusion.SpectralPlan(states=24)  # or model.plan(batch, "marginal")


def hierarchy() -> None:
    mean = numpyro.sample("mean", dist.Normal(0.0, 1.0))
    spread = numpyro.sample("spread", dist.LogNormal(np.log(0.5), 0.4))
    sigma = numpyro.sample("sigma", dist.LogNormal(np.log(0.4), 0.4))
    level = numpyro.sample("level", dist.Normal(mean, spread).expand([len(sites)]))

    def one_site(level: jax.Array, data: cx.Events) -> jax.Array:
        return model.log_likelihood({"sigma": sigma, "level": level}, data, plan)

    numpyro.factor("events", jax.vmap(one_site)(level, batch).sum())


kernel = NUTS(hierarchy, init_strategy=init_to_median)
mcmc = MCMC(kernel, num_warmup=150, num_samples=300, progress_bar=False)
mcmc.run(jax.random.key(0))
mcmc.print_summary()

plt.violinplot(np.asarray(mcmc.get_samples()["level"]), showextrema=False)
plt.plot(np.arange(len(sites)) + 1, levels, "k_", markersize=20, label="truth")
plt.xticks(np.arange(len(sites)) + 1, [f"{len(site)} events" for site in sites])
plt.ylabel("level")
plt.legend()
plt.savefig("numpyro_hierarchy.png")
