"""Moves of the parameters and the missing points together.

When most points are missing they pin the parameters. So ``"regenerate"`` also *leaps*: it proposes
parameters with new points drawn under them, and accepts by the ratio of the weights, which estimate
the likelihood without bias. A cheap approximation screens each leap first (delayed acceptance), so
a wild proposal asks for no room. Leaps fail when the gaps are very many, and the other moves then
do the work.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from coxjax.core._coordinates import Coordinates
from coxjax.core._priors import Params
from coxjax.numerics._arrays import select
from coxjax.numerics._random import to_normal, uniform
from coxjax.sequential._model import Renewed
from coxjax.sequential._points import MoveInfo
from coxjax.sequential.renewal import _regeneration
from coxjax.sequential.renewal._laws import Law
from coxjax.sequential.renewal._stretches import Stretches

_LEAPS = 2


def leap(
    key: jax.Array,
    coordinates: Coordinates,
    law_of: Callable[[Params], Law],
    vector: jax.Array,
    missing: jax.Array,
    stretches: Stretches,
    factor: jax.Array,
) -> Renewed:
    """Refresh each stretch, leap, and shift the points; report on the refresh and on the leaps.

    A refresh is a leap of length zero that is judged by stretch, so one compiled loop does both.
    """

    def law_at(vector: jax.Array) -> Law:
        return law_of(coordinates.from_vector(vector)[0])

    def weigh(vector: jax.Array, missing: jax.Array) -> tuple[jax.Array, jax.Array]:
        law, log_prior = law_at(vector), coordinates.from_vector(vector)[1]
        rough = stretches.log_fragments(law)
        weights = _regeneration.log_weights(law, stretches, missing)
        stages = log_prior + stretches.log_whole(law) + rough, weights.sum() - rough
        return jnp.stack(stages), weights

    def advance(
        old: tuple[jax.Array, jax.Array], draws: tuple[jax.Array, jax.Array, jax.Array, jax.Array]
    ) -> tuple[tuple[jax.Array, jax.Array], tuple[MoveInfo, MoveInfo]]:
        is_leap, (points_key, choice_key), step, thresholds = draws
        proposal = jnp.where(is_leap, old[0] + factor @ step, old[0])
        points, overflow = _regeneration.propose(
            points_key,
            law_at(proposal),
            stretches.start,
            stretches.gaps,
            stretches.before,
            missing.size,
        )
        both = jnp.stack([points, old[1]])
        stages, weights = jax.vmap(weigh)(jnp.stack([proposal, old[0]]), both)
        chosen, refreshed = _regeneration.choose(choice_key, stretches, both, weights)
        refreshed = refreshed._replace(overflow=refreshed.overflow | overflow)
        passes = thresholds < stages[0] - stages[1]
        is_accepted = passes.all() & ~overflow
        is_nonfinite = jnp.isnan(stages[0, 0]) | (passes[0] & jnp.isnan(stages[0, 1]))
        leapt = MoveInfo(is_accepted, is_nonfinite, passes[0] & overflow)
        new = select(is_leap, select(is_accepted, (proposal, points), old), (old[0], chosen))
        return new, (refreshed, leapt)

    keys, size = jax.random.split(key, (2 + _LEAPS, 2)), vector.size
    noise = uniform(keys[0, 0], (1 + _LEAPS, size + 2))
    steps, thresholds = 2 / size**0.5 * to_normal(noise[:, :size]), jnp.log(noise[:, size:])
    draws = jnp.arange(1 + _LEAPS) > 0, keys[1:], steps, thresholds
    scanned = jax.lax.scan(advance, (vector, missing), draws)
    (vector, missing), (refreshed, leapt) = scanned
    return Renewed(
        vector,
        _regeneration.shift(keys[0, 1], law_at(vector), stretches, missing),
        jax.tree.map(lambda leaf: leaf[0], refreshed),
        jax.tree.map(lambda leaf: leaf[1:], leapt).pooled(),
    )
