"""What a user of NumPyro would run: NUTS on 400 even bins, and the 95% band of the rate.

    python numpyro_band.py FILE END PRIORS

FILE holds event times between 0 and END. PRIORS is JSON: the mean and the sd of the level, of
log rho and of log sigma. It prints the lowest ESS. Nothing here imports coxjax.
"""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS

BINS = 400  # as for mgcv


def model(counts: np.ndarray, step: float, priors: dict[str, list[float]]) -> None:
    """A stationary exp-OU rate, non-centred."""
    level, log_rho, log_sigma = (
        numpyro.sample(name, dist.Normal(*priors[name])) for name in ("level", "rho", "sigma")
    )
    kept = jnp.exp(-jnp.exp(log_rho) * step)
    noise = numpyro.sample("noise", dist.Normal().expand([BINS]))
    kicks = (noise * jnp.sqrt(1 - kept**2)).at[0].set(noise[0])
    path = jax.lax.scan(lambda x, kick: (kept * x + kick,) * 2, 0.0, kicks)[1]
    rate = jnp.exp(level + jnp.exp(log_sigma - log_rho / 2) / np.sqrt(2) * path)
    numpyro.sample("counts", dist.Poisson(step * numpyro.deterministic("rate", rate)), obs=counts)


if __name__ == "__main__":
    numpyro.enable_x64()
    numpyro.set_host_device_count(4)
    end, priors = float(sys.argv[2]), json.loads(sys.argv[3])
    counts = np.histogram(np.loadtxt(sys.argv[1]), BINS, (0, end))[0]
    mcmc = MCMC(NUTS(model), num_warmup=500, num_samples=1000, num_chains=4, progress_bar=False)
    mcmc.run(jax.random.key(0), counts, end / BINS, priors)
    draws = jax.device_get(mcmc.get_samples(group_by_chain=True))
    band = np.quantile(draws["rate"], [0.025, 0.5, 0.975], axis=(0, 1))
    print(min(effective_sample_size(draws[name]) for name in priors))
