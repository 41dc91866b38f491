"""Penalised splines, in the basis that makes the penalty a sum of squares.

The penalty ∫ f''² is the log density of a Gaussian prior. On a line, f is a natural cubic spline
with knots at quantiles, and the basis is the prior's principal components there (Demmler and
Reinsch 1975). On a circle those components are the harmonics, with variances that fall as k⁻⁴, and
the first few are kept. Either way the coefficients are independent normals given the smoothness,
which divides the variances of all but the plainest: the straight line, or the first harmonic.

The smoothness has a gamma prior, whose thin upper tail leaves no funnel for a chain to fall into.
"""

import dataclasses
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Self, cast

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from coxjax.core import Parameter, Scale, parameter, static
from coxjax.core._parts import OFF, Slot
from coxjax.core._priors import Params
from coxjax.data import Data
from coxjax.data._units import as_text
from coxjax.numerics._arrays import Numeric
from coxjax.terms import _columns
from coxjax.terms._cycles import Cycles, Period, is_period
from coxjax.terms._frame import Bins, unbound
from coxjax.terms._profile import POINTS, Profile, bins_at
from coxjax.terms._terms import MOST_COEFFICIENTS, Design, learned

_FEWEST = 3  # coefficients, of which one or more is then penalised
_USUAL_SMOOTHNESS = 100.0
"""The prior's mean: bends of 10% in the rate. One curve in a hundred has bends of a factor e."""
_LEAST_VARIANCE = 1e-12  # of a component, as a share of the largest; rounding hides smaller ones


class Penalised(dist.Normal):
    """The prior of a spline's coefficients at a smoothness of 1: their standard deviations."""

    def __init__(self, scale: Numeric) -> None:
        super().__init__(np.zeros(np.shape(scale)), scale)


