import subprocess
import sys

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import coxjax as cx
from coxjax.core import Parameter, parameter
from coxjax.core._coordinates import Coordinates
from coxjax.diffusion import OU, Cdf, Exp


def test_a_number_fixes_and_a_distribution_is_a_prior():
    model = cx.DiffusionCox(OU(rho=dist.Gamma(2, 3), sigma=0.2), Exp(dist.Normal(1, 2)))
    assert model.free == ("rho", "level")
    expected = stats.gamma(2, scale=1 / 3).logpdf(0.5) + stats.norm(1, 2).logpdf(0.0)
    log_prior = jax.jit(type(model).log_prior)
    assert log_prior(model, {"rho": 0.5, "level": 0.0}) == pytest.approx(expected)
    assert log_prior(model, {"rho": -0.5, "level": 0.0}) == -np.inf
    assert model.fix({"rho": 1.0}).free == ("level",)


def test_default_priors_follow_the_unit_of_time():
    years = cx.datasets.coal()
    days = cx.Events(years.times * 365, window=np.multiply(years.window, 365))
    slow, fast = (cx.DiffusionCox().bind(data).priors for data in (years, days))
    for name, power in {"rho": 1, "sigma": 0.5, "level": 1}.items():
        assert slow[name].loc - fast[name].loc == pytest.approx(power * np.log(365))


def test_an_unbound_default_raises():
    with pytest.raises(ValueError, match=r"rho, sigma, level.*model.bind\(data\)"):
        cx.DiffusionCox().log_prior({"rho": 1.0, "sigma": 1.0, "level": 0.0})


def test_coordinates_carry_the_jacobian():
    model = cx.DiffusionCox(OU(dist.LogNormal(1, 2), 1), Cdf(dist.Uniform(0, 20)))
    params, density = jax.jit(Coordinates(model).from_vector)(np.array([0.3, -1.0]))
    assert density == pytest.approx(stats.norm(1, 2).logpdf(0.3) + stats.logistic.logpdf(-1))
    assert np.allclose(jax.jit(Coordinates(model).to_vector)(params), [0.3, -1.0])


class Clashing(cx.diffusion.Link):
    rho: Parameter = parameter()


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: OU(rho=dist.Normal(0, 1)), ValueError, r"rho lies in \(0, inf\).*Normal\(0, 1\)"),
        (lambda: OU(rho=dist.Uniform(-1, 1)), ValueError, "reaches outside"),
        (lambda: OU(rho=dist.Poisson(1)), ValueError, "discrete"),
        (lambda: OU(sigma=-1), ValueError, "sigma=-1 is not allowed"),
        (lambda: Exp(np.nan), ValueError, "level=nan"),
        (lambda: OU(rho=[1, 2]), ValueError, "single number"),
        (lambda: OU(rho=stats.gamma(2)), TypeError, "numpyro"),
        (lambda: cx.DiffusionCox(Exp()), TypeError, "is not a Diffusion"),
        (lambda: cx.DiffusionCox(OU(), Clashing()), ValueError, "OU and Clashing both.*'rho'"),
        (lambda: cx.DiffusionCox().fix({"mu": 1}), ValueError, "'mu' is not a free parameter"),
        (lambda: Exp(dist.ImproperUniform(dist.constraints.real, (), ())), ValueError, "improper"),
        (lambda: cx.DiffusionCox().bind([1.0, 2.0]), TypeError, "cx.Events"),
        (lambda: cx.DiffusionCox().plan(cx.datasets.coal(), "nuts"), ValueError, "'joint'"),
        (lambda: cx.LogGaussian().bind(cx.datasets.coal()), TypeError, "binned.*DiffusionCox"),
    ],
)
def test_mistakes_are_named(build, error, message):
    with pytest.raises(error, match=message):
        build()


def test_float32_is_refused_with_the_fix():
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="jax_enable_x64"):
        cx.DiffusionCox(OU(1, 1), Exp(0)).log_prior({})


def test_importing_changes_no_setting():
    code = "import jax; old = dict(jax.config.values); import coxjax; "
    code += "assert all(jax.config.values[name] == value for name, value in old.items())"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
