import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import coxjax as cx
from coxjax.core import Parameter, parameter
from coxjax.diffusion import OU, Cauchy, Cdf, Diffusion, DoubleWell, Exp, Link, SpectralPlan
from tests.diffusion import dense
from tests.support import FEW, assert_mean, assert_same_mean, coal_with_gap, exp_ou, real_table

slow = pytest.mark.slow
WELL = cx.DiffusionCox(DoubleWell(), Cdf())
WELL_PARAMS = {"rho": 0.1, "mu": 1.0, "sigma": 0.2, "ceiling": 4.5}
OU_PARAMS = {"rho": 0.05, "sigma": 0.2, "level": 0.0}
PLAN = SpectralPlan(states=32)
BROKEN = cx.Events([0.7, 1.9, 2.3, 2.3, 2.5, 4.0, 4.45, 5.0], window=(0, 5), gaps=[(2.5, 4)])
UNEVEN = cx.Counts([2, 0, np.nan, 7, 1], [0, 1, 1.3, 2.5, 4.5, 5], exposure=[1, 3, 1, 2, 0.5])


def japan():
    return cx.Events(real_table("japan_earthquakes.csv")["day"], window=(0, 1763))


def yearly_coal():
    return cx.datasets.coal().binned(np.arange(1851, 1964))


@functools.partial(jax.jit, static_argnums=3)
def value_and_gradient(model, params, data, plan):
    return jax.value_and_grad(model.log_likelihood)(params, data, plan)


def differences(function, params, step=1e-5):
    def slope(name):
        up, down = (function(params | {name: params[name] + s}) for s in (step, -step))
        return (up - down) / (2 * step)

    return np.array([slope(name) for name in sorted(params)])


def flat(tree):
    return np.array(jax.tree.leaves(tree))


@pytest.mark.parametrize(
    ("model", "params", "load", "expected"),
    [
        (cx.DiffusionCox(), OU_PARAMS, exp_ou, -343.336087),
        pytest.param(WELL, WELL_PARAMS, cx.datasets.coal, -57.79651, marks=slow),
        pytest.param(WELL, WELL_PARAMS, coal_with_gap, -45.54631, marks=slow),
        (WELL, WELL_PARAMS, yearly_coal, -172.46449),
        pytest.param(
            cx.DiffusionCox(Cauchy()),
            {"sigma": 0.78, "level": np.log(0.8)},
            japan,
            -1450.89272,
            marks=slow,
        ),
    ],
)
def test_reference_values_with_default_settings(model, params, load, expected):
    assert model.log_likelihood(params, load()) == pytest.approx(expected, abs=1e-4)


def test_reference_values_with_and_without_a_gap():
    for data, expected in ((cx.datasets.coal(), -57.79651), (coal_with_gap(), -45.54631)):
        value, _ = value_and_gradient(WELL, WELL_PARAMS, data.padded((256, 2)), PLAN)
        assert value == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("model", "params", "load", "plan"),
    [
        (WELL, WELL_PARAMS, lambda: coal_with_gap().padded((256, 2)), PLAN),
        pytest.param(cx.DiffusionCox(), OU_PARAMS, exp_ou, PLAN, marks=slow),
        pytest.param(WELL, WELL_PARAMS, lambda: UNEVEN, SpectralPlan(frequencies=8), marks=slow),
    ],
)
def test_gradient_matches_differences(model, params, load, plan):
    data = load()
    expected = differences(lambda p: value_and_gradient(model, p, data, plan)[0], params, 1e-6)
    gradient = flat(value_and_gradient(model, params, data, plan)[1])
    np.testing.assert_allclose(gradient, expected, rtol=1e-5, atol=1e-5)


class Tilted(Link):
    """An intensity that is flat at slope 0, where a double well's eigenvalues pair up exactly."""

    slope: Parameter = parameter()

    def log_intensity(self, y):
        return 0.5 + self.slope * y


