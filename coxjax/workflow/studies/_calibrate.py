"""Simulation-based calibration: does the sampler agree with the simulator?

Draw parameters from the prior and data given them. Those parameters are then a draw from that
data's posterior, so their rank among independent draws of a right sampler is uniform. A shifted
posterior slopes the ranks' histogram, and one too narrow or too wide bends it. Neyman's smooth test
looks for such shapes: under uniformity the means of the first four orthonormal Legendre polynomials
of the ranks are nearly normal, and their squares add up to a chi-squared variable.

Leaving out replicates for a reason that depends on the data alone keeps the ranks uniform. A
sampler that ignores the data has uniform ranks too, which the contraction of 0 gives away.
"""

import dataclasses
import math
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np
import pandas as pd
from jax.sharding import Mesh
from scipy.special import chdtrc

from coxjax.core import Model
from coxjax.core._model import require
from coxjax.data import Data
from coxjax.data._stacks import Window, as_template
from coxjax.numerics._precision import in_float64
from coxjax.workflow._simulate import MOST_EVENTS, from_prior, require_priors, too_large
from coxjax.workflow.results._diagnostics import scalars
from coxjax.workflow.results._display import Displayed
from coxjax.workflow.results._paths import Group, PathDraws, Reach
from coxjax.workflow.running._draws import Settings
from coxjax.workflow.running._messages import check_model, tails, warn, whole
from coxjax.workflow.running._seeds import generator
from coxjax.workflow.studies._many import Fits, run_study
from coxjax.workflow.studies._study import Options

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_RANKED_DRAWS = 99
_DEGREE = 4
_FEWEST_REPLICATES = 10
_COVERED = 0.9


@dataclasses.dataclass(frozen=True, repr=False)
class Calibration(Displayed):
    """The result of `calibrate`. Dictionaries are by parameter, an array's entries as ``rates[1]``.

    Attributes
    ----------
    ranks : (replicate,)
        How many of `max_rank` evenly thinned draws lie below the true value; ties are split at
        random. Failed replicates are left out.
    truth : (replicate,)
        The true values.
    pvalues
        Of the test that the ranks are uniform; not corrected for the number of parameters.
    coverage
        The share of central 90% intervals that hold the true value.
    bias, bias_stderr
        The mean of the posterior mean less the true value, and its standard error.
    contraction
        1 less the ratio of the mean posterior variance to the prior's: 0 if data teach nothing.
    fits
        Every replicate's fit, with its data, its warnings, or why it failed.
    """

    ranks: dict[str, np.ndarray]
    max_rank: int
    truth: dict[str, np.ndarray]
    pvalues: dict[str, float]
    coverage: dict[str, float]
    bias: dict[str, float]
    bias_stderr: dict[str, float]
    contraction: dict[str, float]
    fits: Fits

    def summary(self) -> pd.DataFrame:
        """Return a table with a row for each parameter."""
        others = "coverage", "bias", "bias_stderr", "contraction"
        columns = {"pvalue": self.pvalues} | {name: getattr(self, name) for name in others}
        return pd.DataFrame(columns).rename_axis("parameter")

    def _display(self) -> tuple[list[str], pd.DataFrame, list[str], list[str]]:
        fitted = len(self.fits) - len(self.fits.failures)
        title = f"Calibration on {fitted:,} replicates; coverage is of {_COVERED:.0%} intervals"
        return [title], self.summary(), list(self.fits._report()), []

    def plot(self, ax: "Sequence[Axes] | np.ndarray | None" = None) -> np.ndarray:
        """Draw a histogram of each parameter's ranks; return Matplotlib's axes, one for each."""
        from coxjax.workflow.results._plots import plot_ranks

        return plot_ranks(self.ranks, self.max_rank, self.pvalues, ax)


