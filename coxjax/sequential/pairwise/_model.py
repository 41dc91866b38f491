"""Pairwise interaction processes (van Lieshout, section 4.1, equation 6).

The density is proportional to activityⁿ ∏ φ(tⱼ − tᵢ), over the pairs no farther apart than the
radius, with φ in [0, 1]. So the Papangelou intensity at t is activity × ∏ φ(|t − tᵢ|), and points
repel. The normalising constant Z is unknown and depends on the parameters. Likelihood ratios thus
need a second, unconditional sample. The likelihood itself comes from d log Z / d activity, which
is the mean of ∫ ∏ φ(|t − tᵢ|) dt, integrated from an activity of 0, where Z = 1.

Simulations and the posterior take perfect draws from `_coupling`. Likelihood ratios take the ends
of runs of `metropolis`, whose cost grows with the square of the points.
"""

import dataclasses
import numbers
import warnings
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import Distribution, constraints

from coxjax.core import Parameter, Part, Scale, Simulation, parameter, static
from coxjax.core._method import Method
from coxjax.core._priors import Params, is_traced
from coxjax.data import Events
from coxjax.data._padding import round_up
from coxjax.numerics._arrays import Index, Numeric, when
from coxjax.numerics._compilation import on_host, program
from coxjax.numerics._precision import in_float64
from coxjax.sequential import _augmentation, _metropolis, _monte_carlo, _points
from coxjax.sequential._model import Path, SequentialModel, SequentialPlan, observe, room
from coxjax.sequential._points import MoveInfo
from coxjax.sequential.pairwise import _coupling
from coxjax.sequential.pairwise._coupling import MOST_CROWDING

_NODES = 16
_BATCHES = 8
_BURN_IN = 20
_LIFETIMES = 256  # of the dominating points, in a plan
_NEAR_LIMIT = 0.9
_STEPS_A_RADIUS = 10  # Rounding then moves about one close pair in thirty across the radius.
_REMEDY = "Use cx.mle, shorten the radius, or describe such regular events with cx.Renewal."


class _Function(Part):
    """A user's interaction without parameters."""

    function: Callable[[jax.Array], jax.Array] = static()

    def __call__(self, distance: jax.Array) -> jax.Array:
        return self.function(distance)

    def __repr__(self) -> str:
        return getattr(self.function, "__name__", type(self.function).__name__)


