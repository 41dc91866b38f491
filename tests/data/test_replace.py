"""`replace` gives the data set that the constructor would, on the host and under tracing."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import coxjax as cx

ROWS = pd.DataFrame({"x": [1.0, 2.0], "y": [3.0, 4.0]}, [10.0, 14.0])
LIKE = cx.Events([11.0], (10, 20), [(18, 19)], exposure=ROWS["y"], covariates=ROWS)
JITTED = jax.jit(LIKE.replace)
COUNTS = cx.Counts([1, np.nan, 3], range(4), covariates={"x": [1.0, 2.0, 3.0]})


def assert_same(first, second):
    jax.tree.map(np.testing.assert_array_equal, first.trimmed(), second.trimmed())


@given(st.lists(st.integers(0, 64), max_size=6, unique=True), st.floats(-5, 50))
def test_events_in_any_padding_are_those_of_the_constructor(ticks, junk):
    clock = np.sort(ticks) / 8
    arrays = {
        "clock": np.append(clock, np.full(6 - clock.size, junk)),
        "size": clock.size,
        "exposure": np.array([0.5, 2.0]),
        "covariates": {"x": np.array([7.0, 8.0])},
    }
    exposure, covariates = pd.Series([0.5, 2.0], ROWS.index), ROWS.assign(x=[7.0, 8.0])
    built = cx.Events(10 + clock, (10, 20), [(18, 19)], exposure=exposure, covariates=covariates)
    for data in LIKE.replace(**arrays), JITTED(**arrays):
        assert_same(data, built)
        assert np.all(data.clock[clock.size :] == 10)
    assert LIKE.times.tolist() == [11.0]


def test_counts_keep_their_missing_bins():
    arrays = {"values": np.array([4, 5, 6]), "exposure": 2.0, "covariates": {"x": np.zeros(3)}}
    built = cx.Counts([4, np.nan, 6], range(4), exposure=2, covariates={"x": 0.0})
    assert_same(COUNTS.replace(**arrays), built)
    assert_same(jax.jit(COUNTS.replace)(**arrays), built)


def test_a_stack_and_plain_events_take_new_arrays():
    batch = cx.stack([cx.Events([1.0], (0, 5)), cx.Events([2.0, 3.0], (0, 9), resolution=1)])
    new = batch.replace(clock=np.array([[1.0, 2.0], [4.0, 0.0]]), size=np.array([2, 1]), exposure=3)
    first, second = cx.unstack(new)
    assert_same(first, cx.Events([1.0, 2.0], (0, 5), exposure=3))
    assert (second.times.tolist(), second.resolution) == ([4.0], 0)


@pytest.mark.parametrize(
    ("data", "arrays", "message"),
    [
        (LIKE, {"clock": np.zeros(3)}, "as size="),
        (LIKE, {"exposure": np.ones(3)}, r"exposure has shape \(3,\)"),
        (LIKE, {"covariates": {"z": 1.0}}, "they have: x, y"),
        (COUNTS, {"values": np.ones(2)}, r"values has shape \(2,\)"),
        (cx.Events([], (0, 1), covariates={"s": "a"}), {"covariates": {"s": 1.0}}, "labels"),
    ],
)
def test_other_shapes_and_names_are_refused(data, arrays, message):
    with pytest.raises(ValueError, match=message):
        data.replace(**arrays)


@pytest.mark.parametrize(
    "build",
    [
        lambda x: cx.Events(x, (0, 5)),
        lambda x: cx.Events([1.0], (0, x[2])),
        lambda x: cx.Events([1.0], (0, 5), exposure=x[0]),
        lambda x: cx.Counts(x, range(4)),
        lambda x: cx.Counts([1, 2, 3], range(4), covariates={"x": x}),
    ],
)
def test_a_constructor_under_tracing_names_replace(build):
    with pytest.raises(ValueError, match=r"like\.replace\("):
        jax.eval_shape(build, jnp.arange(1.0, 4.0))


@pytest.mark.parametrize(
    "use",
    [
        len,
        cx.unstack,
        lambda data: cx.stack([data]),
        cx.Poisson().bind,
        cx.Poisson().plan,
        cx.Poisson().target,
        lambda data: cx.fit(cx.Poisson(), data),
        lambda data: cx.Poisson().log_prior({"level": 0.0}),
    ],
)
def test_host_work_under_tracing_says_to_do_it_outside(use):
    with pytest.raises(ValueError, match="outside jit"):
        jax.eval_shape(use, LIKE)
