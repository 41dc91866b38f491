"""``method="importance"`` for a batch of data sets, in a few calls that serve them all.

Each data set has its own search for modes, its own mixture and its own weights, as in `fit`. A
pilot round fits the mixture, and measures the likelihood's error. Fresh points are then weighed
until their ESS is enough, and resampled systematically, in the order in which they were drawn. So a
point is held for as long as its weight is worth, and R-hat and the ESS read those draws as they
would a chain's. That needs a quarter fewer points than independence Metropolis, and has the bias of
self-normalised weights, of the order of 1 / points.

Only what is easy is finished here. A data set that leaves any doubt is `Deferred`, to all that
`fit` would try.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from coxjax.core._method import Record
from coxjax.inference.importance._modes import REAL_SHARE
from coxjax.inference.importance._weigher import joined
from coxjax.inference.importance._weights import (
    HEAVY,
    efficiency,
    known,
    log_evidence,
    lost_share,
    smoothed,
)
from coxjax.numerics._arrays import take
from coxjax.numerics._pareto import pareto_limit
from coxjax.workflow.results._diagnostics import Mixing
from coxjax.workflow.running._draws import Draws, Settings, compact
from coxjax.workflow.running._runner import Deferred, Overflow
from coxjax.workflow.running._seeds import Seed, generator
from coxjax.workflow.studies._panel import BLOCK, PATHS_A_CALL, Panel

_PILOT = 48  # points, for each dimension and one more
_ROUNDS = (1, 2, 4, 4, 4)  # as multiples of the pilot
_GOOD, _FAIR, _HOPELESS, _GAIN = 0.6, 0.3, 0.1, 1.15
"""Efficiencies: that ends the rounds; that does so if they gain less than `_GAIN`; that defers."""
_TRIAL, _MOST_TRIES, _QUIET = 64, 16, 0.85
"""So many draws at the mode show how many tries leave an estimate this efficiency."""
_CHECKED = 12  # draws at which the likelihood's error is measured
_WANTED = 0.17  # ESS for each draw, at which R-hat passes four times in five
_FEWEST_WANTED = 200  # ESS, behind the evidence and k, however few the draws
_LONGER, _MOST_LONGER = 1.3, 5
"""If the diagnostics fail, the ESS that is wanted grows by this factor, at most so often."""
_MOST_LOST = 0.001  # of the posterior's mass


class _Points(NamedTuple):
    """Proposals with their keys, and what the target made of them."""

    vectors: np.ndarray
    key_data: np.ndarray
    logdensity: np.ndarray
    log_weights: np.ndarray
    params: dict[str, np.ndarray]


def _weights(log_weights: np.ndarray) -> np.ndarray:
    """Return weights of at most 1; 0 for points that could not be computed."""
    logs = known(log_weights)
    return np.exp(logs - max(logs.max(initial=-np.inf), -1e300))


def systematic(log_weights: np.ndarray, number: int, offset: float) -> np.ndarray:
    """Choose rows in order, each as often as its share of `number`, to within one."""
    totals = _weights(log_weights).cumsum()
    ends = np.ceil(totals / totals[-1] * number - offset).astype(int)
    return np.repeat(np.arange(totals.size), np.diff(ends, prepend=0))


def _in_blocks(number: float) -> int:
    return BLOCK * math.ceil(number / BLOCK)


def _acceptance_rate(log_weights: np.ndarray) -> float:
    """Return the rate at which independence Metropolis would accept such proposals."""
    weights = np.sort(_weights(log_weights))
    return float(weights @ np.arange(2 * weights.size - 1, 0, -2) / (weights.sum() * weights.size))


class Resampling:
    """One batch. ``mixing(member, draws)`` diagnoses draws, and `pulse` is called between calls."""

    def __init__(
        self,
        panel: Panel,
        seeds: Sequence[Seed],
        settings: Settings,
        mixing: Callable[[int, Draws], Mixing],
        pulse: Callable[[], None],
    ) -> None:
        self._panel, self._settings, self._mixing, self._pulse = panel, settings, mixing, pulse
        self._sources, self._width = list(map(generator, seeds)), panel.is_real.size
        self._outcomes: dict[int, Draws | Overflow | Deferred] = {}
        self._tries, self._evaluations = np.ones(self._width, int), np.zeros(self._width, int)
        self._points: dict[int, _Points] = {}
        self._modes, self._mixtures = panel.search(self._key_data(self._left()))

    def outcomes(self) -> list[Draws | Overflow | Deferred]:
        """Return what becomes of each data set."""
        self._adapt()
        errors = self._errors()
        rows = self._sample(errors)
        if self._panel.is_estimated:
            self._add_paths(rows)
        return [self._outcomes[member] for member in range(len(self._sources))]

    def _left(self) -> list[int]:
        return [member for member in range(len(self._sources)) if member not in self._outcomes]

    def _flags(self, members: Sequence[int]) -> np.ndarray:
        return np.bincount(np.array(members, int), minlength=self._width) > 0

    def _key_data(self, members: Sequence[int]) -> np.ndarray:
        key_data = np.zeros((self._width, 2), np.uint32)
        for member in members:
            key_data[member] = self._sources[member].integers(2**32, size=2, dtype=np.uint32)
        return key_data

    def _draw(self, asked: dict[int, int], is_at_mode: bool = False) -> None:
        """Add to the points of some data sets as many as each asks for."""
        panel, lacking = self._panel, np.zeros(self._width, int)
        lacking[list(asked)] = list(asked.values())
        parts = {x: [self._points[x]] if x in self._points else [] for x in asked}
        while members := np.flatnonzero(lacking).tolist():
            numbers = np.minimum(lacking, panel.layout.points)
            vectors, key_data, logs = panel.propose(
                numbers > 0, self._mixtures, self._key_data(members)
            )
            if is_at_mode:
                vectors, logs = 0 * vectors + self._modes.positions[:, :1], 0 * logs
            params, values = panel.weigh(vectors, numbers, key_data, self._tries)
            with np.errstate(invalid="ignore"):
                points = _Points(vectors, key_data, values, values - logs, params)
            for member in members:
                parts[member].append(take(points, (member, slice(numbers[member]))))
            lacking, self._evaluations = lacking - numbers, self._evaluations + numbers
            self._pulse()
        for member, own in parts.items():
            self._points[member] = joined(own)

    def _efficiencies(
        self, members: Sequence[int], number: int, is_at_mode: bool = False
    ) -> dict[int, float]:
        """Give some data sets new points in place of their old ones, and measure their weights."""
        for member in members:
            self._points.pop(member, None)
        self._draw(dict.fromkeys(members, number), is_at_mode)
        return {x: efficiency(self._points[x].log_weights) for x in members}

    def _adapt(self) -> None:
        """Fit each mixture to a pilot round, and to further ones while its weights are uneven."""
        members, size = self._left(), self._modes.positions.shape[2]
        pilot, before = _PILOT * (size + 1), dict.fromkeys(members, 0.0)
        for turn, multiple in enumerate(_ROUNDS):
            found = self._efficiencies(members, multiple * pilot)
            self._outcomes |= {member: Deferred() for member in members if not found[member]}
            members = [member for member in members if found[member]]
            if size and members:
                vectors = np.zeros((self._width, max(_ROUNDS) * pilot, size))
                logs = np.full(vectors.shape[:2], -np.inf)
                for member in members:
                    own = self._points[member]
                    vectors[member, : multiple * pilot] = own.vectors
                    logs[member, : multiple * pilot] = own.log_weights
                is_due = self._flags(members)
                self._mixtures = self._panel.refit(is_due, self._mixtures, vectors, logs)
            has_settled = {x: _FAIR < found[x] < _GAIN * before[x] for x in members}
            members, before = [x for x in members if found[x] < _GOOD and not has_settled[x]], found
            if self._panel.is_estimated and not turn:
                self._choose_tries(members)
        self._outcomes |= {member: Deferred() for member in members if found[member] < _HOPELESS}

    def _choose_tries(self, members: list[int]) -> None:
        while members:
            found = self._efficiencies(members, _TRIAL, is_at_mode=True)
            members = [x for x in members if found[x] < _QUIET and self._tries[x] < _MOST_TRIES]
            self._tries[members] *= 2

    def _errors(self) -> dict[int, tuple[float, float]]:
        """Return the largest error at some of the pilot's points, and the one that they share."""
        members = self._left()
        vectors = np.zeros((self._width, _CHECKED, self._modes.positions.shape[2]))
        for member in members:
            points = self._points.pop(member)
            vectors[member] = points.vectors[systematic(points.log_weights, _CHECKED, 0.5)]
        found = self._panel.check(self._flags(members), vectors)
        self._outcomes |= {x: Overflow(found[x][0]) for x in members if found[x][0].overflow.any()}
        return {x: (float(found[x][0].error.max()), float(found[x][1])) for x in members}

    def _sample(self, errors: dict[int, tuple[float, float]]) -> dict[int, np.ndarray]:
        """Weigh points until each data set has its outcome; return the rows that were drawn."""
        chains, draws, *_, may_lengthen = self._settings
        first = max(_WANTED * chains * draws, _FEWEST_WANTED)
        wanted, rows = dict.fromkeys(self._left(), first), {}
        asked = dict.fromkeys(wanted, _in_blocks(max(first, chains * draws * (not may_lengthen))))
        while asked:
            self._draw(asked)
            for member in list(asked):
                logs = self._points[member].log_weights
                effective = efficiency(logs) * logs.size
                if effective < _HOPELESS * logs.size:
                    self._outcomes[member] = Deferred()
                elif effective >= wanted[member]:
                    offset = self._sources[member].random()
                    rows[member] = systematic(logs, chains * draws, offset).reshape(chains, draws)
                    found = self._draws(member, rows[member], *errors[member])
                    if isinstance(found, Deferred) or self._has_mixed(member, found):
                        self._outcomes[member] = found
                    elif wanted[member] > first * _LONGER ** (_MOST_LONGER - 0.5):
                        self._outcomes[member] = Deferred()
                    wanted[member] = _LONGER * effective
                asked[member] = _in_blocks((wanted[member] / max(effective, 1) - 1) * logs.size)
            asked = {member: asked[member] for member in self._left()}
        return rows

    def _has_mixed(self, member: int, draws: Draws) -> bool:
        if not self._settings.may_lengthen:
            return True
        mixing = self._mixing(member, draws)
        return not (mixing.is_stuck or mixing.faults())

    def _draws(
        self, member: int, rows: np.ndarray, error: float, shared: float
    ) -> Draws | Deferred:
        """Return the draws, unless the weights show what R-hat cannot."""
        points, modes = self._points[member], self._modes
        logs, is_lost = known(points.log_weights), np.isnan(points.log_weights)
        (evidence, evidence_error), shape = log_evidence(logs), smoothed(logs)[1]
        heavy = evidence + math.log(HEAVY)
        is_doubted = shape > pareto_limit(logs.size) and logs.max() > heavy
        if (is_real := modes.shares[member] >= REAL_SHARE)[1:].any():
            proposed = take(self._mixtures, member).log_density(modes.positions[member][is_real])
            is_doubted |= np.any(modes.values[member][is_real] - proposed > heavy + 2)
        if is_lost.any():
            mixture = take(self._mixtures, member)
            is_doubted |= lost_share(mixture, points.vectors, points.log_weights) > _MOST_LOST
        if is_doubted:
            return Deferred()
        constants = {
            "acceptance_rate": _acceptance_rate(logs),
            "is_nonfinite": False,
            "is_divergent": False,
            "likelihood_error": error,
            "overflow": False,
        }
        stats = {name: np.broadcast_to(value, rows.shape) for name, value in constants.items()}
        stats["logdensity"] = points.logdensity[rows]
        if is_lost.any():  # A draw answers for the points since the one before it.
            passed = np.diff(is_lost.cumsum()[rows.ravel()], prepend=0)
            stats["is_nonfinite"] = passed.reshape(rows.shape) > 0
        report = {
            "evaluations": int(self._evaluations[member]),
            "pareto_k": shape,
            "evidence": evidence,
            "evidence_error": evidence_error + shared + error,
        }
        posterior = {name: values[rows] for name, values in points.params.items()}
        return Draws(posterior, stats, None, np.arange(0), 1, {}, report)

    def _add_paths(self, rows: dict[int, np.ndarray]) -> None:
        """Draw again, from their keys, the paths that came with some of the draws."""
        done = {x: draws for x, draws in self._outcomes.items() if isinstance(draws, Draws)}
        kept = self._settings.path_draws(0)
        if not (done and kept.size):
            return
        number, parts = self._settings.chains * kept.size, []
        vectors = np.zeros((self._width, number, self._modes.positions.shape[2]))
        key_data = np.zeros((self._width, number, 2), np.uint32)
        for member in done:
            own, points = rows[member][:, kept].ravel(), self._points[member]
            vectors[member], key_data[member] = points.vectors[own], points.key_data[own]
        for start in range(0, number, PATHS_A_CALL):
            some, size = slice(start, start + PATHS_A_CALL), min(PATHS_A_CALL, number - start)
            numbers = size * self._flags(list(done))
            paths = self._panel.paths(vectors[:, some], numbers, key_data[:, some], self._tries)
            parts.append(jax.tree.map(lambda x, size=size: x[:, :size], paths))
        shape = self._width, self._settings.chains, kept.size
        whole: Record = jax.tree.map(
            lambda *leaves: np.concatenate(leaves, axis=1).reshape(*shape, *leaves[0].shape[2:]),
            *parts,
        )
        for member, draws in done.items():
            paths = jax.tree.map(lambda x, member=member: compact(x[member].copy()), whole)
            self._outcomes[member] = draws._replace(paths=paths, path_draws=kept)
