"""What both kinds of data do with their window and gaps."""

import dataclasses
import inspect
import os
import warnings
from pathlib import Path
from typing import Any, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.typing import ArrayLike

from coxjax.data._axis import Axis
from coxjax.data._categories import Categories
from coxjax.data._intervals import is_inside
from coxjax.data._steps import Steps
from coxjax.data._tracing import require_concrete

_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"

Time: TypeAlias = float | pd.Timestamp
"""One time on the user's axis."""


class DataWarning(UserWarning):
    """The data are valid, but probably not described as their owner intends."""


def caution(message: str, category: type[Warning] = DataWarning) -> None:
    """Give a warning that points at the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


class Observations:
    """What `Events` and `Counts` share. Each is a pytree of the arrays named in `_leaves`.

    The leaves are NumPy arrays on the host and JAX arrays in a program, so they have no one type.
    """

    _leaves: tuple[str, ...]
    _axis: Axis
    _categories: Categories = ()  # static
    duration: Any

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(
            cls,
            lambda data: (
                [(jax.tree_util.GetAttrKey(name), getattr(data, name)) for name in cls._leaves],
                data._categories,
            ),
            lambda categories, leaves: cls._from_leaves(
                **dict(zip(cls._leaves, leaves, strict=True)), _categories=categories
            ),
        )

    @classmethod
    def _from_leaves(cls, **leaves: object) -> Self:
        data = object.__new__(cls)
        data.__dict__.update(leaves)
        return data

    def _replace(self, **leaves: object) -> Self:
        return self._from_leaves(**(self.__dict__ | leaves))

    def _without_zone(self) -> Self:
        """Drop the time zone, which is static, so that it causes no compilation."""
        return self._replace(_axis=dataclasses.replace(self._axis, zone=None))

    def _on_host(self) -> Self:
        if self._is_batch:
            raise ValueError("This is a stack of data sets. Take one with cx.unstack(batch)[i].")
        require_concrete(self)
        return jax.tree.map(np.asarray, self)

    def _notes(self) -> list[str]:
        """Return sentences for the printed fit, on how the data were read."""
        axis = self._axis
        is_durations = axis.seconds and not axis.is_dated
        return [f"The unit of time is one {axis.unit_name}."] if is_durations else []

    def _gap_array(self) -> np.ndarray:
        """Return the gaps on the clock, ``(gaps, 2)``, without padding."""
        raise NotImplementedError

    @property
    def _has_gaps(self) -> Any:
        """Whether any time is unobserved, in any member of a stack. Traceable."""
        raise NotImplementedError

    def _pieces(self) -> tuple[jax.Array, jax.Array]:
        """Cut the window where the exposure changes. Traceable.

        Returns
        -------
        edges : (pieces + 1,)
            On the clock, from 0 to the duration. Pieces may be empty.
        exposure : (pieces,)
            The factor on the rate in each piece: 0 where nothing is observed.
        """
        raise NotImplementedError

    def _rows(self) -> Steps:
        """Return the exposure and the covariates as given, without padding."""
        raise NotImplementedError

    def _observed_rows(self) -> Steps:
        """Return rows that start at the ends of gaps too, with an exposure of 0 in those."""
        gaps, rows = self._gap_array(), self._rows()
        cuts = np.union1d(np.append(rows.clock, self.duration), gaps)
        rows, is_seen = rows.at(cuts[:-1]), ~is_inside((cuts[1:] + cuts[:-1]) / 2, gaps)
        return rows._replace(exposure=is_seen * (1.0 if rows.exposure is None else rows.exposure))

    def _covariate_rows(self, name: str) -> np.ndarray:
        """Stack the starts of stretches, their observed lengths, and a covariate's values."""
        clock, exposure, columns = self._observed_rows()
        lengths = np.diff(clock, append=self.duration) * (np.asarray(exposure) > 0)
        return np.stack([clock, lengths, columns[name]])

    def _exposed_time(self, clock: ArrayLike) -> jax.Array:
        """Integrate the exposure from 0 to `clock`: for events, the time observed. Traceable."""
        edges, exposure = self._pieces()
        totals = jnp.concatenate([jnp.zeros(1), jnp.cumsum(exposure * jnp.diff(edges))])
        piece = piece_at(edges, clock)
        within = jnp.clip(clock, 0, edges[-1]) - edges[piece]
        return totals[piece] + exposure[piece] * within

    def _from_exposed_time(self, amounts: jax.Array) -> jax.Array:
        """Invert `_exposed_time`, to times that are observed. Traceable."""
        edges, exposure = self._pieces()
        totals = jnp.append(0.0, jnp.cumsum(exposure * jnp.diff(edges)))
        piece = jnp.clip(jnp.searchsorted(totals, amounts) - 1, 0, exposure.size - 1)
        within = (amounts - totals[piece]) / jnp.where(exposure > 0, exposure, 1.0)[piece]
        return jnp.minimum(edges[piece] + within, edges[piece + 1])

    def _exposure_at(self, clock: ArrayLike) -> jax.Array:
        """Return the exposure just after `clock`. Traceable."""
        edges, exposure = self._pieces()
        return exposure[piece_at(edges, clock)]

    @property
    def _is_batch(self) -> bool:
        """Whether this is a stack of data sets, with a leading axis on every array."""
        return np.ndim(self.duration) > 0

    @property
    def window(self) -> tuple[Time, Time]:
        """The start and the end, on the user's axis."""
        start, end = self._axis.from_clock([0.0, float(self._on_host().duration)]).tolist()
        return start, end

    @property
    def gaps(self) -> list[tuple[Time, Time]]:
        """The unobserved stretches, sorted and disjoint, on the user's axis."""
        ends = self._axis.from_clock(self._gap_array().ravel()).tolist()
        return list(zip(ends[::2], ends[1::2], strict=True))

    def _clock_after(self, end: object) -> float:
        clock = self._axis.to_clock(end, "end")
        if clock.size != 1 or not clock[0] > self.duration:
            raise ValueError(
                f"end={end!r} is not one time after the window, which ends at "
                f"{self._axis.show(self.duration)}. Give the time at which the forecast stops."
            )
        return float(clock[0])

    def _describe(self, contents: str) -> str:
        gaps = len(self._gap_array())
        return (
            f"{type(self).__name__}({contents} from {self._axis.show(0)} to "
            f"{self._axis.show(self.duration)}{f', {gaps} gap' if gaps else ''}{'s' * (gaps > 1)})"
        )

    def _is_plain(self) -> bool:
        return isinstance(self.duration, np.ndarray | float | jax.Array) and not (
            isinstance(self.duration, jax.core.Tracer) or self._is_batch
        )


def piece_at(edges: jax.Array, clock: ArrayLike) -> jax.Array:
    """Return the last piece between sorted `edges` that starts at or before each time."""
    return jnp.clip(jnp.searchsorted(edges, clock, side="right") - 1, 0, edges.size - 2)


def merged(first: ArrayLike, second: ArrayLike) -> jax.Array:
    """Return the union of two sorted arrays, sorted, by a search for the shorter one's entries."""
    short, long = sorted((jnp.asarray(first), jnp.asarray(second)), key=jnp.size)
    if not short.size:
        return long
    places = jnp.arange(short.size) + jnp.searchsorted(long, short)
    is_short = jnp.zeros(short.size + long.size, int).at[places].set(1)
    passed = is_short.cumsum()
    others = long.take(jnp.arange(passed.size) - passed, mode="clip")
    return jnp.where(is_short == 1, short[passed - 1], others)
