import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_t

import coxjax as cx
from coxjax.poisson_driven import Polynomial, monotone
from coxjax.poisson_driven._positive import PositivePolynomial

COAL = cx.datasets.coal()


@jax.jit
def _round_trip(x, duration):
    transform = PositivePolynomial(duration)
    rows = duration ** np.arange(1.0, 6.0)
    jacobian = jnp.linalg.slogdet(rows[:, None] * jax.jacfwd(transform)(x))[1] - jnp.log(rows).sum()
    y = transform(x)
    return y, transform.inv(y), transform.log_abs_det_jacobian(x, y) - jacobian


@given(st.lists(st.floats(-1.5, 1.5), min_size=5, max_size=5), st.floats(-20, 20))
def test_coordinates_of_positive_quartics(x, log_duration):
    y, back, error = _round_trip(np.array(x), np.exp(log_duration))
    assert np.polyval(np.asarray(y)[::-1], np.linspace(0, np.exp(log_duration), 200)).min() > 0
    np.testing.assert_allclose(back, x, atol=1e-6)
    assert abs(error) < 1e-7


def test_the_default_prior_is_a_student_t_on_chebyshev_coefficients():
    prior = Polynomial(degree=2).default_priors(cx.core.Scale(10.0, 3.0))["coefficients"]
    columns = [np.polynomial.Chebyshev.basis(j, [0, 10]) for j in range(3)]
    columns = [np.pad(c.convert(kind=np.polynomial.Polynomial).coef, (0, 2))[:3] for c in columns]
    root = 3 * np.transpose(columns) * [2, 1, 1]
    law = multivariate_t([3, 0, 0], root @ root.T, df=3)
    draws = jax.jit(lambda key: prior.sample(key, (4000,)))(jax.random.key(0))
    logs = jax.jit(prior.log_prob)(draws)
    np.testing.assert_allclose(logs, law.logpdf(draws), rtol=1e-9)
    assert abs(logs.mean() + law.entropy()) < 4 * logs.std() / np.sqrt(logs.size)


def test_monotone_keeps_the_count_and_the_area():
    series = monotone(COAL)
    assert len(series.data) == len(COAL)
    assert series.data.window == COAL.window
    grid = np.linspace(0, 112, 200_001)
    smooth = series.weight * np.array([(t - COAL.clock.clip(0, t)).sum() for t in grid[::10]])
    assert smooth[-1] == pytest.approx(len(COAL))
    crossings = np.interp(np.arange(1, 192), smooth, grid[::10])
    for index in 0, 1, 50, 190:
        end = crossings[index]
        area = series.weight * ((end - COAL.clock.clip(0, end)) ** 2).sum() / 2
        assert (series.data.clock <= end).sum() == index + 1
        assert (end - series.data.clock.clip(0, end)).sum() == pytest.approx(area, abs=1e-5)
    assert np.all(np.diff(series.data.clock, 2) < 1e-9)


@pytest.mark.parametrize(
    ("mistake", "error", "words"),
    [
        (lambda: Polynomial([1, 2], degree=3), ValueError, "2 coefficients for degree=3"),
        (lambda: Polynomial(degree=-1), ValueError, "whole number"),
        (lambda: cx.PoissonDriven(2.0), TypeError, "neither a driver"),
        (lambda: cx.PoissonDriven(weight=0), ValueError, "weight=0"),
        (lambda: cx.PoissonDriven(Polynomial([1, -1])).bind(COAL), ValueError, "negative"),
        (
            lambda: cx.PoissonDriven(baseline=0).bind(cx.Events([0, 1], window=(0, 2))),
            ValueError,
            "Start the window earlier",
        ),
        (lambda: monotone(cx.Events([], window=(0, 1))), ValueError, "no event"),
        (lambda: monotone(cx.Events([1], (0, 4), gaps=[(2, 3)])), ValueError, "unknown after"),
    ],
)
def test_mistakes_name_their_remedy(mistake, error, words):
    with pytest.raises(error, match=words):
        mistake()


def test_one_prior_applies_to_each_coefficient():
    model = cx.PoissonDriven(Polynomial(dist.Normal(0, 1), degree=3), 0.0, 1.0)
    assert model.priors["coefficients"].shape() == (4,)


def test_the_guess_has_a_positive_driver():
    model = cx.PoissonDriven(Polynomial(dist.Uniform(-1, 1), degree=2), 0.0, 1.0)
    guess = jax.jit(model._guess)(cx.Events([1.0], window=(0, 5)))["coefficients"]
    assert np.polyval(np.asarray(guess)[::-1], np.linspace(0, 5, 100)).min() > 0
