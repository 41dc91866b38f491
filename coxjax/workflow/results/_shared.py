"""`SharedFit`: the posterior of series that share their parameters."""

import os
from collections.abc import Hashable, Iterator, Mapping
from typing import TYPE_CHECKING

import jax
import numpy as np
import pandas as pd

from coxjax.core import Model
from coxjax.core._coordinates import centred, recentred
from coxjax.core._priors import Params, show
from coxjax.core._protocols import HasTerms
from coxjax.data import unstack
from coxjax.inference._hierarchy import Hierarchy, entered
from coxjax.numerics._compilation import program
from coxjax.numerics._precision import in_float64
from coxjax.workflow.results._diagnostics import convergence, scalars, summary_columns
from coxjax.workflow.results._display import Displayed
from coxjax.workflow.results._readings import labels
from coxjax.workflow.results._result import Fit
from coxjax.workflow.results._shared_draws import SharedDraws, phases_of
from coxjax.workflow.running._messages import tails
from coxjax.workflow.running._seeds import Use

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LABELS = 40


@program(is_brief=True)
def _own(hierarchy: Hierarchy, posterior: Params, values: jax.Array) -> Params:
    """Return a series' parameters. They vary about the shared ones in the centred model."""
    model = hierarchy.model
    own = jax.vmap(jax.vmap(hierarchy._replace(model=centred(model)).own))
    return recentred(model, own(recentred(model, posterior, 1)[0], values), -1)[0]


class SharedFit(Displayed, Mapping[Hashable, Fit]):
    """The result of `fit_shared`. ``shared[key]`` is an ordinary `Fit` for one series.

    Attributes
    ----------
    posterior
        Draws ``(chain, draw, ...)`` of the shared parameters, and of each ``name_spread``.
    stats, warnings
        As in `Fit`.
    model
        The model of one series, with the priors of the shared values.
    """

    def __init__(self, draws: SharedDraws) -> None:
        self._draws, self._datasets = draws, unstack(draws.hierarchy.series)
        self.posterior, self.stats, self.warnings = draws.posterior, draws.stats, draws.warnings
        self.model, self._places = (
            draws.hierarchy.model,
            {key: n for n, key in enumerate(draws.keys)},
        )
        self._fits: dict[int, Fit] = {}
        self._phases = phases_of(self.model, self._datasets) if draws.has_one_calendar else {}

    def __len__(self) -> int:
        return len(self._places)

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._places)

    @in_float64
    def _parameters(self, index: int) -> dict[str, np.ndarray]:
        values = self._draws.values[:, :, index]
        found = jax.device_get(_own(self._draws.hierarchy, self.posterior, values))
        return {name: found[name] for name in self.model.free}

    def _member(self, index: int) -> tuple[Model, dict[str, np.ndarray]]:
        """Return a series' model and draws, whose cycles count from its own start as any fit's."""
        model, posterior = self.model, self._parameters(index)
        model = model._moved_to(self._datasets[index]) if isinstance(model, HasTerms) else model
        if not self._phases:
            return model, posterior
        phases = {name: angles[index] for name, angles in self._phases.items()}
        model, turned = jax.device_get(entered(model, posterior, phases))
        return model, {name: turned[name] for name in posterior}

    @in_float64
    def __getitem__(self, key: Hashable) -> Fit:
        index, draws = self._places[key], self._draws
        if index not in self._fits:
            model, posterior = self._member(index)
            self._fits[index] = Fit(
                model=model,
                defaults=draws.defaults,
                data=self._datasets[index],
                posterior=posterior,
                stats=self.stats,
                plan=draws.hierarchy.inner_plan,
                seed=(draws.seed, int(Use.MEMBER), index),
                warmup=draws.warmup,
                paths=None,
                path_draws=None,
                most_paths=None,
                warnings=self.warnings,
                diagnostics=convergence(self.model, posterior, self.stats),
                run={"series": len(self)},
            )
        return self._fits[index]

    def _display(self) -> tuple[list[str], pd.DataFrame, list[str], list[str]]:
        slots = self._draws.hierarchy._slots()
        priors = [f"{slot.name} ~ {show(slot.value)}" for slot in slots if slot.is_free]
        heading = f"{type(self.model).__name__} fitted to {len(self):,} series"
        return [heading], self.summary().rename(labels(self.model)), priors, self.warnings

    @in_float64
    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """Tabulate the shared parameters and the spreads, as `Fit.summary` does."""
        found = convergence(self._draws.hierarchy, self.posterior, self.stats)
        columns = summary_columns(self.posterior, self.stats, found, prob)
        return pd.DataFrame(columns, index=pd.Index(found.names, name="parameter"))

    def plot(
        self, name: str | None = None, *, prob: float = 0.95, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw each series' median and interval of a varying parameter; by default the first."""
        from coxjax.workflow.results._canvas import legend, literal, new_axes

        varying = [part.name for part in self._draws.hierarchy.spreads]
        shared = scalars({name: self.posterior[name] for name in varying})
        name = name or next(iter(shared), "")
        if name not in shared:
            raise ValueError(f"{name!r} does not vary. These do: {', '.join(shared) or 'none'}.")
        low, high = tails(prob)
        own = (scalars(self._parameters(index))[name] for index in range(len(self)))
        bands = np.array([np.quantile(draws, [low, 0.5, high]) for draws in own])
        order, rows = np.argsort(bands[:, 1]), np.arange(len(self))
        ax = new_axes()[0, 0] if ax is None else ax
        ax.vlines(rows, *bands[order][:, ::2].T, alpha=0.5)
        ax.plot(rows, bands[order, 1], ".", label=f"Each series: median, {100 * prob:g}% interval")
        ax.axhline(np.median(shared[name]), color="0.3", linewidth=1, label="Shared value")
        if len(self) <= _MOST_LABELS:
            ax.set_xticks(rows, [literal(self._draws.keys[index]) for index in order], rotation=90)
        ax.set(xlabel="Series, in order of their medians", ylabel=literal(name))
        legend(ax)
        return ax

    @in_float64
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NetCDF file, with all the series, that `load` reads."""
        from coxjax.workflow.results._storage import write_shared

        write_shared(self._draws, path)
