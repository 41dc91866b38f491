import jax
import numpy as np
import pytest

import coxjax as cx
from coxjax.workflow.running._placement import Program
from coxjax.workflow.running._steps import cautious_chains, start_chains


@pytest.mark.parametrize("has_mesh", [False, True])
def test_shorter_steps_keep_the_shapes_of_the_chains(has_mesh):
    data = cx.Events([1.0, 2.0], (0, 3))
    model = cx.Poisson().bind(data)
    mesh = jax.sharding.Mesh(jax.devices()[:1], "lanes") if has_mesh else None
    program = Program(model.plan(data), False, mesh)
    words = program.shares(np.ones((3, 2), np.uint32))[0]
    before = start_chains.eval_shape(program, (words, None), (model, data.padded()), None)
    after = cautious_chains.eval_shape(program, before, np.True_)
    assert jax.tree.map(np.shape, after) == jax.tree.map(np.shape, before)