@slow
@pytest.mark.parametrize("slope", [0.0, 1e-9, 1e-4])
def test_two_derivatives_where_eigenvalues_pair_up(slope):
    model = cx.DiffusionCox(DoubleWell(mu=1.0, sigma=0.2), Tilted())
    data, plan, params = cx.datasets.coal(), SpectralPlan(states=96), {"rho": 3.0, "slope": slope}
    value, gradient = value_and_gradient(model, params, data, plan)
    # The path stays in one well, at Y = ±1, so the likelihood is a mixture of two Poisson ones.
    mixture = np.log(np.cosh(slope * (191 - 112 * np.exp(0.5))))
    assert value == pytest.approx(95.5 - 112 * np.exp(0.5) + mixture, abs=1e-5)
    expected = differences(lambda p: value_and_gradient(model, p, data, plan)[0], params, 1e-4)
    np.testing.assert_allclose(flat(gradient), expected, rtol=1e-3, atol=1e-6)
    expected = differences(lambda p: flat(value_and_gradient(model, p, data, plan)[1]), params)
    np.testing.assert_allclose(
        flat(hessian(model, params, data, plan)), expected.ravel(), 1e-3, 1e-3
    )


@functools.partial(jax.jit, static_argnums=3)
def hessian(model, params, data, plan):
    return jax.hessian(model.log_likelihood)(params, data, plan)


