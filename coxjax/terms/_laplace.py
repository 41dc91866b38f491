"""The Gaussian that is nearest to the posterior of a log rate: a regression plus a field.

Newton's method finds it, with each count's slope and curvature averaged over the variance of its
log rate, which allows for the skew of few counts. Each step is a generalised least-squares fit of
the coefficients, with the field integrated out by `_state_space`, in O(knots × coefficients²).
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from coxjax.numerics._arrays import Index, Numeric
from coxjax.numerics._matrices import cholesky, lower_inverse
from coxjax.numerics._reductions import combination
from coxjax.numerics._state_space import Filtered, StateSpace
from coxjax.terms._knots import Knots, across
from coxjax.terms._model import TermModel

_MOST_STEPS, _PASSES = 40, 3  # of Newton's method; toward a variance alone
_MOST_VARIANCE = 4.0  # of a log rate, that is allowed for; beyond it no Gaussian is close
_MOST_ODDS = 3.0  # on the log scale, for one sign of a block
_UNSEEN = 0.8  # share of the field's variance within a bin that its count leaves; by trial


class Field(NamedTuple):
    """At each knot, y - mean = decay × that at the knot before + N(0, variance); 0 at the start."""

    decay: jax.Array
    variance: jax.Array
    mean: jax.Array

    @classmethod
    def of(
        cls, times: jax.Array, rate: Numeric, lasting: Numeric, first: Numeric, mean: jax.Array
    ) -> "Field":
        """Return an Ornstein-Uhlenbeck field, whose variance goes from `first` to `lasting`."""
        change = jnp.expm1(-rate * jnp.diff(times))
        return cls(
            jnp.pad(1 + change, (1, 0)), jnp.append(first, -lasting * change * (2 + change)), mean
        )

    @property
    def chain(self) -> StateSpace:
        return StateSpace(self.decay[:, None, None], jnp.sqrt(self.variance)[:, None])

    @property
    def spread(self) -> jax.Array:
        """Twice the variance of the field's bridge at the middle of each cell."""
        return (self.variance / (1 + self.decay))[1:]

    def summed(self, shares: jax.Array, goes_on: jax.Array) -> StateSpace:
        """Return the chain whose last entry adds up these shares of the field at a step's ends."""
        decay, root, (before, after) = self.decay, jnp.sqrt(self.variance), shares
        rows = [[decay, 0 * decay], [before + after * decay, goes_on]]
        return StateSpace(jnp.array(rows).transpose(2, 0, 1), jnp.stack([root, after * root], 1))

    def values(self, states: jax.Array, innovations: jax.Array) -> jax.Array:
        """Return the field less its mean, from the states of either chain."""
        return states[:, 0]

    def within(self, cells: int) -> jax.Array:
        """Return the variance within each bin: for Brownian motion a sixth of that across it."""
        across, lost = (x[1:].reshape(-1, cells).sum(1) for x in (self.variance, 1 - self.decay))
        return across / (6 + 2 * lost)


class Projected(NamedTuple):
    """A field of mean 0 that is the last entry of a longer state, with the methods of `Field`.

    On counts it is the mean over the cell that ends at each knot, and `spread` is of the bins.
    """

    chain: StateSpace
    spread: jax.Array

    @property
    def mean(self) -> jax.Array:
        return jnp.zeros(len(self.chain.loading))

    def summed(self, shares: jax.Array, goes_on: jax.Array) -> StateSpace:
        """No later step reads a cell's mean, so the sum takes its place."""
        transition, loading = self.chain
        last = jnp.eye(loading.shape[1])[-1:]
        scale = 1 - last + last * shares[0][:, None]
        carried = goes_on[:, None, None] * (last.T @ last)[None]
        return StateSpace(scale[..., None] * transition + carried, scale * loading)

    def values(self, states: jax.Array, innovations: jax.Array) -> jax.Array:
        return self.chain.last_entries(states, innovations)

    def within(self, cells: int) -> jax.Array:
        return self.spread / 3 * (1 - 1 / cells)


Law: TypeAlias = Field | Projected


class Regression(NamedTuple):
    """The log mean in each count, and its slopes ``(coefficients, counts)``.

    `gradient` and `curvature` are of all else that the coefficients enter, such as their prior.
    """

    log_mean: jax.Array
    jacobian: jax.Array
    gradient: jax.Array
    curvature: jax.Array