class Spline(Cycles):
    """A smooth function of a covariate, or of the time, whose smoothness is estimated.

    The coefficients take the covariate's name, or else are called ``spline``; the smoothness takes
    that name with ``_smoothness``. The function has a mean of 0, over the data or over its period.

    Parameters
    ----------
    name
        A column of the data's `covariates`. Left out, it is the time since the window's start.
    size
        The number of coefficients, which limits the detail; with a period it is rounded up to even.
    period
        After which the function repeats; for the time it is read as in `Harmonics`. With none, the
        function goes on as a straight line beyond the values that were observed.
    smoothness
        The precision of the function's bends: their root mean square is about its inverse root. By
        default exponential with a mean of 100.
    local
        For a period of time, as in `Harmonics`.

    Examples
    --------
    >>> import coxjax as cx
    >>> cx.Poisson([Spline("temp"), Spline(period="1D")]).free
    ('temp', 'temp_smoothness', 'spline', 'spline_smoothness', 'level')
    """

    name: str | None = static(None)
    size: int = static(8)
    period: Period | None = static(None)
    _: dataclasses.KW_ONLY
    coefficients: Parameter = dataclasses.field(
        default=None, init=False, metadata=parameter(ndim=1).metadata
    )
    smoothness: Parameter = parameter(constraints.positive)
    local: bool | None = static(None)
    _knots: Numeric | None = learned()
    _pieces: Numeric | None = learned()
    """``(4, knots + 1, size)``: each basis function's cubic in each piece, from t³ down."""
    _spreads: Numeric | None = learned()

    def __post_init__(self) -> None:
        if self.name is not None:
            _columns.check_name("name", self.name)
        is_whole = isinstance(self.size, numbers.Integral)
        if not (is_whole and _FEWEST <= self.size <= MOST_COEFFICIENTS):
            raise ValueError(
                f"size={self.size!r}. Give a whole number from {_FEWEST} to {MOST_COEFFICIENTS:,}; "
                "8 suits most curves."
            )
        self._set("period", as_text(self.period, "period"))
        has_unit = self.name is not None and isinstance(self.period, str)
        if self.period is not None and (has_unit or not is_period(self.period)):
            raise ValueError(
                f"period={self.period!r}. Give a positive number, in the covariate's unit or the "
                "data's; or for dated times a string such as '1D'."
            )
        if self.local is not None and not self._cycles:
            raise ValueError(f"local={self.local!r} applies to a period of time. Leave it out.")
        super().__post_init__()

    def _name_of(self, field: dataclasses.Field) -> str:
        own = self.name or f"spline{self._suffix}"
        return {"coefficients": own, "smoothness": f"{own}_smoothness"}.get(field.name, field.name)

    def _qualified(self) -> Self:
        return self._replace(_suffix=f"_{self.period}") if self._cycles else self

    @property
    def _order(self) -> int:
        return (int(self.size) + 1) // 2

    @property
    def _cycles(self) -> list[tuple[Period, int]]:
        return [(self.period, self._order)] if self.period and self.name is None else []

    @property
    def _amplitudes(self) -> jax.Array:
        return self.coefficients

    @property
    def _is_wave(self) -> bool:
        return self._is_like(Spline) and bool(self._cycles)

    @property
    def _is_stepwise(self) -> bool:
        return self._is_like(Spline) and self.name is not None

    @property
    def _is_linear(self) -> bool:
        return self._is_like(Spline)

    # The prior

    def default_priors(self, scale: Scale) -> Mapping[str, dist.Distribution]:
        """Return the priors of the coefficients and of the smoothness."""
        if self.period:
            falling = np.arange(2.0, self._order + 1) ** -2
            spreads = np.repeat(np.append(1.0, falling / np.linalg.norm(falling)), 2)
        elif self._spreads is None:
            raise unbound()
        else:
            spreads = np.asarray(self._spreads)
        smoothness = dist.Exponential(1 / _USUAL_SMOOTHNESS)
        return {"coefficients": Penalised(spreads), "smoothness": smoothness}

    def _prior_given(self, slot: Slot, params: Params) -> dist.Distribution:
        if not isinstance(prior := slot.value, Penalised):
            return prior
        smoothness = params[self._penalties[0]] if self._penalties else self.smoothness
        is_penalised = np.arange(prior.shape()[0]) >= (2 if self.period else 1)
        shrinkage = jnp.where(is_penalised & (smoothness > 0), smoothness, 1.0) ** -0.5
        return dist.Normal(0.0, prior.scale * shrinkage, validate_args=False)

    @property
    def _penalties(self) -> tuple[str, ...]:
        return tuple(x.name for x in self._slots() if x.field.name == "smoothness" and x.is_free)

    def _unpenalised(self) -> Self:
        prior = self.coefficients
        if isinstance(prior, Penalised):
            prior = dist.Normal(np.zeros(prior.shape()), np.ones(prior.shape()))
        return self._replace(coefficients=prior, smoothness=OFF)

    # The function

    def effect(self, bins: Bins) -> jax.Array:
        """Return the function in each bin; NaN where the covariate is missing."""
        if self._cycles:
            return self._sum(self._waves(bins))
        if self.name is None:
            return self._cubic(bins.time)
        values = _columns.column(bins, self.name)
        # Added apart, a NaN that the caller masks leaves the gradient finite.
        return (self._wrapped if self.period else self._cubic)(jnp.nan_to_num(values)) + 0 * values

    def _wrapped(self, values: jax.Array) -> jax.Array:
        speeds = 2 * math.pi / cast(float, self.period) * np.arange(1, self._order + 1)
        angles = jnp.outer(speeds, values)
        return self.coefficients[::2] @ jnp.cos(angles) + self.coefficients[1::2] @ jnp.sin(angles)

    def _powers(self) -> jax.Array:
        if self._pieces is None:
            raise unbound()
        return jnp.asarray(self._pieces) @ self.coefficients

    def _cubic(self, values: jax.Array) -> jax.Array:
        powers, knots = self._powers(), jnp.asarray(self._knots)
        piece = jnp.searchsorted(knots, values, "right", method="compare_all")
        (a, b, c, d), along = powers[:, piece], values - knots[jnp.maximum(piece - 1, 0)]
        return ((a * along + b) * along + c) * along + d

    def _range(self, design: Design, reach: jax.Array) -> tuple[jax.Array, jax.Array]:
        if self.name or self.period or not self._is_like(Spline):
            return super()._range(design, reach)
        middle, slope = jax.jvp(self._cubic, (design.time,), (jnp.ones_like(design.time),))
        # The second derivative is linear between knots, and so is largest at one.
        rise = jnp.abs(slope) * reach + jnp.abs(self._powers()[1]).max() * reach**2
        return middle - rise, middle + rise

    # On the host

    def check(self, data: Data) -> None:
        """Raise unless the data have the covariate, or can show the period."""
        super().check(data)
        if self.name is not None:
            _columns.check_numbers(data, self.name)

    def _check_reach(self, data: Data, in_gaps: bool) -> None:
        if self.name is not None:
            _columns.check_numbers(data, self.name)
            _columns.check_filled(data, self.name, in_gaps)

    def _bound(self, datasets: Sequence[Data]) -> Self:
        if self.period or self._knots is not None:
            return self
        if self.name is None:
            values = np.linspace(0, max(float(data.duration) for data in datasets), POINTS)
            lengths = np.ones(POINTS)
        else:
            values, lengths = _columns.observed(datasets, self.name)
        if (distinct := np.unique(values)).size < _FEWEST:
            raise ValueError(
                f"The covariate {self.name!r} takes only the values {distinct.tolist()}, too few "
                "for a Spline. Use a Covariate or a Factor."
            )
        knots = np.quantile(distinct, np.linspace(0, 1, min(self.size + 1, distinct.size)))
        pieces, spreads = _basis(knots, values, lengths)
        return self._replace(_knots=knots, _pieces=pieces, _spreads=spreads)

    def _profile(self, data: Data) -> Profile | None:
        if self.name is None or not self._is_like(Spline):
            return None
        ends = (0.0, cast(float, self.period)) if self.period else np.asarray(self._knots)[[0, -1]]
        places = np.linspace(ends[0], ends[1], POINTS)
        return Profile(self.name, places, {"Posterior": bins_at(data, 0.0, self.name, places)})


def _basis(knots: np.ndarray, values: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the basis in pieces, and its prior's standard deviations.

    Each function has a variance of 1 over the knots, and a mean of 0 over the values. The penalty
    is that of an integrated Brownian motion, whose covariance is |s - t|³ but for straight lines.
    """
    from scipy.interpolate import CubicSpline

    places = (knots - knots.mean()) / knots.std()
    bent = np.linalg.qr(np.vander(places, 2), "complete")[0][:, 2:]
    variances, axes = np.linalg.eigh(bent.T @ np.abs(places[:, None] - places) ** 3 @ bent)
    variances = np.maximum(variances[::-1], _LEAST_VARIANCE * variances[-1])
    heights = bent @ axes[:, ::-1] * np.sqrt(knots.size)
    heights *= np.sign(np.exp(-np.arange(knots.size)) @ heights)  # LAPACK's signs are arbitrary.
    curves = CubicSpline(knots, np.column_stack([places, heights]), bc_type="natural")
    zeros = np.zeros(knots.size - 1)
    before, after = (np.stack([zeros, zeros, curves(x, 1), curves(x)]) for x in knots[[0, -1]])
    pieces = np.concatenate([before[:, None], curves.c, after[:, None]], axis=1)
    pieces[3] -= np.average(curves(values), axis=0, weights=lengths)
    return pieces, np.append(1.0, np.sqrt(variances / variances.sum()))
