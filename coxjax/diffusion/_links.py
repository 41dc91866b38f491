"""Links, which turn a diffusion's value Y into an intensity, and the protocol for a user's own."""

import math
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro.distributions import constraints

from coxjax.core._parts import Part, scaling
from coxjax.core._priors import Parameter, Scale
from coxjax.numerics._arrays import Numeric

FAR_TAIL = 30.0


def mills_ratio(y: jax.Array) -> jax.Array:
    """Return Φ(-y) over the normal density at y, to twelve digits for y beyond `FAR_TAIL`."""
    r = y**-2
    return (1 - r * (1 - 3 * r * (1 - 5 * r * (1 - 7 * r)))) / y


class Link(Part):
    """A positive function of Y.

    A subclass gives `log_intensity`, and also `bounds` unless it is monotone.
    """

    def log_intensity(self, y: jax.Array) -> jax.Array:
        """Return the log intensity, entry by entry."""
        raise NotImplementedError(f"{type(self).__name__} needs a method log_intensity(self, y).")

    def intensity(self, y: jax.Array) -> jax.Array:
        """Return the intensity, in events per unit of time."""
        return jnp.exp(self.log_intensity(y))

    def bounds(self, low: jax.Array, high: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return a lower and an upper bound on `intensity` over [low, high]."""
        ends = self.intensity(low), self.intensity(high)
        return jnp.minimum(*ends), jnp.maximum(*ends)

    @property
    def _shift(self) -> Numeric:
        """The rise in Y that the link's parameters amount to, at least roughly."""
        return 0.0


class _Increasing(Link):
    def bounds(self, low: jax.Array, high: jax.Array) -> tuple[jax.Array, jax.Array]:
        return self.intensity(low), self.intensity(high)


class Exp(_Increasing):
    """The intensity exp(level + Y).

    Parameters
    ----------
    level
        The log intensity at Y = 0. Default: Normal(log of the data's mean rate, 1.5).
    """

    level: Parameter = scaling(is_log=True)

    def default_priors(self, scale: Scale) -> Mapping[str, dist.Distribution]:
        return {"level": dist.Normal(math.log(scale.rate), 1.5)}

    def log_intensity(self, y: jax.Array) -> jax.Array:
        return self.level + y

    @property
    def _shift(self) -> Numeric:
        return self.level


class Cdf(_Increasing):
    """The intensity ceiling × Φ(Y), where Φ is the standard normal distribution function.

    Parameters
    ----------
    ceiling
        The highest intensity. Default: LogNormal(log of twice the data's mean rate, 1).
    """

    ceiling: Parameter = scaling(constraints.positive)

    def default_priors(self, scale: Scale) -> Mapping[str, dist.Distribution]:
        return {"ceiling": dist.LogNormal(math.log(2 * scale.rate), 1.0)}

    def intensity(self, y: jax.Array) -> jax.Array:
        return self.ceiling / 2 * jax.lax.erfc(-y / math.sqrt(2))

    def log_intensity(self, y: jax.Array) -> jax.Array:
        # log_ndtr's value at a third of its cost: one logarithm serves the body and the far tail.
        is_tail, tail = y < -FAR_TAIL, jnp.maximum(-y, FAR_TAIL)
        far = self.ceiling * mills_ratio(tail) / math.sqrt(2 * math.pi)
        return jnp.log(jnp.where(is_tail, far, self.intensity(y))) - is_tail * tail**2 / 2

    @property
    def _shift(self) -> Numeric:
        return 1.5 * jnp.log(self.ceiling)  # The slope of log Φ is 1 / 1.5 near the middle.