class Gaussian(NamedTuple):
    """The coefficients move by ``centre + root @ white``, and `pulls` take the field along.

    Attributes
    ----------
    field, innovations : (knots,)
        Their means.
    log_rate, variance, precision : (counts,)
        The mean and the variance of each log rate, and the curvature of its count's parabola.
    """

    filtered: Filtered
    centre: jax.Array
    root: jax.Array
    pulls: jax.Array
    field: jax.Array
    innovations: jax.Array
    log_rate: jax.Array
    variance: jax.Array
    precision: jax.Array

    def departure(self, model: TermModel, knots: Knots) -> jax.Array:
        """Return the mean by which the counts' log probability exceeds its parabolas."""
        offsets = np.array([[-1.0], [0.0], [1.0]]) * jnp.sqrt(self.variance)[None]
        fits = jax.vmap(lambda offset: knots.counted.log_fits(model, self.log_rate + offset))(
            offsets
        )
        return jnp.sum(fits[0] - 2 * fits[1] + fits[2] + self.precision * self.variance) / 2

    def skewed(
        self, model: TermModel, knots: Knots, noise: jax.Array, uniforms: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Mirror each block of a field's noise, or not, as the counts' skew favours.

        On a long series one sign for all leaves the weights uneven. The blocks choose in turn, each
        given those before it; one whose uniform is 0 stays. Return the noise, and the log of the
        factor that this puts on its density.
        """
        means, deviation = knots.counted.means(self.log_rate), jnp.sqrt(self.variance) + 1e-3
        above, below = (
            knots.counted.expansion(model, means * jnp.exp(x))[1] for x in (deviation, -deviation)
        )
        skew = (above - below) / (12 * deviation)  # A sixth of the curvature's slope.

        def block(last: jax.Array, rows: tuple[jax.Array, ...]) -> tuple[jax.Array, tuple]:
            own, carried, skew, variance, uniform = rows
            ends = [last * carried + sign * own for sign in (1, -1)]
            kept, mirrored = (-jnp.sum(skew * x * (x**2 - 3 * variance)) for x in ends)
            odds = jnp.clip(kept - mirrored, -_MOST_ODDS, _MOST_ODDS)
            sign = jnp.where(uniform < jax.nn.sigmoid(odds), 1.0, -1.0)
            return last * carried[-1] + sign * own[-1], (sign, odds)

        rows = *self.filtered.in_blocks(noise, uniforms.size), skew, self.variance
        blocks = *(row.reshape(uniforms.size, -1) for row in rows), uniforms
        signs, odds = jax.lax.scan(block, jnp.zeros(()), blocks)[1]
        log_factor = jnp.sum(jax.nn.log_sigmoid(signs * odds) + np.log(2))
        return noise * jnp.repeat(signs, noise.size // signs.size), log_factor

    def between_knots(self, knots: Knots, law: Law) -> jax.Array:
        """Return what the field's bridges add to the log-likelihood of events."""
        if knots.bridges is None:
            return jnp.zeros(())
        means = knots.counted.means(self.log_rate) * jnp.cosh(jnp.sqrt(self.variance))
        rises = jnp.diff(self.field) ** 2 + self.filtered.rises(self.variance)
        return knots.bridges.log_factor(law.spread, means, self.variance, rises)


class _Newton(NamedTuple):
    gaussian: Gaussian
    log_rate: jax.Array
    error: jax.Array
    steps: Index


def _expansion(
    model: TermModel, knots: Knots, log_rate: jax.Array, variance: jax.Array
) -> list[jax.Array]:
    """Return the mean of the counts' slopes, and of their curvatures, a deviation to each side."""
    means, swing = knots.counted.means(log_rate), jnp.exp(jnp.sqrt(variance))
    above, below = (knots.counted.expansion(model, x) for x in (means * swing, means / swing))
    return [(x + y) / 2 for x, y in zip(above, below, strict=True)]


def variance_at(
    model: TermModel, knots: Knots, law: Law, log_rate: jax.Array, field: jax.Array
) -> jax.Array:
    """Return the variance that goes with a mode, which spares Newton's method a detour."""
    averages = Averages.of(knots, field)
    prior = averages.prior(law)

    def again(_: int, variance: jax.Array) -> jax.Array:
        precision = _expansion(model, knots, log_rate, variance)[1]
        return averages.variances(prior.given(averages.spread(precision)))

    return jnp.nan_to_num(jax.lax.fori_loop(0, _PASSES, again, jnp.zeros(log_rate.size)))


def approximate(
    model: TermModel,
    knots: Knots,
    law: Law,
    regression: Regression,
    start: tuple[jax.Array, jax.Array, jax.Array],
    tolerance: Numeric,
) -> Gaussian:
    """Find the Gaussian for a fixed model, from a `start` of log rates, field and variances.

    It stops once what is left to do would add less than `tolerance` to a log weight's variance.
    """
    log_mean, jacobian, gradient, curvature = regression

    @jax.jit  # Traced once, for its shapes too.
    def solved(log_rate: jax.Array, field: jax.Array, variance: jax.Array) -> Gaussian:
        """Take a Newton step."""
        slope, precision = _expansion(model, knots, log_rate, variance)
        averages = Averages.of(knots, field)
        base = log_mean + averages.offset(field, law)
        shifts = jnp.vstack([slope + precision * (log_rate - base), -precision[None] * jacobian])
        filtered = averages.prior(law).given(averages.spread(precision))
        pulls = jax.lax.map(lambda row: filtered.pulls(averages.spread(row)), shifts)
        centre, root, pull = jnp.zeros(0), jnp.eye(0), pulls[0]
        if len(jacobian):
            products = pulls[1:] * filtered.shrink[None] @ pulls.T + jacobian @ shifts.T
            root = lower_inverse(cholesky(curvature - products[:, 1:])).T
            centre = root @ ((gradient + products[:, 0]) @ root)
            base, pull = base + combination(centre, jacobian), pull + combination(centre, pulls[1:])
        states, innovations = filtered.colour(pull, jnp.zeros(pull.size))
        variance = averages.variances(filtered)
        field = law.values(states, innovations) + law.mean
        log_rate = base + averages.taken(states[:, -1])
        return Gaussian(
            filtered, centre, root, pulls[1:], field, innovations, log_rate, variance, precision
        )

    def advance(carry: _Newton) -> _Newton:
        last = carry.gaussian
        new = solved(carry.log_rate, last.field, last.variance)
        step, weight = new.log_rate - carry.log_rate, new.precision
        # The errors that are left in the mode, through the variance, and in the curvature.
        errors = weight * (step**4 + (new.variance - last.variance) ** 2) / 4
        error = jnp.sum(errors + (weight * new.variance * step) ** 2 / 2)
        # From below the steps overshoot an exponential.
        return _Newton(new, carry.log_rate + jnp.clip(step, -2, 1), error, carry.steps + 1)

    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape), solved.eval_shape(*start))
    first = blank._replace(field=start[1], variance=start[2])
    return jax.lax.while_loop(
        lambda carry: (carry.error > tolerance) & (carry.steps < _MOST_STEPS),
        advance,
        _Newton(first, start[0], jnp.full((), jnp.inf, float), 0),
    ).gaussian


