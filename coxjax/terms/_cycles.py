"""Terms that are sums of cosines and sines of the time."""

import dataclasses
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, Self, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from coxjax.core import Parameter, Scale, parameter, static
from coxjax.data import Counts, Data
from coxjax.data._text import DAY, seconds_in
from coxjax.data._units import as_text
from coxjax.numerics._arrays import Numeric
from coxjax.terms._calendar import clock_changes, delays
from coxjax.terms._columns import check_name
from coxjax.terms._frame import Bins
from coxjax.terms._grouped import Grouped
from coxjax.terms._profile import POINTS, Profile, bins_at
from coxjax.terms._terms import MOST_COEFFICIENTS, Design, Term

_MOST_UNROLLED = 16  # harmonics; more would take longer to compile than a product takes to run
_PHASES = 32  # for each harmonic; they give a wave's mean factor to 1e-6 up to an amplitude of 30

Period: TypeAlias = float | str


def is_period(period: object) -> bool:
    """Say whether this is a positive number, or names a length of time."""
    length = seconds_in(period) if isinstance(period, str) else period
    return isinstance(length, numbers.Real) and 0 < float(length) < np.inf


def _is_whole(cycles: np.ndarray) -> np.ndarray:
    return np.abs(cycles - np.round(cycles)) < 1e-9 * np.minimum(np.abs(cycles), 1) + 1e-300


class Waves(NamedTuple):
    """Each harmonic's speed, and its rows over some bins; `missing` is NaN where data lack."""

    speeds: jax.Array
    cosines: jax.Array
    sines: jax.Array
    missing: jax.Array | None = None


