"""The data, counted in a few cells of each visit: a rough likelihood whose cost ignores their size.

It only shapes proposals, so its error lowers their acceptance and biases nothing. Cells are
shortest just after a jump, where a decaying form changes most. For counts they are runs of whole
bins, and the bin that holds a jump is one cell that the visits on either side share.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from coxjax.data import Counts, Data
from coxjax.numerics._arrays import Numeric, rank, running_total
from coxjax.switching._forms import Chosen, Form

_SHARES = np.array([0, 0.06, 0.18, 0.36, 0.58, 0.8, 1])
_SHARES_OF_BINS = np.array([0, 0.12, 0.38, 0.7, 1])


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

    @classmethod
    def of(cls, data: Data, edges: jax.Array, heat: Numeric) -> "Cells":
        """Count between a trajectory's `edges`, with the likelihood raised to the power `heat`."""
        begin, end = edges[:-1, None], edges[1:, None]
        if isinstance(data, Counts):
            limits, values = jnp.asarray(data.edge_clock), jnp.append(data.values, 0.0)
            bins = rank(limits, edges, "right") - 1
            first, stop = bins[:-1, None] + 1, bins[1:, None]
            index = first + jnp.round(_SHARES_OF_BINS[None] * (stop - first).clip(0)).astype(int)
            cuts = jnp.hstack([begin, jnp.minimum(limits.take(index, mode="clip"), end), end])
            whole = jnp.diff(running_total(values)[index])
            counts = jnp.hstack([values[first - 1], whole, values[stop]])
            sharing = jnp.stack([rank(bins[:-1], bins[:-1], side) for side in ("left", "right")])
        else:
            cuts, sharing = begin + _SHARES[None] * (end - begin), None
            passed = rank(jnp.append(data.clock, jnp.inf), cuts, "left")
            counts = jnp.diff(jnp.minimum(passed, data.size))
        widths = jnp.diff(cuts)
        exposure = jnp.where(widths > 0, jnp.diff(data._exposed_time(cuts)) / widths, 0.0)
        return cls(cuts - begin, exposure * heat, counts * heat, sharing)

    @property
    def is_whole(self) -> np.ndarray:
        """Which of a visit's cells are its alone."""
        index = np.arange(self.counts.shape[1])[None]
        return (self.sharing is None) | ((index > 0) & (index < index.size - 1))

    def masses(self, form: Form | Chosen, starts: jax.Array) -> jax.Array:
        """Return each visit's expected count in its cells; `starts` is ``(..., visits, 1)``."""
        lead = (None,) * (starts.ndim - 2)
        cuts, exposure = self.cuts[lead], self.exposure[lead]
        return exposure * form.integral(starts, cuts[..., :-1], cuts[..., 1:])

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