class Pairwise(SequentialModel):
    """A process whose points repel those within a radius: Strauss's, or a user's own.

    Perfect draws, which ``cx.fit`` needs for free parameters, are in reach while the *crowding*,
    activity × ∫(1 − φ) over both sides of a point, is at most 2.5.

    Parameters
    ----------
    activity
        The rate that there would be with no interaction, per unit of time.
    interaction
        The factor on the density for each pair within `radius`, from 0 (a hard core) to 1 (a
        Poisson process). It may also be a JAX function of one distance with values in [0, 1], or
        a ``cx.core.Part`` whose ``__call__`` is one, and whose parameters are then estimated.
    radius
        The reach of the interaction, a number of units of time.
    sweeps
        Beyond that reach, a simulation warns, and runs `metropolis` until each point has been
        replaced about this many times. ``cx.mle`` gives up at an activity this many times the rate.

    Examples
    --------
    >>> Pairwise(interaction=0, radius=0.5).free
    ('activity',)
    """

    activity: Parameter = parameter(constraints.positive)
    interaction: Parameter = parameter(constraints.unit_interval)
    radius: Parameter = None
    sweeps: int = static(100)
    methods: ClassVar[tuple[str, ...]] = ("metropolis",)

    def __post_init__(self) -> None:
        if not is_traced(self.radius):
            is_number = isinstance(self.radius, numbers.Real | np.ndarray | jax.Array)
            if not (is_number and np.ndim(self.radius) == 0 and 0 < float(self.radius) < np.inf):
                raise ValueError(
                    f"Pairwise's radius={self.radius!r} is not a positive number. Give the reach "
                    "of the interaction in the data's unit of time; it is never estimated."
                )
            self._set("radius", np.asarray(self.radius, dtype=np.float64))
        if not (isinstance(self.sweeps, numbers.Integral) and self.sweeps >= 1):
            raise ValueError(f"sweeps={self.sweeps!r} is not a count. Give one, such as 100.")
        if callable(self.interaction) and not isinstance(self.interaction, Part | Distribution):
            self._set("interaction", _Function(self.interaction))
        super().__post_init__()
        if isinstance(self.interaction, _Function) and not is_traced(self.radius):
            self._check_interaction()

    def default_priors(self, scale: Scale) -> dict[str, Distribution]:
        return {
            "activity": dist.LogNormal(np.log(scale.rate), 1.5),
            "interaction": dist.Uniform(0.0, 1.0),
        }

    @property
    def _is_strauss(self) -> bool:
        return not isinstance(self.interaction, Part)

    def _factors(self, distances: jax.Array) -> jax.Array:
        """Return φ at distances within the radius."""
        if self._is_strauss:
            return jnp.broadcast_to(self.interaction, distances.shape)
        return jnp.vectorize(self.interaction)(distances).astype(jnp.float64)

    @in_float64
    def _host_factors(self, distances: np.ndarray) -> np.ndarray:
        with on_host():
            return np.asarray(self._factors(jnp.asarray(distances)))

    def _check_interaction(self) -> None:
        distances = np.linspace(0, float(self.radius), 257)[1:]
        factors = self._host_factors(distances)
        if (is_wrong := ~((factors >= 0) & (factors <= 1))).any():
            raise ValueError(
                f"The interaction is {factors[is_wrong][0]:.4g} at the distance "
                f"{distances[is_wrong][0]:.4g}. Keep it in [0, 1]: points that attract may pile "
                "up without limit. For clusters, use a Cox model or a Renewal."
            )

    @in_float64
    def _check(self, data: Events) -> None:
        super()._check(data)
        model = self
        if not self._is_strauss:
            with on_host():
                model = self._with_defaults(Scale._of(data))
                model = model._at(model._guess(data))
            model._check_interaction()
        elif "interaction" in self.free or self.interaction > 0:
            return
        clock = data.trimmed().clock
        for lag in range(1, clock.size):
            distances = clock[lag:] - clock[:-lag]
            if not (is_near := distances <= float(self.radius)).any():
                return
            # Full-length arguments keep one shape, which JAX compiles for once.
            factors = model._host_factors(np.resize(distances, clock.size))[: distances.size]
            for first in np.flatnonzero(is_near & (factors == 0))[:1]:
                raise ValueError(
                    f"The events at {data._axis.show(clock[first])} and "
                    f"{data._axis.show(clock[first + lag])} are {distances[first]:.4g} apart, "
                    f"which the hard core of {self!r} rules out. Shorten the radius, or let "
                    "the interaction be positive."
                )

    def _plan(self, data: Events, method: str) -> SequentialPlan:
        missing, whole = (room(data, x) for x in (np.diff(data.gap_clock).sum(), data.duration))
        # Within reach, repulsion leaves over a third of the activity; a fit then enlarges this.
        return SequentialPlan(method, missing, whole, _LIFETIMES * round_up(1.3 * whole / 2))

    def _method(self, plan: SequentialPlan) -> Method:
        return _augmentation

    def _diagnose(
        self, posterior: Mapping[str, np.ndarray], stats: Mapping[str, np.ndarray], data: Events
    ) -> list[str]:
        messages = super()._diagnose(posterior, stats, data)
        draws = {name: x.reshape(-1, *x.shape[2:]) for name, x in posterior.items()}
        crowding = np.asarray(_crowdings(self, draws)) if draws else 0.0
        if np.max(crowding) > MOST_CROWDING:
            raise ValueError(
                f"The events are so regular that the fit starts at a crowding of "
                f"{np.max(crowding):.3g}, and perfect draws reach only {MOST_CROWDING}. {_REMEDY}"
            )
        if (share := np.mean(crowding > _NEAR_LIMIT * MOST_CROWDING)) > 0.01:
            messages.append(
                f"The posterior is cut off at a crowding of {MOST_CROWDING}, beyond which perfect "
                f"draws are out of reach, and {share:.0%} of the draws are near that. {_REMEDY}"
            )
        return messages

    def _doubts(self, draws: Params, data: Events) -> list[str]:
        if _STEPS_A_RADIUS * data.resolution <= self.radius:
            return []
        return [
            f"The times are rounded to {data.resolution:.3g}, which is coarse for radius="
            f"{self.radius:.3g}: spreading them over their steps moves pairs across it, so the "
            "events seem to repel less than they do. Use finer times."
        ]

    def _check_simulated(self, draws: Params) -> None:
        if (crowding := np.asarray(_crowdings(self, draws)).max()) > MOST_CROWDING:
            warnings.warn(
                f"At a crowding above {MOST_CROWDING}, here up to {crowding:.2g}, perfect draws "
                f"are out of reach. Those simulations are the ends of Markov chains of sweeps="
                f"{self.sweeps}; raise that to see if they change.",
                stacklevel=2,
            )

    # The density

    def _log_interaction(self, distances: jax.Array) -> jax.Array:
        """Sum log φ over the distances within the radius; NaN if φ leaves [0, 1]."""
        is_near = distances <= self.radius
        if self._is_strauss:
            return _log_power(self.interaction, is_near.sum())
        factors = jnp.where(is_near, self._factors(jnp.where(is_near, distances, self.radius)), 1)
        return jnp.where((factors >= 0) & (factors <= 1), _log_power(factors, 1), jnp.nan).sum()

    def log_papangelou(self, time: jax.Array, points: jax.Array, duration: Numeric) -> jax.Array:
        return jnp.log(self.activity) + self._log_interaction(jnp.abs(points - time))

    def log_bounds(
        self, points: jax.Array, low: jax.Array, high: jax.Array, duration: Numeric
    ) -> jax.Array:
        """Bound `log_papangelou` between neighbouring points, as `birth_death` asks."""
        if not self._is_strauss:
            return jnp.log(self.activity)
        left, right = jnp.append(-jnp.inf, points), jnp.append(points, jnp.inf)
        sure = (high - left < self.radius).astype(jnp.int64) + (right - low < self.radius)
        sure = jnp.maximum(sure, right - left < 2 * self.radius)
        return jnp.log(self.activity) + _log_power(self.interaction, sure)

    def _over_pairs(
        self, points: jax.Array, function: Callable[[jax.Array], jax.Array]
    ) -> jax.Array:
        """Sum `function` of the distances to the next point, the next but one, and so on."""

        def advance(
            carry: tuple[jax.Array, jax.Array, jax.Array],
        ) -> tuple[jax.Array, jax.Array, jax.Array]:
            later, total, _ = carry
            later = _points.shifted(later)[1]
            distances = jnp.where(later < jnp.inf, later - points, jnp.inf)
            return later, total + function(distances), jnp.any(distances <= self.radius)

        return jax.lax.while_loop(
            lambda carry: carry[2], advance, (points, jnp.zeros(()), jnp.asarray(True))
        )[1]

    def _statistics(self, missing: jax.Array, data: Events) -> tuple[jax.Array, jax.Array]:
        """Return the number of points, and that of close pairs, the log of ∏φ or the points."""
        points = _points.merged(_points.observed(data), missing)
        if self._is_strauss:
            pairs = self._over_pairs(points, lambda distances: (distances <= self.radius).sum())
        elif isinstance(self.interaction, _Function):
            pairs = self._over_pairs(points, self._log_interaction)
        else:
            pairs = points
        return _points.count(points), pairs

    def _log_density(self, statistics: tuple[jax.Array, jax.Array], known: None) -> jax.Array:
        size, pairs = statistics
        if self._is_strauss:
            pairs = _log_power(self.interaction, pairs)
        elif not isinstance(self.interaction, _Function):
            pairs = self._over_pairs(pairs, self._log_interaction)
        return size * jnp.log(self.activity) + pairs

    # The likelihood

    def log_likelihood(
        self,
        params: Params,
        data: Events,
        plan: SequentialPlan | None = None,
        observations: object = None,
    ) -> jax.Array:
        raise NotImplementedError(
            "Pairwise has no closed-form log_likelihood, as its normalising constant is unknown. "
            "Use cx.mle, or estimate ratios with cx.sequential.monte_carlo_likelihood."
        )

    def _estimate(
        self,
        data: Events,
        seed: int = 0,
        start: Params | None = None,
        plan: SequentialPlan | None = None,
    ) -> dict[str, Any]:
        """Run `monte_carlo_mle` for ``cx.mle``."""
        return _monte_carlo.estimate(self, data, seed, start, plan)

    def _unconditional(self, data: Events, plan: SequentialPlan) -> tuple[Events, SequentialPlan]:
        gaps = jnp.array([[0.0, data.duration]], dtype=jnp.float64)
        hidden = data._replace(clock=jnp.zeros(0), size=jnp.int64(0), gap_clock=gaps)
        return hidden, dataclasses.replace(plan, missing=plan.unconditional)

    def _is_affordable(self, data: Events) -> jax.Array:
        # A sweep's length follows the activity, which is astronomical for tightly packed events.
        return self.activity * data._exposed_time(data.duration) <= self.sweeps * (data.size + 1)

    def _free_time(self, times: jax.Array, points: jax.Array) -> jax.Array:
        """Return the mean of ∏φ(|t − tᵢ|) over `times`."""

        def factor(time: jax.Array) -> jax.Array:
            return jnp.exp(self._log_interaction(jnp.abs(points - time)))

        return jax.lax.map(factor, times, batch_size=64).mean()

    def _rough_log_likelihood(self, data: Events) -> jax.Array:
        """Return Besag's pseudo-likelihood, with the gaps taken as empty."""
        points, edges = _points.observed(data), data._pieces()[0].reshape(-1, 2)
        size, length = 8 * max(points.size, 64), _points.gap_length(edges)
        grid = _points.from_gap_time(edges, (jnp.arange(size) + 0.5) * length / size)
        pairs = self._over_pairs(points, self._log_interaction)
        integral = self.activity * length * self._free_time(grid, points)
        return data.size * jnp.log(self.activity) + 2 * pairs - integral

    def _log_constant(
        self, key: jax.Array, data: Events, plan: SequentialPlan, draws: int
    ) -> tuple[jax.Array, ...]:
        """Estimate the log of the density's integral over the missing points, and its variance."""
        nodes, weights = np.polynomial.legendre.leggauss(_NODES)
        roots, events, gaps = (nodes + 1) / 2, _points.observed(data), _points.gaps_of(data)
        length, steps = _points.gap_length(gaps), max(draws // (_NODES * _BATCHES), 1) * _BATCHES
        size = 256

        def run(key: jax.Array, activity: jax.Array) -> tuple[jax.Array, jax.Array]:
            model = self._replace(activity=activity)

            def advance(
                missing: jax.Array, key: jax.Array
            ) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
                sweep_key, grid_key = jax.random.split(key)
                missing, info = _metropolis.sweep(
                    sweep_key, model, missing, events, gaps, data.duration, self._updates(gaps)
                )
                grid = (jnp.arange(size) + jax.random.uniform(grid_key, (size,))) * length / size
                times, points = _points.from_gap_time(gaps, grid), jnp.append(events, missing)
                return missing, (self._free_time(times, points), info.overflow)

            keys = jax.random.split(key, _BURN_IN + steps)
            free, overflow = jax.lax.scan(advance, jnp.full(plan.missing, jnp.inf), keys)[1]
            return free[_BURN_IN:].reshape(_BATCHES, -1).mean(axis=1), overflow.any()

        free, overflow = jax.vmap(run)(jax.random.split(key, _NODES), self.activity * roots**2)
        batches = self.activity * length * (weights * roots) @ free
        return batches.mean(), batches.var(ddof=1) / _BATCHES, overflow.any()

    def _estimated_log_likelihood(
        self, key: jax.Array, data: Events, plan: SequentialPlan, draws: int
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        whole_key, gap_key = jax.random.split(key)
        hidden, wide = self._unconditional(data, plan)
        constant, variance, overflow = self._log_constant(whole_key, hidden, wide, draws)
        value = self._log_density(self._statistics(jnp.zeros(0), data), None) - constant
        if _points.has_gaps(data):
            constant, more, is_full = self._log_constant(gap_key, data, plan, draws)
            value, variance, overflow = value + constant, variance + more, overflow | is_full
        return value, jnp.sqrt(variance), overflow

    # Perfect draws

    def _crowding(self) -> jax.Array:
        distances = self.radius * (jnp.arange(64) + 0.5) / 64
        return 2 * self.activity * self.radius * (1 - self._factors(distances).mean())

    def _coupled(
        self,
        key: jax.Array,
        span: tuple[Numeric, Numeric],
        known: jax.Array,
        sizes: tuple[int, int],
        is_due: jax.Array,
    ) -> tuple[jax.Array, jax.Array]:
        arguments = self.activity, self._factors, self.radius, span, known
        return _coupling.draw(key, *arguments, *sizes, is_due)

    def _auxiliary(
        self, key: jax.Array, data: Events, plan: SequentialPlan, is_due: jax.Array
    ) -> tuple[tuple[jax.Array, jax.Array], jax.Array, jax.Array]:
        is_in_reach, sizes = (
            self._crowding() <= MOST_CROWDING,
            (plan.unconditional, plan.dominating),
        )
        span, nothing = (0.0, data.duration), jnp.zeros(0)
        points, overflow = self._coupled(key, span, nothing, sizes, is_due & is_in_reach)
        return self._statistics(points, self._unconditional(data, plan)[0]), is_in_reach, overflow

    def _filled(self, key: jax.Array, data: Events, capacity: int) -> tuple[jax.Array, jax.Array]:
        """Draw the points of the one gap, perfectly if that is in reach; flag an overflow."""
        is_in_reach, (start, end) = self._crowding() <= MOST_CROWDING, data.gap_clock[0]
        sizes = capacity, 32 * max(capacity, 128)
        drawn = self._coupled(key, (start, end), _points.observed(data), sizes, is_in_reach)
        return when(
            ~is_in_reach, lambda key: self._run(key, data, capacity, self.sweeps), key, drawn
        )

    # The missing points

    def _updates(self, gaps: jax.Array) -> jax.Array:
        """Return the number of updates in which a point dies about once."""
        return 2 * self.activity * _points.gap_length(gaps)

    def _run(
        self, key: jax.Array, data: Events, capacity: int, sweeps: int
    ) -> tuple[jax.Array, jax.Array]:
        """Fill the gaps from empty; return the points and an overflow flag."""
        gaps, empty = _points.gaps_of(data), jnp.full(capacity, jnp.inf)
        updates = sweeps * (self._updates(gaps) + 4)
        events = _points.observed(data)
        missing, info = _metropolis.sweep(key, self, empty, events, gaps, data.duration, updates)
        return missing, info.overflow

    def _first_missing(
        self, key: jax.Array, data: Events, plan: SequentialPlan
    ) -> tuple[jax.Array, jax.Array]:
        return self._run(key, data, plan.missing, self.sweeps // 4 + 1)

    def _sweep(
        self, key: jax.Array, missing: jax.Array, data: Events, plan: SequentialPlan
    ) -> tuple[jax.Array, MoveInfo]:
        events, gaps = _points.observed(data), _points.gaps_of(data)
        updates = self._updates(gaps)
        return _metropolis.sweep(key, self, missing, events, gaps, data.duration, updates)

    def _simulate(self, key: jax.Array, like: Events, capacity: int) -> Simulation:
        hidden, _ = self._unconditional(like, SequentialPlan("metropolis", capacity))
        points, overflow = self._filled(key, hidden, capacity)
        is_kept = ~_points.is_missing(_points.gaps_of(like), points)
        return observe(like, Path(points, jnp.float64(like.duration)), is_kept, capacity, overflow)

    def forecast(
        self, key: jax.Array, params: Params, path: Path, data: Events, like: Events, capacity: int
    ) -> Simulation:
        """Draw what follows the window as one more gap of a longer window, given the path."""
        future = jnp.array([[data.duration, like.duration]], dtype=jnp.float64)
        known = like._replace(clock=path.points, size=_points.count(path.points), gap_clock=future)
        points, overflow = self._at(params)._filled(key, known, capacity)
        longer = Path(_points.merged(path.points, points), future[0, 1])
        return observe(like, longer, longer.points > data.duration, capacity, overflow)


@program(is_brief=True)
def _crowdings(model: Pairwise, draws: Params) -> jax.Array:
    return model._at_each(draws, Pairwise._crowding)


def _log_power(base: jax.Array, exponent: Index) -> jax.Array:
    """Return exponent × log(base), which is 0 for 0⁰, with a finite derivative at base 0."""
    value = exponent * jnp.log(jnp.where(base > 0, base, 1.0))
    return jnp.where((base > 0) | (exponent == 0), value, -jnp.inf)
