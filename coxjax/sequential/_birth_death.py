"""The birth-and-death process with local bounds (van Lieshout, appendix, equation 15).

Each missing point dies at rate 1, and one is born at u at the rate λ(u | points), the Papangelou
intensity. Births are thinned from a bound gᵢ ≥ λ that is constant between neighbouring points. The
process is reversible for the law of the missing points given the observed ones. Its chain of jumps
is not, so a step runs for a fixed time, and the state at that time is the draw.

A jump costs O(events + capacity), several times an update of `metropolis`, but fewer are wasted.
Where λ has no bound, as for gamma and Weibull shapes below 1, use `metropolis`.
"""

from typing import NamedTuple

import blackjax
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from coxjax.core._priors import is_traced
from coxjax.data import Events
from coxjax.numerics._arrays import Numeric
from coxjax.numerics._random import as_splitmix, uniform
from coxjax.sequential import _points
from coxjax.sequential._points import Bounded, MissingState

_ROUNDING = 1e-8


class BirthDeathInfo(NamedTuple):
    """What a step of `birth_death` did. Any flag makes the draw invalid.

    Attributes
    ----------
    acceptance_rate
        The share of jumps that changed the state.
    num_jumps
        Deaths and proposed births.
    is_nonfinite
        Whether a bound was not finite or an intensity NaN; the step stops there.
    is_bound_violated
        Whether an intensity exceeded its bound.
    overflow
        Whether the points outgrew `capacity`, or the jumps `max_jumps`.
    """

    acceptance_rate: jax.Array
    num_jumps: jax.Array
    is_nonfinite: jax.Array
    is_bound_violated: jax.Array
    overflow: jax.Array


class _Run(NamedTuple):
    state: MissingState
    remaining: jax.Array
    changes: jax.Array
    info: BirthDeathInfo


def _jump(key: jax.Array, model: Bounded, run: _Run, gaps: jax.Array, duration: Numeric) -> _Run:
    state, info = run.state, run.info
    sojourn, choice, place, threshold = uniform(jax.random.fold_in(key, info.num_jumps), (4,))
    edges = _points.to_gap_time(gaps, jnp.concatenate([jnp.zeros(1), state.points, gaps[-1, 1:]]))
    lengths = jnp.diff(edges)
    low, high = (
        _points.from_gap_time(gaps, edges[:-1]),
        _points.from_gap_time(gaps, edges[1:], "left"),
    )
    log_bounds = jnp.broadcast_to(model.log_bounds(state.points, low, high, duration), low.shape)
    rates = jnp.cumsum(jnp.where(lengths > 0, lengths * jnp.exp(log_bounds), 0.0))
    total = state.size + rates[-1]
    remaining = run.remaining + jnp.log(sojourn) / total
    happens = (remaining > 0) & jnp.isfinite(total)

    choice *= total
    is_birth = happens & (choice >= state.size)
    index = jnp.argmax((rates >= choice - state.size) & (lengths > 0))
    newborn = _points.from_gap_time(gaps, edges[index] + place * lengths[index])
    excess = model.log_papangelou(newborn, state.points, duration) - log_bounds[index]
    is_born = is_birth & (jnp.log(threshold) < excess)
    overflow = is_born & (state.size == state.position.size)
    change = jnp.where(is_birth, is_born & ~overflow, jnp.where(happens, -1, 0))
    time = jnp.where(is_birth, newborn, state.position[(place * state.size).astype(jnp.int64)])
    info = info._replace(
        num_jumps=info.num_jumps + happens,
        is_nonfinite=~jnp.isfinite(total) | (is_birth & jnp.isnan(excess)),
        is_bound_violated=info.is_bound_violated | (is_birth & (excess > _ROUNDING)),
        overflow=overflow,
    )
    return _Run(state.changed(time, change), remaining, run.changes + jnp.abs(change), info)


def as_top_level_api(
    model: Bounded,
    data: Events,
    capacity: int,
    lifetimes: Numeric = 1.0,
    max_jumps: int = 1_000_000,
) -> blackjax.base.SamplingAlgorithm:
    """Sample the points in the gaps by a birth-and-death process with local bounds. Traceable.

    Parameters
    ----------
    model
        As for `metropolis`, with a second method, ``log_bounds(points, low, high, duration)``.
        Entry i of its result bounds `log_papangelou` on ``[low[i], high[i]]``, which spans the
        unobserved time between ``points[i - 1]`` and ``points[i]``. One number may serve for all.
    data, capacity
        As for `metropolis`.
    lifetimes
        How long a step runs, in mean lifetimes of a point.
    max_jumps
        The most jumps in a step, which guards against an explosion.

    Returns
    -------
    blackjax.SamplingAlgorithm
        As for `metropolis`. The info also has `num_jumps` and `is_bound_violated`.
    """
    if hasattr(model, "_check_bounds"):
        model._check_bounds(data)
    model = _points.kernel_inputs(model, data, capacity)
    if not hasattr(model, "log_bounds"):
        raise TypeError(
            f"{type(model).__name__} has no log_bounds(points, low, high, duration). Give it that "
            "method, or use cx.sequential.metropolis."
        )
    if not is_traced(lifetimes) and not 0 < lifetimes < float("inf"):
        raise ValueError(f"lifetimes={lifetimes} is not a positive time. Give one, such as 1.")

    def init(position: ArrayLike | None = None, rng_key: jax.Array | None = None) -> MissingState:
        return _points.start_state(position, _points.observed(data), capacity)

    def is_running(run: _Run) -> jax.Array:
        has_failed = run.info.is_nonfinite | run.info.overflow
        return (run.remaining > 0) & ~has_failed & (run.info.num_jumps < max_jumps)

    def step(rng_key: jax.Array, state: MissingState) -> tuple[MissingState, BirthDeathInfo]:
        gaps, zero, no = _points.gaps_of(data), jnp.int64(0), jnp.asarray(False)
        run = jax.lax.while_loop(
            is_running,
            lambda run: _jump(as_splitmix(rng_key), model, run, gaps, data.duration),
            _Run(
                state, jnp.float64(lifetimes), zero, BirthDeathInfo(jnp.zeros(()), zero, no, no, no)
            ),
        )
        return run.state, run.info._replace(
            acceptance_rate=run.changes / jnp.maximum(run.info.num_jumps, 1),
            overflow=run.info.overflow | (run.info.num_jumps >= max_jumps),
        )

    return blackjax.base.SamplingAlgorithm(init, step)
