"""``method="joint"``: the parameters and the field together, in the coordinates of `_whitening`.

A *sweep* has two moves, each O(bins). Hamiltonian Monte Carlo moves the white noise, which is
nearly standard normal whether the counts are 0 or 1e9. Then slice sampling moves σ² and β with the
noise held, so the coefficients and the field follow them. No trajectory meets the walls and funnels
that σ² and β have when the counts show little signal. Where runs of zeros make the approximation
poor, the two moves hold each other back, and warm-up puts several sweeps in a step.

Warm-up averages each bin's log rate r and mean count m, and takes the pseudo-observation with
precision m and slope n - m at r: the fixed point of a Gaussian variational approximation.
"""

from typing import NamedTuple

import blackjax
import jax
import jax.numpy as jnp

from coxjax.core import Plan
from coxjax.core._coordinates import Coordinates
from coxjax.core._method import Kernel
from coxjax.core._priors import Params
from coxjax.data import Counts
from coxjax.inference import _hmc
from coxjax.inference._adaptation import Moments, StepSize, is_window_end
from coxjax.inference._kernels import as_algorithm
from coxjax.inference._slice import Ellipses, SliceState, slice_moves
from coxjax.log_gaussian._base import FieldModel, FieldPath, FieldState
from coxjax.log_gaussian._field import Field, Pseudo, shrunk
from coxjax.log_gaussian._regression import linearised, score
from coxjax.log_gaussian._whitening import (
    Approximation,
    Posterior,
    Whitening,
    field_part,
    mean_part,
)
from coxjax.numerics._arrays import Index, select
from coxjax.numerics._optimise import typical_scale
from coxjax.numerics._random import as_splitmix, normal
from coxjax.terms._counted import Counted

_LENGTH = 1.7  # about a quarter period; more mirrors a Gaussian draw, and mixes its tails less
_DRAWS = 10  # about how many independent ones warm-up measures the slowest direction from
_STRIDE = 0.45  # in log rate, at unit speed: a count of 0 is a wall about this thick
_SHORTEST = 0.05  # step for its sake
_FEWEST_STEPS = 3  # of a trajectory; the integrator is exact where the approximation is
_SLICE_MOVES = 2  # in each of several sweeps; a sweep that is enough alone makes one
_MOST_SWEEPS = 16
_STANDARD_ERRORS = 1.5  # about the mean of the highest of ten normal draws
_CORRELATION = 0.4  # between steps, which more sweeps are not spent to lower


class JointInfo(NamedTuple):
    """What happened in a step's trajectories; `last` is the last of them, for warm-up."""

    acceptance_rate: jax.Array
    logdensity: jax.Array
    is_divergent: jax.Array
    is_truncated: jax.Array
    is_nonfinite: jax.Array
    overflow: jax.Array
    sweeps: jax.Array
    last: _hmc.Move


class Pace(NamedTuple):
    """The sweeps in a step; and of this window's draws the last, their moments and their moves."""

    sweeps: jax.Array
    last: jax.Array
    moments: Moments
    squared_moves: jax.Array

    @classmethod
    def start(cls, sweeps: Index, vector: jax.Array) -> "Pace":
        """Start a window at `vector`."""
        return cls(jnp.asarray(sweeps, int), vector, Moments.start(vector.size), 0 * vector)

    def updated(self, vector: jax.Array) -> "Pace":
        """Add a draw."""
        moves = self.squared_moves + (vector - self.last) ** 2
        return Pace(self.sweeps, vector, self.moments.updated(vector), moves)

    def refitted(self) -> "Pace":
        """Choose the sweeps from the highest correlation between steps."""
        correlation = 1 - self.squared_moves / (2 * jnp.diag(self.moments.scatter))
        # The highest of several estimates errs upward, and would keep sweeps that are not needed.
        correlation -= _STANDARD_ERRORS * (1 - correlation**2) / jnp.sqrt(self.moments.number)
        highest = jnp.clip(jnp.nanmax(correlation, initial=0.0), 0.01, 0.99)
        sweeps = jnp.ceil(self.sweeps * jnp.log(_CORRELATION) / jnp.log(highest))
        most = jnp.minimum(2 * self.sweeps + 1, _MOST_SWEEPS)
        return Pace.start(jnp.clip(sweeps, 1, most), self.last)


