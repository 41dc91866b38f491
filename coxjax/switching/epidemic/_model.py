"""The epidemic curve of Gonçalves, Dutra and Silva: one wave, with a rise and a fall of its own.

    λ(t) = b₁ + a Φ(d₁ + c₁t)            before the change time T₁,
    λ(t) = b₂ + γ Φ(d₂ - c₂(t - T₁))     after it,

with γ set by continuity. Given T₁ nothing is latent, so T₁ is a parameter like the others. As
∫Φ = xΦ + φ, the likelihood costs O(bins) for counts of any size, and O(events) for events.

The paper samples the steepest slopes in place of c₁ and c₂. That leaves a curved ridge when the
rise is cut off before its steepest point, as a can then grow freely. So the sampler here moves what
the data determine in either case: the height aΦ(x) at x = d₁ + c₁T₁, and the durations of the rise
and the fall, each an area divided by its height.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from coxjax.core import _priors
from coxjax.core._model import Curve, Plan
from coxjax.core._parts import is_on, option, parameter, scaling
from coxjax.core._priors import Parameter, Params, Scale, is_traced, show
from coxjax.data import Counts, Data
from coxjax.numerics._compilation import on_host
from coxjax.switching._observe import rough_rates
from coxjax.switching._priors import middle
from coxjax.terms import Term
from coxjax.terms._known_filter import FilteredRate
from coxjax.terms._model import at_means

_CELLS = 64
_LEAST_ARGUMENT = -30.0  # Φ underflows soon after.
_LEAST_PLATEAU = -35.0  # Further down γ overflows.
_MOST_CANCELLATION = 1e12


@dataclasses.dataclass(frozen=True)
class EpidemicPlan(Plan):
    """The curve is never 0, so a likelihood of -inf is one that could not be computed."""

    _can_be_incomputable = True
    _extra_moves = "metropolis", "tempering"  # Either phase can explain a wave that is rising.


class Turn(NamedTuple):
    """An epidemic's path, which its parameters determine: the change time and the rate there."""

    time: jax.Array
    rate: jax.Array


