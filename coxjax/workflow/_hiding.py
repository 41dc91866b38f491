"""The density of hidden blocks for a log-Gaussian rate, from the weights of its Gaussian proposal.

p(block | the rest, θ) is the ratio of two mean weights. Here θ is the outer parameters alone, as
the level, the coefficients and the path are integrated out. Both weights take the same knots and
the same noise, so that their errors cancel outside the block.

A series may be too long to weigh every draw. A block then moves θ by a small part of its
posterior's width, and the log ratio is taken as linear in θ, through the draws that are weighed.
"""

import jax
import numpy as np

from coxjax.core._coordinates import Coordinates
from coxjax.core._priors import Params
from coxjax.data import Data, stack
from coxjax.inference.importance._target import Point
from coxjax.inference.importance._weigher import Weigher
from coxjax.numerics._arrays import take
from coxjax.numerics._compilation import program
from coxjax.numerics._machine import cores
from coxjax.terms._gaussian import Conditional, GaussianPlan
from coxjax.terms._model import TermModel
from coxjax.workflow.running._seeds import Seed, Use, key_words

_TRIES, _BUDGET = 4, 2.0  # the second in nominal seconds, of one try each
_DRAWS_A_SLOPE = 4

_expand = program(is_brief=True, static_argnums=2)(Conditional.of)
_vectors = program(is_brief=True)(lambda model, x: jax.vmap(Coordinates(model).to_vector)(x))


def affordable_draws(model: TermModel, data: Data, plan: GaussianPlan, blocks: int) -> int:
    """Return the number of draws at which all blocks can be weighed in a few seconds."""
    return int(_BUDGET / ((blocks + 1) * plan._cost(model, data)))


def hidden_blocks(
    model: TermModel, data: Data, plan: GaussianPlan, draws: Params, hidden: list[Data], seed: Seed
) -> np.ndarray:
    """Return log p(block | the rest, θ) ``(blocks, draws)``; each of `hidden` lacks one block."""
    problem, parts = (model, data.padded()._without_zone()), stack([data, *hidden])._without_zone()
    seen = take(parts, 0)

    def expand(reference: Point, is_coarse: bool) -> Conditional:
        return _expand(*problem, plan, jax.device_get(reference), np.bool_(is_coarse), seen)

    shapes = jax.eval_shape(plan._blank, *problem)
    unknown = jax.tree.map(lambda leaf: np.full(leaf.shape, np.nan), shapes)
    weigher = Weigher(expand(unknown, False), cores(), expand=expand)
    vectors = np.asarray(_vectors(model, draws)) if draws else np.zeros((1, 0))
    vectors = vectors[:, weigher.target.axes]
    for _ in range(2):  # The second takes the field's mode as its start.
        weigher._settle(np.median(vectors, axis=0))
    reference, (number, size) = weigher.target.reference, vectors.shape
    most = max(affordable_draws(model, data, plan, len(hidden)), _DRAWS_A_SLOPE * (size + 1))
    rows = np.arange(min(most, number)) * number // min(most, number)
    weighed = rows if size else np.zeros(min(most, 256), int)  # Then only the noise differs.
    keys, values = key_words(seed, Use.SCORES, weighed.size), []
    for index in range(len(hidden) + 1):
        seen = take(parts, index)
        weigher._expand(reference, False)
        values.append(weigher.weigh(vectors[weighed], keys, _TRIES).logdensity)
    logs = np.asarray(values[0]) - np.array(values[1:])
    if (size and rows.size == number) or not np.isfinite(logs).all():
        return logs
    design = np.column_stack([np.ones(number), vectors - vectors.mean(axis=0)])
    return (design @ np.linalg.lstsq(design[weighed], logs.T)[0]).T
