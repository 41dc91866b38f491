"""Convergence: BlackJAX's rank-normalised R-hat and ESS, the summary table, and what to warn of."""

import functools
from collections.abc import Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from blackjax import diagnostics

from coxjax.core import Model
from coxjax.core._coordinates import Coordinates
from coxjax.core._priors import Params
from coxjax.numerics._arrays import Numeric
from coxjax.numerics._compilation import program
from coxjax.workflow.running._messages import tails

_FEWEST_DRAWS = 8
_HIGHEST_RHAT = 1.01
_ESS_PER_CHAIN, _ENOUGH_ESS = 100, 400


class Convergence(NamedTuple):
    """Diagnostics of each scalar; NaN for one that is constant by construction."""

    names: list[str]
    ess_mean: np.ndarray
    ess_bulk: np.ndarray
    ess_tail: np.ndarray
    r_hat: np.ndarray
    is_stuck: np.ndarray


def scalars(arrays: Mapping[str, Numeric], axes: int = 2) -> dict[str, np.ndarray]:
    """Split arrays into their entries beyond the first `axes`, named as ``rates[1]``."""
    return {
        name + (f"[{', '.join(map(str, index))}]" if index else ""): np.asarray(values)[
            (..., *index)
        ]
        for name, values in arrays.items()
        for index in np.ndindex(np.shape(values)[axes:])
    }


def _diagnose(draws: jax.Array) -> jax.Array:
    """One scalar at a time, so that every model shares this program."""
    half = draws.shape[1] // 2
    split = jnp.concatenate([draws[:, :half], draws[:, half : 2 * half]])
    of_ranks = diagnostics.ess_bulk, diagnostics.ess_tail, diagnostics.rhat
    return jnp.stack([diagnostics.effective_sample_size(split), *(f(draws) for f in of_ranks)])


@functools.lru_cache(maxsize=16)
def diagnostics_for(chains: int, draws: int) -> Future[Any]:
    """Start compiling the diagnostics in a thread, where it overlaps the sampler's compilation."""

    def compiled() -> Any:
        if draws < _FEWEST_DRAWS:
            return lambda values: np.full(4, np.nan)
        with jax.enable_x64(True):
            shape = jax.ShapeDtypeStruct((chains, draws), np.float64)
            return program(is_brief=True)(_diagnose).lower(shape).compile()

    pool = ThreadPoolExecutor(1)
    future = pool.submit(compiled)
    pool.shutdown(wait=False)
    return future


@program(is_brief=True)
def _cannot_vary(model: Model) -> Params:
    coordinates = Coordinates(model)
    vectors = np.stack([np.zeros(coordinates.size), np.sqrt(np.arange(coordinates.size) + 0.5)])
    params = jax.vmap(lambda vector: coordinates.from_vector(vector)[0])(vectors)
    return {name: values[0] == values[1] for name, values in params.items()}


def convergence(
    model: Model, posterior: Mapping[str, np.ndarray], stats: Mapping[str, np.ndarray]
) -> Convergence:
    """Diagnose every parameter's entries; if none can vary, the log density instead."""
    columns = scalars(posterior)
    constant = {name for name, values in columns.items() if (values == values[0, 0]).all()}
    if constant:
        by_construction = scalars(jax.device_get(_cannot_vary(model)), axes=0)
        constant = {name for name in constant if by_construction[name]}
    if len(constant) == len(columns):
        density = columns["logdensity"] = stats["logdensity"]
        # With nothing latent either, the density is constant though no proposal is refused.
        if np.allclose(density, density[0, 0], rtol=1e-12) and stats["acceptance_rate"].any():
            constant.add("logdensity")
    diagnose = diagnostics_for(*stats["logdensity"].shape).result()
    results = [
        np.full(4, np.nan)
        if name in constant
        else diagnose(np.ascontiguousarray(values, dtype=np.float64))
        for name, values in columns.items()
    ]
    is_stuck = [
        name not in constant and values.shape[1] > 1 and (values == values[:, :1]).all(axis=1).any()
        for name, values in columns.items()
    ]
    ess_mean, ess_bulk, ess_tail, r_hat = np.transpose(jax.device_get(results))
    return Convergence(list(columns), ess_mean, ess_bulk, ess_tail, r_hat, np.array(is_stuck))


