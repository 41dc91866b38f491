import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

from coxjax.diffusion import OU, Cauchy, Cdf, Diffusion, DoubleWell

positive, real = st.floats(0.05, 3), st.floats(-6, 6)
diffusions = st.one_of(
    st.builds(OU, positive, positive),
    st.builds(DoubleWell, positive, st.floats(-2, 3), positive),
    st.builds(Cauchy, positive),
)


@jax.jit
def survey(diffusion, x):
    slope = 2 * diffusion.energy(x) - diffusion.drift(x) ** 2
    bounds = diffusion.energy_bounds(x[0], x[-1])
    return (
        diffusion.energy(x),
        Diffusion.energy(diffusion, x),
        bounds,
        diffusion.energy_floor(),
        slope - diffusion.slope_ceiling(),
    )


@given(diffusions, real, positive)
def test_bounds_hold_and_are_tight(diffusion, low, width):
    energy, by_autodiff, (lower, upper), floor, excess = jax.device_get(
        survey(diffusion, np.linspace(low, low + width, 4001))
    )
    size = 1 + np.abs(energy).max()
    assert np.allclose(energy, by_autodiff, atol=1e-12 * size)
    assert -1e-12 * size <= energy.min() - lower <= 1e-3 * size
    assert -1e-12 * size <= upper - energy.max() <= 1e-3 * size
    assert floor <= lower + 1e-12 * size
    assert excess.max() <= 1e-12 * size


@jax.jit
def start_law(diffusion, x, keys):
    return (
        diffusion.log_default_start(x),
        diffusion.potential(x),
        jax.vmap(diffusion.sample_default_start)(keys),
    )


@pytest.mark.parametrize(
    "diffusion",
    [
        OU(0.3, 1),
        DoubleWell(0.1, 1, 0.2),
        DoubleWell(3, 4, 0.3),
        DoubleWell(0.5, -1, 0.5),
        DoubleWell(2.25, 1.9, 0.3),
    ],
)
def test_the_default_start_is_stationary(diffusion):
    x, keys = np.linspace(-15, 15, 30001), jax.random.split(jax.random.key(0), 4000)
    log_density, potential, draws = jax.device_get(start_law(diffusion, x, keys))
    assert np.ptp(log_density - 2 * potential) < 1e-9
    assert np.trapezoid(np.exp(log_density), x) == pytest.approx(1, abs=1e-11)
    cdf = integrate.cumulative_trapezoid(np.exp(log_density), x, initial=0)
    assert stats.kstest(np.interp(draws, x, cdf), "uniform").pvalue > 1e-3


def test_the_cdf_link_is_right_far_into_the_tail():
    y = np.array([-1e3, -45, -30.001, -29.999, -5, 0, 9, 50])
    value, slope = jax.jit(jax.vmap(jax.value_and_grad(Cdf(2.0).log_intensity)))(y)
    assert np.allclose(value, np.log(2) + special.log_ndtr(y), rtol=1e-12)
    assert np.allclose(slope, np.exp(stats.norm.logpdf(y) - special.log_ndtr(y)), rtol=1e-8)