class Cycles(Term):
    """What `Harmonics` and a periodic `Spline` share. Their first parameter is the amplitudes."""

    _suffix: str = dataclasses.field(default="", init=False, metadata={"static": True})

    if TYPE_CHECKING:

        @property
        def local(self) -> bool | None: ...
        @property
        def period(self) -> object: ...

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.local, bool | np.bool_ | None):
            raise ValueError(f"local={self.local!r}. Give True or False; the data hold the zone.")

    @property
    def _cycles(self) -> list[tuple[Period, int]]:
        """Each period of time, with its number of harmonics."""
        raise NotImplementedError

    @property
    def _amplitudes(self) -> jax.Array:
        """Of a cosine and a sine in turn, for each of the `_waves`."""
        raise NotImplementedError

    @property
    def _is_wave(self) -> bool:
        """Whether the effect is the sum of the `_waves`."""
        raise NotImplementedError

    def _frequencies(self, seconds: Numeric = 1.0, most: float = np.inf) -> Numeric:
        """Return the cycles in a unit of time, which lasts so many `seconds`, up to an order."""
        harmonics = [(k + 1, x) for x, order in self._cycles for k in range(order) if k < most]
        plain = np.array([0.0 if isinstance(x, str) else k / x for k, x in harmonics])
        dated = np.array([k / seconds_in(x) if isinstance(x, str) else 0.0 for k, x in harmonics])  # type: ignore[operator]
        return plain + dated * seconds if dated.any() else plain

    def _periods(self, data: Data) -> list[float]:
        return (1 / np.asarray(self._frequencies(data._axis.seconds))).tolist()

    @property
    def _is_local(self) -> bool:
        return bool(self.local)

    def _doubts(self, data: Data, since: float = 0.0) -> list[str]:
        doubts = super()._doubts(data, since)
        if self.local is not None or data._axis.zone is None:
            return doubts
        a_second = np.asarray(self._frequencies(data._axis.seconds, 1)) / data._axis.seconds
        weekly = a_second[_is_whole(7 * DAY * a_second)]
        changes = zip(*clock_changes(data), strict=True) if weekly.size else ()
        shifts = [
            time for time, step in changes if time >= since and not _is_whole(step * weekly).all()
        ]
        return doubts + [
            f"The clocks change at {data._axis.show(time)}, which shifts the cycle of "
            f"{type(self).__name__}({self.period!r}) against them. Give it local=True if it "
            "follows the local clocks, as people do, or local=False if it does not."
            for time in shifts[:1]
        ]

    def _phases(self, datasets: Sequence[Data]) -> dict[str, np.ndarray]:
        axis = datasets[0]._axis
        if not (axis.is_dated and self._is_wave):
            return {}
        lags = delays(datasets, self._is_local) / axis.seconds
        cycles, name = np.outer(lags, self._frequencies(axis.seconds)), next(self._slots()).name
        return {} if _is_whole(cycles).all() else {name: 2 * math.pi * (cycles % 1)}

    def _waves(self, bins: Bins) -> Waves:
        speeds = 2 * math.pi * jnp.asarray(self._frequencies(bins.seconds))
        angles = jnp.outer(speeds, bins.time)
        return Waves(speeds, jnp.cos(angles), jnp.sin(angles))

    def _sum(self, waves: Waves) -> jax.Array:
        pairs, start = self._amplitudes, jnp.zeros(()) if waves.missing is None else waves.missing
        if waves.speeds.size > _MOST_UNROLLED:
            return start + pairs[::2] @ waves.cosines + pairs[1::2] @ waves.sines
        rows = zip(pairs.reshape(-1, 2), waves.cosines, waves.sines, strict=True)
        return sum((a * cosine + b * sine for (a, b), cosine, sine in rows), start)

    def _design(self, bins: Bins) -> Design:
        return self._waves(bins) if self._is_wave else bins

    def _effect_of(self, design: Design) -> jax.Array:
        return self._sum(design) if self._is_wave else super()._effect_of(design)

    def _range(self, design: Design, reach: jax.Array) -> tuple[jax.Array, jax.Array]:
        if not self._is_wave:
            return super()._range(design, reach)
        sizes = jnp.sqrt(self._amplitudes[::2] ** 2 + self._amplitudes[1::2] ** 2 + 1e-6)
        middle, rise, most = self._sum(design), sizes @ design.speeds * reach, sizes.sum()
        return jnp.maximum(middle - rise, -most), jnp.minimum(middle + rise, most)

    def _adjusted(self, bins: Bins, first: Bins) -> jax.Array:
        return self._log_means(first)[0] if self._is_wave else self.effect(bins)

    def _log_means(self, first: Bins) -> jax.Array:
        """Return, for each row of amplitudes, the sum of the logs of its cycles' mean factors.

        A cycle of a whole number of bins like the `first` is taken at their middles, as it is seen.
        """
        orders = [order for _, order in self._cycles]
        pairs = self._amplitudes.reshape(-1, sum(orders), 2)
        parts, total = jnp.split(pairs, np.cumsum(orders)[:-1], axis=1), jnp.zeros(len(pairs))
        for own, frequency in zip(
            parts, jnp.asarray(self._frequencies(first.seconds, 1)), strict=True
        ):
            index, bins = np.arange(_PHASES * own.shape[1]), 1 / (frequency * first.width[0])
            is_whole = (bins <= index.size) & (jnp.abs(bins - jnp.round(bins)) < 1e-6)
            number = jnp.where(is_whole, jnp.round(bins), index.size)
            phases = frequency * first.time[0] + index / number
            angles = 2 * math.pi * jnp.outer(np.arange(1, own.shape[1] + 1), phases)
            logs = own[..., 0] @ jnp.cos(angles) + own[..., 1] @ jnp.sin(angles)
            total += jax.nn.logsumexp(logs, 1, ((index < number) / number)[None])
        return total

    def check(self, data: Data) -> None:
        """Raise if a period has no meaning for the data, or the bins are too wide to show it."""
        super().check(data)
        # A penalty settles the harmonics that the bins cannot tell apart.
        most = np.inf if isinstance(self, Harmonics) else 1
        frequencies = np.asarray(self._frequencies(data._axis.seconds, most))
        if not frequencies.all():
            raise ValueError(f"{self!r} has a unit, but the times are numbers. Give a number.")
        if self.local and not data._axis.is_dated:
            raise ValueError(f"{self!r} needs dates, but the times are numbers. Leave local out.")
        if not (isinstance(data, Counts) and frequencies.size):
            return
        shortest, width = 1 / frequencies.max(), np.median(np.diff(data.edge_clock))
        if shortest < 2 * width * (1 - 1e-9):
            remedy = "Lower the order, or give" if most > 1 else "Give"
            raise ValueError(
                f"{self!r} has a cycle of {shortest:.4g}, which bins of width {width:.4g} cannot "
                f"show. {remedy} the period in the data's unit."
            )


