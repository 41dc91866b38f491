"""The first wait of a renewal process that was already running when the window began.

With μ the mean wait, its density is S(t) / μ, and its survival function ∫ S / μ over (t, ∞). So the
density of all the points is that of a process that starts with a renewal, times a factor that
depends on the first point alone.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from coxjax.numerics._arrays import Flag, Numeric
from coxjax.sequential.renewal._laws import Law, log_endings, log_survivals


class _Next(Law):
    """The law of a wait, which is the first one where `is_first`."""

    law: Law
    is_first: Flag
    duration: Numeric

    def _log_share(self, log_part: jax.Array) -> jax.Array:
        return log_part - self.law._log_excess(jnp.zeros(()), self.duration)

    def log_density(self, wait: jax.Array) -> jax.Array:
        first = self._log_share(log_survivals(self.law, wait))
        return jnp.where(self.is_first, first, self.law.log_density(wait))

    def log_survival(self, wait: jax.Array) -> jax.Array:
        first = self._log_share(self.law._log_excess(wait, self.duration))
        return jnp.where(self.is_first, first, self.law.log_survival(wait))


class Start(NamedTuple):
    """How a process on (0, `duration`) starts; `is_stationary` is static."""

    is_stationary: bool
    duration: Numeric

    def law_of_next(self, law: Law, is_first: Flag) -> Law:
        """Return the law of waits, of which those marked run from the window's start."""
        return _Next(law, is_first, self.duration) if self.is_stationary else law

    def log_factor(self, law: Law, first: jax.Array) -> jax.Array:
        """Return the log of that factor; `first` is infinite if there is no point."""
        if not self.is_stationary:
            return jnp.zeros_like(first)
        ends = jnp.zeros_like(first), first, self.duration
        return log_endings(self.law_of_next(law, True), *ends) - log_endings(law, *ends)