@slow
def test_reverse_over_reverse_matches_differences_of_the_gradient():
    model, data = cx.DiffusionCox(), exp_ou()
    second = jax.jit(jax.jacrev(jax.grad(lambda p: model.log_likelihood(p, data, PLAN))))
    expected = differences(lambda p: flat(value_and_gradient(model, p, data, PLAN)[1]), OU_PARAMS)
    np.testing.assert_allclose(flat(second(OU_PARAMS)), expected.ravel(), rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize(
    ("data", "capacities", "plan"),
    [
        (coal_with_gap(), (256, 2), PLAN),
        pytest.param(UNEVEN, (32,), SpectralPlan(frequencies=8), marks=slow),
    ],
)
def test_padding_changes_neither_value_nor_gradient(data, capacities, plan):
    plain, padded = (
        flat(value_and_gradient(WELL, WELL_PARAMS, each, plan))
        for each in (data, data.padded(capacities))
    )
    np.testing.assert_allclose(padded, plain, rtol=1e-10)


@given(st.floats(-12, 12))
def test_a_change_of_time_unit_changes_only_the_constant(log_unit):
    unit, data = np.exp(log_unit), coal_with_gap()
    scaled = cx.Events(data.clock * unit, (0, 112 * unit), data.gap_clock * unit)
    params = {"rho": 0.1 / unit, "mu": 1.0, "sigma": 0.2 / unit**0.5, "ceiling": 4.5 / unit}
    params = {name: float(value) for name, value in params.items()}
    value, _ = value_and_gradient(WELL, params, scaled.padded((256, 2)), PLAN)
    assert value + len(data) * log_unit == pytest.approx(-45.54631, abs=1e-4)


def test_no_events_and_no_observation():
    unseen = cx.Events([], window=(0, 50), gaps=[(0, 50)]).padded((256, 2))
    value, gradient = value_and_gradient(WELL, WELL_PARAMS, unseen, PLAN)
    np.testing.assert_allclose(flat((value, gradient)), 0.0, atol=1e-4)
    empty = cx.Events([], window=(0, 1e-3)).padded((256, 2))
    value, _ = value_and_gradient(WELL, WELL_PARAMS, empty, PLAN)
    assert value == pytest.approx(-4.5e-3 / 2, abs=1e-5)


@given(st.floats(-14, 8), st.floats(-12, 8), st.floats(-30, 30))
def test_far_out_parameters_never_beat_the_maximum(log_rho, log_sigma, level):
    model, data = cx.DiffusionCox(), exp_ou()
    params = {"rho": np.exp(log_rho), "sigma": np.exp(log_sigma), "level": level}
    assert model.log_likelihood(params, data) < -342.5


def jump(size, sigma):
    """Return data whose rate leaps, some parameters, and their log-likelihood on a fine grid."""
    data = cx.Events(np.append(np.linspace(1, 39, 11), np.linspace(40, 50, size)), window=(0, 50))
    x = np.arange(-3 / sigma - 10, 5 / sigma + 5, 0.3)
    exact = dense.ou_log_likelihood(0.01, sigma, 0.0, data, x, steps=400)
    return data, {"rho": 0.01, "sigma": sigma, "level": 0.0}, exact


@pytest.mark.parametrize(
    ("size", "sigma", "must_compute"),
    [
        *((30, 0.02, True), (60, 0.3, True), (120, 0.3, True)),
        *((60, 0.1, False), (120, 0.1, False), (460, 0.3, False), (460, 0.02, False)),
    ],
)
def test_a_surprising_jump_gives_the_right_value_or_none(size, sigma, must_compute):
    """Rounding errors would let the path jump for free. The cases lie about the plan's limit."""
    data, params, exact = jump(size, sigma)
    value = float(cx.DiffusionCox().log_likelihood(params, data.padded((512, 0)), PLAN))
    assert value == pytest.approx(exact, abs=0.25) or (value == -np.inf and not must_compute)


@slow
@pytest.mark.parametrize(("size", "sigma"), [(120, 0.1), (460, 0.3)])
def test_a_plan_made_for_a_surprising_jump_computes_it(size, sigma):
    data, params, exact = jump(size, sigma)
    value = cx.DiffusionCox().fix(params).log_likelihood({}, data)
    assert float(value) == pytest.approx(exact, abs=1.0)  # The grid's time steps cost that much.


@slow
def test_a_dear_likelihood_gets_the_states_that_its_posterior_needs_and_not_the_priors():
    model, data = cx.DiffusionCox(Cauchy(dist.LogNormal(0.0, 1.0))), japan()
    plan = model.bind(data).plan(data, "marginal")
    assert plan.states <= 128
    for sigma in (0.5, 0.7, 0.9):  # Four posterior sds to either side.
        _, info = model.log_likelihood_with_info({"sigma": sigma, "level": -0.2}, data, plan)
        assert info.error < 1e-4


def test_a_plan_is_checked_and_grows():
    with pytest.raises(ValueError, match="states=3"):
        SpectralPlan(states=3)
    assert SpectralPlan(states=384)._grown().states == 384


@slow
def test_the_error_estimate_follows_the_error():
    for states, overflows in ((9, True), (16, False)):
        plan = SpectralPlan(states=states)
        value, info = cx.DiffusionCox().log_likelihood_with_info(OU_PARAMS, exp_ou(), plan)
        assert info.overflow == overflows
        assert info.error >= abs(value + 343.336087) / 2
    assert info.error < 1e-3


class Skewed(Diffusion):
    """dY = (1 + Y²)^½ (b dt + dW) for some b, whose Lamperti transform X has drift 0.3 - tanh X."""

    start: object = None

    def potential(self, x):
        return 0.3 * x - jnp.logaddexp(x, -x)

    def transform(self, x):
        return jnp.sinh(x)

    def lamperti(self, y):
        return jnp.arcsinh(y)


class Bump(Link):
    def log_intensity(self, y):
        return jnp.log(0.5 + 3 / (1 + y**2))


def ou_case(start, twin_start, data):
    model = cx.DiffusionCox(OU(0.7, 0.8, start), Exp(0.4))
    return model, (lambda x: -0.7 * x, lambda x: np.exp(0.4 + 0.8 * x), twin_start, data, 4.5)


STATIONARY = stats.norm(0, 1.4**-0.5)
CASES = {
    "gap": ou_case(None, STATIONARY, BROKEN),
    "counts": ou_case(None, STATIONARY, UNEVEN),
    "large counts": ou_case(None, STATIONARY, cx.Counts([30, 55], [0, 0.5, 1], exposure=50)),
    "fixed start": ou_case(-1.5, -1.5, BROKEN),
    "uniform start": ou_case(dist.Uniform(0.5, 0.7), stats.uniform(0.5, 0.2), BROKEN),
    "heavy tails": (
        cx.DiffusionCox(Cauchy(0.5), Cdf(4.0)),
        (lambda x: -x / (1 + x**2), lambda x: 4 * special.ndtr(x / 2), stats.norm(), BROKEN, 12.0),
    ),
    "own classes": (
        cx.DiffusionCox(Skewed(), Bump()),
        (
            lambda x: 0.3 - np.tanh(x),
            lambda x: 0.5 + 3 / np.cosh(x) ** 2,
            stats.norm(),
            cx.Events(FEW, window=(0, 5)),
            9.0,
        ),
    ),
}


@slow
@pytest.mark.parametrize("case", CASES)
def test_agrees_with_finite_differences_in_the_state(case):
    model, twin = CASES[case]
    expected = np.log(dense.likelihood(*twin))
    assert model.log_likelihood({}, twin[3]) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    "case",
    ["gap", *(pytest.param(c, marks=slow) for c in ("counts", "large counts", "fixed start"))],
)
def test_paths_have_the_posterior_mean_intensity(case):
    model, twin = CASES[case]
    data = twin[3]
    plan = SpectralPlan(states=32) if case == "gap" else model.plan(data, "marginal")
    marks = data.duration * np.array([1e-9, 0.46, 0.63])

    def draw(key):
        path, overflow = model.draw_path(key, {}, data, plan)
        return model.intensity(jax.random.fold_in(key, 1), {}, path, marks), overflow

    draws, overflow = jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(0), 1000))
    assert not overflow.any()
    expected = np.array([dense.likelihood(*twin, mark) for mark in marks]) / dense.likelihood(*twin)
    assert np.all(np.abs(draws.mean(0) - expected) < 4 * draws.std(0) / 1000**0.5)