class JointTuning(NamedTuple):
    """The coordinates, the tuning of each move, the number of sweeps, and the data they suit."""

    approximation: Approximation
    ellipses: Ellipses
    hmc: _hmc.Tuning
    pace: Pace
    seen: jax.Array

    def on(self, data: Counts) -> "JointTuning":
        """Move the pseudo-observations to other counts, at which the old ones would stall HMC."""
        old, counted = self.approximation, Counted.in_bins(data)
        means = counted.means(old.log_rate)
        scale = (data.total + 0.5) / (means.sum() + 0.5)
        ratio = scale * (data.values + 1) / (scale * means + 1)
        new = old._replace(log_rate=old.log_rate + jnp.log(ratio), mean=means * ratio)
        is_same = jnp.allclose(self.seen, jnp.stack([data.values, counted.exposed]), 1e-12, 0)
        return self._replace(approximation=select(is_same, old, new))

    def cautious(self) -> "JointTuning":
        """Return the tuning to go on with after a divergence."""
        return self._replace(hmc=self.hmc.cautious())


class _Sweep(NamedTuple):
    own: jax.Array
    whitening: Whitening
    info: JointInfo


def init(
    key: jax.Array, position: Params, model: FieldModel, data: Counts, approximation: Approximation
) -> FieldState:
    """Return a state whose field is drawn given the pseudo-observations."""
    fixed = model._at(position)
    field = Field(
        fixed,
        data,
        Pseudo.around(fixed, approximation.log_rate, approximation.mean, Counted.in_bins(data)),
    )
    return FieldState(position, field.colour(normal(key, data.values.shape))[0])


def as_top_level_api(
    model: FieldModel, data: Counts, plan: Plan, tuning: JointTuning, kernel: Kernel | None = None
) -> blackjax.base.SamplingAlgorithm:
    """Bind the sampler to a model, its data and a tuning; `kernel` replaces HMC."""
    tuning = tuning.on(data)
    posterior, sweeps = Posterior(model, data, tuning.approximation), tuning.pace.sweeps
    # Noise inflates the tuned length, and the more so the more coefficients there are.
    length = tuning.hmc.length / (1.4 + (posterior.coefficients.size / _DRAWS) ** 0.5 / 2)
    hmc = tuning.hmc._replace(length=jnp.maximum(length, _LENGTH))

    def sweep(key: jax.Array, before: _Sweep) -> _Sweep:
        slice_key, move_key = jax.random.split(key)
        own, whitening, info = before
        safe = jnp.maximum(_STRIDE / posterior.widest(whitening), _SHORTEST)
        held = hmc._replace(step_size=StepSize.start(jnp.minimum(hmc.step_size.value, safe)))
        move = _hmc.move(
            move_key,
            lambda *both: posterior.colour(whitening, *both)[2],
            info.last.vector,
            info.last.latent,
            held,
            kernel,
            _FEWEST_STEPS,
        )

        def density(whitening: Whitening) -> tuple[jax.Array, Whitening]:
            return posterior.colour(whitening, move.vector, move.latent)[2], whitening

        # A user's kernel may keep another density in its state.
        logdensity = move.logdensity if kernel is None else density(whitening)[0]
        end = SliceState(own, logdensity, whitening, info.is_nonfinite | move.is_nonfinite)
        if own.size:
            end = slice_moves(
                slice_key,
                lambda x: density(posterior.whitening(x)),
                end,
                tuning.ellipses,
                jnp.minimum(sweeps, _SLICE_MOVES),
            )
        info = info._replace(
            acceptance_rate=info.acceptance_rate + move.acceptance_rate / sweeps,
            logdensity=end.logdensity,
            is_divergent=info.is_divergent | move.is_divergent,
            is_truncated=info.is_truncated | move.is_truncated,
            is_nonfinite=end.is_nonfinite,
            last=move._replace(
                adaptation_rate=info.last.adaptation_rate + move.adaptation_rate / sweeps
            ),
        )
        return _Sweep(end.position, end.extra, info)

    def step(rng_key: jax.Array, state: FieldState) -> tuple[FieldState, JointInfo]:
        spare_key, sweep_key = jax.random.split(as_splitmix(rng_key))
        own = _inside(posterior.own.to_vector(state.position), tuning.ellipses.centre)
        vector = _inside(
            posterior.coefficients.to_vector(state.position), tuning.approximation.origin
        )
        whitening, spare = posterior.whitening(own), normal(spare_key, state.log_rate.shape)
        white, noise = posterior.whiten(whitening, vector, state.log_rate, spare)
        zero, no = jnp.zeros(()), jnp.asarray(False)
        still = _hmc.Move(white, noise, 0 * white, zero, zero, no, no, no, zero)
        _, whitening, info = jax.lax.fori_loop(
            0,
            sweeps,
            lambda turn, before: sweep(jax.random.fold_in(sweep_key, turn), before),
            _Sweep(own, whitening, JointInfo(zero, zero, no, no, no, no, sweeps, still)),
        )
        params, log_rate, _ = posterior.colour(whitening, info.last.vector, info.last.latent)
        return FieldState(params, log_rate), info

    return as_algorithm(
        lambda key, params: init(key, params, model, data, tuning.approximation), step
    )


