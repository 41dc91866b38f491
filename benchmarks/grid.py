"""The rival: what a user would write instead, NumPyro's NUTS on a time grid.

The models are non-centred, which is several times as fast here as the centred form.
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import coxjax as cx
from benchmarks.measure import ROOT, Run, nuts_runs

LEVEL = dist.Normal(0.0, 1.0)
RHO = dist.LogNormal(np.log(0.05), 1.0)
SIGMA = 0.2


def exp_ou_data() -> cx.Events:
    """Return 471 events simulated from the exp-OU model."""
    return cx.Events(np.loadtxt(ROOT / "tests/files/exp_ou_400.csv", skiprows=1), window=(0, 400))


def exp_ou_model() -> cx.DiffusionCox:
    """Return the model that `exp_ou` puts on a grid."""
    return cx.DiffusionCox(cx.diffusion.OU(RHO, SIGMA), cx.diffusion.Exp(LEVEL))


def binned(data: cx.Events, step: float) -> np.ndarray:
    """Count the events in cells of about `step`."""
    return np.histogram(data.trimmed().clock, round(data.duration / step), (0, data.duration))[0]


def observe(counts: Any, step: float, log_rate: jax.Array) -> None:
    """Add the likelihood of a rate that is constant in each cell."""
    numpyro.factor("events", jnp.sum(counts * log_rate - step * jnp.exp(log_rate)))


def ou_path(noise: jax.Array, rho: jax.Array, step: float) -> jax.Array:
    """Turn standard normals into a stationary OU process along their first axis."""
    kept = jnp.exp(-rho * step)
    kicks = (noise * jnp.sqrt(1 - kept**2)).at[0].set(noise[0]) / jnp.sqrt(2 * rho)

    def advance(state: jax.Array, kick: jax.Array) -> tuple[jax.Array, jax.Array]:
        state = kept * state + kick
        return state, state

    return jax.lax.scan(advance, jnp.zeros(noise.shape[1:]), kicks)[1]


def exp_ou(counts: Any, step: float, terms: Any = 0.0) -> None:
    """The intensity exp(level + terms + 0.2 X), with X a stationary OU process on the grid."""
    level, rho = numpyro.sample("level", LEVEL), numpyro.sample("rho", RHO)
    noise = numpyro.sample("noise", dist.Normal().expand([counts.size]))
    observe(counts, step, level + terms + SIGMA * ou_path(noise, rho, step))


def runs(step: float, is_vectorised: bool = True) -> Iterator[Run]:
    """Time NUTS on the exp-OU data."""
    arguments = binned(exp_ou_data(), step), step
    return nuts_runs(exp_ou, arguments, ["level", "rho"], is_vectorised=is_vectorised)