POSTERIORS = {
    "exp-OU": (
        cx.DiffusionCox(OU(dist.LogNormal(np.log(0.05), 1.0), 0.2), Exp(dist.Normal(0.0, 1.0))),
        exp_ou,
    ),
    "coal with a gap": (
        cx.DiffusionCox(DoubleWell(0.1, 1.0, 0.2), Cdf(dist.Uniform(0.0, 20.0))),
        coal_with_gap,
    ),
    "Japan": (cx.DiffusionCox(Cauchy(dist.LogNormal(0.0, 1.0)), Exp(dist.Normal(0.0, 1.0))), japan),
}


@slow
@pytest.mark.filterwarnings("ignore::coxjax.FitWarning")  # The tolerance follows the ESS.
@pytest.mark.parametrize("case", POSTERIORS)
def test_marginal_and_joint_agree(case):
    model, load = POSTERIORS[case]
    data = load()
    times = data.window[0] + data.duration * np.array([0.0, 0.2, 0.36, 0.7, 1.0])
    sizes = {"chains": 2, "draws": 500, "warmup": 300, "seed": 1, "paths": 200}
    results = []
    for method in ("marginal", "joint"):
        fit = cx.fit(model, data, method=method, **sizes)
        results.append(
            {
                **fit.posterior,
                "intensity": fit.intensity(times),
                "total": fit.integrated(*data.window),
            }
        )
    for name in results[0]:
        assert_same_mean(results[0][name], results[1][name], name)


@slow
def test_a_fit_integrates_imputes_and_forecasts():
    model = cx.DiffusionCox(OU(0.7, 0.8), Exp(dist.Normal(0.4, 1e-3)))
    fit = cx.fit(model, BROKEN, method="marginal", seed=0)
    assert fit.stats["likelihood_error"].max() < 0.01
    twin = CASES["gap"][1]
    nodes, weights = np.polynomial.legendre.leggauss(4)
    rates = [dense.likelihood(*twin, 3.25 + 0.75 * node) for node in nodes]
    missed = 0.75 * weights @ rates / dense.likelihood(*twin)
    assert_mean(fit.integrated(2.5, 4.0), missed)
    assert_mean(np.reshape(fit.impute().counts, (4, -1)), missed)
    late = np.exp(0.4 + 0.8**2 / 2.8)
    assert_mean(fit.forecast(20.0).intensity([20.0]), late)


@slow
def test_even_bins_that_share_operators_give_the_same_value_and_gradient():
    """A hair's difference in one exposure sends the bins through one by one."""
    counts = np.where(np.arange(40) == 7, np.nan, np.random.default_rng(0).poisson(6, 40))
    plan, params = SpectralPlan(states=32, frequencies=16), {"rho": 0.7, "sigma": 0.5, "level": 1.0}
    even, uneven = (
        cx.Counts(counts, np.arange(41) / 2, exposure=np.append(4 + hair, np.full(39, 4))).padded()
        for hair in (0, 1e-9)
    )
    first, second = (value_and_gradient(cx.DiffusionCox(), params, d, plan) for d in (even, uneven))
    assert first[0] != second[0]
    np.testing.assert_allclose(flat(first), flat(second), atol=1e-6)
