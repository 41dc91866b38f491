"""The four kinds of pass, and the one place that chooses among them.

The likelihood, the filter and the draws of a path all carry a vector on a grid through the data.

| Kind | Serves |
|---|---|
| `Eigenvectors` | events under a rate that is the link's alone |
| `Tables` | the same, where the data surprise the model |
| `Splitting` | events with an exposure, terms, a background or observations |
| `Contours` | counts |
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from coxjax.core._filter import Messages, Observed
from coxjax.data import Counts, Data
from coxjax.diffusion._base import DiffusionModel
from coxjax.diffusion.spectral._counts import Contours
from coxjax.diffusion.spectral._events import Eigenvectors, Timeline
from coxjax.diffusion.spectral._extremes import Extremes
from coxjax.diffusion.spectral._grid import Grid
from coxjax.diffusion.spectral._layout import Layout, Survey
from coxjax.diffusion.spectral._operators import Fields, Passes, discretise, in_bins
from coxjax.diffusion.spectral._plan import SpectralPlan
from coxjax.diffusion.spectral._splitting import Nodes, Splitting, is_split
from coxjax.diffusion.spectral._tables import Tables
from coxjax.terms._absorption import log_at_events

_COARSE, _HIDDEN = 10.0, 25.0
"""A basis of at most this depth hides so many times the error that its ripples show."""


class Basis(NamedTuple):
    """A grid, the depth that it reaches, and what `discretise` needs to know of its layout."""

    grid: Grid
    depth: jax.Array
    survey: Survey
    exposure: jax.Array

    @classmethod
    def of(cls, extremes: Extremes, layout: Layout, states: int) -> "Basis":
        """Lay out so many states."""
        return cls(*layout.grid(states), layout.survey, extremes.exposure)

    @property
    def caution(self) -> jax.Array:
        """The factor on the error that the ripples show."""
        return jnp.where(self.depth > _COARSE, 1.0, _HIDDEN)


class Problem(NamedTuple):
    """A fixed model and its data on a grid.

    `log_ends` and `log_rest` are what the passes' log-likelihood lacks, at the start and later.
    """

    passes: Passes
    fields: Fields
    basis: Basis
    log_ends: jax.Array
    log_rest: jax.Array

    @classmethod
    def of(
        cls,
        model: DiffusionModel,
        data: Data,
        basis: Basis,
        plan: SpectralPlan,
        cuts: jax.Array | None = None,
        observed: Observed | None = None,
    ) -> "Problem":
        """Choose the passes; on events they stop at the `cuts` too."""
        is_plain = not (isinstance(data, Counts) or is_split(model, data) or observed)
        is_tabled, log_rest = is_plain and plan.digits > 0, jnp.zeros(())
        grid, _, survey, exposure = basis
        fields, kinetic, log_ends = discretise(model, grid, survey, exposure, is_tabled)
        passes: Passes
        if isinstance(data, Counts):
            passes = Contours(kinetic, data, observed, plan.frequencies, plan.substeps)
            fields = in_bins(model, data, fields)
        elif is_plain:
            line = Timeline.of(data, cuts)
            passes = (
                Tables(kinetic, line, plan.digits) if is_tabled else Eigenvectors(kinetic, line)
            )
        else:
            more = [x for x in (cuts, observed and jnp.sort(observed.times)) if x is not None]
            nodes = Nodes.of(model, data, plan.knots, plan.substeps, *more)
            split, fields = Splitting.of(model, data, nodes, grid, fields, kinetic, observed)
            passes = split
            log_rest = split.taken.sum() + log_at_events(model._without_terms(), data)
        return cls(passes, fields, basis, log_ends, log_rest)

    def messages(self, times: jax.Array) -> Messages:
        """Return both passes at some of the cuts, with the error of the basis added."""
        found = self.passes.messages(self.fields, times)
        return found._replace(
            before=found.before + self.log_ends,
            after=found.after + self.log_ends,
            error=found.error * self.basis.caution + jnp.exp(-self.basis.depth),
        )
