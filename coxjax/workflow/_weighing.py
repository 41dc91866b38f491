"""``method="importance"`` from the host: search, fit a proposal, and run chains over its draws.

Only the batched density is compiled. The chains' states are picked from fresh proposals, so they
take as many steps as R-hat and the ESS need: several for a draw where the weights are uneven, and
one for several draws where the density is dear. If that cannot be afforded, the proposal is fitted
again to all the points so far, until the budget is spent.

Chains that share a proposal cannot see what it misses. So the weights are judged too: by the shape
k of their tail, by the mass at points that could not be computed, and by the weight at each mode.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from coxjax.core import LikelihoodInfo, Model, Plan
from coxjax.core._method import Record
from coxjax.core._priors import Params
from coxjax.data import Data, Events
from coxjax.inference.importance._modes import REAL_SHARE
from coxjax.inference.importance._proposing import Batch, Proposer
from coxjax.inference.importance._target import KNOTS_TOLERANCE, Expanded, Incomputable
from coxjax.inference.importance._weigher import Weigher, joined
from coxjax.inference.importance._weights import (
    HEAVY,
    chain_efficiency,
    known,
    log_evidence,
    lost_share,
    metropolis,
    smoothed,
)
from coxjax.numerics._arrays import take
from coxjax.numerics._pareto import pareto_limit
from coxjax.workflow.results._diagnostics import Mixing, mixing_of
from coxjax.workflow.running._draws import Draws, Settings
from coxjax.workflow.running._memory import require_memory, size_of
from coxjax.workflow.running._runner import Abandoned, Found, Outcome, Overflow
from coxjax.workflow.running._seeds import Seed, generator

_BUDGETS = 20.0, 60.0
"""Nominal seconds of evaluations, if another method could take over and if none can."""
_FEWEST_AFFORDED, _LEAST_COST = 6000, 5e-5  # evaluations; seconds, which the host spends on each
_CHEAP = 3.0  # nominal seconds, up to which every draw gets a step of its own
_TRIFLE, _AMPLE = 0.5, 3.0
"""Chains double toward this multiple of the wanted ESS, while that takes so few nominal seconds or
adds under a quarter to the work."""
_MOST_HELD = 4  # draws for one step
_WANTED = 0.2  # ESS for each draw, at which R-hat nearly always passes
_FEWEST_PASSING, _INDEPENDENT = 200, 2.0
"""Draws a chain that can pass at all; the steps' ESS a draw, beyond which more change nothing."""
_HOPELESS = 0.25  # efficiency that an estimate's noise leaves, at the mode and with the most tries
_MOST_LOST, _MUCH_LOST = 0.005, 0.25
"""Of the posterior's mass: at the end; and in any round, when a larger plan is taken at once."""
_PROMISING = 0.3  # of the ESS wanted, from which longer chains are tried before a new proposal
_OVERDRAFT = 2.0  # budgets that such chains may spend, as starting afresh would cost more
_COARSE = 4 * KNOTS_TOLERANCE  # an error that doubling the knots would not remove
_EVENTS_A_KNOT = 8  # from which more knots are always the cheaper remedy
_SLOW, _NO_DENSITY = "mixed too slowly", "found no point of positive density"
_FEWEST_JUDGED = 1000  # weights, behind the evidence and k, however short the chains
_CHECKED = 12  # draws at which the likelihood's error is measured


class Job(NamedTuple):
    """One run. `cost` is the nominal seconds of a density; `report` is told of evaluations.

    `earlier` draws, of a posterior that is much like this one, replace the search and the tuning.
    """

    model: Model
    data: Data
    plan: Plan
    settings: Settings
    seed: Seed
    cost: float
    has_fallback: Callable[[], bool]
    may_change: bool
    report: Callable[[int, int], None]
    threads: int
    earlier: Params | None = None


def weigh(job: Job) -> Outcome:
    """Return the draws, or why they cannot be had. `job.data` is padded."""
    with Weigher.of(job.model, job.data, job.plan, job.threads).checking() as weigher:
        return _Run(job, weigher, generator(job.seed)).outcome()