class Harmonics(Cycles, Grouped):
    """Σ_k a_k cos(2πkt / period) + b_k sin(2πkt / period), for k = 1, ..., order.

    Parameters
    ----------
    period
        In the data's unit; or if that is known, a string such as ``"1D"``, a duration or a number
        with a unit. t counts from the window's start. Give several for several cycles.
    order
        The number of harmonics: one number, or one for each period.
    harmonics : (2 * order,)
        a₁, b₁, a₂, b₂ and so on, one period after another. By default standard normal.
    local
        For data with a time zone: True if t is read from the local clocks, as people's habits are,
        and False if it is the time elapsed, as for the sun. None is False, but warns where a daily
        or weekly cycle crosses a change of the clocks.
    by
        A column, as for `Factor`. Each of its categories has a wave of its own, and so a row of
        `harmonics`. Add ``Factor(by)`` if their levels differ too.
    """

    period: Period | Sequence[Period] = static()
    order: int | Sequence[int] = static(1)
    harmonics: Parameter = parameter(ndim=2)
    _: dataclasses.KW_ONLY
    local: bool | None = static(None)
    by: str | None = static(None)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("period", as_text(self.period, "period"))
        periods, orders = np.asarray(self.period, dtype=object), np.asarray(self.order)
        if not (all(map(is_period, periods.ravel())) and periods.ndim <= 1 and periods.size > 0):
            raise ValueError(
                f"period={self.period!r}. Give a positive number, in the data's unit, or a string "
                "such as '1D'."
            )
        if (
            orders.dtype.kind not in "iu"
            or orders.shape not in ((), periods.shape)
            or orders.min() < 1
        ):
            raise ValueError(
                f"order={self.order!r}. Give a whole number of 1 or more, or one for each period."
            )
        if (
            total := 2 * np.broadcast_to(orders, periods.shape).sum(dtype=float)
        ) > MOST_COEFFICIENTS:
            raise ValueError(
                f"order={self.order!r} gives {total:,.0f} parameters, too many to fit. Keep it to "
                f"{MOST_COEFFICIENTS // 2} in all; 2 or 3 suit most cycles. The period comes first."
            )
        for name, array in ("period", periods), ("order", orders):
            self._set(name, tuple(array.tolist()) if array.ndim else array.item())
        if self.by is None:
            self._expect("harmonics", self._shape, "a cosine and a sine for each")
        else:
            check_name("by", self.by)

    def _name_of(self, field: dataclasses.Field) -> str:
        return field.name + self._suffix

    def _qualified(self) -> Self:
        return self if self.by is None else self._replace(_suffix=f"_by_{self.by}")

    @property
    def _column(self) -> str | None:
        return self.by

    @property
    def _cycles(self) -> list[tuple[Period, int]]:
        periods = self.period if isinstance(self.period, tuple) else (self.period,)
        orders = np.broadcast_to(self.order, len(periods)).tolist()
        return list(zip(cast(tuple[Period, ...], periods), orders, strict=True))

    @property
    def _shape(self) -> tuple[int, ...]:
        size = 2 * np.size(self._frequencies())
        return (size,) if self.by is None else (len(self._groups), size)

    @property
    def _amplitudes(self) -> jax.Array:
        return self.harmonics.ravel()

    @property
    def _is_wave(self) -> bool:
        return self._is_like(Harmonics)

    @property
    def _is_linear(self) -> bool:
        return self._is_wave

    def default_priors(self, scale: Scale) -> Mapping[str, dist.Distribution]:
        """Return the prior of the amplitudes."""
        return {"harmonics": dist.Normal(np.zeros(self._shape), np.ones(self._shape))}

    def effect(self, bins: Bins) -> jax.Array:
        """Return the sum at each bin's middle."""
        return self._sum(self._waves(bins))

    def _waves(self, bins: Bins) -> Waves:
        """Repeat the harmonics for each category, with 0 in the bins of the others."""
        speeds, cosines, sines, _ = waves = super()._waves(bins)
        if self.by is None:
            return waves
        is_member, missing = self._membership(bins)
        cosines, sines = (jnp.concatenate(is_member[:, None] * x[None]) for x in (cosines, sines))
        return Waves(jnp.tile(speeds, len(is_member)), cosines, sines, missing)

    def _adjusted(self, bins: Bins, first: Bins) -> jax.Array:
        if self.by is None or not self._is_wave:
            return super()._adjusted(bins, first)
        is_member, missing = self._membership(bins)
        return self._log_means(first) @ is_member.astype(float) + missing

    def _bound(self, datasets: Sequence[Data]) -> Self:
        term = super()._bound(datasets)
        if self.by is None:
            return term
        if (total := math.prod(term._shape)) > MOST_COEFFICIENTS:
            raise ValueError(
                f"{self!r} has {total:,} parameters in its {len(term._groups)} categories, too "
                f"many to fit. Keep them to {MOST_COEFFICIENTS:,}."
            )
        term._expect("harmonics", term._shape, f"a row for each of {', '.join(term._groups)}")
        return term

    def _profile(self, data: Data) -> Profile | None:
        if self.by is None or not self._is_wave:
            return None
        periods, pairs = (
            self._periods(data),
            zip(self._groups, np.asarray(self._codes), strict=True),
        )
        clock = np.linspace(0, max(periods), max(POINTS, 8 * round(max(periods) / min(periods))))
        lines = {f"{self.by} = {x}": bins_at(data, clock, self.by, code) for x, code in pairs}
        return Profile(None, clock, lines)
