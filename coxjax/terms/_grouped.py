"""Terms with parameters for each category of a column, or for each month or hour.

The categories are those that the data observe when the model is first bound. It keeps them from
then on, so that a parameter means the same in a forecast, a longer record and a saved fit.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Self, cast

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from coxjax.core import Parameter, Scale, parameter, static
from coxjax.data import Counts, Data
from coxjax.data._categories import codes_of, united
from coxjax.numerics._arrays import Numeric
from coxjax.terms import _columns
from coxjax.terms._calendar import FIELDS, field_rows
from coxjax.terms._frame import Bins, unbound
from coxjax.terms._profile import Profile, bins_at
from coxjax.terms._terms import MOST_COEFFICIENTS, Term, learned


class Grouped(Term):
    """A term that reads the categories in `_column`, unless that is None."""

    _labels: tuple[str, ...] | None = learned(is_static=True)
    _codes: Numeric | None = learned()

    @property
    def _column(self) -> str | None:
        raise NotImplementedError

    @property
    def _groups(self) -> tuple[str, ...]:
        if self._labels is None:
            raise unbound()
        return self._labels

    def _calendar_fields(self, data: Data) -> tuple[str, ...]:
        name = self._column
        return (name,) if name in FIELDS and name not in data._covariate_names else ()

    def _membership(self, bins: Bins) -> tuple[jax.Array, jax.Array]:
        """Return which bins are in each category; and 0 for each bin, or NaN if it has none."""
        values = _columns.column(bins, cast(str, self._column))
        return jnp.reshape(cast(Numeric, self._codes), (len(self._groups), 1)) == values[
            None
        ], 0 * values

    # On the host

    def _rows(self, data: Data) -> np.ndarray:
        """Stack the starts of stretches, their observed lengths, and their categories' codes."""
        read = field_rows if self._calendar_fields(data) else type(data)._covariate_rows
        return read(data, cast(str, self._column))

    def _label(self, code: float, datasets: Sequence[Data]) -> str:
        if self._calendar_fields(datasets[0]):
            return FIELDS[cast(str, self._column)].labels[int(code)]
        labels = self._texts(datasets)
        return labels.get(code, f"{code:.15g}")

    def _texts(self, datasets: Sequence[Data]) -> dict[float, str]:
        """Return the column's labels by their codes, in order; none if it holds numbers."""
        categories = dict(united(data._categories for data in datasets))
        labels = categories.get(cast(str, self._column), ())
        return dict(zip(codes_of(labels).tolist(), labels, strict=True))

    def _bound(self, datasets: Sequence[Data]) -> Self:
        if self._column is None or self._labels is not None:
            return self._replace()
        _, lengths, values = np.hstack([self._rows(data) for data in datasets])
        seen, texts = set(values[lengths > 0].tolist()), self._texts(datasets)
        if not 0 < len(seen) <= MOST_COEFFICIENTS:
            raise ValueError(
                f"{self._column!r} has {len(seen):,} values where the data were observed. Give "
                f"from 1 to {MOST_COEFFICIENTS:,} categories; for a quantity, use a Spline."
            )
        codes = [code for code in texts if code in seen] + sorted(seen - texts.keys())
        labels = tuple(texts.get(code) or self._label(code, datasets) for code in codes)
        return self._replace(_labels=labels, _codes=np.array(codes))

    def check(self, data: Data) -> None:
        """Raise unless the data have the column, or the dates that stand for it."""
        super().check(data)
        if (name := self._column) is None:
            return
        if name not in data._covariate_names:
            if not (name in FIELDS and data._axis.is_dated):
                error = _columns.absent(name, data._covariate_names)
                raise ValueError(f"{error}{' Or give the times as dates.' * (name in FIELDS)}")
            widths = np.diff(data.edge_clock) if isinstance(data, Counts) else np.zeros(1)
            if widths.max() * data._axis.seconds > FIELDS[name].longest * (1 + 1e-9):
                raise ValueError(
                    f"{self!r} needs bins of at most one {name}, but one is {widths.max():.4g} "
                    f"times the unit, {data._axis.unit_name}. Leave it out, or use narrower bins."
                )
        self._check_seen(data)

    def _unseen(self, data: Data, is_observed: bool) -> tuple[str, str] | None:
        """Return the first category that this term lacks, and its time: observed, or in a gap."""
        if self._codes is None:
            return None
        starts, lengths, values = self._rows(data)
        is_new = ~np.isnan(values) & ~np.isin(values, self._codes)
        for row in np.flatnonzero(is_new & ((lengths > 0) == is_observed))[:1]:
            return self._label(values[row], [data]), data._axis.show(starts[row])
        return None

    def _check_seen(self, data: Data) -> None:
        if unseen := self._unseen(data, True):
            raise ValueError(
                f"{self._column!r} is {unseen[0]!r} at {unseen[1]}, a category that the fit never "
                f"saw. It knows: {', '.join(self._groups)}. Give one of those, leave that time "
                "out, or fit to data that hold it."
            )

    def _check_reach(self, data: Data, in_gaps: bool) -> None:
        if self._column in data._covariate_names:
            _columns.check_filled(data, cast(str, self._column), in_gaps)
        self._check_seen(data)

    def _doubts(self, data: Data, since: float = 0.0) -> list[str]:
        doubts = super()._doubts(data, since)
        if not since and (unseen := self._unseen(data, False)):
            doubts.append(
                f"{self._column!r} is {unseen[0]!r} only in gaps, as at {unseen[1]}. That category "
                f"has no effect of its own, so the rate there has {type(self).__name__} at 0."
            )
        return doubts


