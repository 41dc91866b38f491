"""A trajectory of the jump chain: its visits, the intensity along it, and its prior density."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax.scipy.stats import gamma

from coxjax.numerics._arrays import Index, Numeric, rank, running_total, times_log
from coxjax.switching._forms import Chosen, Form


class Law(Protocol):
    """The forms and the jump chain of a model with no free parameters."""

    @property
    def forms(self) -> Sequence[Form]: ...
    @property
    def rates(self) -> jax.Array: ...
    @property
    def transitions(self) -> jax.Array: ...
    @property
    def initial(self) -> jax.Array: ...


class Trajectory(NamedTuple):
    """The visits of a switching intensity, padded with empty ones at the end.

    Attributes
    ----------
    edges : (capacity + 1,)
        The time at which each visit begins, then the end of the last one, repeated.
    forms : (capacity,)
        The index of each visit's form.
    choices : (capacity,)
        The index of its start among the values of a `Varying`; otherwise 0.
    starts : (capacity,)
        Its start value; under default priors, at the means of any covariates.
    """

    edges: jax.Array
    forms: jax.Array
    choices: jax.Array
    starts: jax.Array

    @classmethod
    def _empty(cls, end: Numeric, capacity: int) -> "Trajectory":
        """Return padding alone."""
        indices = jnp.zeros(capacity, int)
        return cls(jnp.full(capacity + 1, end, jnp.float64), indices, indices, jnp.zeros(capacity))

    @property
    def mask(self) -> jax.Array:
        """Which entries are visits and not padding."""
        return self.edges[..., :-1] < self.edges[..., -1:]

    @property
    def size(self) -> jax.Array:
        """The number of visits."""
        return self.mask.sum(axis=-1)

    def _visit_at(self, times: Numeric) -> jax.Array:
        """Return the index of the visit at each time."""
        return jnp.clip(
            rank(jnp.asarray(self.edges), times, "right", "scan_unrolled") - 1, 0, self.size - 1
        )

    def _with_visit(self, index: Index, *visit: Numeric) -> "Trajectory":
        """Set one visit's origin, form, choice and start."""
        return Trajectory(*(x.at[index].set(new) for x, new in zip(self, visit, strict=True)))


def restarted(model: Law, path: Trajectory) -> Trajectory:
    """Look the start values up again, under a fixed model's parameters."""
    starts = path.starts
    for index, form in enumerate(model.forms):
        if form._gamma is None:
            values = jnp.take(form._options()[0], path.choices, mode="clip")
            starts = jnp.where(path.forms == index, values, starts)
    return path._replace(starts=starts)


def rate_at(model: Law, path: Trajectory, times: jax.Array) -> jax.Array:
    """Return the intensity at `times`; NaN outside the trajectory."""
    visit = path._visit_at(times)
    chosen = Chosen(model.forms, path.forms[visit])
    rate = chosen.rate(path.starts[visit], times - path.edges[visit])
    return jnp.where((times >= path.edges[0]) & (times <= path.edges[-1]), rate, jnp.nan)


def integral_within(
    model: Law, path: Trajectory, visit: jax.Array, low: jax.Array, high: jax.Array
) -> jax.Array:
    """Return the intensity's integral over stretches that each lie in one visit."""
    chosen, origin = Chosen(model.forms, path.forms[visit]), path.edges[visit]
    return chosen.integral(path.starts[visit], low - origin, high - origin)


def integral_between(model: Law, path: Trajectory, edges: jax.Array) -> jax.Array:
    """Return the intensity's integral between sorted `edges`; NaN outside the trajectory."""
    whole = integral_within(
        model, path, jnp.arange(path.forms.size), path.edges[:-1], path.edges[1:]
    )
    visit = path._visit_at(edges)
    part = integral_within(model, path, visit, path.edges[visit], edges)
    part = jnp.where((edges >= path.edges[0]) & (edges <= path.edges[-1]), part, jnp.nan)
    return jnp.diff(running_total(whole)[visit]) + jnp.diff(part)


class Tally(NamedTuple):
    """What the chain's density depends on: first form (K,), jumps (K, K) and time spent (K,)."""

    first: jax.Array
    jumps: jax.Array
    time: jax.Array

    @classmethod
    def of(cls, path: Trajectory, size: int) -> "Tally":
        """Count along a trajectory among `size` forms."""
        visits = jax.nn.one_hot(path.forms, size, dtype=jnp.float64) * path.mask[:, None]
        return cls(visits[0], visits[:-1].T @ visits[1:], jnp.diff(path.edges) @ visits)

    def log_density(self, model: Law) -> jax.Array:
        """Return the log density of the forms and the jump times under a fixed model."""
        jumps = times_log(self.jumps, model.rates[:, None] * model.transitions)
        return times_log(self.first, model.initial).sum() + jumps.sum() - model.rates @ self.time


def log_start_density(model: Law, path: Trajectory) -> jax.Array:
    """Return the log prior density of the varying start values."""
    total = jnp.zeros(())
    for index, form in enumerate(model.forms):
        if form._gamma is None:
            terms = jnp.take(form._options()[1], path.choices, mode="clip")
        else:
            terms = gamma.logpdf(path.starts, form._gamma[0], scale=1 / form._gamma[1])
        total += jnp.where(path.mask & (path.forms == index), terms, 0.0).sum()
    return total
