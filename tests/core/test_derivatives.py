"""A derivative of a likelihood in the data agrees with differences of its values, or raises."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import coxjax as cx
from coxjax.core._priors import middle
from coxjax.numerics._compilation import program

TIMES = [0.7, 1.9, 2.3, 3.4, 3.8, 4.1, 4.45, 4.9, 5.5, 6.1, 8.2, 8.4, 9.1, 9.9]
ROWS = pd.DataFrame({"x": [0.3, -0.5, 1.0], "at_risk": [1.5, 0.7, 2.0]}, [0.0, 3.0, 8.7])
COLUMNS = {"exposure": ROWS["at_risk"], "covariates": ROWS[["x"]]}
PLAIN, GAPPED = cx.Events(TIMES, (0, 10)), cx.Events(TIMES, (0, 10), [(6.5, 8)])
EVENTS = cx.Events(TIMES, (0, 10), [(6.5, 8)], **COLUMNS)
COUNTS = cx.Counts(
    [1, 0, 3, 5, np.nan, 2], range(7), exposure=2, covariates={"x": np.sin(range(6))}
)
STEPS = [cx.terms.Covariate("x", 0.6)]
TERMS = [*STEPS, cx.terms.Trend(0.1)]
ALL = "clock", "exposure", "covariates"
OU = cx.diffusion.OU(0.5, 0.4)

# A model, its data, and the arrays in which it has a derivative.
CASES = {
    "Poisson": (cx.Poisson(TERMS), EVENTS, ALL),
    "Poisson-counts": (cx.Poisson(TERMS, dispersion=0.3), COUNTS, ALL),
    "Epidemic": (cx.Epidemic(), PLAIN, ALL),
    "Renewal": (cx.Renewal(terms=TERMS), cx.Events(TIMES, (0, 10), **COLUMNS), ALL),
    "Renewal-gaps": (cx.Renewal(cx.sequential.Erlang(2), terms=STEPS), EVENTS, ALL),
    "two-states": (cx.MarkovModulated(2, [0.5, 3.0]), GAPPED, ALL),
    "two-states-terms": (cx.MarkovModulated(2, [0.5, 3.0], terms=TERMS), EVENTS, ALL),
    "two-states-counts": (cx.MarkovModulated(2, [0.5, 3.0], terms=STEPS), COUNTS, ALL),
    "two-states-table": (cx.MarkovModulated(2), COUNTS, ()),
    "three-states": (cx.MarkovModulated(3, terms=STEPS), EVENTS, ()),
    "three-states-counts": (cx.MarkovModulated(3, terms=STEPS), COUNTS, ()),
    "PoissonDriven": (cx.PoissonDriven(), GAPPED, ALL),
    "PoissonDriven-terms": (cx.PoissonDriven(terms=TERMS), EVENTS, ALL),
    "LogGaussian": (cx.LogGaussian(STEPS, beta=0.5), COUNTS, ALL),
    "DiffusionCox": (cx.DiffusionCox(OU, terms=STEPS), EVENTS, ("exposure", "covariates")),
    "DiffusionCox-counts": (cx.DiffusionCox(OU, terms=STEPS), COUNTS, ("covariates",)),
}


def arrays_of(data):
    arrays = {"clock": data.clock} if isinstance(data, cx.Events) else {"values": data.values}
    if data._covariate_names:
        arrays["exposure"] = np.asarray(data.exposure)
        arrays["covariates"] = {"x": data.covariates["x"].to_numpy()}
    return arrays


def likelihood_of(model, data):
    model = model.bind(data)
    if isinstance(model, cx.DiffusionCox):
        plan = cx.diffusion.SpectralPlan(states=32, frequencies=24, knots=16)
    else:
        plan = model.plan(data, "marginal" if "marginal" in model.methods else None)

    def likelihood(arrays):
        params = {name: middle(prior) for name, prior in model.priors.items()}
        return model.log_likelihood(params, data.replace(**arrays), plan)

    return likelihood


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=() if name == "two-states" else pytest.mark.slow)
        for name, case in CASES.items()
        if case[2]
    ],
)
def test_a_derivative_that_is_given_is_right(name):
    model, data, allowed = CASES[name]
    arrays = {key: value for key, value in arrays_of(data).items() if key in allowed}
    function = program(is_brief=True)(jax.value_and_grad(likelihood_of(model, data)))
    gradient, random = function(arrays)[1], np.random.default_rng(0)
    found, expected = {}, {}
    for key, value in arrays.items():
        step = jax.tree.map(lambda x: 1e-4 * random.normal(size=x.shape), value)
        ahead, behind = (
            function(arrays | {key: jax.tree.map(move, value, step)})[0]
            for move in (np.add, np.subtract)
        )
        expected[key] = float(ahead - behind) / 2e-4
        found[key] = float(np.vdot(*jax.tree.leaves((gradient[key], step)))) / 1e-4
    assert min(map(abs, expected.values())) > 1e-3
    assert found == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case[2] != ALL])
def test_any_other_raises(name):
    model, data, allowed = CASES[name]
    likelihood = likelihood_of(model, data)
    for key, value in arrays_of(data).items():
        if key not in allowed:
            with pytest.raises(NotImplementedError, match=f"no derivative in the data's {key}"):
                jax.eval_shape(jax.grad(likelihood), {key: value})


def test_the_refusal_holds_through_jit_and_vmap_and_spares_the_parameters():
    model, batch = cx.Poisson(), cx.stack([COUNTS, COUNTS])
    plan = model.plan(batch)

    @jax.jit
    def total(level, values):
        each = jax.vmap(lambda data: model.log_likelihood({"level": level}, data, plan))
        return each(batch.replace(values=values)).sum()

    values = jnp.asarray(batch.values)
    assert jax.jit(jax.grad(total))(0.0, values) == pytest.approx(2 * (11 - 5 * 2))
    for derivative in jax.grad(total, 1), jax.jacfwd(total, (0, 1)):
        with pytest.raises(NotImplementedError, match="stop_gradient"):
            derivative(0.0, values)