class Factor(Grouped):
    """An effect for each category of a column. The parameter takes the column's name.

    Parameters
    ----------
    name
        A column of the data's `covariates`: text, a pandas category, truth values or numbers. If
        dated data have no such column, ``"month"`` and ``"hour"`` are read from the local clocks.
    effects : (categories - 1,)
        The log rate of each category less that of the first. They are sorted, unless the column is
        a pandas category of labels, which keeps its order. By default standard normal.

    Examples
    --------
    >>> import coxjax as cx
    >>> data = cx.Counts([4, 1, 5, 9], range(5), covariates={"sky": ["sun", "fog", "rain", "sun"]})
    >>> cx.Poisson([Factor("sky")]).bind(data).priors["sky"].shape()
    (2,)
    """

    name: str = static()
    _: dataclasses.KW_ONLY
    effects: Parameter = parameter(ndim=1)

    def __post_init__(self) -> None:
        _columns.check_name("name", self.name)
        super().__post_init__()

    def _name_of(self, field: dataclasses.Field) -> str:
        return self.name if field.name == "effects" else field.name

    @property
    def _column(self) -> str:
        return self.name

    @property
    def _is_stepwise(self) -> bool:
        return self._is_like(Factor)

    @property
    def _is_linear(self) -> bool:
        return self._is_like(Factor)

    def default_priors(self, scale: Scale) -> Mapping[str, dist.Distribution]:
        """Return the prior of the effects."""
        size = len(self._groups) - 1
        return {"effects": dist.Normal(np.zeros(size), np.ones(size))}

    def effect(self, bins: Bins) -> jax.Array:
        """Return each bin's category's effect; NaN where that is missing."""
        is_member, missing = self._membership(bins)
        return self.effects @ is_member[1:].astype(float) + missing

    def _adjusted(self, bins: Bins, first: Bins) -> jax.Array:
        field = FIELDS.get(self.name)
        if not (field and set(self._groups) <= set(field.labels) and self._is_like(Factor)):
            return self.effect(bins)
        lengths = field.lengths[[field.labels.index(label) for label in self._groups]]
        return jax.nn.logsumexp(jnp.pad(self.effects, (1, 0)), b=lengths / lengths.sum())

    def _periods(self, data: Data) -> list[float]:
        return [FIELDS[x].lengths.sum() / data._axis.seconds for x in self._calendar_fields(data)]

    def _entries(self) -> dict[str, tuple[str, ...]]:
        return {self.name: self._groups}

    def _profile(self, data: Data) -> Profile | None:
        if not self._is_like(Factor):
            return None
        bins = bins_at(data, 0.0, self.name, np.asarray(self._codes))
        return Profile(self.name, np.arange(len(self._groups)), {"Posterior": bins}, self._groups)

    def _bound(self, datasets: Sequence[Data]) -> Self:
        term = super()._bound(datasets)
        first, *others = term._groups
        if not others:
            raise ValueError(
                f"{self.name!r} is {first!r} wherever the data were observed, so {self!r} has "
                "nothing to compare. Leave the term out."
            )
        term._expect("effects", (len(others),), f"{', '.join(others)}, relative to {first}")
        return term
