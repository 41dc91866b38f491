"""A parameter that is a pytree acts as the same numbers do in separate parameters."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import coxjax as cx
from coxjax.core import Parameter, parameter
from coxjax.numerics._compilation import program
from tests.support import FEW

EVENTS = cx.Events(FEW, (0, 5))


class Layer(NamedTuple):
    inner: np.ndarray
    outer: np.ndarray


class Nested(cx.terms.Term):
    weights: Parameter = parameter()

    def effect(self, bins):
        inner, outer = jax.tree.leaves(self.weights)
        return jnp.tanh(bins.time[:, None] * inner[None]) @ outer


class Flat(cx.terms.Term):
    inner: Parameter = parameter(ndim=1)
    outer: Parameter = parameter(ndim=1)

    def effect(self, bins):
        return jnp.tanh(bins.time[:, None] * self.inner[None]) @ self.outer


LAYER = Layer(np.array([0.3, -0.2], np.float32), np.array([0.5, 0.4]))
FAMILIES = {
    "Poisson": lambda term: cx.Poisson([term], 0.5),
    "DiffusionCox": lambda term: cx.DiffusionCox(
        cx.diffusion.OU(0.5, 0.4), cx.diffusion.Exp(0.5), terms=[term]
    ),
    "MarkovModulated": lambda term: cx.MarkovModulated(
        3, [1.0, 2.0, 4.0], 0.3, (1 - np.eye(3)) / 2, terms=[term]
    ),
}


@pytest.mark.parametrize(
    "family",
    [pytest.param(x, marks=() if x == "Poisson" else pytest.mark.slow) for x in FAMILIES],
)
def test_the_likelihood_and_its_gradient_on_traced_data(family):
    model, twin = (FAMILIES[family](term).bind(EVENTS) for term in (Nested(), Flat()))
    plan = model.plan(EVENTS, "marginal")

    def both(model, params):
        function = jax.value_and_grad(lambda x, data: model.log_likelihood(x, data, plan))
        return jax.device_get(program(is_brief=True)(function)(params, EVENTS))

    value, gradient = both(model, {"weights": [{"layer": LAYER}]})
    expected, slopes = both(twin, LAYER._asdict())
    assert np.isfinite(value)
    assert value == pytest.approx(expected, rel=1e-12)
    np.testing.assert_allclose(gradient["weights"][0]["layer"], Layer(**slopes), rtol=1e-6)


@pytest.mark.parametrize(
    "weights", [LAYER, LAYER._asdict(), list(LAYER), [(LAYER.inner,), LAYER.outer]]
)
def test_any_container_can_be_fixed(weights):
    for term in Nested(weights), Nested().fix({"weights": weights}):
        assert jax.tree.structure(term.weights) == jax.tree.structure(weights)
        assert {leaf.dtype for leaf in jax.tree.leaves(term.weights)} == {np.dtype(float)}


def test_what_a_pytree_cannot_do_is_refused():
    with pytest.raises(ValueError, match=r"weights\['b'\]=nan"):
        Nested({"a": 1.0, "b": np.nan})
    with pytest.raises(TypeError, match="a pytree takes none"):
        Nested({"a": dist.Normal()})
    with pytest.raises(TypeError, match="neither a number"):
        cx.Poisson(level={"a": 1.0})
    with pytest.raises(ValueError, match="a single number"):
        Nested([1.0, 2.0])
    for verb in cx.fit, cx.mle, lambda model, data: model.target(data).size:
        with pytest.raises(ValueError, match=r"no default prior for weights.*model\.fix"):
            verb(cx.Poisson([Nested()]), EVENTS)


@pytest.mark.slow
def test_a_fit_with_a_fixed_pytree_is_saved_and_opens_for_those_weights_alone(tmp_path):
    model = cx.Poisson([Nested(LAYER._asdict())])
    fit = cx.fit(model, EVENTS)
    fit.save(tmp_path / "fit.nc")
    assert str(cx.load(tmp_path / "fit.nc", model)) == str(fit)
    with pytest.raises(ValueError, match="another model"):
        cx.load(tmp_path / "fit.nc", cx.Poisson([Nested(LAYER._asdict() | {"outer": np.ones(2)})]))
