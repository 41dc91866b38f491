"""State-dependent uniformisation: the times at which an updated trajectory may jump.

The candidates W are the current jumps, and virtual ones at rate ν_k = θ_k + c/T while in form k.
The paper's Ω_k - θ_k is θ_k alone; the second term keeps a chain with few jumps moving. Given W, a
visit to form k from W_j to W_l has weight

    exp(-(θ_k + ν_k)(W_l - W_j)) · ν_k^(l - j - 1) · prior(start) · likelihood of the visit,

and a jump from k to k' has weight θ_k P_kk'. A bin's count would couple the visits that share the
bin, so it is first split among the candidates' intervals, given the current trajectory.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln

from coxjax.data import Counts, Data
from coxjax.numerics._arrays import rank, running_total, times_log
from coxjax.numerics._random import arrivals
from coxjax.switching._forms import Form
from coxjax.switching._intervals import Intervals, split_counts
from coxjax.switching._jump_chain import ChainModel
from coxjax.switching._trajectory import Trajectory, integral_within, restarted


class Marks(NamedTuple):
    """A trajectory on the candidates: whether a visit begins at each, and the visit from there."""

    is_jump: jax.Array
    forms: jax.Array
    choices: jax.Array
    starts: jax.Array


class Candidates(NamedTuple):
    """Candidate jump times, with the data arranged between them.

    Attributes
    ----------
    intervals
        Its ``edges``, ``(capacity + 1,)``, are 0, the candidates, and then the window's end.
    size
        The number of intervals; more than the capacity after an overflow.
    visit : (capacity,)
        The current visit in each interval.
    current
        The current trajectory, interval by interval.
    virtual_rates : (forms,)
        The rate ν at which virtual jumps were drawn.
    """

    intervals: Intervals
    size: jax.Array
    visit: jax.Array
    current: Marks
    virtual_rates: jax.Array

    @property
    def overflow(self) -> jax.Array:
        """Whether the candidates did not fit."""
        return self.size > self.visit.size

    @property
    def mask(self) -> jax.Array:
        """Which intervals are not padding."""
        return jnp.arange(self.visit.size) < self.size

    def trajectory(self, marks: Marks) -> Trajectory:
        """Drop the virtual jumps."""
        edges, capacity = self.intervals.edges, self.visit.size
        is_kept = marks.is_jump & self.mask
        place = jnp.where(is_kept, is_kept.cumsum() - 1, capacity + 1)
        return Trajectory._empty(edges[-1], capacity)._with_visit(place, edges[:-1], *marks[1:])


class Update(NamedTuple):
    """What an update of the trajectory reports.

    Attributes
    ----------
    acceptance_rate
        The mean over blocks; 1 for an exact draw.
    is_held
        Whether a visit was held fixed.
    is_nonfinite
        Whether a visit was ruled out for a weight of NaN.
    """

    acceptance_rate: jax.Array
    is_held: jax.Array
    is_nonfinite: jax.Array


def draw_candidates(
    key: jax.Array, model: ChainModel, path: Trajectory, data: Data, extra: float = 2.0
) -> Candidates:
    """Add virtual jumps to a trajectory, up to its capacity. `model` has no free parameters.

    There are about as many as real ones, and `extra` more.
    """
    model = model._at({})
    path, capacity = restarted(model, path), path.forms.size
    time_key, split_key = jax.random.split(key)
    virtual_rates = model.rates + extra / data.duration
    rates = virtual_rates[path.forms]
    hazard, targets = running_total(rates * jnp.diff(path.edges)), arrivals(time_key, capacity)
    host = jnp.minimum(rank(hazard, targets, "right"), path.size) - 1
    virtual = path.edges[host] + (targets - hazard[host]) / rates[host]
    # The i-th virtual jump follows i others and the origins of host + 1 visits.
    is_virtual = jnp.zeros(capacity, int).at[jnp.arange(capacity) + host + 1].set(1, mode="drop")
    passed = is_virtual.cumsum()
    visit = jnp.arange(capacity) - passed
    times = jnp.where(is_virtual == 1, virtual[passed - 1], path.edges[visit])
    edges = jnp.append(jnp.minimum(times, path.edges[visit + 1]), data.duration)
    intervals = Intervals.of(data, edges)
    if isinstance(data, Counts):
        spans = intervals.spans
        mass = integral_within(model, path, visit[spans.owner], spans.low, spans.high)
        intervals = intervals._replace(spans=split_counts(split_key, data, spans, mass))
    current = Marks(is_virtual == 0, path.forms[visit], path.choices[visit], path.starts[visit])
    size = path.size + (targets < hazard[-1]).sum()
    return Candidates(intervals, size, visit, current, virtual_rates)


def constant_weights(form: Form, total: jax.Array, exposed: jax.Array) -> jax.Array:
    """Return log(prior × likelihood) of a `Constant`'s starts, on a new last axis.

    A Gamma start is integrated out.
    """
    total, exposed = total[..., None], exposed[..., None]
    if form._gamma is None:
        values, log_weights = (jnp.expand_dims(x, range(total.ndim - 1)) for x in form._options())
        return log_weights + times_log(total, values) - values * exposed
    shape, rate = form._gamma
    constant = shape * jnp.log(rate) - gammaln(shape)
    return constant + gammaln(shape + total) - (shape + total) * jnp.log(rate + exposed)


def draw_level(key: jax.Array, shape: jax.Array, rate: jax.Array) -> jax.Array:
    """Draw positive Gamma variates, each of which depends on its own index alone."""
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(shape.size))
    return jnp.maximum(jax.vmap(jax.random.gamma)(keys, shape), 1e-300) / rate
