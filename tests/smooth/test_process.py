"""The law of the field, and of the paths that are drawn given it, against dense covariances."""

import jax
import numpy as np
import pytest
from scipy import integrate, linalg

from coxjax.smooth import _paths
from coxjax.smooth._process import Integrated
from tests.smooth import dense

KNOTS = np.array([0.0, 0.3, 1.0, 1.0, 1.2, 3.0, 3.5, 3.5, 3.5])
IS_NEW = np.diff(KNOTS, prepend=0) > 0


def seen_covariance(rho, size):
    """Return the times and weights behind the field's distinct values, and their covariance."""
    times, rows = dense.averaging(np.unique(KNOTS)) if size == 3 else (KNOTS[IS_NEW], np.eye(5))
    return times, rows, rows @ dense.covariance(rho, 0.7, times, times) @ rows.T


def test_a_step_keeps_its_digits_at_any_speed():
    speeds = np.array([1e-9, 1e-3, 0.12, 0.13, 0.24, 0.26, 3.0, 500.0])
    steps = jax.jit(jax.vmap(lambda rho: Integrated(rho, 1.0, 3).steps(np.ones(()))))(speeds)
    for rho, transition, root in zip(speeds, *map(np.asarray, steps), strict=True):
        drift = np.array([[-rho, 0, 0], [1, 0, 0], [0, 1, 0]])

        def squares(lag, drift=drift):
            return np.outer(*2 * [linalg.expm(drift * lag)[:, 0]])

        expected = rho**2 * integrate.quad_vec(squares, 0, 1, epsrel=1e-12, norm="max")[0]
        np.testing.assert_allclose(root @ root.T, expected, rtol=1e-8)
        np.testing.assert_allclose(transition[:, :2], linalg.expm(drift)[:, :2], atol=1e-11)


@pytest.mark.parametrize("size", [2, 3])
def test_one_innovation_a_knot_gives_the_fields_law(size):
    @jax.jit
    def columns(rho):
        chain = Integrated(rho, 0.7, size).along(jax.device_put(KNOTS)).seen()
        return jax.vmap(chain.states)(np.eye(KNOTS.size))[..., -1]

    for rho in (0.01, 1.0, 20.0):
        root = np.asarray(columns(rho))[:, IS_NEW]
        np.testing.assert_allclose(root.T @ root, seen_covariance(rho, size)[2], rtol=1e-5)


@pytest.mark.parametrize("size", [pytest.param(2, marks=pytest.mark.slow), 3])
def test_the_rate_and_the_slope_between_knots_have_their_joint_law(size):
    rho, number, at = 1.5, 40_000, np.array([0.0, 0.1, 1.0, 1.5, 2.0, 2.2, 3.2, 3.5])
    times, rows, seen = seen_covariance(rho, size)
    fields = np.random.default_rng(0).multivariate_normal(np.zeros(5), seen, number)

    def draw(field):
        path = _paths.completed(Integrated(rho, 0.7, size), jax.device_put(KNOTS), field)
        return _paths.interpolated(rho, 0.7, path, jax.device_put(at)).ravel()

    padded = np.pad(fields, ((0, 0), (1, 0)))[:, IS_NEW.cumsum()]
    drawn = np.hstack([jax.jit(jax.vmap(draw))(padded), fields])
    slopes, mixed = (
        rho * 0.7**2 / 2 * np.exp(-rho * np.abs(at[:, None] - at[None])),
        dense.slope_with_value(rho, 0.7, at, at),
    )
    own = np.block([[slopes, mixed], [mixed.T, dense.covariance(rho, 0.7, at, at)]])
    across = np.vstack([f(rho, 0.7, at, times) for f in (dense.slope_with_value, dense.covariance)])
    # What the field leaves open is far smaller than the prior, and so a sharper test.
    gains = across @ rows.T @ np.linalg.inv(seen)
    left, expected = drawn[:, :-5] - fields @ gains.T, own - gains @ seen @ gains.T
    deviations = np.sqrt(np.diag(expected).clip(0)) + 1e-5
    errors = (left.T @ left / number - expected) / np.outer(deviations, deviations)
    assert np.abs(errors).max() < 4.5 * np.sqrt(2 / number)
