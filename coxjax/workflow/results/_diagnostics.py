"""Convergence: how well the parameters and the path have mixed, and what to warn of."""

import math
from collections.abc import Container, Mapping
from typing import NamedTuple

import jax
import numpy as np
from scipy import special

from coxjax.core import Model
from coxjax.core._coordinates import Coordinates
from coxjax.core._priors import Params
from coxjax.numerics._arrays import Numeric
from coxjax.numerics._compilation import program
from coxjax.workflow.results._convergence import (
    effective_size,
    normal_scores,
    r_hat,
    split,
    tail_size,
)
from coxjax.workflow.running._draws import Draws
from coxjax.workflow.running._messages import tails

_FEWEST_DRAWS = 8
_HIGHEST_RHAT = 1.01
_ESS_PER_CHAIN, _ENOUGH_ESS = 100, 400
_PATH_STATS = ("logdensity", "jumps", "num_jumps", "num_missing")
_FALSE_ALARMS = 0.01
_MOST_TRUNCATED, _MOST_INCOMPUTABLE = 0.1, 0.01
"""Shares of the steps."""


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


def _diagnosed(columns: Mapping[str, np.ndarray], constant: Container[str] = ()) -> Convergence:
    table, is_stuck = np.full((4, len(columns)), np.nan), np.zeros(len(columns), dtype=bool)
    for index, (name, values) in enumerate(columns.items()):
        if name in constant:
            continue
        is_stuck[index] = values.shape[1] > 1 and (values == values[:, :1]).all(axis=1).any()
        if values.shape[1] >= _FEWEST_DRAWS:
            halves = split(values[None])
            scores = normal_scores(halves)
            sizes = effective_size(np.concatenate([halves, scores])), tail_size(halves)
            table[:, index] = np.concatenate([*sizes, r_hat(halves, scores)])
    return Convergence(list(columns), table[0], table[1], table[2], table[3], is_stuck)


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
    return _diagnosed(columns, constant)


