import jax
import jax.numpy as jnp
import numpy as np
import pytest

import coxjax as cx
from tests.sequential import oracles

slow = pytest.mark.slow
DATA = cx.Events([0.9, 3.1, 3.8], window=(0, 6), gaps=[(1, 3), (4, 6)])


def test_papangelou_intensity():
    times = np.array([0.1, 3.4, 3.8, 4.2])
    strauss = jax.jit(cx.Pairwise(2.0, 0.5, radius=0.5).papangelou)({}, times, DATA)
    np.testing.assert_allclose(strauss, [2, 0.5, 2, 1])
    soft = jax.jit(cx.Pairwise(2.0, lambda d: 2 * d, radius=0.5).papangelou)({}, times, DATA)
    np.testing.assert_allclose(soft, [2, 2 * 0.6 * 0.8, 2, 2 * 0.8])


@pytest.mark.parametrize(
    ("activity", "number"),
    [(3.0, 600), pytest.param(40.0, 300, marks=slow)],
    ids=["loose", "dense"],
)
def test_simulation_has_the_exact_law_of_a_hard_core(activity, number):
    model = cx.Pairwise(activity, 0.0, radius=0.25)
    keys = jax.random.split(jax.random.key(0), number)
    drawn = jax.jit(jax.vmap(lambda key: model.simulate(key, {}, (0, 3), 16)))(keys)
    assert not np.any(drawn.overflow)
    oracles.assert_law(drawn.data.size, oracles.hard_core_terms(activity, 0.25, 3))


@slow
def test_fixed_parameters_impute_and_forecast():
    model = cx.Pairwise(2.0, lambda distance: jnp.where(distance > 0.3, 1.0, 0.0), radius=0.4)
    fit = cx.fit(model, DATA, seed=0)
    terms = [oracles.hard_core_terms(2.0, 0.3, length) for length in (1.6, 1.9)]
    oracles.assert_law(fit.impute().counts[:, ::2], np.convolve(*terms))
    assert not fit.curve("papangelou", [1.0]).any()
    fit = cx.fit(model, cx.Events([0.9], window=(0, 1)), seed=0, draws=200)
    oracles.assert_law(fit.forecast(3).counts, oracles.hard_core_terms(2.0, 0.3, 1.8))


def test_a_hard_core_violation_is_named():
    for interaction in (0, lambda distance: jnp.where(distance < 0.75, 0.0, 1.0)):
        with pytest.raises(ValueError, match=r"3\.1 and 3\.8 are 0\.7 apart.*Shorten the radius"):
            cx.mle(cx.Pairwise(interaction=interaction, radius=0.8), DATA)
    assert cx.Pairwise(interaction=0, radius=0.6).bind(DATA).free == ("activity",)


def test_refusals_name_the_remedy():
    model = cx.Pairwise(radius=0.5)
    with pytest.raises(NotImplementedError, match=r"activity, interaction.*cx\.mle"):
        cx.fit(model, DATA, seed=0)
    with pytest.raises(NotImplementedError, match=r"cx\.mle"):
        model.log_likelihood({"activity": 1.0, "interaction": 0.5}, DATA)
    for radius in (None, 0, np.inf, "1"):
        with pytest.raises(ValueError, match="radius"):
            cx.Pairwise(radius=radius)
    with pytest.raises(ValueError, match=r"interaction=1\.5"):
        cx.Pairwise(1.0, 1.5, radius=1)
    with pytest.raises(ValueError, match=r"Keep it in \[0, 1\]"):
        cx.Pairwise(1.0, lambda distance: 2 * distance, radius=1)
