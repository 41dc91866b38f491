"""What the marginal sampler's warm-up learns, and how."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from coxjax.core._model import Model, Plan
from coxjax.data import Data
from coxjax.inference._adaptation import StepSize
from coxjax.inference._ladder import RUNGS, Archive
from coxjax.inference._proposals import MOST_FITTED, Surrogate, log_ratios
from coxjax.inference._trajectory import LONGEST_LEAP
from coxjax.inference.importance._mixture import Mixture
from coxjax.inference.importance._modes import REAL_SHARE, Modes
from coxjax.numerics._arrays import Index, select

TRACED = 4
"""The number of a step's moves that warm-up learns from."""

LAST_STAGE = 0.85
"""The share of warm-up after which the proposals are fixed."""

_REFITS = (0.04, 0.08, 0.13, 0.19, 0.26, 0.36, 0.5, 0.66, LAST_STAGE)
_FLATTENING = (1.5, 5.0)
"""Over the dimension: the share by which early warm-up inflates a variance, plain or curved."""
_CURVED = 0.2  # nats by which the mixture beats its first component
_REPULSION = 0.6
_LEAST_WALKS = 0.07
_GOOD = 0.8  # acceptance rate, from which warm-up skips to its last stage
_ENOUGH = 120  # draws, before that is judged
_NEGLECT = 3.0  # log ratio of posterior to proposal, above the usual, at a mode that is not covered
_EASY, _HARD = 0.3, 0.22
"""Acceptance rates: a whole epidemic has 0.35 or more, and a rising one 0.22 to 0.28."""
_WARMING_NEED = 0.5  # at least; a dozen components would overfit the draws of fewer moves
_SPARE_SECONDS = 1.5e-3  # for each kind of extra move in a step: 9 s in a fit of default length
_MOST_EFFORT, _MOST_SWEEPS = 8, 48


class Budget(NamedTuple):
    """The most that a step may spend; warm-up decides how much of it the posterior needs.

    Attributes
    ----------
    has_cheap_gradient
        If not, no gradient is compiled, and a step makes as few moves as will do.
    effort
        The largest factor on the number of moves.
    sweeps
        The most sweeps of parallel tempering; with 0 it is not compiled.
    """

    has_cheap_gradient: bool
    effort: int
    sweeps: int

    @classmethod
    def of(cls, model: Model, data: Data, plan: Plan) -> "Budget":
        """Allow extra moves under a plan that asks for them, as far as they are cheap."""
        spare, extras = 0.0, getattr(plan, "_extra_moves", ())
        if extras and hasattr(model, "_step_cost"):
            spare = _SPARE_SECONDS / model._step_cost(data, plan)
        return cls(
            has_cheap_gradient=getattr(model, "_has_cheap_gradient", True),
            effort=int(np.clip(spare, 1, _MOST_EFFORT)),
            sweeps=min(int(spare / RUNGS), _MOST_SWEEPS) * ("tempering" in extras),
        )

    @property
    def components(self) -> int:
        """The number of climbs in the search for modes, and of local parts in the mixture."""
        return 4 if self.effort == 1 else 12

    def moves(self, acceptance: jax.Array, need: jax.Array, is_warming: bool) -> jax.Array:
        """Return the number of moves that leaves few enough steps where they were, and extra."""
        idle, most = (1 / 6, 8) if self.has_cheap_gradient else (0.3, 2 if is_warming else 4)
        idle = 0.6 if is_warming and not self.has_cheap_gradient else idle
        moves = jnp.log(idle) / jnp.log1p(-jnp.clip(acceptance, 0.01, 0.99))
        moves = jnp.clip(jnp.ceil(moves), 1, most) * (1 + need * (self.effort - 1))
        return jnp.round(moves).astype(int)

    def interval(self, acceptance: jax.Array, is_curved: jax.Array) -> jax.Array:
        """Return the number of steps for each trajectory; 0 for none."""
        interval = jnp.where((acceptance < 0.55) | is_curved, 1, jnp.where(acceptance < 0.78, 2, 0))
        return interval.astype(int) * self.has_cheap_gradient