class Epidemic(FilteredRate[Turn]):
    """One epidemic wave: a rise along a normal distribution function, then a fall along another.

    Parameters
    ----------
    b1, a
        The rate before the wave, and how far above that the rise levels off.
    d1, c1
        The rise is ``Φ(d1 + c1 * t)``, with t the time since the window's start.
    d2, c2
        The fall is ``Φ(d2 - c2 * (t - change_time))``. `d2` is below 3, so that a plateau belongs
        to the rise.
    b2
        The rate after the wave. Fix it, at 0 say, if the data stop before it settles.
    change_time
        When the rise gives way to the fall, in the data's unit since the window's start. `peak`
        gives it as a date.
    terms, dispersion
        As in `Poisson`: the curve is multiplied by exp(Σ terms), and counts may scatter more.

    Examples
    --------
    >>> Epidemic(b1=0, b2=0).free
    ('a', 'd1', 'c1', 'd2', 'c2', 'change_time')
    """

    methods = ("marginal", "importance")
    _path_type = Turn
    _has_cheap_gradient = False

    b1: Parameter = scaling(constraints.nonnegative)
    a: Parameter = scaling(constraints.positive)
    d1: Parameter = parameter()
    c1: Parameter = parameter(constraints.positive)
    d2: Parameter = parameter(constraints.less_than(3.0))
    c2: Parameter = parameter(constraints.positive)
    b2: Parameter = scaling(constraints.nonnegative)
    change_time: Parameter = parameter(constraints.nonnegative)
    terms: Sequence[Term] = dataclasses.field(default=(), kw_only=True)
    dispersion: Parameter = option()

    def default_priors(self, scale: Scale) -> Mapping[str, dist.Distribution]:
        floor = dist.LogNormal(np.log(0.05 * scale.rate), 2.0)
        speed = dist.LogNormal(np.log(10 / scale.duration), 1.5)
        return {
            **super().default_priors(scale),
            "b1": floor,
            "a": dist.LogNormal(np.log(3 * scale.rate), 1.0),
            "d1": dist.StudentT(3.0, -3.0, 5.0),
            "c1": speed,
            "d2": dist.TruncatedNormal(0.0, 1.5, high=3.0),
            "c2": speed,
            "b2": floor,
            "change_time": dist.Uniform(0.0, scale.duration),
        }

    def _check(self, data: Data) -> None:
        super()._check(data)
        turn, start = self.change_time, data.window[0]
        if turn is None or is_traced(turn) or data._axis.is_dated:
            return
        with on_host():
            centre = float(_priors.middle(turn) if isinstance(turn, dist.Distribution) else turn)
        if centre > data.duration and 0 <= centre - start <= data.duration:
            raise ValueError(
                f"change_time={show(turn)} looks like a time in the window, but it counts from the "
                f"window's start. Subtract {start:.15g}."
            )

    def _sheared(self, free: Params, sign: int) -> Params:
        """Trade d1, a, c1 and c2 for the rise's progress, its height, and the two durations."""
        free, transforms = dict(free), self._transforms()

        def value(name: str) -> jax.Array:
            return transforms[name](free[name]) if name in free else getattr(self, name)

        def shift(name: str, amount: jax.Array) -> None:
            # A shift suits a log or the value itself, but not the logit of a bounded one.
            if name in free and not hasattr(self.priors[name].support, "upper_bound"):
                free[name] += sign * amount

        has_progress = "d1" in free and self.d1.support is constraints.real
        if has_progress and sign > 0:
            shift("d1", value("c1") * value("change_time"))
        if has_progress:
            progress = jnp.maximum(free["d1"], _LEAST_ARGUMENT)
            shift("a", jnp.log(_cdf(progress)))
            shift("c1", jnp.log(_cdf(progress) / _cdf_integral(progress)))
        if has_progress and sign < 0:
            shift("d1", value("c1") * value("change_time"))
        plateau = jnp.maximum(value("d2"), _LEAST_ARGUMENT)
        shift("c2", jnp.log(_cdf(plateau) / _cdf_integral(plateau)))
        return free

    @at_means
    def _guess(self, data: Data) -> Params:
        """Match the height of the binned rates, and the areas before and after their peak."""
        width = data.duration / _CELLS
        times = width * (jnp.arange(_CELLS) + 0.5)
        rates = rough_rates(data, width * jnp.arange(_CELLS + 1))
        is_seen = ~jnp.isnan(rates)
        kernel = jnp.exp(-0.5 * ((times[:, None] - times[None, :]) / width) ** 2) + 1e-12
        smooth = kernel @ jnp.nan_to_num(rates) / (kernel @ is_seen)
        top, turn = smooth.max(), times[smooth.argmax()]
        rise = width * jnp.sum(smooth * (times <= turn)) / top
        fall = width * jnp.sum(smooth * (times >= turn)) / top
        proposed = {
            "b1": jnp.minimum(smooth[0], top / 2) / 2,
            "a": top,
            "d1": -1.5 * (turn - rise) / rise,
            "c1": 1.5 / rise,
            "d2": jnp.ones(()),
            "c2": 1.3 / fall,
            "b2": jnp.minimum(smooth[-1], top / 2) / 2,
            "change_time": turn,
        }
        return middle(self, data, proposed)

    def _plan(self, data: Data, method: str) -> Plan:
        return EpidemicPlan(method)

    def _step_cost(self, data: Data, plan: Plan) -> float:
        each = 3e-8 * (1 + bool(self.terms) + 2 * is_on(self.dispersion))
        return 1e-6 + each * (data.values if isinstance(data, Counts) else data.clock).size

    # The curve, with every parameter fixed

    def _corners(self) -> jax.Array:
        return jnp.atleast_1d(self.change_time)

    def _top(self) -> jax.Array:
        return self.b1 + self.a * _cdf(self.d1 + self.c1 * self.change_time)

    def _path(self) -> Turn:
        return Turn(self.change_time, self._at_zero(self._top()))

    def _rate(self, times: jax.Array) -> jax.Array:
        is_rising = times < self.change_time
        height = (self._top() - self.b2) / _cdf(self.d2)
        rise, fall = self.d1 + self.c1 * times, self.d2 - self.c2 * (times - self.change_time)
        share = _cdf(jnp.where(is_rising, rise, fall))
        return jnp.where(is_rising, self.b1 + self.a * share, self.b2 + height * share)

    def _areas(self, edges: jax.Array) -> tuple[tuple[jax.Array, jax.Array], ...]:
        """Return pairs whose products add up to an antiderivative of the rate."""
        before = jnp.minimum(edges, self.change_time)
        after, is_rising = edges - before, edges < self.change_time
        height = (self._top() - self.b2) / _cdf(self.d2)
        areas = _cdf_integral(
            jnp.where(is_rising, self.d1 + self.c1 * edges, self.d2 - self.c2 * after)
        )
        rise = jnp.where(is_rising, areas, _cdf_integral(self.d1 + self.c1 * self.change_time))
        fall = jnp.where(is_rising, _cdf_integral(self.d2), areas)
        return (
            (self.b1, before),
            (self.b2, after),
            (self.a / self.c1, rise),
            (-height / self.c2, fall),
        )

    def _integral(self, edges: jax.Array) -> jax.Array:
        """Integrate between neighbours along the first axis."""
        # Differences come first: a tail's mass would be lost beside the whole wave's.
        parts = (factor * jnp.diff(x, axis=0) for factor, x in self._areas(edges))
        return functools.reduce(jnp.add, parts)

    def _log_likelihood(self, data: Data, plan: Plan) -> jax.Array:
        """Return -inf where the curve's area is lost in rounding, which could make it negative.

        That takes parameters many orders of magnitude from the data's scale, but a search for
        modes goes there, and would find a likelihood without bound. A sampler counts such points.
        """
        window = jnp.array([0.0, data.duration])
        *sizes, fall = (jnp.abs(factor * x).max() for factor, x in self._areas(window))
        largest = sum(sizes, jnp.where(self.change_time < data.duration, fall, 0.0))
        is_lost = largest > _MOST_CANCELLATION * self._integral(window)[0]
        is_lost |= self.d2 < _LEAST_PLATEAU
        return jnp.where(is_lost, -jnp.inf, super()._log_likelihood(data, plan))

    def curves(self) -> Mapping[str, Curve]:
        return {**super().curves(), "form": Curve("Probability", _is_in_form, ("Rise", "Fall"))}


def _is_in_form(model: Epidemic, params: Params, path: Turn, times: jax.Array) -> jax.Array:
    return 1.0 * jnp.stack([times < path.time, times >= path.time], axis=1)


def _cdf(x: jax.Array) -> jax.Array:
    return jax.lax.erfc(-x / math.sqrt(2)) / 2


@jax.custom_jvp
def _cdf_integral(x: jax.Array) -> jax.Array:
    return x * _cdf(x) + jnp.exp(-(x**2) / 2) / math.sqrt(2 * math.pi)


_cdf_integral.defjvps(lambda change, _, x: change * _cdf(x))