def _inside(vector: jax.Array, fallback: jax.Array) -> jax.Array:
    """Mend a state that was made under another prior, and lies outside this one's support."""
    return jnp.where(jnp.isfinite(vector), vector, jnp.nan_to_num(fallback))


def initial(
    key: jax.Array, model: FieldModel, data: Counts, plan: Plan
) -> tuple[FieldState, JointTuning]:
    """Start near a Poisson regression, with σ² from its residuals."""
    params, counted = model._guess(data), Counted.in_bins(data)
    coefficients, coordinates = Coordinates(mean_part(model)), Coordinates(field_part(model))
    own, guess = coordinates.to_vector(params), coefficients.to_vector(params)
    precision = guess
    if guess.size:
        precision = typical_scale(lambda vector: coefficients.from_vector(vector)[1], guess) ** -2
    origin, log_mean, jacobian, _ = score(mean_part(model), data, guess, precision)
    if "sigma2" in params:
        mean = counted.means(log_mean)
        noise = (2 * jnp.sum(counted.exposed > 0)) ** 0.5 * mean.max()
        excess = jnp.maximum(jnp.sum((data.values - mean) ** 2 - data.values), noise)
        sigma2 = jnp.log1p((excess + 1) / (mean @ mean + 1))
        own = _inside(coordinates.to_vector(params | {"sigma2": sigma2}), own)
    log_rate = shrunk(log_mean, field_part(model)._at(coordinates.from_vector(own)[0]).sigma2, data)
    approximation = Approximation(
        log_rate, counted.means(log_rate), origin, log_mean, jacobian, guess, precision
    )
    posterior, keys = Posterior(model, data, approximation), jax.random.split(as_splitmix(key), 3)
    params, log_rate, _ = posterior.colour(
        posterior.whitening(own + 0.5 * normal(keys[0], own.shape)),
        normal(keys[1], guess.shape),
        normal(keys[2], log_rate.shape),
    )
    hmc, pace = _hmc.start(0 * guess, 1.0), Pace.start(1, jnp.concatenate([own, origin]))
    seen = jnp.stack([data.values, counted.exposed])
    tuning = JointTuning(approximation, Ellipses.start(own), hmc, pace, seen)
    return FieldState(params, log_rate), tuning


def adapt(
    key: jax.Array,
    model: FieldModel,
    state: FieldState,
    info: JointInfo,
    tuning: JointTuning,
    data: Counts,
    plan: Plan,
    index: Index,
    num_steps: Index,
) -> tuple[FieldState, JointTuning]:
    """Update the approximation's averages, in which late steps weigh most, and tune the moves."""
    own = Coordinates(field_part(model)).to_vector(state.position)
    vector = Coordinates(mean_part(model)).to_vector(state.position)
    old, share, last = tuning.approximation, 3 / (index + 12), info.last
    origin = old.origin + share * (vector - old.origin)
    approximation = Approximation(
        old.log_rate + share * (state.log_rate - old.log_rate),
        old.mean + share * (Counted.in_bins(data).means(state.log_rate) - old.mean),
        origin,
        *linearised(mean_part(model), data, origin),
        old.prior_centre,
        old.prior_precision,
    )
    hmc = _hmc.adapt(tuning.hmc, last.vector, last.gradient, last.adaptation_rate, index, num_steps)
    ellipses, pace = tuning.ellipses.updated(own), tuning.pace.updated(jnp.append(own, vector))
    ellipses, pace = jax.lax.cond(
        is_window_end(index, num_steps),
        lambda: (ellipses.refitted(), pace.refitted()),
        lambda: (ellipses, pace),
    )
    return state, JointTuning(approximation, ellipses, hmc, pace, tuning.seen)


def path(
    model: FieldModel, state: FieldState, data: Counts, plan: Plan, tuning: object
) -> FieldPath:
    """Return the state's intensity."""
    return FieldPath.on(state.log_rate, data)
