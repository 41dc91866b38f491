"""Do large moves of the S&P 500 set each other off, or follow a hidden level of unrest?

A Hawkes process, written as its likelihood, is set against a Cox process. Writes hawkes.png.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpyro.distributions as dist

import coxjax as cx
from coxjax.core import Parameter, parameter


class Hawkes(cx.core.LikelihoodModel):
    """Each event has `branching` children on average, after waits of mean 1 / `decay`."""

    baseline: Parameter = parameter(dist.constraints.positive)
    branching: Parameter = parameter(dist.constraints.unit_interval)
    decay: Parameter = parameter(dist.constraints.positive)

    def default_priors(self, scale: cx.core.Scale) -> dict[str, dist.Distribution]:
        return {
            "baseline": dist.Exponential(1 / scale.rate),
            "branching": dist.Uniform(0.0, 1.0),
            "decay": dist.LogNormal(jnp.log(scale.rate), 2.0),
        }

    def rate(self, data: cx.Events, times: jax.Array) -> jax.Array:
        """Carry the excitement from event to event, and on from the last before each time."""

        def advance(excitement: jax.Array, wait: jax.Array) -> tuple[jax.Array, jax.Array]:
            return 2 * (1 + excitement * jnp.exp(-self.decay * wait),)

        after = jax.lax.scan(advance, jnp.zeros(()), jnp.diff(data.clock, prepend=0.0))[1]
        before = jnp.searchsorted(data.clock, times)  # Padding lies at the window's end.
        elapsed = times - jnp.append(0.0, data.clock)[before]
        excitement = jnp.append(0.0, after)[before] * jnp.exp(-self.decay * elapsed)
        return self.baseline + self.branching * self.decay * excitement

    def log_density(self, data: cx.Events) -> jax.Array:
        children = -self.branching * jnp.expm1(-self.decay * (data.duration - data.clock))
        each = jnp.log(self.rate(data, data.clock)) - children
        return jnp.where(data.mask, each, 0.0).sum() - self.baseline * data.duration


data = cx.datasets.sp500()
fits = {"Hawkes": cx.fit(Hawkes(), data), "Cox": cx.fit(cx.DiffusionCox(), data)}
print(fits["Hawkes"], fits["Hawkes"].residuals(), sep="\n")
print(cx.compare(fits).T.round(2))  # This Hawkes takes no gaps, so it has no held-out score.

figure, axes = plt.subplots(2, sharex=True, sharey=True, figsize=(8, 6), layout="constrained")
for (name, fit), ax in zip(fits.items(), axes, strict=True):
    fit.plot(ax=ax).set_title(name)
figure.savefig("hawkes.png")