class Trace(NamedTuple):
    """What moves leave to learn from.

    Attributes
    ----------
    rows : (n, 2, d + 1)
        Of a move, the point proposed and the point reached, each followed by its log density.
    number
        Of rows written; past n, they wrap around.
    acceptance : (2,)
        The sum and the number of the acceptance rates of moves other than walks.
    """

    rows: jax.Array
    number: jax.Array
    acceptance: jax.Array

    @classmethod
    def empty(cls, length: int, size: int) -> "Trace":
        """Return room for `length` moves in `size` dimensions."""
        rows = jnp.full((length, 2, size + 1), jnp.nan, float)
        return cls(rows, jnp.zeros((), int), jnp.zeros(2))

    def extended(self, other: "Trace") -> "Trace":
        """Append a shorter trace."""
        order, length = jnp.arange(len(other.rows)), len(self.rows)
        slots = jnp.where(order < other.number, (self.number + order) % length, length)
        rows = self.rows.at[slots].set(other.rows, mode="drop")
        return Trace(rows, self.number + other.number, self.acceptance + other.acceptance)


class MarginalTuning(NamedTuple):
    """The proposals on the unconstrained parameters, and how many a step makes.

    Attributes
    ----------
    mixture, surrogate, repulsion
        The mixture, the fitted log ratio of the posterior to it, and how antithetic proposals are.
    moves, walk_share
        The number of Metropolis-Hastings moves in a step, and the share of random walks among them.
    sweeps
        The number of sweeps of parallel tempering before them.
    interval, step_size
        A Hamiltonian trajectory follows them once in `interval` steps, or never if that is 0.
    power
        Of the density that the moves follow. It is below 1 for most of warm-up, so that the mixture
        is fitted to a wider law and finds arms that a chain would seldom visit.
    is_curved
        Whether the posterior is far from an ellipse. Its arms then run on beyond the mixture's,
        which a high acceptance rate does not show.
    modes, uncovered
        The modes found, and the number of those with real mass that the mixture neglects.
    history
        The latest moves; its acceptance rates are those since the last refit.
    archive
        With tempering, the draws that its moves are made from.
    is_warming, overflow
        Whether warm-up is under way, and whether the likelihood ran out of capacity at any draw.
    trusts_state
        Whether a step may reuse the density in its state. Only a loop that changes neither the
        model, the data, the plan nor the position between steps may set this.
    """

    mixture: Mixture
    surrogate: Surrogate
    repulsion: jax.Array
    moves: jax.Array
    walk_share: jax.Array
    sweeps: jax.Array
    interval: jax.Array
    step_size: StepSize
    power: jax.Array
    is_curved: jax.Array
    modes: Modes
    uncovered: jax.Array
    history: Trace
    archive: Archive | None
    is_warming: jax.Array
    overflow: jax.Array
    trusts_state: jax.Array

    @classmethod
    def start(cls, key: jax.Array, modes: Modes, budget: Budget) -> "MarginalTuning":
        """Start from Laplace's approximation at each mode."""
        size, no = modes.positions.shape[1], jnp.asarray(False)
        mixture = Mixture.over(key, modes, budget.components)
        archive = None
        if budget.sweeps and size:
            archive = Archive.start(
                jax.random.fold_in(key, 1), mixture.centres[0], mixture.factors[0]
            )
        return cls(
            mixture=mixture,
            surrogate=Surrogate.flat(mixture),
            repulsion=jnp.zeros(()),
            moves=budget.moves(jnp.asarray(0.45), jnp.ones(()), is_warming=True),
            walk_share=jnp.full((), 0.2, float),
            sweeps=jnp.full((), budget.sweeps, int),
            interval=budget.interval(jnp.zeros(()), no),
            step_size=StepSize.start(0.5),
            power=jnp.ones((), float),
            is_curved=no,
            modes=modes,
            uncovered=jnp.zeros((), int),
            history=Trace.empty(512 if size <= MOST_FITTED and budget.effort == 1 else 2048, size),
            archive=archive,
            is_warming=no,
            overflow=no,
            trusts_state=no,
        )

    def cautious(self) -> "MarginalTuning":
        """Return the tuning to go on with after a divergence."""
        step_size = StepSize.start(jnp.minimum(self.step_size.value, LONGEST_LEAP) / 2)
        return self._replace(step_size=step_size)

    def advanced(self, budget: Budget, index: Index, num_steps: Index) -> "MarginalTuning":
        """Refit if step `index` is one to do so after, and settle after the last step."""
        total, number = self.history.acceptance
        acceptance = (total + 0.01) / (number + 0.02)
        ends = jnp.floor(np.array(_REFITS) * num_steps)
        is_refit = jnp.any((ends == index + 1) & (jnp.diff(ends, prepend=0.0) >= 4))
        is_late, size = index + 1 >= ends[-1], self.modes.positions.shape[1]
        # Only a surrogate can take back the width of a mixture fitted to a much flatter law.
        flattening = jnp.where(self.is_curved & (size <= MOST_FITTED), *_FLATTENING[::-1])
        need = self._need(acceptance)
        chosen = self._replace(
            moves=budget.moves(acceptance, jnp.maximum(need, _WARMING_NEED), is_warming=True),
            # Tempering is the dearer remedy, so it comes second.
            sweeps=jnp.ceil(jnp.maximum(2 * need - 1, 0) * budget.sweeps).astype(int),
            walk_share=jnp.clip(0.6 - acceptance, _LEAST_WALKS, 0.5),
            interval=budget.interval(acceptance, self.is_curved),
            power=jnp.where(is_late, 1.0, size / (size + flattening)),
            is_warming=jnp.asarray(index + 1 < num_steps),
        )

        def refitted() -> MarginalTuning:
            is_good = (acceptance > _GOOD) & (self.history.number >= _ENOUGH)
            is_good &= (need == 0) & ~is_late & ~self.is_curved
            resting = chosen._replace(moves=0 * self.moves, interval=0 * self.interval)
            return select(is_good, resting, chosen._refitted(acceptance, self.power))

        def unchanged() -> MarginalTuning:
            moves = budget.moves(acceptance, need, is_warming=False)
            is_last = ~chosen.is_warming
            return self._replace(
                moves=jnp.where(is_last, moves, self.moves),
                walk_share=jnp.where(is_last, chosen.walk_share, self.walk_share),
                sweeps=jnp.where(is_last, chosen.sweeps, self.sweeps),
                interval=jnp.where(is_last, chosen.interval, self.interval),
                # Two antithetic moves in a step would undo each other.
                repulsion=_REPULSION * (is_last & (moves == 1)).astype(float),
                power=jnp.where(is_late, 1.0, self.power),
                is_warming=chosen.is_warming,
            )

        return jax.lax.cond(is_refit, refitted, unchanged)

    def _need(self, acceptance: jax.Array) -> jax.Array:
        """Return the share of the budget for extra moves that the posterior shows a need of."""
        # Several modes are the parts that a spare state can play, with thin necks between them.
        need = jnp.clip((_EASY - acceptance) / (_EASY - _HARD), 0.0, 1.0)
        return jnp.where(self.modes.others > 1, 1.0, need)

    def _refitted(self, acceptance: jax.Array, before: jax.Array) -> "MarginalTuning":
        tried, reached = jnp.unstack(self.history.rows, axis=1)
        points, values = jnp.nan_to_num(reached[:, :-1]), self.power * reached[:, -1]
        size, is_finite = points.shape[1], jnp.isfinite(values)
        # Draws far below the best are left over from the way up.
        is_kept = is_finite & (
            values > jnp.where(is_finite, values, -jnp.inf).max() - 20 - 2 * size
        )
        # A proposal that does well is given up only for many draws.
        inertia = 2.0 + size + 8 * size * acceptance**2
        mixture = self.mixture.refitted(points, is_kept.astype(float), inertia)
        # The draws may follow a flatter density than the moves now will.
        ratios = log_ratios(mixture, points, values)
        weights = jax.nn.softmax((self.power - before) * reached[:, -1], where=is_kept)
        level = jnp.sum(weights * ratios, where=is_kept)
        neglect = log_ratios(mixture, self.modes.positions, self.power * self.modes.values) - level
        is_uncovered = (self.modes.shares >= REAL_SHARE) & (neglect > _NEGLECT + size / 2)
        parts = mixture.log_parts(mixture.whitened(points))
        gains = jax.nn.logsumexp(parts, axis=0) - parts[0] + mixture.log_weights[0]
        return self._replace(
            is_curved=jnp.mean(gains, where=is_kept) > _CURVED,
            mixture=mixture,
            surrogate=Surrogate.fitted(mixture, tried[:, :-1], self.power * tried[:, -1], level),
            step_size=StepSize.start(self.step_size.average),
            uncovered=jnp.minimum(is_uncovered.sum(), self.modes.others),
            history=self.history._replace(acceptance=jnp.zeros(2)),
        )
