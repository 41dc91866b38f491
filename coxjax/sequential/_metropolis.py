"""Metropolis-Hastings births and deaths of the missing points (van Lieshout, appendix).

With probability ½ a point u, uniform on the gaps, is proposed, and accepted with probability
min(1, λ(u | points) L / (n + 1)). Otherwise one of the missing points, u, is removed with
probability min(1, n / (λ(u | the others) L)). Here λ is the Papangelou intensity, L the length of
the gaps and n the number of points in them. The pair is in detailed balance with the law of the
missing points given the observed ones (Proposition 2), and needs no bound on λ.

An update costs O(events + capacity), and about 2n of them renew the points once. Very regular
processes mix slowly, as no single point can be added or taken away.
"""

import blackjax
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from coxjax.data import Events
from coxjax.numerics._arrays import Index, Numeric
from coxjax.numerics._random import as_splitmix, uniform
from coxjax.sequential import _points
from coxjax.sequential._points import Hereditary, MissingState, MoveInfo

_BLOCK = 32


def update(
    key: jax.Array,
    model: Hereditary,
    state: MissingState,
    gaps: jax.Array,
    duration: Numeric,
    num_updates: int,
) -> tuple[MissingState, MoveInfo]:
    """Propose `num_updates` births or deaths."""
    length = _points.gap_length(gaps)

    # Draws and outcomes travel as one array each, since the loop's time goes by its operations.
    def advance(state: MissingState, draws: jax.Array) -> tuple[MissingState, jax.Array]:
        kind, choice, newborn, log_uniform = draws
        is_birth = kind < 0.5
        chosen = state.position[(choice * state.size).astype(jnp.int64)]
        is_possible = jnp.where(is_birth, length > 0, state.size > 0)
        time = jnp.where(is_birth | ~is_possible, newborn, chosen)
        others = _points.edited(state.points, time, jnp.where(is_birth, 0, -1))
        log_odds = model.log_papangelou(time, others, duration)
        log_odds += jnp.log(length / (state.size + is_birth))
        is_accepted = is_possible & (log_uniform < jnp.where(is_birth, log_odds, -log_odds))
        overflow = is_accepted & is_birth & (state.size == state.position.size)
        change = jnp.where(is_accepted & ~overflow, jnp.where(is_birth, 1, -1), 0)
        outcome = jnp.stack([is_accepted, is_possible & jnp.isnan(log_odds), overflow])
        return state.changed(time, change), outcome

    kind, choice, threshold = uniform(key, (num_updates, 3)).T
    draws = kind, choice, _points.from_gap_time(gaps, choice * length), jnp.log(threshold)
    state, outcomes = jax.lax.scan(advance, state, jnp.stack(draws, axis=1))
    return state, MoveInfo(*outcomes.T).pooled()


def sweep(
    key: jax.Array,
    model: Hereditary,
    missing: jax.Array,
    events: jax.Array,
    gaps: jax.Array,
    duration: Numeric,
    num_updates: jax.Array,
) -> tuple[jax.Array, MoveInfo]:
    """Make at least `num_updates` updates, which may be traced but must not follow `missing`."""
    blocks = (num_updates // _BLOCK).astype(jnp.int64) + 1

    def advance(
        index: Index, carry: tuple[MissingState, MoveInfo]
    ) -> tuple[MissingState, MoveInfo]:
        state, total = carry
        state, info = update(
            jax.random.fold_in(as_splitmix(key), index), model, state, gaps, duration, _BLOCK
        )
        return state, MoveInfo(
            total.acceptance_rate + info.acceptance_rate / blocks,
            total.is_nonfinite | info.is_nonfinite,
            total.overflow | info.overflow,
        )

    state = MissingState(missing, _points.count(missing), _points.merged(events, missing))
    info = MoveInfo(jnp.zeros(()), jnp.asarray(False), jnp.asarray(False))
    # After an overflow the draw will be repeated, so the rest of it is skipped.
    _, (state, info) = jax.lax.while_loop(
        lambda carry: (carry[0] < blocks) & ~carry[1][1].overflow,
        lambda carry: (carry[0] + 1, advance(*carry)),
        (0, (state, info)),
    )
    return state.position, info


def as_top_level_api(
    model: Hereditary, data: Events, capacity: int, num_updates: int = 1
) -> blackjax.base.SamplingAlgorithm:
    """Sample the points in the gaps by Metropolis-Hastings births and deaths. Traceable.

    Parameters
    ----------
    model
        A `Renewal` or `Pairwise` with every parameter fixed, or any object with a method
        ``log_papangelou(time, points, duration)``, where `points` is sorted and padded with
        infinity. The process must be hereditary.
    data
        The observed events and the gaps. One gap over the whole window gives the process itself.
    capacity
        The most missing points that the state can hold; ``info.overflow`` asks for more.
    num_updates
        Proposals per step.

    Returns
    -------
    blackjax.SamplingAlgorithm
        ``init(position, rng_key=None)`` takes missing points on the data's clock, or None for
        none. ``step(key, state)`` returns a `MissingState` and an info with `acceptance_rate`,
        `is_nonfinite` and `overflow`.
    """
    model = _points.kernel_inputs(model, data, capacity)
    if num_updates < 1:
        raise ValueError(f"num_updates={num_updates} would never move. Give 1 or more.")

    def init(position: ArrayLike | None = None, rng_key: jax.Array | None = None) -> MissingState:
        return _points.start_state(position, _points.observed(data), capacity)

    def step(rng_key: jax.Array, state: MissingState) -> tuple[MissingState, MoveInfo]:
        return update(rng_key, model, state, _points.gaps_of(data), data.duration, num_updates)

    return blackjax.base.SamplingAlgorithm(init, step)
