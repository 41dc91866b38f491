"""The rate at other values of the covariates, with the latent path as it was fitted.

The rate is a background plus the terms' factor times the family's own. So the fitted paths answer
as always, and what is not background is multiplied by the ratio of the two factors.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from coxjax.core import Model
from coxjax.core._method import Record
from coxjax.core._priors import Params
from coxjax.core._protocols import periods
from coxjax.data import Counts, Data
from coxjax.data._alignment import Target, covariate_steps
from coxjax.data._bins import LABELS, Bins
from coxjax.data._categories import united
from coxjax.data._columns import TIME, categories_in
from coxjax.data._steps import Steps
from coxjax.terms._model import TermModel
from coxjax.workflow.results._paths import PathDraws

_CUTS_A_CYCLE = 64  # where the ratio itself has a cycle, and is taken at the middles of pieces


def with_covariates(data: Data, covariates: object) -> Data:
    """Return trimmed data in which some columns are replaced; they come as the data take them."""
    axis, rows = data._axis, data._rows()
    target = Target(axis, 0.0, float(data.duration))
    if isinstance(data, Counts):
        bins = Bins(axis, data.edge_clock, np.arange(len(data)))
        target = target._replace(bins=bins, label=LABELS[data._label])
    given = covariate_steps(covariates, target) or Steps(np.zeros(1), None, {})
    for name in sorted(given.covariates.keys() - rows.covariates.keys() - {TIME})[:1]:
        raise ValueError(
            f"covariates has {name!r}, which the data lack. They have: "
            f"{', '.join(rows.covariates) or 'none'}."
        )
    if isinstance(data, Counts):
        at = (data.edge_clock[1:] + data.edge_clock[:-1]) / 2
    else:
        rows = rows.at(at := np.union1d(rows.clock, given.trimmed(data.duration).clock))
    columns = given.at(at).covariates
    rows = rows._replace(covariates={k: columns.get(k, x) for k, x in rows.covariates.items()})
    rows.check(axis, data._gap_array(), float(data.duration))
    data = data._replace(_categories=united([data._categories, categories_in(covariates, axis)]))
    if isinstance(data, Counts):
        return data._replace(_covariates=rows.covariates)
    return data._replace(_steps=rows)


def model_under(model: Model, data: Data, covariates: object) -> Model:
    """Return a bound model whose terms see other covariates in the window of the data."""
    if not (isinstance(model, TermModel) and model.terms and data._covariate_names):
        raise ValueError(
            "covariates was given, but this fit has none. Give the data covariates=, and the model "
            "a term such as cx.terms.Covariate(name)."
        )
    return model._moved_to(with_covariates(data, covariates))


def _factor(
    model: TermModel, key: jax.Array, params: Params, path: Record, clock: jax.Array
) -> jax.Array:
    """Return the log of the terms' factor, and the background."""
    fixed = model._at(params)
    return jnp.stack([fixed._log_factor_at(clock), fixed._with_background(0 * clock)], axis=1)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Counterfactual(PathDraws):
    """Paths with the rate of the `other` model, whose ratio to theirs is steady between `cuts`."""

    other: Model
    cuts: np.ndarray

    @classmethod
    def under(cls, paths: PathDraws, data: Data, covariates: object) -> PathDraws:
        """Return the paths under other covariates; with None, as they are."""
        if covariates is None:
            return paths
        other = model_under(paths.model, data, covariates)
        assert isinstance(other, TermModel)
        cuts = np.asarray(other._known_frame().edges)
        if not isinstance(data, Counts) and any(getattr(x, "by", None) for x in other.terms):
            cycles = float(data.duration) / min(periods(other, data), default=np.inf)
            cuts = np.union1d(cuts, np.linspace(0, data.duration, int(_CUTS_A_CYCLE * cycles) + 2))
        return cls(**vars(paths), other=other, cuts=cuts)

    def _scaled(self, values: np.ndarray, clock: np.ndarray, widths: object) -> np.ndarray:
        fitted, other = (
            dataclasses.replace(self, model=model)._at(_factor, "terms' factor", clock)  # type: ignore[arg-type]
            for model in (self.model, self.other)
        )
        background = fitted[..., 1] * widths
        return background + (values - background) * np.exp(other[..., 0] - fitted[..., 0])

    def intensity(self, clock: np.ndarray) -> np.ndarray:
        return self._scaled(super().intensity(clock), clock, 1.0)

    def between(self, edges: np.ndarray) -> np.ndarray:
        if edges.size < 2:
            return super().between(edges)
        cuts = np.union1d(edges, self.cuts.clip(edges[0], edges[-1]))
        pieces = self._scaled(super().between(cuts), (cuts[1:] + cuts[:-1]) / 2, np.diff(cuts))
        return np.add.reduceat(pieces, np.searchsorted(cuts, edges[:-1]), axis=-1)
