"""The log-Gaussian filter and smoother, at any size of count.

The likelihood's nodes follow the law of the field given all the counts, and the law given the
earlier ones alone may be a hundred times as wide. So each law here has its own even lattice, laid
over the Gaussian that Laplace's method gives, and holds the log of its ratio to that Gaussian. That
log is smooth, and is interpolated. A step of the field averages the ratio over the Gaussian law of
the earlier value given the later, by Gauss and Hermite's rule; a field may be slow or fast.

The field is stationary and reversible, so the same filter on the reversed counts gives the
smoother. The two runs must agree on the likelihood, and their distance is the error.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.ndimage import map_coordinates

from coxjax.core._filter import Filtered, Law, Pass
from coxjax.core._parts import is_on
from coxjax.data import Counts
from coxjax.log_gaussian._base import FieldModel, FieldPath
from coxjax.log_gaussian._field import steps
from coxjax.numerics._arrays import running_total, safe_log
from coxjax.numerics._discrete import dispersed_loss
from coxjax.terms._counted import Counted
from coxjax.terms._frame import Bins

_NEWTON_STEPS = 8
_STENCIL = np.arange(6)  # The interpolation's error then falls as the sixth power of the spacing.
_FINER = 4  # cells of a distribution function, in one of a lattice
_MOST_LOG_RATE = 200.0


def _places(size: int) -> np.ndarray:
    """Return a lattice in standard deviations; more nodes make it both wider and finer."""
    return math.sqrt(2 * size) * np.linspace(-1, 1, size)


class _Lattice(NamedTuple):
    """A density: N(mean, scale²) times exp(logs), which are given at `_places`."""

    mean: jax.Array
    scale: jax.Array
    logs: jax.Array

    @classmethod
    def of(cls, mean: jax.Array, scale: jax.Array, log_density: jax.Array) -> "_Lattice":
        """Take a log density at the nodes."""
        return cls(mean, scale, log_density - _log_normal(_places(log_density.size), scale))

    @property
    def nodes(self) -> jax.Array:
        return self.mean + self.scale * _places(self.logs.size)

    @property
    def log_shares(self) -> jax.Array:
        places = _places(self.logs.size)
        return self.logs + _log_normal(places, 1 / (places[1] - places[0]))

    def ratio(self, z: jax.Array) -> jax.Array:
        """Interpolate `logs` at standardised values, and go on along a line beyond the ends."""
        logs, places = self.logs, _places(self.logs.size)
        index = (z - places[0]) / (places[1] - places[0])
        inner = jnp.clip(index, 0, logs.size - 1)
        below = jnp.minimum(jnp.floor(inner).astype(int), logs.size - 2)
        first = jnp.clip(below - _STENCIL.size // 2 + 1, 0, logs.size - _STENCIL.size)
        value = sum(
            logs[first + k] * math.prod((inner - first - j) / (k - j) for j in _STENCIL if j != k)
            for k in _STENCIL
        )
        # Against the wall that a count of 0 makes, a polynomial could overshoot by far.
        value = jnp.minimum(value, jnp.maximum(logs[below], logs[below + 1]) + 1)
        return value + (index - inner) * (logs[below + 1] - logs[below])

    def log_density(self, x: jax.Array) -> jax.Array:
        z = (x - self.mean) / self.scale
        return _log_normal(z, self.scale) + self.ratio(z)

    def moved(self, decay: jax.Array, variance: jax.Array, y: jax.Array) -> jax.Array:
        """Return the log density at `y` of decay × the value + N(0, variance)."""
        offsets, weights = np.polynomial.hermite_e.hermegauss(self.logs.size // 3)
        scale = jnp.sqrt((decay * self.scale) ** 2 + variance)
        z = (y - decay * self.mean) / scale
        sources = (decay * self.scale * z[None] + jnp.sqrt(variance) * offsets[:, None]) / scale
        terms = self.ratio(sources) + np.log(weights / weights.sum())[:, None]
        return _log_normal(z, scale) + jax.nn.logsumexp(terms, axis=0)

    def beyond(self, x: jax.Array, sign: int) -> jax.Array:
        """Return the probability above `x`, or with -1 below it."""
        reach, cells = _places(self.logs.size)[-1], _FINER * self.logs.size
        middles = sign * reach * (1 - (2 * np.arange(cells) + 1) / cells)
        totals = running_total(jax.nn.softmax(self.ratio(middles) - middles**2 / 2))
        index = (1 - sign * (x - self.mean) / (self.scale * reach)) * cells / 2
        return map_coordinates(totals, [jnp.clip(index, 0, cells)], 1, "nearest")


def _log_normal(z: jax.Array | np.ndarray, scale: jax.Array | float) -> jax.Array:
    return -(z**2) / 2 - jnp.log(scale * math.sqrt(2 * math.pi))


class _Bin(NamedTuple):
    """The step of the field that leads to a bin, the log rate where it is 0, and the count."""

    decay: jax.Array
    variance: jax.Array
    centre: jax.Array
    counted: Counted


def _gaussians(model: FieldModel, bins: _Bin) -> tuple[jax.Array, ...]:
    """Return Laplace's mean and sd of the field in each bin, before its count and after."""

    def advance(last: tuple[jax.Array, jax.Array], one: _Bin) -> tuple[tuple, tuple]:
        mean, variance = one.decay * last[0], one.decay**2 * last[1] + one.variance

        def newton(_: int, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            slope, precision = one.counted.expansion(
                model, one.counted.means(one.centre + carry[0])
            )
            shrunk = variance / (1 + variance * precision)
            step = shrunk * (slope - (carry[0] - mean) / variance)
            return carry[0] + jnp.clip(step, -2, 1), shrunk

        # The mode under a gamma prior is near enough to start from.
        expected = one.counted.means(one.centre + mean)
        start = mean + jnp.log1p(variance * one.counted.counts) - jnp.log1p(variance * expected)
        mode, shrunk = jax.lax.fori_loop(0, _NEWTON_STEPS, newton, (start, variance))
        return (mode, shrunk), (mean, jnp.sqrt(variance), mode, jnp.sqrt(shrunk))

    return jax.lax.scan(advance, (jnp.zeros(()), jnp.ones(())), bins)[1]


def _passed(model: FieldModel, bins: _Bin, size: int) -> tuple[_Lattice, _Lattice, jax.Array]:
    """Return the law in each bin before its count and after, and the count's `log_fits`."""
    guides, places = _gaussians(*jax.lax.stop_gradient((model, bins))), _places(size)

    def advance(last: _Lattice, rows: tuple[_Bin, tuple]) -> tuple[_Lattice, tuple]:
        one, (mean, scale, mode, shrunk) = rows
        prior = _Lattice.of(mean, scale, last.moved(one.decay, one.variance, mean + scale * places))
        nodes = mode + shrunk * places
        fits = one.counted.log_fits(model, jnp.minimum(one.centre + nodes, _MOST_LOG_RATE))
        law = _Lattice.of(mode, shrunk, prior.log_density(nodes) + fits)
        total = jax.nn.logsumexp(law.log_shares)
        law = law._replace(logs=law.logs - total)
        return law, (prior, law, total)

    first = _Lattice(jnp.zeros(()), jnp.ones(()), jnp.zeros(size))
    return jax.lax.scan(advance, first, (bins, guides))[1]


def _tail(model: FieldModel, one: _Bin, prior: _Lattice) -> jax.Array:
    """Return the probability of at least the bin's count.

    That is the chance that its mean exceeds a threshold, whose log has a density proportional to
    the count's probability. The narrower of the two laws is summed over, at its nodes.
    """
    count, exposed = jnp.maximum(one.counted.counts, 1.0), one.counted.exposed
    dispersion = model._dispersion if is_on(model._dispersion) else jnp.zeros(())
    scale, floor = jnp.sqrt(1 / count + dispersion), exposed * model._with_background(jnp.zeros(()))
    nodes = jnp.log(count) + scale * _places(prior.logs.size)
    logs = count * nodes - dispersed_loss(count, jnp.exp(nodes), dispersion)
    threshold = _Lattice.of(jnp.log(count), scale, logs - logs.max())
    means = floor + exposed * jnp.exp(one.centre + prior.nodes)
    fields = safe_log((jnp.exp(nodes) - floor) / exposed) - one.centre
    tail = jnp.where(
        prior.scale < scale,
        jax.nn.softmax(prior.log_shares) @ threshold.beyond(jnp.log(means), -1),
        jax.nn.softmax(threshold.log_shares) @ prior.beyond(fields, 1),
    )
    return jnp.where(one.counted.counts > 0, tail, 1.0)


def _joined(model: FieldModel, past: _Lattice, future: _Lattice) -> _Lattice:
    """Return the law given all the counts, from those given the two sides, each with the prior."""
    variance = jax.lax.stop_gradient(model.sigma2)
    scale = (past.scale**-2 + jnp.maximum(future.scale**-2 - 1 / variance, 0.0)) ** -0.5
    mean = scale**2 * (past.mean / past.scale**2 + future.mean / future.scale**2)
    x = mean + scale * _places(past.logs.size)
    return _Lattice.of(
        mean, scale, past.log_density(x) + future.log_density(x) + x**2 / (2 * model.sigma2)
    )


def filtered(model: FieldModel, data: Counts, times: jax.Array, nodes: int) -> Pass:
    """Filter and smooth at sorted times, for a model with every parameter fixed."""
    counted, size, (decay, variance) = Counted.in_bins(data), 3 * nodes // 2, steps(model, data)
    centre = model._log_mean(Bins.of(data)) - model.sigma2 / 2
    variance = jnp.maximum(variance, 1e-30 * model.sigma2)  # Padding takes no time.

    def side(order: int) -> _Bin:
        own = jax.tree.map(lambda rows: rows[::order], (centre, counted))
        return _Bin(
            jnp.append(0.0, decay[::order]), jnp.append(model.sigma2, variance[::order]), *own
        )

    def law(lattices: _Lattice, centres: jax.Array) -> Law:
        def one(lattice: _Lattice, centre: jax.Array) -> Law:
            rates = jnp.exp(jnp.minimum(centre + lattice.nodes, _MOST_LOG_RATE))
            return Law(model._with_background(rates), jax.nn.softmax(lattice.log_shares))

        return jax.vmap(one)(lattices, centres)

    sides = jax.tree.map(lambda *pair: jnp.stack(pair), side(1), side(-1))
    priors, laws, fits = jax.lax.map(lambda bins: _passed(model, bins, size), sides)
    edges, index = jnp.asarray(data.edge_clock), FieldPath.on(centre, data)._bin(times)
    priors, past, future = (
        jax.tree.map(lambda rows, at=at: rows[at], lattices)
        for lattices, at in ((priors, 0), (laws, (0, index)), (priors, (1, -1 - index)))
    )
    causal = law(priors, centre)
    smoothed = law(jax.vmap(lambda *pair: _joined(model, *pair))(past, future), centre[index]).mean
    exposed = causal.mean * data._pieces()[1]
    expected = running_total(exposed * jnp.diff(edges))[index]
    expected += exposed[index] * (times - edges[index])
    logs = fits[0] + jax.vmap(lambda one: one.log_peaks() + one.log_ways(model))(counted)
    totals = running_total(logs)[jnp.searchsorted(edges[1:], times, "right")]
    tails = jax.vmap(lambda *pair: _tail(model, *pair))(side(1), priors)
    return Pass(
        Filtered(causal.mean[index], smoothed, expected, totals),
        Law(causal.rates[index], causal.shares[index]),
        jnp.clip(tails, jnp.exp(logs), 1.0),
        jnp.abs(fits[0].sum() - fits[1].sum()),
    )