@in_float64
def calibrate(
    model: Model,
    like: Data | Window,
    replicates: int,
    seed: int = 0,
    *,
    times: object = (),
    chains: int = 4,
    draws: int | None = None,
    warmup: int = 500,
    method: str | None = None,
    max_events: int = MOST_EVENTS,
    batch_size: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Calibration:
    """Simulate data sets from the prior, fit each, and test the ranks of the true values.

    Parameters
    ----------
    model
        Every free parameter needs its own prior, since default priors depend on the data.
    like, seed, max_events
        As in `simulate`, which gives the same data sets.
    replicates
        The number of data sets; a few hundred show a bias of a fifth of a posterior sd.
    times
        Times at which the intensity is ranked too, which checks the latent path.
    chains, draws, warmup, method, batch_size, checkpoint, mesh, progress
        As in `fit_many`. Ranks use 99 of the draws, so each fit's ESS should be above that.

    Warns
    -----
    FitWarning
        If any replicate failed. The warnings of single fits are in ``.fits.warnings``.
    """
    check_model(model)
    require_priors(model, "calibration needs one prior for all data sets")
    template, number = (
        as_template(like).trimmed(),
        whole("replicates", replicates, _FEWEST_REPLICATES),
    )
    clock = _reach(template).read(times)
    if not (model.free or clock.size):
        raise ValueError("The model has no free parameter to rank. Free one, or give times=.")
    settings = Settings.checked(chains, draws, warmup, 0)
    ranked = min(_RANKED_DRAWS, settings.chains * settings.draws)
    if clock.size:
        require(model, "intensity", "intensity")
        settings = settings._replace(paths=math.ceil(ranked / settings.chains))

    datasets, truth = _replicates(model.bind(template), template, seed, number, max_events, clock)
    if all(data is None for data in datasets):
        raise too_large(0, max_events)
    options = Options(method, None, batch_size, checkpoint, mesh, progress)
    fits = run_study(model, datasets, seed, settings, options)
    fits.failures |= {i: str(too_large(i, max_events)) for i, x in enumerate(datasets) if x is None}
    if fits.failures:
        warn(f"{fits._report()[0]} They are left out, which can hide a fault or bend the ranks.")
    return _compared(fits, truth, clock, ranked, seed)


def _reach(like: Data) -> Reach:
    return Reach(like._axis, 0.0, float(like.duration), "Move it.")


def _intensities(values: np.ndarray, data: Data, clock: np.ndarray) -> dict[str, np.ndarray]:
    return {f"intensity({data._axis.show(time)})": values[..., i] for i, time in enumerate(clock)}


def _replicates(
    model: Model, like: Data, seed: int, number: int, max_events: int, clock: np.ndarray
) -> tuple[list[Data | None], dict[str, np.ndarray]]:
    """Return the data sets, None where too large, and the true value of each quantity."""
    datasets: list[Data | None] = [None] * number
    groups, parts = [], []
    for rows, params, paths, members in from_prior(model, like, seed, number, max_events):
        groups.append(Group(rows, paths if clock.size else None))
        parts.append(params)
        for row, member in zip(rows, members, strict=True):
            datasets[row] = member
    order = np.argsort(np.concatenate([group.rows for group in groups]))
    params = jax.tree.map(lambda *leaves: np.concatenate(leaves)[order], *parts)
    truth = scalars({name: params[name] for name in model.free}, axes=1)
    if clock.size:
        is_partial = np.array([data is None for data in datasets])
        true = PathDraws(model, params, groups, (1, number), (seed,), _reach(like), is_partial)
        truth |= _intensities(true.intensity(clock)[0], like, clock)
    return datasets, truth


def _compared(
    fits: Fits, truth: Mapping[str, np.ndarray], clock: np.ndarray, ranked: int, seed: int
) -> Calibration:
    random = generator((seed,))
    indices = [index for index, _ in fits._fitted()]
    truth = {
        name: values[indices] for name, values in truth.items() if np.ptp(values[indices]) != 0
    }
    rows: dict[str, list[tuple[float, ...]]] = {name: [] for name in truth}
    for row, (_, fit) in enumerate(fits._fitted()):
        posterior = scalars(fit.posterior)
        if clock.size:
            posterior |= _intensities(fit._queries.intensity(clock), fit.data, clock)
        for name, values in truth.items():
            draws, true = posterior[name].ravel(), values[row]
            thinned = draws[np.arange(ranked) * draws.size // ranked]
            rank = np.sum(thinned < true) + random.integers(np.sum(thinned == true) + 1)
            low, high = np.quantile(draws, tails(_COVERED), method="weibull")
            rows[name].append((rank, low <= true <= high, draws.mean() - true, draws.var()))
    ranks, covered, errors, variances = (
        {name: np.array([row[field] for row in rows[name]]) for name in rows} for field in range(4)
    )
    return Calibration(
        ranks=ranks,
        max_rank=ranked,
        truth=dict(truth),
        pvalues={name: uniformity(ranks[name], ranked, random) for name in truth},
        coverage={name: float(covered[name].mean()) for name in truth},
        bias={name: float(errors[name].mean()) for name in truth},
        bias_stderr={name: float(errors[name].std() / len(indices) ** 0.5) for name in truth},
        contraction={name: float(1 - variances[name].mean() / truth[name].var()) for name in truth},
        fits=fits,
    )


def uniformity(ranks: np.ndarray, max_rank: int, random: np.random.Generator) -> float:
    """Return the p-value of Neyman's smooth test, with each rank spread over its own cell."""
    uniforms = (ranks + random.uniform(size=ranks.size)) / (max_rank + 1)
    means = np.polynomial.legendre.legvander(2 * uniforms - 1, _DEGREE).mean(axis=0)[1:]
    norms = 2 * np.arange(1, _DEGREE + 1) + 1
    return float(chdtrc(_DEGREE, ranks.size * np.sum(norms * means**2)))
