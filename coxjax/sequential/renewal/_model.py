"""Renewal processes: independent waits between events (van Lieshout, sections 4.2 and 6).

The process starts with a renewal, or as `_start` describes. Its intensity is the hazard π / S at
the time since the last point, observed or missing. Its Papangelou intensity at t, between the
points a and b, is π(t − a) π(b − t) / π(b − a), with S(T − ·) for π(b − ·) after the last point
(equations 8 and 9).
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp

from coxjax.core import LikelihoodInfo, Scale, Simulation, static
from coxjax.core._coordinates import Coordinates
from coxjax.core._derivatives import INPUTS
from coxjax.core._method import Method
from coxjax.core._priors import Params, is_traced
from coxjax.data import Data, Events
from coxjax.data._windows import piece_at
from coxjax.inference.importance import _sampler
from coxjax.numerics._arrays import Flag, Numeric, add_up
from coxjax.numerics._compilation import on_host, program
from coxjax.numerics._precision import in_float64, require_float64
from coxjax.sequential import _augmentation, _metropolis, _monte_carlo, _points
from coxjax.sequential._model import Path, Renewed, SequentialModel, SequentialPlan, observe, room
from coxjax.sequential._points import MoveInfo
from coxjax.sequential.renewal import _erlang, _leaps, _regeneration
from coxjax.sequential.renewal._laws import (
    Erlang,
    Gamma,
    Law,
    log_densities,
    log_endings,
    log_survivals,
    resolved,
)
from coxjax.sequential.renewal._start import Start
from coxjax.sequential.renewal._stretches import Stretches, Waits
from coxjax.sequential.renewal._time import OwnTime
from coxjax.terms import Term
from coxjax.terms._absorption import complaints, log_at_events, regressed
from coxjax.terms._model import TermModel, at_means

_IMPLAUSIBLE = 1e-3
_LEAST_NOISE, _MOST_SHORT = 0.01, 0.2
"""Rounding is harmless below these shares: of the waits' variance, and of waits within a step."""


