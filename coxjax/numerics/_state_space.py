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


def _outer(left: jax.Array, right: jax.Array) -> jax.Array:
    return left[..., None] * right[..., None, :]


def _shifted(rows: jax.Array, by: int) -> jax.Array:
    """Move rows one place later, or with -1 earlier, and fill up with zeros."""
    return jax.lax.pad(rows, jnp.zeros(()), [(by, -by, 0)] + (rows.ndim - 1) * [(0, 0, 0)])


def _affine(matrices: jax.Array, terms: jax.Array, reverse: bool = False) -> jax.Array:
    """Solve u[i] = matrices[i] @ u[i-1] + terms[i] from 0; with `reverse`, from the far end."""
    if terms.shape[1] == 1:
        return recurrence(matrices[:, 0, 0], terms[:, 0], reverse)[:, None]

    def step(state: jax.Array, rows: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        return (_times(rows[0], state) + rows[1],) * 2

    return jax.lax.scan(step, jnp.zeros(terms.shape[1]), (matrices, terms), reverse=reverse)[1]


class StateSpace(NamedTuple):
    """The prior: `transition` is ``(steps, k, k)``, and `loading` ``(steps, k)``."""

    transition: jax.Array
    loading: jax.Array

    def states(self, innovations: jax.Array) -> jax.Array:
        """Return the states that these innovations lead to."""
        return _affine(self.transition, self.loading * innovations[:, None])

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
        known = _affine(_shifted(self._transition, -1).mT, terms, reverse=True)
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
        steps, size = self.feedback.shape
        transition, loading = self._transition, self.prior.loading
        pairs = transition[:, :, None, :, None] * transition[:, None, :, None, :]
        added = self.shrink[:, None, None] * _outer(loading, loading)
        return _affine(pairs.reshape(steps, size**2, size**2), added.reshape(steps, -1))[:, -1]

    def rises(self, variances: jax.Array) -> jax.Array:
        """Return the variance of each step's change in a state of one entry, after the first."""
        added = self.shrink * self.prior.loading[:, 0] ** 2
        return (1 - self._transition[1:, 0, 0]) ** 2 * variances[:-1] + added[1:]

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
