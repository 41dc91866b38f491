import jax
import jax.numpy as jnp
import numpy as np
import pytest

from coxjax.switching.sweep._need import MOST_REFITS, Movement


def refits(by_rest, by_refits, steps=2000):
    """Choose for autoregressions with these correlations, beside a statistic that never moves."""
    rng, value, rows = np.random.default_rng(0), np.zeros(len(by_rest)), []
    for correlation in steps * [np.array(by_rest), np.array(by_refits)]:
        value = correlation * value + np.sqrt(1 - correlation**2) * rng.normal(size=value.size)
        rows.append(np.append(value, 3.0))
    rows = jnp.reshape(np.array(rows), (steps, 2, -1))
    movement = jax.lax.scan(lambda m, row: (m.updated(row), None), Movement.start(rows[0, 0]), rows)
    return movement[0].refits()


@pytest.mark.parametrize(
    ("by_rest", "by_refits", "expected"),
    [([0.3, 0.5], [0.9, 0.9], 1), ([0.3, 0.99], [0.9, 0.8], 16)],
    ids=["the rest mixes well", "only the refits move one statistic"],
)
def test_refits_are_kept_where_they_pay(by_rest, by_refits, expected):
    """In the second case n moves give a speed of (0.01 + 0.0093 n) / (8 + n), best at 24."""
    assert refits(by_rest, by_refits) == expected


def test_a_short_warm_up_keeps_all_refits():
    assert refits([0.3], [0.9], steps=10) == MOST_REFITS