class Renewal(SequentialModel, TermModel[Events, SequentialPlan, Path]):
    """A renewal process, observed in a window that may have gaps.

    Parameters
    ----------
    law
        The law of the waits: `Erlang`, `Gamma` (the default), `Weibull` or `LogNormal` from
        ``cx.sequential``, or a subclass of its `Law`.
    start
        ``"renewal"`` if the window opens with one, or ``"stationary"`` if the process was already
        running. If the window was left out, the first event opens it, and the two agree.
    terms
        From ``cx.terms``. They and the exposure rescale time: the waits have their law in
        ∫ exposure × exp(Σ terms), which keeps the events as regular at any rate.

    Examples
    --------
    >>> Renewal(Erlang(2)).free
    ('rate',)
    """

    law: Law = dataclasses.field(default_factory=Gamma)
    start: str = static("renewal")
    terms: Sequence[Term] = ()
    methods: ClassVar[tuple[str, ...]] = ("regenerate", "metropolis", "importance")
    _has_terms_in_gaps = True

    def __post_init__(self) -> None:
        if not isinstance(self.law, Law):
            raise TypeError(
                f"law={self.law!r} is not a law of waits. Give one such as cx.sequential.Gamma(), "
                "or an instance of your own subclass of cx.sequential.Law."
            )
        if self.start not in ("renewal", "stationary"):
            raise ValueError(f'start={self.start!r} is not known. Give "renewal" or "stationary".')
        super().__post_init__()

    def _start(self, duration: Numeric) -> Start:
        return Start(self.start == "stationary", duration)

    def _needs_frame(self, data: Data) -> bool:
        return bool(self.terms) or (isinstance(data, Events) and data._has_exposure)

    def _in_own_time(self, data: Events) -> tuple[OwnTime, Events]:
        time = OwnTime(self._on(data))
        return time, time.data(data)

    def _log_speeds(self, data: Events) -> jax.Array:
        """Return the log Jacobian of the events' own times; one that is the origin has none."""
        if not self._needs_frame(data):
            return jnp.zeros(())
        model = self._on(data)
        origin = data.is_window_inferred * OwnTime(model).log_speed(jnp.zeros(1))[0]
        return log_at_events(model, data) - origin

    @at_means
    def _guess(self, data: Events) -> Params:
        return super()._guess(data) | regressed(self, data)

    def _stretches(self, data: Events) -> Stretches:
        return Stretches.of(data, self.start == "stationary")

    @in_float64
    def _check(self, data: Events) -> None:
        super()._check(data)
        clock = data.trimmed().clock
        is_open = data.is_window_inferred or self.start == "stationary"
        waits = np.diff(clock) if is_open else np.diff(clock, prepend=0.0)
        if (waits > 0).all() or self._allows_ties(data):
            return
        if (ties := clock[1:][np.diff(clock) == 0]).size:
            raise ValueError(
                f"Two events are tied at {data._axis.show(ties[0])} ({ties.size} ties in all), and "
                f"{self.law!r} rules out a wait of zero. If the times are rounded, use "
                "data.jittered(resolution); otherwise remove the duplicates."
            )
        raise ValueError(
            f"An event at {data._axis.show(0)} is tied with the start of the window, where a "
            f"renewal process starts, and {self.law!r} rules out a wait of zero. Remove that "
            "event, which the start then stands for, start the window earlier, or give "
            'start="stationary".'
        )

    def _allows_ties(self, data: Events) -> bool:
        """Say whether the density of a wait of zero is positive and finite, and not by chance."""
        with on_host():
            model = self._without_terms()._with_defaults(Scale._of(data))
            coordinates = Coordinates(model)
            params, _ = coordinates.from_vector(coordinates.to_vector(model._guess(data)) + 0.37)
            return bool(jnp.isfinite(model._at(params).law.log_density(jnp.zeros(1)))[0])

    def _has_likelihood(self, data: Events) -> bool:
        return isinstance(self.law, Erlang) or not _points.has_gaps(data)

    def _no_likelihood(self) -> str:
        return (
            "With gaps, only Erlang waits have a closed-form log_likelihood, not "
            f"{type(self.law).__name__} waits"
        )

    def _step_cost(self, data: Events, plan: SequentialPlan) -> float:
        if plan.method != "importance":
            return 0.0
        shape = cast(int, self.law.shape) if isinstance(self.law, Erlang) else 0
        nodes = (len(data) + self._panels) * (1 + 8 * self._needs_frame(data))
        return 3e-8 * (nodes + len(data.gap_clock) * (shape + 16) ** 2)

    def _plan(self, data: Events, method: str) -> SequentialPlan:
        if method == "importance" and not self._has_likelihood(data):
            raise ValueError(
                f"{self._no_likelihood()}, and method='importance' needs one. Use "
                "method='regenerate', or leave the method out."
            )
        return SequentialPlan(method, room(data, np.diff(data.gap_clock).sum() * _busiest(data)))

    # The Papangelou intensity

    def log_papangelou(self, time: jax.Array, points: jax.Array, duration: Numeric) -> jax.Array:
        left = jnp.max(jnp.where(points < time, points, 0.0), initial=0.0)
        right = jnp.min(jnp.where(points >= time, points, jnp.inf), initial=jnp.inf)
        is_later, log_speed = jnp.any(points < time), jnp.zeros(())
        if self.terms or self._frame is not None:
            self._known_frame()
            own = OwnTime(self)
            log_speed = own.log_speed(jnp.atleast_1d(time))[0]
            time, left, right, duration = own.of(jnp.stack([time, left, right, duration]))
        new, old = log_endings(self.law, jnp.stack([time, left]), right, duration)
        ours, theirs = self._start(duration).log_factor(self.law, jnp.stack([time, right]))
        opening = jnp.where(is_later, 0.0, ours - theirs) + log_speed
        return self.law.log_density(resolved(time - left, duration)) + new - old + opening

    def log_bounds(
        self, points: jax.Array, low: jax.Array, high: jax.Array, duration: Numeric
    ) -> jax.Array:
        """Bound `log_papangelou` between neighbouring points, as `birth_death` asks."""
        law, mode = self.law, self.law.mode()
        left, right = jnp.append(0.0, points), jnp.append(points, jnp.inf)

        def peaks(edges: jax.Array) -> jax.Array:
            """Return the highest log π in each cell between edges along the last axis."""
            ends = edges[..., :-1], edges[..., 1:]
            nearest = jnp.clip(mode, jnp.minimum(*ends), jnp.maximum(*ends))
            return law.log_density(resolved(nearest, duration))

        if law._is_log_concave:  # The intensity is then concave, and symmetric about the middle.
            time = jnp.clip((left + right) / 2, low, high)
            inner = law.log_density(resolved(jnp.stack([time - left, right - time]), duration))
            inner = inner.sum(0)
        else:
            cells = jnp.linspace(low, high, 9, axis=1)
            inner = jnp.max(peaks(cells - left[:, None]) + peaks(right[:, None] - cells), axis=1)
        inner -= law.log_density(resolved(right - left, duration))
        last = _points.count(points)
        cells = jnp.linspace(low[last], high[last], 33)
        survivals = log_survivals(law, duration - jnp.append(cells[1:], left[last]))
        final = jnp.max(peaks(cells - left[last]) + survivals[:-1]) - survivals[-1]
        bounds = jnp.where(right < jnp.inf, inner, final)
        if self.start == "stationary":
            first, end = self._start(duration).law_of_next(law, True), right[0]
            peak = peaks(end - jnp.stack([low[0], high[0]]))[0]
            onward = jnp.where(end < jnp.inf, peak, log_survivals(law, duration - high[0]))
            old = log_endings(first, jnp.zeros(()), end, duration)
            bounds = bounds.at[0].set(first.log_density(resolved(low[0], duration)) + onward - old)
        return jnp.where(jnp.isnan(mode), jnp.inf, bounds)

    def _check_bounds(self, data: Events) -> None:
        if self._needs_frame(data):
            raise ValueError(
                "birth_death has no bounds for a renewal process with terms or an exposure. Use "
                "cx.sequential.metropolis."
            )
        with on_host():
            if not (self.free or is_traced(self)) and np.isnan(self.law.mode()):
                raise ValueError(
                    f"{self.law!r} has an unbounded density, so the Papangelou intensity has no "
                    "local bounds. Use cx.sequential.metropolis."
                )

    # The likelihood

    def _derivatives_in(self, data: Events) -> tuple[str, ...]:
        return INPUTS

    def _log_likelihood(self, data: Events, plan: SequentialPlan) -> jax.Array:
        if not _points.has_gaps(data):
            return self._log_density(self._statistics(jnp.zeros(0), data), self._known(data))
        if not isinstance(self.law, Erlang):
            raise NotImplementedError(
                f"{self._no_likelihood()}. Use cx.mle or cx.fit, or estimate likelihood ratios "
                "with cx.sequential.monte_carlo_likelihood."
            )
        stretches = self._stretches(self._in_own_time(data)[1])
        return _erlang.log_likelihood(self.law, stretches) + self._log_speeds(data)

    def _log_likelihood_with_info(
        self, data: Events, plan: SequentialPlan
    ) -> tuple[jax.Array, LikelihoodInfo]:
        info = LikelihoodInfo(jax.lax.stop_gradient(self._time_error(data)), jnp.asarray(False))
        return self._log_likelihood(data, plan), info

    def _time_error(self, data: Events) -> jax.Array:
        """Return the distance of the waits from those by a coarser rule, in mean waits."""
        if self._is_stepwise:
            return jnp.zeros(())
        times = jnp.append(data.clock, data.duration)
        ours, theirs = (jnp.diff(OwnTime(self, n).of(times), prepend=0.0) for n in (6, 4))
        return jnp.abs(ours - theirs).sum() * (data.size + 1) / ours.sum()

    def _estimate(
        self,
        data: Events,
        seed: int = 0,
        start: Params | None = None,
        plan: SequentialPlan | None = None,
    ) -> dict[str, Any] | None:
        """Run `monte_carlo_mle` for ``cx.mle``, or return None if a closed form serves."""
        if self._has_likelihood(data):
            return None
        return _monte_carlo.estimate(self, data, seed, start, plan)

    def _method(self, plan: SequentialPlan) -> Method:
        return _sampler if plan.method == "importance" else _augmentation

    def _rough_log_likelihood(self, data: Events) -> jax.Array:
        stretches = self._stretches(self._in_own_time(data)[1])
        waits = stretches.log_whole(self.law) + stretches.log_fragments(self.law)
        return waits + self._log_speeds(data)

    # In a time of its own the waits follow the parameters, so the points are kept as they are.

    def _statistics(self, missing: jax.Array, data: Events) -> Waits | jax.Array:
        return missing if self._needs_frame(data) else self._stretches(data).waits(missing)

    def _known(self, data: Events) -> Stretches | Events:
        return data if self._needs_frame(data) else Stretches.of(data)

    def _log_density(self, statistics: Waits | jax.Array, known: Stretches | Events) -> jax.Array:
        if isinstance(known, Stretches):
            return self._log_waits(cast(Waits, statistics), known)
        (time, own), missing = self._in_own_time(known), cast(jax.Array, statistics)
        stretches = self._stretches(own)
        waits = self._log_waits(stretches.waits(time.missing(missing, known, own)), stretches)
        return waits + self._log_speeds(known) + time.log_speed(missing).sum()

    def _log_waits(self, statistics: Waits, known: Stretches) -> jax.Array:
        """Return equation 7, without its factor eᵀ."""
        law, known = self.law, known._replace(start=self._start(known.duration))
        finished = sum(log_densities(law, w).sum() for w in (known.whole, statistics.finished))
        ends = log_survivals(law, statistics.unfinished) + known.log_start(law, statistics.first)
        return finished + ends

    def _estimated_log_likelihood(
        self, key: jax.Array, data: Events, plan: SequentialPlan, draws: int
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        stretches = self._stretches(self._in_own_time(data)[1])

        def weigh(key: jax.Array) -> tuple[jax.Array, jax.Array]:
            missing, overflow = _regeneration.propose(
                key, self.law, stretches.start, stretches.gaps, stretches.before, plan.missing
            )
            return _regeneration.log_weights(self.law, stretches, missing), overflow

        weights, overflow = jax.lax.map(weigh, jax.random.split(key, draws), batch_size=16)
        means = logsumexp(weights, axis=0) - jnp.log(draws)
        variances = jnp.exp(weights - means[None]).var(axis=0) / draws
        # The log of a mean falls short by half its variance, which adds up over many stretches.
        value = (
            stretches.log_whole(self.law) + (means + variances / 2).sum() + self._log_speeds(data)
        )
        return value, jnp.sqrt(variances.sum()), overflow.any()

    # The missing points

    def _first_missing(
        self, key: jax.Array, data: Events, plan: SequentialPlan
    ) -> tuple[jax.Array, jax.Array]:
        time, own = self._in_own_time(data)
        gaps, mean = _points.gaps_of(own), jnp.exp(self.law._log_mean(own.duration))
        amounts = mean * (jnp.arange(plan.missing + 1) + jax.random.uniform(key))
        is_used = amounts < _points.gap_length(gaps)
        missing = jnp.where(is_used, _points.from_gap_time(gaps, amounts), jnp.inf)[:-1]
        return time.restored(missing, data, own), is_used[-1]

    def _sweep(
        self, key: jax.Array, missing: jax.Array, data: Events, plan: SequentialPlan
    ) -> tuple[jax.Array, MoveInfo]:
        time, own = self._in_own_time(data)
        stretches, missing = self._stretches(own), time.missing(missing, data, own)
        if plan.method == "metropolis":
            gaps, anchors = stretches.gaps, jnp.append(stretches.before, stretches.after)
            expected = _points.gap_length(gaps) * jnp.exp(-self.law._log_mean(own.duration))
            missing, info = _metropolis.sweep(
                key, self._without_terms(), missing, anchors, gaps, own.duration, 8 * expected
            )
        else:
            refresh_key, shift_key = jax.random.split(key)
            missing, info = _regeneration.refresh(refresh_key, self.law, stretches, missing)
            missing = _regeneration.shift(shift_key, self.law, stretches, missing)
        return time.restored(missing, data, own), info

    def _renewed(
        self,
        key: jax.Array,
        params: Params,
        missing: jax.Array,
        data: Events,
        plan: SequentialPlan,
        factor: jax.Array,
    ) -> Renewed:
        """Leap with the law's parameters, which come first in the vector."""
        plain = self._without_terms()
        if plan.method != "regenerate" or not plain.free:
            return super()._renewed(key, params, missing, data, plan, factor)
        time, own = self._terms_at(params)._in_own_time(data)
        coordinates, vector = Coordinates(plain), Coordinates(self).to_vector(params)
        size = coordinates.size
        leapt = _leaps.leap(
            key,
            coordinates,
            lambda at: plain._at(at).law,
            vector[:size],
            time.missing(missing, data, own),
            self._stretches(own),
            factor[:size, :size],
        )
        return leapt._replace(
            vector=vector.at[:size].set(leapt.vector),
            missing=time.restored(leapt.missing, data, own),
        )

    # Paths

    def draw_path(
        self, key: jax.Array, params: Params, data: Events, plan: SequentialPlan
    ) -> tuple[Path, Flag]:
        require_float64()
        self._check_kind(data)
        model, events = self._on(data)._at(params), _points.observed(data)
        if not _points.has_gaps(data):
            return Path(events, jnp.float64(data.duration)), jnp.asarray(False)
        if not isinstance(model.law, Erlang):
            raise NotImplementedError(
                f"{self._no_likelihood()}, and draw_path needs one. Draw the missing points with "
                "cx.fit(model.fix(params), data), or cx.sequential.metropolis."
            )
        time, own = model._in_own_time(data)
        missing, overflow = _erlang.draw_missing(
            key, model.law, model._stretches(own), plan.missing
        )
        points = _points.merged(events, time.restored(missing, data, own))
        return Path(points, jnp.float64(data.duration)), overflow

    def _own_rate(self, key: jax.Array, path: Path, times: jax.Array) -> jax.Array:
        index, time = _points.rank(path.points, times), OwnTime(self)
        law = self._start(time.of(path.end)).law_of_next(self.law, index == 0)
        ages = time.of(times) - time.of(jnp.append(0.0, path.points)[index])
        hazard = jnp.exp(law.log_density(ages) - log_survivals(law, ages))
        # The hazard is taken from the left, so only the origin has an age of 0, and maybe a pole.
        hazard = jnp.where((ages == 0) & ~jnp.isfinite(hazard), 0.0, hazard)
        return jnp.where((times >= 0) & (times <= path.end), hazard, jnp.nan)

    def integrated(self, key: jax.Array, params: Params, path: Path, edges: jax.Array) -> jax.Array:
        model, edges = self._at(params), jnp.asarray(edges)
        time = OwnTime(model)
        if time.is_identity:
            return model._hazard_between(path, edges)
        cuts = model._cuts(edges, 0)
        areas = model._hazard_between(Path(time.of(path.points), time.of(path.end)), time.of(cuts))
        areas = jnp.where(cuts[1:] <= path.end, areas / time.exposure(cuts[:-1]), jnp.nan)
        return add_up(areas, piece_at(edges, cuts[:-1]), edges.size - 1)

    def _hazard_between(self, path: Path, edges: jax.Array) -> jax.Array:
        starts, index = jnp.append(0.0, path.points), _points.rank(path.points, edges)
        waits = jnp.where(path.points < jnp.inf, jnp.diff(starts), 0.0)
        is_first = jnp.append(jnp.arange(waits.size), index) == 0
        law = self._start(path.end).law_of_next(self.law, is_first)
        hazards = -log_survivals(law, jnp.append(waits, edges - starts[index]))
        totals = jnp.append(0.0, jnp.cumsum(hazards[: waits.size]))[index] + hazards[waits.size :]
        return jnp.diff(jnp.where((edges >= 0) & (edges <= path.end), totals, jnp.nan))

    def _continued(
        self, key: jax.Array, last: Numeric, start: Numeric, like: Events, capacity: int
    ) -> Simulation:
        """Run the process from `start` to the end of `like`, its last point being `last`."""
        time, span = OwnTime(self._on(like)), jnp.array([[start, like.duration]], dtype=jnp.float64)
        own, before = time.of(span), jnp.full(1, last)
        before = jnp.where(before > 0, jnp.maximum(time.of(before), 1e-300), 0.0)
        points, overflow = _regeneration.propose(
            key, self.law, self._start(own[0, 1]), own, before, capacity
        )
        points = time.inverse(points)
        path = Path(points, span[0, 1])
        is_kept = ~_points.is_missing(_points.gaps_of(like), points)
        return observe(like, path, is_kept, capacity, overflow)

    def _simulate(self, key: jax.Array, like: Events, capacity: int) -> Simulation:
        return self._continued(key, 0.0, 0.0, like, capacity)

    def forecast(
        self, key: jax.Array, params: Params, path: Path, data: Events, like: Events, capacity: int
    ) -> Simulation:
        size = _points.count(path.points)
        kept = jnp.sort(jnp.append(jnp.full(2, jnp.inf), path.points)[size + jnp.arange(2)])
        # Only the want of any point is marked by 0.
        last = jnp.max(jnp.where(kept < jnp.inf, jnp.maximum(kept, 1e-300), 0.0))
        result = self._at(params)._continued(key, last, data.duration, like, capacity)
        points = _points.merged(kept, result.path.points)
        return result._replace(path=Path(points, result.path.end))

    def _doubts(self, draws: Params, data: Events) -> list[str]:
        rough = [] if self._is_stepwise else complaints(np.asarray(_time_errors(self, draws, data)))
        rough += super()._doubts(draws, data)
        return rough + self._doubts_of_start(draws, data) + self._doubts_of_rounding(draws, [data])

    def _waits_and_steps(self, draws: Params, data: Events) -> np.ndarray:
        """Stack the waits that cross no gap and the steps at their starts, in their own time."""
        clock = data.padded().clock
        times = np.stack([clock, np.minimum(clock + data.resolution, data.duration)])
        if self._needs_frame(data):
            model = self._moved_to(data) if self._frame is None else self
            times = np.asarray(_own_times(model, draws, times))
        starts, ends = times[:, : len(data)]
        is_whole = np.diff(np.searchsorted(data.gap_clock[:, 0], data.clock)) == 0
        return np.stack([np.diff(starts), (ends - starts)[:-1]])[:, is_whole]

    def _doubts_of_rounding(self, draws: Params, datasets: Sequence[Events]) -> list[str]:
        """Warn if spreading rounded times over their steps distorts the waits.

        That adds step²/3 to their variance, which matters for regular events, and it decides the
        waits that are shorter than a step, which matter in bursts. Exponential waits are immune.
        """
        if isinstance(self.law, Erlang) and self.law.shape == 1:
            return []
        rounded = [data for data in datasets if data.resolution]
        series = [x for data in rounded if (x := self._waits_and_steps(draws, data)).size]
        if sum(x.shape[1] - 1 for x in series) < 1:
            return []
        waits, steps = np.hstack(series)
        # Each series may have a mean of its own, which costs a degree of freedom.
        variance = sum(x[0].var() * x.shape[1] for x in series) / (waits.size - len(series) + 1)
        noise, short = np.mean(steps**2) / 3 / variance, np.mean(waits < steps)
        step = max(data.resolution for data in rounded)
        # Half the relative standard error of a variance.
        if noise < max(np.sqrt(0.5 / waits.size), _LEAST_NOISE) and short < _MOST_SHORT:
            return []
        return [
            f"The times are rounded to {step:.3g}, which is coarse for these waits: "
            f"spreading them over their steps causes about {min(noise, 1):.0%} of the waits' "
            f"variance, and {short:.0%} of the waits are shorter than a step. So the law's shape "
            "is pulled toward that of a Poisson process, though its mean is sound. Use finer "
            "times, or fix the shape."
        ]

    def _doubts_of_start(self, draws: Params, data: Events) -> list[str]:
        """Test the first wait, if it is seen whole, against the waits' own law."""
        if self.start != "renewal" or data.is_window_inferred or len(data) < 2:
            return []
        first = data.clock[0]
        if first == 0 or np.any(data.gap_clock[:, 0] < first):
            return []
        longer = float(_share_longer(self, draws, first))
        if not min(longer, 1 - longer) < _IMPLAUSIBLE:
            return []
        return [
            f"The wait from the window's start to the first event, {first:.3g}, is too "
            f"{'short' if longer > 0.5 else 'long'} for the fitted law, and distorts it. The start "
            'counts as a renewal; if the process was already running, give start="stationary".'
        ]


@program(is_brief=True)
def _share_longer(model: Renewal, draws: Params, wait: jax.Array) -> jax.Array:
    return jnp.exp(
        model._at_each(draws, lambda at: at.law.log_survival(OwnTime(at).of(wait)))
    ).mean()


@program(is_brief=True)
def _own_times(model: Renewal, draws: Params, times: jax.Array) -> jax.Array:
    return model._at_each(draws, lambda at: OwnTime(at).of(times)).mean(axis=0)


@program(is_brief=True)
def _time_errors(model: Renewal, draws: Params, data: Events) -> jax.Array:
    return model._at_each(draws, lambda fixed: fixed._time_error(data))


def _busiest(data: Events) -> float:
    """Return the highest exposure, as that of the gaps may be."""
    exposure = data._rows().exposure
    return 1.0 if exposure is None else float(exposure.max())
