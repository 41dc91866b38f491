"""A diffusion and a link of your own, with a volatility that depends on the state.

The intensity is a floor plus a geometric process Y that returns to 1:

    dY = Y (sigma² / 2 - rho log Y) dt + sigma Y dW.

Its Lamperti transform X = log(Y) / sigma has unit volatility and the drift -rho X. Here that drift
saturates, as -rho tanh(X), which gives heavier tails. Writes own_diffusion.png.
"""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

import coxjax as cx
from coxjax.core import Parameter, parameter

POSITIVE = dist.constraints.positive


class Saturating(cx.diffusion.Diffusion):
    rho: Parameter = parameter(POSITIVE)
    sigma: Parameter = parameter(POSITIVE)

    def potential(self, x: jax.Array) -> jax.Array:
        """The drift's integral; coxjax differentiates it."""
        return -self.rho * jnp.logaddexp(x, -x)

    def energy_bounds(self, low: jax.Array, high: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The energy (drift² + drift') / 2 rises with |x|."""
        return self.energy(jnp.clip(0.0, low, high)), self.energy(jnp.maximum(-low, high))

    def energy_floor(self) -> jax.Array:
        return -self.rho / 2

    def slope_ceiling(self) -> float:
        return 0.0

    def transform(self, x: jax.Array) -> jax.Array:
        return jnp.exp(self.sigma * x)

    def lamperti(self, y: jax.Array) -> jax.Array:
        return jnp.log(y) / self.sigma


class Floor(cx.diffusion.Link):
    """The intensity floor + Y. It is monotone, so it needs no bounds."""

    floor: Parameter = parameter(POSITIVE)

    def log_intensity(self, y: jax.Array) -> jax.Array:
        return jnp.log(self.floor + y)


model = cx.DiffusionCox(Saturating(rho=0.1, sigma=dist.LogNormal(-1.5, 0.5)), Floor(0.2))
fit = cx.fit(model, cx.datasets.coal())
print(fit)
fit.plot(forecast=1980).figure.savefig("own_diffusion.png", dpi=110, bbox_inches="tight")