class _Chains(NamedTuple):
    """Proposals, of which the first are the chains' starts; by chain and step, the row of the state
    and the acceptance rate; and what is wrong, each completing a sentence that names the method."""

    batch: Batch
    states: np.ndarray
    rates: np.ndarray
    faults: list[str]

    @property
    def proposed(self) -> Batch:
        return take(self.batch, slice(len(self.states), None))

    def steps_of(self, draws: int) -> np.ndarray:
        """Return the step of each of so many evenly spread draws."""
        return (np.arange(1, draws + 1) * self.states.shape[1] - 1) // draws

    def draws(self, number: int, error: float) -> Draws:
        """Return `number` draws a chain, each with the statistics of the steps that led to it."""
        (chains, steps), kept = self.states.shape, self.steps_of(number)
        rows, thinning = self.states[:, kept], max(steps // number, 1)
        firsts = np.minimum(np.append(0, kept[:-1] + 1), kept)
        rates, is_lost = (
            np.add.reduceat(1.0 * values.reshape(chains, -1), firsts, 1) / (kept - firsts + 1)[None]
            for values in (self.rates, np.isnan(self.proposed.log_weights))
        )
        stats = {
            "acceptance_rate": rates,
            "logdensity": np.asarray(self.batch.weighed.logdensity)[rows],
            "is_nonfinite": is_lost > 0,
            "is_divergent": np.zeros(rows.shape, bool),
            "likelihood_error": np.full(rows.shape, error),
            "overflow": np.zeros(rows.shape, bool),
        }
        return Draws(take(self.batch.weighed.params, rows), stats, None, np.arange(0), thinning, {})


class _Run:
    """The sampling of one problem, whose modes are found."""

    def __init__(self, job: Job, weigher: Weigher, source: np.random.Generator) -> None:
        self._job, self._weigher, self._source = job, weigher, source
        vectors = None if job.earlier is None else weigher.vectors_of(job.earlier)
        self._modes = weigher.search(source) if vectors is None else weigher.resume(vectors)
        self._proposer = Proposer(weigher, self._modes, source)
        self._is_resumed = vectors is not None
        if vectors is not None:
            self._proposer.follow(vectors)
        self._cost = max(job.cost * (1 + (self._proposer.tries - 1) / 4), _LEAST_COST)
        chains, draws = job.settings[:2]
        afforded = _BUDGETS[not job.may_change] / self._cost
        self._most = max(afforded, _FEWEST_AFFORDED, 2 * chains * draws)

    def outcome(self) -> Outcome:
        job, weigher, proposer = self._job, self._weigher, self._proposer
        if proposer.ceiling < _HOPELESS and job.has_fallback():
            proposer.batch(_CHECKED)
            return self._abandoned("had weights that were too uneven")
        may_grow = not weigher.is_estimated and job.model.enlarged(job.plan) != job.plan
        may_grow &= isinstance(job.plan, Incomputable)
        has_room = self._is_resumed or proposer.adapt(self._most / 3, _MUCH_LOST if may_grow else 1)
        if not np.isfinite(proposer.last.log_weights).any():
            return self._without_density()
        if not has_room:
            return Overflow(self._checked(proposer.last)[0])
        is_unchecked = weigher.is_estimated and not self._is_resumed
        if is_unchecked and (failure := self._checked(proposer.last)[2]):
            return failure
        chains = self._best_chains()
        proposed, faults = chains.proposed, chains.faults
        if (lacking := _FEWEST_JUDGED - len(proposed.vectors)) > 0:
            proposed = joined([proposed, proposer.batch(lacking)])
            faults = self._faults(proposed) + [_SLOW] * (_SLOW in faults)
        info, shared, failure = self._checked(chains.batch)
        lost = lost_share(proposer.mixture, proposed.vectors, proposed.log_weights)
        if lost > _MOST_LOST:
            faults.append(f"could not compute the likelihood of about {lost:.1%} of the posterior")
            failure = failure or (Overflow(info) if may_grow else None)
        if failure:
            return failure
        if faults and job.has_fallback():
            return self._abandoned(faults[0])
        value, error = log_evidence(proposed.log_weights)
        report = {
            "evaluations": weigher.evaluations,
            "pareto_k": smoothed(known(proposed.log_weights))[1],
            "evidence": value,
            "evidence_error": error + shared + float(info.error.max()),
            "faults": [fault for fault in faults if fault != _SLOW],
        }
        draws = chains.draws(job.settings.draws, info.error.max())._replace(report=report)
        return self._with_paths(draws, chains) if weigher.is_estimated else draws

    def _without_density(self) -> Outcome:
        """Blame the plan or the method for proposals of which none has any density."""
        job, weigher = self._job, self._weigher
        if not weigher.is_estimated:
            info = weigher.check(self._modes.positions[:1])[0]
            if info.overflow.any():
                return Overflow(info)
        if job.has_fallback():
            return Abandoned(_NO_DENSITY)
        raise RuntimeError(
            f"method={job.plan.method!r} found no parameters under which these data are possible. "
            "Check the fixed values and the priors against the data's scale, and that any class of "
            "your own returns finite numbers."
        )

    def _checked(self, batch: Batch) -> tuple[LikelihoodInfo, float, Overflow | Abandoned | None]:
        """Measure the error at some posterior draws, and the part of it that they all share."""
        rows = self._proposer.resampled(batch, _CHECKED if batch.vectors.size else 1)
        info, shared = self._weigher.check(batch.vectors[rows])
        if info.error.max() > _COARSE and self._is_filter_quicker() and self._job.has_fallback():
            return info, shared, self._abandoned("needed far more knots")
        is_short, job = info.overflow.any(), self._job
        if is_short and self._weigher.is_estimated:
            # With the most knots and nothing to take over, the fit goes on and reports its error.
            is_short = job.model.enlarged(job.plan) != job.plan or job.has_fallback()
        return info, shared, Overflow(info) if is_short else None

    def _is_filter_quicker(self) -> bool:
        """Say whether far more knots would cost more than a method that visits every event."""
        if not self._weigher.is_estimated:
            return False
        data, knots = self._job.data, cast(Expanded, self._weigher.target).reference.field.size
        return not isinstance(data, Events) or np.sum(data.size) < _EVENTS_A_KNOT * knots

    def _abandoned(self, reason: str) -> Abandoned:
        """Give up, and hand on what was found."""
        proposer, batch = self._proposer, self._proposer.last
        if not np.isfinite(batch.log_weights).any():
            return Abandoned(reason)
        positions = take(batch.weighed.params, proposer.resampled(batch, self._job.settings.chains))
        modes = None if self._weigher.is_estimated else self._modes
        return Abandoned(reason, Found(positions, modes))

    def _can_afford(self, steps: int, budgets: float = 1.0) -> bool:
        return self._weigher.evaluations + self._job.settings.chains * steps <= budgets * self._most

    def _best_chains(self) -> _Chains:
        """Run chains; if they fail, learn from their proposals, and run longer ones."""
        job, (number, draws, *_, may_lengthen) = self._job, self._job.settings
        steps, rate = draws, chain_efficiency(self._proposer.last.log_weights)
        while may_lengthen and steps > draws / _MOST_HELD and number * steps * self._cost > _CHEAP:
            if steps * rate < 2 * _WANTED * draws:
                break
            steps //= 2
        steps, turn = draws // _MOST_HELD if may_lengthen and self._is_resumed else steps, 0
        while True:
            chains = self._chains(steps)
            # No proposal evens the noise of an estimate.
            is_last = turn > 0 and (
                self._is_resumed or (self._weigher.is_estimated and job.may_change)
            )
            steps *= 2 if turn and self._can_afford(2 * steps) else 1
            if is_last or not (chains.faults and self._can_afford(steps)):
                return chains
            self._proposer.learn(chains.proposed)
            turn += 1

    def _chains(self, steps: int) -> _Chains:
        """Run chains under the present proposal, for as long as that promises to be enough."""
        job, proposer, (number, draws) = self._job, self._proposer, self._job.settings[:2]
        batch = take(proposer.last, proposer.resampled(proposer.last, number))
        log_weights = batch.weighed.logdensity - proposer.mixture.log_density(batch.vectors)
        nothing = np.zeros((number, 0), int)
        chains = _Chains(batch._replace(log_weights=log_weights), nothing, 1.0 * nothing, [])
        while True:
            chains = self._extended(chains, steps)
            proposer.last, steps = chains.batch, chains.states.shape[1]
            if job.settings.may_lengthen:
                mixing = self._mixing(chains)
                is_slow, share = mixing.is_stuck or mixing.faults(), mixing.share_of_wanted_ess
            else:
                share = steps * chain_efficiency(chains.proposed.log_weights) / (_WANTED * draws)
                is_slow = share < 1
            faults = self._faults(chains.proposed)
            trifle = max(_TRIFLE / self._cost, self._weigher.evaluations / 4)
            is_trifle = job.settings.may_lengthen and number * steps < trifle
            is_trifle &= not self._is_resumed  # An update stops as soon as it passes.
            if self._is_resumed or number * steps * self._cost > _CHEAP:
                steps = -(-steps // 2)
            is_wanted = share > _PROMISING if is_slow else is_trifle and share < _AMPLE
            is_wanted = is_wanted or (not (is_slow or faults) and self._would_warn(chains, share))
            if faults or not (is_wanted and self._can_afford(steps, _OVERDRAFT if is_slow else 1)):
                return chains._replace(faults=faults + [_SLOW] * bool(is_slow))

    def _mixing(self, chains: _Chains) -> Mixing:
        return mixing_of(self._job.model, *chains.draws(self._job.settings.draws, 0.0)[:2], {})

    def _would_warn(self, chains: _Chains, share: float) -> bool:
        """Say whether a given number of draws fails the diagnostics, and cheap steps may help."""
        settings, is_cheap = self._job.settings, chains.states.size * self._cost < _CHEAP
        may_pass = settings.draws >= _FEWEST_PASSING and share * _WANTED < _INDEPENDENT
        is_open = is_cheap and may_pass and not settings.may_lengthen
        return is_open and bool(self._mixing(chains).faults())

    def _extended(self, chains: _Chains, steps: int) -> _Chains:
        """Weigh proposals for so many further steps, a fraction of a second at a time."""
        weigher, number = self._weigher, len(chains.states)
        rows = len(chains.batch.vectors) + np.arange(number * steps).reshape(number, steps)
        total, size = weigher.evaluations + rows.size, 128 * max(round(0.004 / self._cost), 1)
        parts = [chains.batch]
        for start in range(0, rows.size, size):
            parts.append(self._proposer.batch(min(size, rows.size - start)))
            self._job.report(weigher.evaluations, total)
        batch, thresholds = joined(parts), np.log(self._source.random(rows.shape))
        last = chains.states[:, -1] if chains.states.size else np.arange(number)
        runs = map(metropolis, batch.log_weights[rows], thresholds, batch.log_weights[last])
        moves, rates = map(np.stack, zip(*runs, strict=True))
        states = np.where(moves < 0, last[:, None], rows[:, :1] + moves)
        return _Chains(
            batch, np.hstack([chains.states, states]), np.hstack([chains.rates, rates]), []
        )

    def _faults(self, batch: Batch) -> list[str]:
        """Say what the weights show that R-hat cannot."""
        logs, modes, faults = known(batch.log_weights), self._modes, []
        if not np.isfinite(logs).any():
            return [_NO_DENSITY]
        heavy, shape = log_evidence(logs)[0] + math.log(HEAVY), smoothed(logs)[1]
        if shape > (limit := pareto_limit(logs.size)) and logs.max() > heavy:
            faults.append(f"had weights with a Pareto k of {shape:.2f}, above {limit:.2g}")
        at_modes = modes.values - self._proposer.mixture.log_density(modes.positions)
        if modes.others and np.any((modes.shares >= REAL_SHARE) & (at_modes > heavy + 2)):
            faults.append("could not cover every mode")
        return faults

    def _with_paths(self, draws: Draws, chains: _Chains) -> Draws:
        """Draw again, from their keys, the paths that came with the kept states."""
        weigher, settings, batch = self._weigher, self._job.settings, chains.batch

        def paths_of(rows: np.ndarray) -> Record:
            return weigher.paths(batch.vectors[rows], batch.key_data[rows], self._proposer.tries)

        size = size_of(first := paths_of(np.zeros(1, int)))
        kept = settings.path_draws(size)
        number = settings.chains * kept.size
        require_memory(2 * number * size, f"{number:,} paths", "Fit with fewer paths=.")
        rows = chains.states[:, chains.steps_of(settings.draws)[kept]]
        distinct, index = np.unique(rows, return_inverse=True)
        paths = take(paths_of(distinct) if number else first, index.reshape(rows.shape))
        return draws._replace(paths=paths if number else None, path_draws=kept)