def summary_columns(
    posterior: Mapping[str, np.ndarray],
    stats: Mapping[str, np.ndarray],
    found: Convergence,
    prob: float,
) -> dict[str, np.ndarray]:
    """Return the columns of the summary table, with a row for each of ``found.names``."""
    columns = {"logdensity": stats["logdensity"]} | scalars(posterior)
    draws = np.stack([columns[name].ravel() for name in found.names])
    with np.errstate(all="ignore"):
        sd = draws.std(axis=1, ddof=int(draws.shape[1] > 1))
        return {
            "mean": draws.mean(axis=1),
            "sd": sd,
            **{f"{100 * level:.4g}%": np.quantile(draws, level, axis=1) for level in tails(prob)},
            "mcse": sd / np.sqrt(found.ess_mean),
            "ess_bulk": found.ess_bulk,
            "ess_tail": found.ess_tail,
            "r_hat": found.r_hat,
        }


def shown(table: pd.DataFrame) -> str:
    """Write a summary table with the digits that matter."""
    special = {"mcse": "{:.2g}", "ess_bulk": "{:.0f}", "ess_tail": "{:.0f}", "r_hat": "{:.3f}"}
    formats = {name: special.get(name, "{:.4g}").format for name in table.columns}
    return table.to_string(formatters=formats, na_rep="-", index_names=False)


def complaints(found: Convergence, stats: Mapping[str, np.ndarray], warmup: int) -> list[str]:
    """Say what is wrong with the chains, and what to try."""
    chains, draws = stats["logdensity"].shape
    names, messages = np.array(found.names), []
    ess, wanted = np.fmin(found.ess_bulk, found.ess_tail), min(_ESS_PER_CHAIN * chains, _ENOUGH_ESS)
    longer = f"warmup={max(2 * warmup, 500)}"

    def listed(is_named: np.ndarray) -> str:
        return ", ".join(names[is_named][:4]) + (", ..." if is_named.sum() > 4 else "")

    if draws < _FEWEST_DRAWS:
        messages.append(f"{draws} draws are too few to judge convergence. Try draws=1000.")
    elif found.is_stuck.any():
        messages.append(
            f"A chain never moved in {listed(found.is_stuck)}, so these are not posterior draws. "
            f"Try {longer}, priors nearer the data's scale, or another method."
        )
    else:
        faults, is_apart, is_scarce = [], found.r_hat > _HIGHEST_RHAT, ess < wanted
        if is_apart.any():
            worst = np.nanmax(found.r_hat)
            faults.append(f"R-hat is {worst:.3f}, above {_HIGHEST_RHAT}, for {listed(is_apart)}")
        if is_scarce.any():
            faults.append(f"ESS is {np.nanmin(ess):.0f}, below {wanted}, for {listed(is_scarce)}")
        if faults:
            factor = int(np.clip(np.ceil(1.5 * wanted / max(np.nanmin(ess), 1)), 2, 10))
            messages.append(
                f"The chains have not mixed well: {'; '.join(faults)}. Try draws={factor * draws} "
                f"and {longer}; if that fails, look at fit.plot(kind='trace') and narrow the "
                "priors, or try another method."
            )
    steps = chains * draws
    if divergent := int(np.sum(stats.get("is_divergent", 0))):
        messages.append(
            f"{divergent:,} of {steps:,} steps diverged, so part of the posterior may be missed. "
            f"Try {longer}, narrower priors, or another method."
        )
    if rejected := int(np.count_nonzero(stats["is_nonfinite"])):
        messages.append(
            f"{rejected:,} of {steps:,} steps rejected a proposal of NaN density. That does no "
            "harm if those lie far in the tails; otherwise narrow the priors, and check any class "
            "of your own."
        )
    if impossible := int(np.sum(~np.isfinite(stats["logdensity"]))):
        messages.append(
            f"The log density is not finite in {impossible:,} of {steps:,} draws. Check that the "
            "fixed values and the priors allow these data."
        )
    return messages
