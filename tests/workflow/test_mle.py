import dataclasses

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import optimize

import coxjax as cx
from coxjax.core import LikelihoodInfo, Model, Parameter, Plan, parameter
from tests.inference.targets import NOTHING, banana, ridge, target, unidentified, walled
from tests.support import coal_with_gap, exp_ou

COAL = cx.datasets.coal()


@dataclasses.dataclass(frozen=True)
class Terms(Plan):
    terms: int


class Steady(Model):
    """A Poisson process whose likelihood is wrong, and says so, with under two terms."""

    rate: Parameter = parameter(dist.constraints.positive)

    def default_priors(self, scale):
        return {"rate": dist.Uniform(0.0, scale.rate / 2)}

    def plan(self, data, method=None):
        return Terms("marginal", 2)

    def _log_likelihood(self, data, plan):
        return data.size * jnp.log(self.rate) - self.rate * data.duration * min(plan.terms / 2, 1)

    def _log_likelihood_with_info(self, data, plan):
        return self._log_likelihood(data, plan), LikelihoodInfo(1.0 * (plan.terms < 2), False)


def test_the_estimate_ignores_the_prior_and_has_natural_standard_errors():
    estimate = cx.mle(Steady(), COAL)
    assert estimate.converged
    assert estimate.params["rate"] == pytest.approx(191 / 112, rel=1e-5)
    assert estimate.stderr["rate"] == pytest.approx(191**0.5 / 112, rel=1e-4)
    assert estimate.log_likelihood == pytest.approx(191 * np.log(191 / 112) - 191)
    assert estimate.fisher_information[0, 0] == pytest.approx(112**2 / 191, rel=1e-4)
    assert "1.705" in repr(estimate)


def test_a_boundary_is_reported():
    with pytest.warns(cx.FitWarning, match="rate is on a boundary"):
        estimate = cx.mle(Steady(), cx.Events([], window=(0, 1)).padded(COAL._capacities()))
    assert estimate.boundary == ("rate",)
    assert not estimate.converged
    assert np.isnan(estimate.stderr["rate"])


def test_a_model_with_nothing_free_gives_its_likelihood():
    assert cx.mle(Steady(1.0), COAL).log_likelihood == pytest.approx(-112)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": {"speed": 1.0}}, "speed"),
        ({"start": {"rate": -1.0}}, "-1"),
        ({"max_steps": 0}, "0"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        cx.mle(Steady(), COAL, **options)


@pytest.mark.slow
def test_an_inaccurate_plan_is_refined():
    estimate = cx.mle(Steady(), COAL, plan=Terms("marginal", 1))
    assert estimate.params["rate"] == pytest.approx(191 / 112, rel=1e-5)


@pytest.mark.slow
def test_awkward_surfaces():
    estimate = cx.mle(target(ridge), NOTHING)
    np.testing.assert_allclose(estimate.params["x"], 3.0, atol=1e-4)
    np.testing.assert_allclose(estimate.stderr["x"], [1e-4, 1.0], rtol=1e-4)
    with pytest.warns(cx.FitWarning, match="not converged"):
        assert not cx.mle(target(unidentified), NOTHING).converged
    with pytest.warns(cx.FitWarning, match="not converged"):
        cx.mle(target(banana), NOTHING, start={"x": [30.0, 0.0]}, restarts=0, max_steps=1)
    with pytest.warns(cx.FitWarning, match="may be off by 1"):
        cx.mle(target(banana, limit=-1.0), NOTHING)
    with pytest.raises(ValueError, match="at every restart"):
        cx.mle(target(walled), NOTHING, start={"x": [-1.0, 0.0]}, restarts=0)


@pytest.mark.slow
def test_a_diffusion_model_agrees_with_a_search_without_gradients():
    model, data = cx.DiffusionCox(), exp_ou()
    estimate, plan = cx.mle(model, data), model.plan(data, "marginal")
    best = optimize.minimize(
        lambda x: -float(model.log_likelihood(dict(zip(model.free, x, strict=True)), data, plan)),
        [0.05, 0.2, 0.1],
        method="Nelder-Mead",
        options={"xatol": 1e-6, "fatol": 1e-8},
    )
    assert estimate.converged
    assert estimate.log_likelihood == pytest.approx(-best.fun, abs=1e-4)
    np.testing.assert_allclose(list(estimate.params.values()), best.x, atol=2e-3)


@pytest.mark.slow
def test_an_estimate_imputes():
    data = coal_with_gap()
    estimate = cx.mle(cx.MarkovModulated(2, rates=[0.02, 0.01]), data)
    counts = estimate.impute(seed=1).counts
    low, high = np.sort(estimate.params["levels"])
    assert 20 * low < counts.mean() < 20 * high