class Mixing(NamedTuple):
    """The diagnostics of the parameters, and of some functions of the latent path.

    The worst of twenty noisy diagnostics would often fail the parameters' thresholds by chance. So
    the path fails only on evidence that its ESS is below the one wanted. With m half chains and
    that ESS, R-hat² - 1 is at most about m / ESS times a chi-squared variable over its m - 1
    degrees of freedom, whose quantile gives the limit; and an estimate of that ESS is seldom below
    half of it. Tails are left out, as a count or a level may have none.
    """

    parameters: Convergence
    path: Convergence
    chains: int
    draws: int

    @property
    def is_stuck(self) -> bool:
        """Whether some parameter never moved in some chain."""
        return self.draws >= _FEWEST_DRAWS and bool(self.parameters.is_stuck.any())

    def _tests(self) -> list[tuple[Convergence, float, np.ndarray, int]]:
        """Return, for the parameters and the path, the highest R-hat, the ESS and the lowest."""
        wanted, halves = min(_ESS_PER_CHAIN * self.chains, _ENOUGH_ESS), 2 * self.chains
        level = _FALSE_ALARMS / (
            2 * max(len(self.path.names), 1)
        )  # Each R-hat is the worse of two.
        limit = math.sqrt(1 + special.chdtri(halves - 1, level) / (halves - 1) * halves / wanted)
        ess = np.fmin(self.parameters.ess_bulk, self.parameters.ess_tail)
        return [
            (self.parameters, _HIGHEST_RHAT, ess, wanted),
            (self.path, round(limit, 3), self.path.ess_bulk, wanted // 2),
        ]

    @property
    def share_of_wanted_ess(self) -> float:
        """The lowest ESS, as a multiple of the one that would pass."""
        shares = np.concatenate([ess / wanted for _, _, ess, wanted in self._tests()])
        return float(np.fmin.reduce(shares, initial=np.inf))

    def faults(self) -> list[str]:
        """Describe each R-hat that is too high, and each ESS that is too low."""
        faults = []
        for found, highest, ess, wanted in self._tests():
            if (is_apart := found.r_hat > highest).any():
                worst, names = np.nanmax(found.r_hat), _listed(found, is_apart)
                faults.append(f"R-hat is {worst:.3f}, above {highest}, for {names}")
            if (is_scarce := ess < wanted).any():
                worst, names = np.nanmin(ess), _listed(found, is_scarce)
                faults.append(f"ESS is {worst:.0f}, below {wanted}, for {names}")
        return faults


def _listed(found: Convergence, is_named: np.ndarray) -> str:
    return ", ".join(np.array(found.names)[is_named][:4]) + ", ..." * int(is_named.sum() > 4)


def mixing_of(
    model: Model,
    posterior: Mapping[str, np.ndarray],
    stats: Mapping[str, np.ndarray],
    intensities: Mapping[str, np.ndarray],
) -> Mixing:
    """Diagnose the parameters, and all that is known of the path and varies beyond rounding."""
    found = convergence(model, posterior, stats)
    known = {name: stats[name] for name in _PATH_STATS if name in stats} | dict(intensities)
    path = {
        name: values
        for name, values in known.items()
        if name not in found.names and not np.allclose(values, values[0, 0], rtol=1e-9, atol=0)
    }
    return Mixing(found, _diagnosed(path), *stats["logdensity"].shape)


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


def complaints(mixing: Mixing, draws: Draws, warmup: int) -> list[str]:
    """Say what is wrong with the chains, and what to try."""
    stats, flagged, messages = draws.stats, draws.flagged, []
    longer = f"warmup={max(2 * warmup, 500)}"
    if mixing.draws < _FEWEST_DRAWS:
        messages.append(f"{mixing.draws} draws are too few to judge convergence. Try draws=1000.")
    elif mixing.is_stuck:
        messages.append(
            f"A chain never moved in {_listed(mixing.parameters, mixing.parameters.is_stuck)}, so "
            f"these are not posterior draws. Try {longer}, priors nearer the data's scale, or "
            "another method."
        )
    elif faults := mixing.faults():
        factor = int(np.clip(np.ceil(1.5 / max(mixing.share_of_wanted_ess, 0.01)), 2, 10))
        messages.append(
            f"The chains have not mixed well: {'; '.join(faults)}. Try "
            f"draws={factor * mixing.draws * draws.thinning} and {longer}; if that fails, look at "
            "fit.plot(kind='trace') and narrow the priors, or try another method."
        )
    steps = mixing.chains * mixing.draws * draws.thinning
    if divergent := flagged.get("is_divergent"):
        messages.append(
            f"{divergent:,} of {steps:,} steps diverged, so part of the posterior may be missed. "
            f"Try {longer}, narrower priors, or another method."
        )
    if (truncated := flagged.get("is_truncated", 0)) > _MOST_TRUNCATED * steps:
        messages.append(
            f"{truncated:,} of {steps:,} trajectories were cut at the step limit, so the chains "
            f"move slowly and may miss a far tail. Try {longer}, or another method."
        )
    if (lost := flagged.get("is_incomputable", 0)) > _MOST_INCOMPUTABLE * steps:
        messages.append(
            f"{lost:,} of {steps:,} steps rejected a proposal whose likelihood could not be "
            "computed, so any posterior mass there is missed. Compare with another method, or "
            "narrow the priors."
        )
    if modes := int(np.max(stats.get("other_modes", 0))):
        messages.append(
            f"The posterior has {modes} other mode{'s' * (modes > 1)} of some weight, which R-hat "
            "cannot see if no chain goes there. Look at fit.plot(kind='trace'), and compare with "
            "another seed or method, or give priors that choose among them."
        )
    if rejected := flagged.get("is_nonfinite"):
        messages.append(
            f"{rejected:,} of {steps:,} steps rejected a proposal of NaN density. That does no "
            "harm if those lie far in the tails; otherwise narrow the priors, and check any class "
            "of your own."
        )
    if impossible := int(np.sum(~np.isfinite(stats["logdensity"]))):
        messages.append(
            f"The log density is not finite in {impossible:,} of {mixing.chains * mixing.draws:,} "
            "draws. Check that the fixed values and the priors allow these data."
        )
    return messages