class Averages(NamedTuple):
    """What each count sees of the field, and its linearisation as a `StateSpace`.

    A count at a knot sees the field there. A bin of several cells sees the log of the mean of
    exp(field), by the trapezoid rule; `shares` ``(2, bins, cells)`` are then the slopes of that in
    each cell's ends, and the state's last entry adds those up through the bin. Where the field is
    the cells' means, each has one share, and is raised for its rise, which the slopes leave out.
    """

    values: jax.Array
    shares: jax.Array | None

    @classmethod
    def of(cls, knots: Knots, field: jax.Array) -> "Averages":
        bins = knots.counted.counts.size
        if field.size == bins:
            return cls(field, None)
        widths = jnp.diff(knots.times).reshape(1, bins, -1) + 1e-300
        widths /= widths.sum(axis=2, keepdims=True)
        if knots.spans is None:
            ends = jnp.stack([field[:-1], field[1:]]).reshape(2, bins, -1)
            parts = widths / 2 * jnp.exp(ends - ends[:1, :, :1])
        else:
            ends = field[1:].reshape(widths.shape)
            rises = (knots.spans * across(field)).reshape(widths.shape)
            parts = widths * (1 + rises**2 / 24 + rises**4 / 1920) * jnp.exp(ends - ends[:, :, :1])
        means = parts.sum(axis=(0, 2))
        return cls(ends[0, :, 0] + jnp.log(means), parts / means[None, :, None])

    def prior(self, law: Law) -> StateSpace:
        if self.shares is None:
            return law.chain
        shares = jnp.pad(self.shares.reshape(len(self.shares), -1), ((0, 0), (1, 0)))
        goes_on = (np.arange(shares.shape[1]) - 1) % self.shares.shape[2] > 0
        return law.summed(shares, jnp.asarray(goes_on, float))

    def offset(self, field: jax.Array, law: Law) -> jax.Array:
        """Return the mean of what each count sees, less the state's last entry."""
        if self.shares is None:
            return law.mean
        apart = field - law.mean
        ends = jnp.stack([apart[:-1], apart[1:]][-len(self.shares) :]).reshape(self.shares.shape)
        within = _UNSEEN * law.within(self.shares.shape[2])
        return self.values - (self.shares * ends).sum(axis=(0, 2)) + within / 2

    def spread(self, values: jax.Array) -> jax.Array:
        """Put each count's value at the step where it is observed, and 0 at the others."""
        if self.shares is None:
            return values
        cells = self.shares.shape[2]
        return jax.lax.pad(values, jnp.zeros(()), [(cells, 0, cells - 1)])

    def variances(self, filtered: Filtered) -> jax.Array:
        """Return the variance of what each count sees, as far as it is allowed for."""
        return jnp.minimum(self.taken(filtered.variances()), _MOST_VARIANCE)

    def taken(self, values: jax.Array) -> jax.Array:
        """Invert `spread`."""
        return (
            values if self.shares is None else values[self.shares.shape[2] :: self.shares.shape[2]]
        )
