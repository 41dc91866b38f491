"""A small neural network learns how the rate depends on the temperature, trained by Optax.

Its weights are one parameter, a pytree. Once trained they are fixed, and the model is fitted as any
other. That fit leaves out the network's own uncertainty.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import coxjax as cx
from coxjax.core import Parameter, parameter

jax.config.update("jax_enable_x64", True)


def network(weights: dict, temperature: jax.Array) -> jax.Array:
    inputs = (temperature[:, None] - 15) / 10
    return jnp.tanh(inputs * weights["slopes"] + weights["shifts"]) @ weights["outputs"]


class Neural(cx.terms.Term):
    weights: Parameter = parameter()

    def effect(self, bins: Any) -> jax.Array:
        return network(self.weights, bins.covariates["temperature"])


def truth(temperature: np.ndarray) -> np.ndarray:
    """Cold days and hot days both raise the log rate."""
    return ((temperature - 17) / 15) ** 2


random = np.random.default_rng(0)
temperature = random.uniform(0, 32, 500)
drift = 0.3 * np.sin(np.arange(500) / 40)
counts = random.poisson(10 * np.exp(truth(temperature) + drift))
data = cx.Counts(counts, range(501), covariates={"temperature": temperature})

model = cx.LogGaussian([Neural()], sigma2=0.05, beta=0.02)  # The latent field takes the drift.
weights = {name: random.normal(size=8) for name in ("slopes", "shifts")} | {"outputs": np.zeros(8)}
params = {"weights": weights, "level": np.log(counts.mean())}
optimiser = optax.adam(0.03)


def step(carry: tuple, _: None) -> tuple:
    params, state = carry
    loss, gradient = jax.value_and_grad(lambda params: -model.log_likelihood(params, data))(params)
    change, state = optimiser.update(gradient, state)
    return (optax.apply_updates(params, change), state), loss


(params, _), losses = jax.lax.scan(step, (params, optimiser.init(params)), length=300)
print(f"The log-likelihood rose from {-losses[0]:.1f} to {-losses[-1]:.1f}.")

grid = np.linspace(0, 32, 9)
for name, values in ("true", truth(grid)), ("learned", network(params["weights"], grid)):
    print(f"{name:>8}", np.round(values - values[4], 2))  # The level takes any constant.
error = np.std(network(params["weights"], temperature) - truth(temperature))
assert error < 0.05, error

print(cx.fit(model.fix({"weights": params["weights"]}), data).summary())
