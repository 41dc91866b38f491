"""A linear Gaussian chain of small states, given Gaussian pseudo-observations, in linear time.

From u = 0, step i takes the state to ``transition[i] @ u + loading[i] * e[i]``, where the
*innovation* e[i] is standard normal. The state's last entry s then meets the factor
exp(shift[i] s - precision[i] s² / 2). A backward information filter gives each innovation's law
given the state before it, and so a linear map from white noise to the posterior. Loadings may be 0.

The filter depends on the precisions alone, and the shifts enter through their `pulls`, which are
linear in them. So one filter serves a regression on many columns. States of one entry take the
recurrences of `_gauss_markov`, which are parallel scans where that pays.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from coxjax.numerics._gauss_markov import information, recurrence


def _times(matrices: jax.Array, vectors: jax.Array) -> jax.Array:
    """Multiply tiny matrices and vectors in a form that fuses with its neighbours."""
    parts = (matrices[..., k] * vectors[..., k, None] for k in range(vectors.shape[-1]))
    return functools.reduce(jnp.add, parts)


def _dot(left: jax.Array, right: jax.Array) -> jax.Array:
    return _times(left[..., None, :], right)[..., 0]


def _product(left: jax.Array, right: jax.Array) -> jax.Array:
    parts = (left[..., k, None] * right[..., k, None, :] for k in range(left.shape[-1]))
    return functools.reduce(jnp.add, parts)


def _carried(transition: jax.Array, covariance: jax.Array) -> jax.Array:
    return _product(_product(transition, covariance), transition.mT)


def _outer(left: jax.Array, right: jax.Array) -> jax.Array:
    return left[..., None] * right[..., None, :]


def _shifted(rows: jax.Array, by: int) -> jax.Array:
    """Move rows one place later, or with -1 earlier, and fill up with zeros."""
    return jax.lax.pad(rows, jnp.zeros(()), [(by, -by, 0)] + (rows.ndim - 1) * [(0, 0, 0)])


def _affine(matrices: jax.Array, terms: jax.Array, reverse: bool = False) -> jax.Array:
    """Solve u[i] = matrices[i] @ u[i-1] + terms[i] from 0.

    With `reverse`, solve u[i] = u[i+1] @ matrices[i] + terms[i] from the far end. Transposing the
    matrices beforehand would cost more than the loop.
    """
    if terms.shape[1] == 1:
        return recurrence(matrices[:, 0, 0], terms[:, 0], reverse)[:, None]

    def step(state: jax.Array, rows: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        moved = _product(state[None], rows[0])[0] if reverse else _times(rows[0], state)
        return (moved + rows[1],) * 2

    return jax.lax.scan(step, jnp.zeros(terms.shape[1]), (matrices, terms), reverse=reverse)[1]


class StateSpace(NamedTuple):
    """The prior: `transition` is ``(steps, k, k)``, and `loading` ``(steps, k)``."""

    transition: jax.Array
    loading: jax.Array

    def states(self, innovations: jax.Array) -> jax.Array:
        """Return the states that these innovations lead to."""
        return _affine(self.transition, self.loading * innovations[:, None])

    def last_entries(self, states: jax.Array, innovations: jax.Array) -> jax.Array:
        """Return the last entry that each step makes of the state before it and its innovation."""
        return _dot(self.transition[:, -1], _shifted(states, 1)) + self.loading[:, -1] * innovations

    def given(self, precision: jax.Array) -> "Filtered":
        """Run the backward filter."""
        gain = _times(self._information(precision), self.loading)
        shrink = 1 / (1 + _dot(gain, self.loading))
        return Filtered(self, shrink, _times(self.transition.mT, gain))

    def _information(self, precision: jax.Array) -> jax.Array:
        """Return the precision that each state has from its own factor and all later ones."""
        later = jax.tree.map(lambda rows: _shifted(rows, -1), self)
        size = self.loading.shape[1]
        if size == 1:
            squares = later.transition[:, 0, 0] ** 2, later.loading[:, 0] ** 2
            return information(*squares, precision)[:, None, None]

        def step(
            known: jax.Array, rows: tuple[StateSpace, jax.Array]
        ) -> tuple[jax.Array, jax.Array]:
            (transition, loading), precision = rows
            gain = _times(known, loading)
            known -= _outer(gain, gain) / (1 + _dot(gain, loading))
            known = _product(transition.mT, _product(known, transition))
            return (known + precision * jnp.diag(jnp.eye(size)[-1]),) * 2

        return jax.lax.scan(step, jnp.zeros((size, size)), (later, precision), reverse=True)[1]


class Filtered(NamedTuple):
    """Given the state u before it, an innovation is N(shrink (pull - feedback · u), shrink)."""

    prior: StateSpace
    shrink: jax.Array
    feedback: jax.Array

    @property
    def _transition(self) -> jax.Array:
        transition, loading = self.prior
        return transition - _outer(loading * self.shrink[:, None], self.feedback)

    def pulls(self, shift: jax.Array) -> jax.Array:
        """Return what shifts add to the innovations' means, over `shrink`.

        With the states integrated out, the factors come to exp(Σ shrink × pull² / 2) times a
        constant.
        """
        terms = shift[:, None] * jnp.eye(self.feedback.shape[1])[-1:]
        known = _affine(_shifted(self._transition, -1), terms, reverse=True)
        return _dot(known, self.prior.loading)

    def colour(self, pull: jax.Array, noise: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Map pulls and white noise, linearly, to the states and their innovations."""
        own = self.shrink * pull + jnp.sqrt(self.shrink) * noise
        states = _affine(self._transition, self.prior.loading * own[:, None])
        return states, own - self._fed_back(states)

    def whiten(self, pull: jax.Array, innovations: jax.Array) -> jax.Array:
        """Return the noise that `colour` maps to these innovations."""
        own = innovations + self._fed_back(self.prior.states(innovations))
        return (own - self.shrink * pull) / jnp.sqrt(self.shrink)

    def variances(self) -> jax.Array:
        """Return the posterior variance of each state's last entry."""
        transition, loading = self._transition, self.prior.loading
        added = self.shrink[:, None, None] * _outer(loading, loading)
        if loading.shape[1] == 1:
            return recurrence(transition[:, 0, 0] ** 2, added[:, 0, 0])

        def step(last: jax.Array, rows: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            covariance = _carried(rows[0], last) + rows[1]
            return covariance, covariance[-1, -1]

        return jax.lax.scan(step, jnp.zeros(added.shape[1:]), (transition, added))[1]

    def rises(self, variances: jax.Array) -> jax.Array:
        """Return the variance of the last entry's later steps, but for what other entries add."""
        added = self.shrink * self.prior.loading[:, -1] ** 2
        return (1 - self._transition[1:, -1, -1]) ** 2 * variances[:-1] + added[1:]

    def in_blocks(self, noise: jax.Array, number: int) -> tuple[jax.Array, jax.Array]:
        """For states of one entry, in even blocks: what a block's own noise adds to each state, and
        the factor by which the state before the block carries into it."""
        transition, is_first = (
            self._transition[:, 0, 0],
            jnp.arange(noise.size) % (noise.size // number) == 0,
        )
        terms = self.prior.loading[:, 0] * jnp.sqrt(self.shrink) * noise, transition * is_first
        own, carried = (recurrence(transition * ~is_first, term) for term in terms)
        return own, carried

    def _fed_back(self, states: jax.Array) -> jax.Array:
        return self.shrink * _dot(self.feedback, _shifted(states, 1))


class Process(NamedTuple):
    """A chain with noise in every entry: a step gives ``transition @ x + root @ noise``.

    `root` is lower triangular. Where only the last entry matters, `seen` reduces it to one
    innovation a step, and `given` draws the other entries afterwards. The last entry of a step that
    adds no noise to it counts as unseen.
    """

    transition: jax.Array
    root: jax.Array

    def moved(self, states: jax.Array, noise: jax.Array) -> jax.Array:
        """Take each step from its own one of `states`."""
        return _times(self.transition, states) + _times(self.root, noise)

    def states(self, noise: jax.Array, start: jax.Array | None = None) -> jax.Array:
        """Take the steps in turn; a `start` replaces the first."""
        terms = _times(self.root, noise)
        return _affine(self.transition, terms if start is None else terms.at[0].set(start))

    def share(self, rest: "Process", whole: "Process", misses: jax.Array) -> jax.Array:
        """Return the mean noise of these steps, given `misses`, that of them and the `rest`."""
        root, size = whole.root, misses.shape[-1]
        pivots = [jnp.where(root[:, i, i] > 0, root[:, i, i], jnp.inf) for i in range(size)]
        white = list(misses.T)
        for i in range(size):
            white[i] = (white[i] - sum(root[:, i, j] * white[j] for j in range(i))) / pivots[i]
        for i in reversed(range(size)):
            later = sum(root[:, j, i] * white[j] for j in range(i + 1, size))
            white[i] = (white[i] - later) / pivots[i]
        pulled = _times(rest.transition.mT, jnp.stack(white, 1))
        return _times(self.root, _times(self.root.mT, pulled))

    def _filtered(self) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Run Kalman's filter, for exact observations of the last entry.

        Return the other entries' covariance after each; and before each, the state's covariance
        with the last entry, and the precision of that entry.
        """
        hidden, added = self.transition[..., :-1], _product(self.root, self.root.mT)

        def precision(added: jax.Array, variance: jax.Array) -> jax.Array:
            return 1 / jnp.where(added[..., -1, -1] > 0, variance, jnp.inf)

        def step(last: jax.Array, rows: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            ahead = _carried(rows[0], last) + rows[1]
            learnt = _outer(ahead[-1, :-1], ahead[-1, :-1]) * precision(rows[1], ahead[-1, -1])
            return (ahead[:-1, :-1] - learnt,) * 2

        left = jax.lax.scan(step, jnp.zeros(2 * hidden.shape[-1:]), (hidden, added))[1]
        column = _times(hidden, _times(_shifted(left, 1), hidden[:, -1])) + added[:, -1]
        return left, column, precision(added, column[:, -1])

    def seen(self) -> StateSpace:
        """Return the chain of the filter's means, whose last entries have the same joint law."""
        _, column, precision = self._filtered()
        return StateSpace(self.transition, column * jnp.sqrt(precision)[:, None])

    def given(self, values: jax.Array, noise: jax.Array) -> jax.Array:
        """Draw the other entries given the last, by Durbin and Koopman's simulation smoother."""
        left, column, precision = self._filtered()
        hidden, gain = self.transition[..., :-1], column[:, :-1] * precision[:, None]
        known = self.transition[..., -1] * _shifted(values, 1)[:, None] + _times(self.root, noise)
        closed, unknown = hidden[:, :-1] - _outer(gain, hidden[:, -1]), values - known[:, -1]
        drawn = _affine(closed, known[:, :-1] + gain * unknown[:, None])
        surprise = precision * (unknown - _dot(hidden[:, -1], _shifted(drawn, 1)))
        later, terms = (_shifted(x, -1) for x in (closed, hidden[:, -1] * surprise[:, None]))
        return drawn + _times(left, _affine(later, terms, reverse=True))
