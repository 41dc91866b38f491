"""Fitting a proposal to its own weights, on the host, in as few rounds as the posterior needs.

The first proposal is Laplace's approximation at the modes. Every point of every round is kept, and
weighed against the mixture of all the proposals so far (Cornuet and others 2012); the next proposal
is fitted to those weights. If a few components do poorly, it gets more, or is bent if that fits
better by Akaike's criterion.
"""

from typing import NamedTuple

import numpy as np

from coxjax.inference.importance._bend import BentMixture, Proposal, regressors
from coxjax.inference.importance._mixture import Mixture
from coxjax.inference.importance._modes import Modes
from coxjax.inference.importance._target import Weighed
from coxjax.inference.importance._weigher import Weigher, joined
from coxjax.inference.importance._weights import clipped, efficiency, known, lost_share
from coxjax.numerics._namespace import softmax

_FIRST_ROUND = 48  # points, for each dimension and one more
_GOOD, _POOR = 0.6, 0.3  # efficiencies: that ends the rounds; that calls for more components
_GAIN = 1.15  # in efficiency, for which another round is worth its cost
_FEWEST_LOCAL, _MOST_LOCAL = 4, 32
_EFFECTIVE_A_COMPONENT = 8  # points, for each dimension
_EFFECTIVE_A_REGRESSOR = 6  # points, from which a bend is tried
_MOST_FITTED = 4096  # points; a larger pool is resampled
_TRIAL, _MOST_TRIES, _NOISE = 64, 16, 0.15
"""Draws at the mode show how many tries bring an estimate's relative variance down to `_NOISE`,
times the root of their number: each doubling adds more to a step's cost than the one before."""


class Batch(NamedTuple):
    """Proposals with their keys, what the target made of them, and their log weights."""

    vectors: np.ndarray
    key_data: np.ndarray
    weighed: Weighed
    log_weights: np.ndarray


class Proposer:
    """A mixture on a target's axes, with the points that it has learnt from.

    Attributes
    ----------
    tries, ceiling
        The tries in each estimate of the density, and the efficiency that their noise leaves.
    last
        The latest batch.
    """

    def __init__(self, weigher: Weigher, modes: Modes, source: np.random.Generator) -> None:
        self._weigher, self._source, self._size = weigher, source, modes.positions.shape[1]
        self._straight = Mixture.over(source, modes, max(_FEWEST_LOCAL, int(modes.others) + 1))
        self.mixture: Proposal = self._straight
        self.tries, self.ceiling = 1, 1.0
        self._rounds: list[tuple[Proposal, int]] = []
        self._pool = np.zeros((0, self._size)), np.zeros(0), np.zeros(0)
        if weigher.is_estimated:
            self._choose_tries(np.tile(modes.positions[0], (_TRIAL, 1)))

    def _key_data(self, number: int) -> np.ndarray:
        return self._source.integers(2**32, size=(number, 2), dtype=np.uint32)

    def _choose_tries(self, vectors: np.ndarray) -> None:
        while True:
            estimates = self._weigher.weigh(vectors, self._key_data(_TRIAL), self.tries).logdensity
            self.ceiling = efficiency(np.asarray(estimates))
            if self.ceiling * (1 + _NOISE * self.tries**0.5) >= 1 or self.tries == _MOST_TRIES:
                return
            self.tries *= 2

    def batch(self, number: int) -> Batch:
        """Draw and weigh `number` points."""
        vectors, key_data = (
            np.asarray(self.mixture.draw(self._source, number)),
            self._key_data(number),
        )
        weighed = self._weigher.weigh(vectors, key_data, self.tries)
        log_weights = np.asarray(weighed.logdensity - self.mixture.log_density(vectors))
        self.last = Batch(vectors, key_data, weighed, log_weights)
        return self.last

    @np.errstate(all="ignore")
    def learn(self, batch: Batch) -> float:
        """Fit the mixture anew, with a batch from it added to the pool; return the pool's ESS."""
        vectors, values, logs = self._pool
        number = len(batch.vectors)
        logs = np.logaddexp(logs, np.log(number) + self.mixture.log_density(vectors))
        self._rounds.append((self.mixture, number))
        parts = [np.log(n) + mixture.log_density(batch.vectors) for mixture, n in self._rounds]
        new = batch.vectors, np.asarray(batch.weighed.logdensity), np.logaddexp.reduce(parts)
        self._pool = vectors, values, logs = joined([(vectors, values, logs), new])
        weights = clipped(values - logs, self._size)
        effective = float(weights.sum())
        if not (effective and self._size):
            return effective
        if len(vectors) > _MOST_FITTED:
            counts = self._source.multinomial(_MOST_FITTED, weights / weights.sum())
            vectors, weights = vectors[counts > 0], counts[counts > 0] * effective / _MOST_FITTED
        self._refit(vectors, weights, efficiency(batch.log_weights) < _POOR * self.ceiling)
        return effective

    def _refit(self, vectors: np.ndarray, weights: np.ndarray, is_poor: bool) -> None:
        local, effective = len(self._straight.centres) - 2, weights.sum()
        affordable = min(effective // (_EFFECTIVE_A_COMPONENT * self._size), _MOST_LOCAL)
        may_bend = self._size > 1 and (is_poor or self.mixture is not self._straight)
        if is_poor and affordable >= 2 * local:
            self._straight = Mixture.among(self._source, vectors, weights, 2 * local)
        else:
            self._straight = self._straight.refitted(vectors, weights, 2.0 + self._size)
        candidates: list[Proposal] = [self._straight]
        if may_bend and effective >= _EFFECTIVE_A_REGRESSOR * regressors(self._size - 1):
            candidates.append(BentMixture.among(self._source, vectors, weights, _FEWEST_LOCAL))

        def score(proposal: Proposal) -> float:
            fit = weights @ proposal.log_density(vectors) / effective
            return float(fit - proposal.freedom * (weights @ weights) / effective**2)

        self.mixture = max(candidates, key=score) if candidates[1:] else self._straight

    def follow(self, vectors: np.ndarray) -> None:
        """Fit the mixture to draws of a like posterior, in place of `adapt`."""
        if self._size:
            even = np.ones(len(vectors))
            self.mixture = self._straight = Mixture.among(
                self._source, vectors, even, _FEWEST_LOCAL
            )
        self.batch(_FIRST_ROUND)

    def adapt(self, most: float, most_lost: float = 1.0) -> bool:
        """Run rounds until more would gain little, or the weigher has made `most` evaluations.

        Return False as soon as over `most_lost` of the posterior seems incomputable.
        """
        number, best = _FIRST_ROUND * (self._size + 1), 0.0
        while True:
            batch = self.batch(number)
            if not self._size:
                return True
            if lost_share(self.mixture, batch.vectors, batch.log_weights) > most_lost:
                return False
            found, effective = efficiency(batch.log_weights), self.learn(batch)
            is_settled = effective > _FIRST_ROUND * self._size and found < _GAIN * best
            is_enough = found > self.ceiling * (_POOR if is_settled else _GOOD)
            number, best = 3 * number // 2, max(best, found)
            if is_enough or self._weigher.evaluations + number > most:
                return True

    @np.errstate(all="ignore")
    def resampled(self, batch: Batch, number: int) -> np.ndarray:
        """Choose points of a batch by their weights, which must not all be 0."""
        return self._source.choice(len(batch.vectors), number, p=softmax(known(batch.log_weights)))
