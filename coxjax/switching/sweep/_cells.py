"""The data, counted in a few cells of each visit: a rough likelihood whose cost ignores their size.

It only shapes proposals, so its error lowers their acceptance and biases nothing. Cells are
shortest just after a jump, where a decaying form changes most. For counts they are runs of whole
bins, and the bin that holds a jump is one cell that the visits on either side share.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from coxjax.data import Counts, Data
from coxjax.numerics._arrays import Numeric, rank, running_total
from coxjax.switching._forms import Chosen, Form

_SHARES = np.array([0, 0.06, 0.18, 0.36, 0.58, 0.8, 1])
_SHARES_OF_BINS = np.array([0, 0.12, 0.38, 0.7, 1])
_rank = functools.partial(rank, method="scan_unrolled")  # A loop would cost more than its work.


class Cells(NamedTuple):
    """The cells of each visit.

    Attributes
    ----------
    cuts : (visits, cells + 1)
        Their ends, as times since the visit began.
    exposure, counts : (visits, cells)
        The mean exposure and the number of events; for part of a bin, the whole bin's number.
    sharing : (2, visits)
        For counts, the range of the visits that begin in the same bin as each. A visit's first
        and last cells are then parts of bins.
    """

    cuts: jax.Array
    exposure: jax.Array
    counts: jax.Array
    sharing: jax.Array | None

    @staticmethod
    def counter(data: Data, heat: Numeric) -> Callable[[jax.Array], "Cells"]:
        """Return the map from a trajectory's edges to its cells, for a likelihood to a power."""
        limits, exposure = data._pieces()
        exposed = running_total(exposure * jnp.diff(limits))
        exposure = jnp.append(exposure, 0.0)
        values = jnp.append(data.values if isinstance(data, Counts) else jnp.zeros(0), 0.0)
        totals = running_total(values)

        def cells(edges: jax.Array) -> Cells:
            begin, end = edges[:-1, None], edges[1:, None]
            if isinstance(data, Counts):
                bins = _rank(limits, edges, "right") - 1
                first, last = bins[:-1, None], bins[1:, None]
                inner = jnp.round(_SHARES_OF_BINS[None] * (last - first - 1).clip(0)).astype(int)
                inner += first + 1
                pieces = jnp.hstack([first, jnp.minimum(inner, last), last])
                cuts = jnp.hstack([begin, jnp.minimum(limits.take(inner, mode="clip"), end), end])
                counts = jnp.hstack([values[first], jnp.diff(totals[inner]), values[last]])
                sharing = jnp.stack([_rank(bins[:-1], bins[:-1], s) for s in ("left", "right")])
            else:
                cuts, sharing = begin + _SHARES[None] * (end - begin), None
                pieces = _rank(limits, cuts, "right") - 1
                passed = _rank(jnp.append(data.clock, jnp.inf), cuts, "left")
                counts = jnp.diff(jnp.minimum(passed, data.size))
            seen = jnp.diff(exposed[pieces]) + jnp.diff(exposure[pieces] * (cuts - limits[pieces]))
            mean = jnp.where(jnp.diff(cuts) > 0, seen / jnp.diff(cuts), 0.0)
            return Cells(cuts - begin, mean * heat, counts * heat, sharing)

        return cells

    @property
    def is_whole(self) -> np.ndarray:
        """Which of a visit's cells are its alone."""
        index = np.arange(self.counts.shape[1])[None]
        return (self.sharing is None) | ((index > 0) & (index < index.size - 1))

    def masses(self, form: Form | Chosen, starts: jax.Array) -> jax.Array:
        """Return each visit's expected count in its cells; `starts` is ``(visits, 1)``."""
        return self.exposure * form.integral(starts, self.cuts[:, :-1], self.cuts[:, 1:])

    def means(self, masses: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the means of `counts`, and the weights under which each bin counts once."""
        if self.sharing is None:
            return masses, jnp.ones_like(masses)
        first, stop = self.sharing
        total = running_total(masses[:, 0] + jnp.append(0.0, masses[:-1, -1]))
        shared = (total[stop] - total[first])[:, None]
        following = jnp.append(shared[1:], masses[-1:, -1:], axis=0)
        weights = (1.0 * self.is_whole * jnp.ones_like(masses)).at[:, 0].set(1 / (stop - first))
        return jnp.hstack([shared, masses[:, 1:-1], following]), weights
