"""The density of hidden blocks for a log-Gaussian rate, from the weights of its Gaussian proposal.

p(block | the rest, θ) is the ratio of two mean weights. Here θ is the outer parameters alone, as
the level, the coefficients and the path are integrated out. Both weights take the same knots and
the same noise, so that their errors cancel outside the block.

Only as many draws are weighed as a few seconds allow. Each of the others takes the value of one of
those, moved along a regression on θ. That is closest where the fewest are weighed: on a long
series a block moves θ by a small part of its posterior's width, and the log ratio is linear.
"""

from collections.abc import Sequence
from typing import cast

import jax
import numpy as np
from scipy import special

from coxjax.core._priors import Params
from coxjax.data import Data, stack
from coxjax.inference.importance._weigher import Weigher, _vectors
from coxjax.numerics._arrays import take
from coxjax.numerics._compilation import program
from coxjax.numerics._machine import cores
from coxjax.numerics._threads import each
from coxjax.terms._gaussian import Conditional, GaussianPlan
from coxjax.terms._model import TermModel
from coxjax.workflow.running._seeds import Seed, Use, key_words

_TRIES, _BUDGET = 4, 1.0  # the second in nominal seconds, of one try each
_DRAWS_A_SLOPE, _REPEATS = 4, 256  # the fewest that are weighed; of a model with nothing free

_expand = program(is_brief=True, static_argnums=2)(Conditional.of)


def hidden_blocks(
    model: TermModel,
    data: Data,
    plan: GaussianPlan,
    draws: Params,
    hidden: Sequence[Data],
    seed: Seed,
) -> np.ndarray:
    """Return log p(block | the rest, θ) ``(blocks, draws)``; each of `hidden` lacks one block."""
    problem = model, data.padded()._without_zone(), plan
    parts = stack([data, *hidden])._without_zone()
    weigher = Weigher.expanding(_expand, problem, cores(), take(parts, 0))
    vectors = np.asarray(_vectors(weigher.target, draws)) if draws else np.zeros((_REPEATS, 0))
    for _ in range(2):  # The second takes the field's mode as its start.
        weigher._settle(np.median(vectors, axis=0))
    reference, (number, size) = cast(Conditional, weigher.target).reference, vectors.shape
    affordable = int(_BUDGET / ((len(hidden) + 1) * plan._cost(model, data)))
    most = min(max(affordable, _DRAWS_A_SLOPE * (size + 1)), number)
    nearest = np.arange(number) * most // number
    rows, keys = np.searchsorted(nearest, np.arange(most)), key_words(seed, Use.SCORES, most)

    def expand(index: int) -> Conditional:
        return _expand(*problem, jax.device_get(reference), np.False_, take(parts, index))

    values = []
    for target in each(expand, range(len(hidden) + 1), cores()):
        weigher._hold(target)
        values.append(weigher.weigh(vectors[rows], keys, _TRIES).logdensity)
    logs = np.asarray(values[0]) - np.array(values[1:])
    if not draws:
        return -special.logsumexp(-logs, axis=1, b=1 / most, keepdims=True)
    centred = vectors - vectors[rows].mean(axis=0)
    slopes = logs @ np.linalg.pinv(centred[rows]).T
    return logs[:, nearest] + slopes @ (centred - centred[rows][nearest]).T
