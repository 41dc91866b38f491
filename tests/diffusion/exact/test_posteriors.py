"""Both exact samplers against answers that share none of their machinery."""

import dataclasses
import functools
import warnings

import blackjax
import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import coxjax as cx
from coxjax.diffusion import OU, Cauchy, Cdf, DoubleWell, Exp
from tests.diffusion.twins import Bump, Hyperbolic, Lattice, Rippled
from tests.support import FEW, assert_mean, exp_ou, standard_error

slow = pytest.mark.slow
METHODS = ["joint", "gibbs"]
SHORT = cx.Events([t for t in FEW if not 2.5 < t < 4], window=(0, 5), gaps=[(2.5, 4)])
QUERIES = [0.0, 1.2, 2.305, 3.2, 4.75]
WILD = cx.DiffusionCox(OU(1.0, dist.Uniform(0.5, 2.0)), Exp(dist.Normal(0.5, 0.5)))


@functools.cache
def wild_twin():
    """Posterior means of sigma, level and the log intensity at QUERIES, by quadrature."""
    x, total = np.linspace(-4.5, 4.5, 241), 0
    for u, du in zip(*special.roots_sh_legendre(6), strict=True):
        for z, dz in zip(*special.roots_hermitenorm(9), strict=True):
            sigma, level = 0.5 + 1.5 * u, 0.5 + 0.5 * z
            log_rate = level + sigma * x
            lattice = Lattice(lambda x: -(x**2) / 2, lambda _, r=log_rate: np.exp(r), x)
            likelihood, laws = lattice.smooth(SHORT, np.exp(-(x**2)), QUERIES)
            total += (
                du
                * dz
                * likelihood
                * np.array([1, sigma, level, *laws @ log_rate, laws[3] @ np.exp(log_rate)])
            )
    return total[1:] / total[0]


@functools.cache
def wild_fit(method):
    return cx.fit(WILD, SHORT, method=method, draws=1000 if method == "joint" else 500)


@pytest.mark.parametrize("method", ["joint", pytest.param("gibbs", marks=slow)])
def test_a_short_series_with_large_sigma_and_a_gap(method):
    fit, twin = wild_fit(method), wild_twin()
    assert_mean(fit.posterior["sigma"], twin[0])
    assert_mean(fit.posterior["level"], twin[1])
    assert_mean(np.log(fit.intensity(QUERIES)), twin[2:7])
    assert_mean(fit.intensity(QUERIES[3]), twin[7])


def test_imputed_counts_match_the_integrated_intensity():
    fit = wild_fit("joint")
    missed = fit.impute()
    assert_mean(missed.counts - fit.integrated(2.5, 4), 0.0)
    assert_mean(missed.counts - missed.integrated(2.5, 4), 0.0)
    assert_mean(
        (missed.counts - missed.integrated(2.5, 4)) * missed.intensity(3.2)[..., 0] ** 0.5, 0.0
    )
    assert all(np.all((times > 2.5) & (times < 4)) for times in missed.events.ravel())


def run(model, data, plan, draws, warmup=300, kernel=None, chains=4):
    """Sample with the traceable layer and BlackJAX's runner; return parameters, paths and info."""

    def chain(key):
        warmup_key, key = jax.random.split(key)
        state, tuning = model.warmup(warmup_key, data, plan, warmup)
        return blackjax.util.run_inference_algorithm(
            key,
            model.sampler(data, plan, tuning, kernel),
            draws,
            initial_state=state,
            transform=lambda state, info: (
                state.position,
                model.path(state, data, plan, tuning),
                info,
            ),
        )[1]

    return jax.device_get(jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), chains)))


def assert_wild(params, info):
    assert not info.overflow.any()
    assert_mean(params["sigma"], wild_twin()[0])
    assert_mean(params["level"], wild_twin()[1])


@pytest.mark.parametrize(
    ("method", "knots", "points"),
    [
        pytest.param("gibbs", 120, 50, marks=slow),
        pytest.param("joint", 14, 150, marks=slow),
        pytest.param("joint", 1000, 200, marks=slow),
    ],
)
def test_the_knots_do_not_matter(method, knots, points):
    plan = dataclasses.replace(WILD.plan(SHORT, method), knots=knots, points=points, room=400)
    params, _, info = run(WILD, SHORT, plan, 2000 if method == "joint" else 400, warmup=150)
    assert standard_error(params["sigma"]) < 0.03
    assert_wild(params, info)


@slow
@pytest.mark.parametrize("method", METHODS)
def test_another_kernel_can_move_the_parameters(method):
    plan = dataclasses.replace(WILD.plan(SHORT, method), knots=120, points=100, room=400)
    params, _, info = run(
        WILD,
        SHORT,
        plan,
        2000 if method == "joint" else 500,
        100,
        kernel=lambda f, _: blackjax.mala(f, 0.1),
    )
    assert_wild(params, info)


@slow
def test_more_room_gives_the_same_draws_and_too_little_is_flagged():
    plan = dataclasses.replace(WILD.plan(SHORT), knots=20, points=60)
    small, large, cramped = (
        run(WILD, SHORT, dataclasses.replace(plan, room=room), 10, 0, chains=1)
        for room in (160, 320, 32)
    )
    assert np.allclose(small[0]["sigma"], large[0]["sigma"], rtol=1e-8)
    assert cramped[2].overflow.all()
    assert not small[2].overflow.any()


@slow
@pytest.mark.parametrize("method", [pytest.param("joint", marks=pytest.mark.reference), "gibbs"])
def test_the_reference_posterior_of_exp_ou(method):
    model = cx.DiffusionCox(OU(dist.LogNormal(np.log(0.05), 1), 0.2), Exp(dist.Normal(0, 1)))
    fit = cx.fit(model, exp_ou(), method=method, draws=1000 if method == "joint" else 2000)
    assert_moments(fit.posterior["level"], -0.030, 0.259)
    assert_moments(np.log(fit.posterior["rho"]), -3.171, 0.433)


@slow
@pytest.mark.parametrize("method", [pytest.param("joint", marks=pytest.mark.reference), "gibbs"])
def test_the_reference_posterior_of_coal(method):
    model = cx.DiffusionCox(DoubleWell(0.1, 1, 0.2), Cdf(dist.Uniform(0, 20)))
    fit = cx.fit(
        model, cx.datasets.coal(), method=method, draws=1000 if method == "joint" else 4000
    )
    assert_moments(fit.posterior["ceiling"], 4.196, 0.576)


def assert_moments(draws, mean, sd):
    assert blackjax.diagnostics.rhat(draws) <= 1.01
    assert_mean(draws, mean, slack=5e-4)
    assert_mean((draws - mean) ** 2, sd**2, slack=1e-3 * sd)


@slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("diffusion", "link", "start"),
    [
        (Rippled(), Exp(0.3), lambda x: np.isclose(x, 0.5)),
        (Hyperbolic(1.5), Bump(), stats.norm.pdf),
        (Cauchy(1.0, dist.Normal(1.0, 0.5)), Cdf(5.0), stats.norm(1, 0.5).pdf),
    ],
    ids=["no lower bound", "lamperti", "given start"],
)
def test_other_parts_against_the_lattice(method, diffusion, link, start):
    x = np.linspace(-7, 7, 561)
    lattice = Lattice(
        lambda x: np.asarray(diffusion.potential(x)),
        lambda x: np.asarray(link.intensity(diffusion.transform(x))),
        x,
    )
    laws = lattice.smooth(SHORT, start(x) * 1.0, QUERIES[1:])[1]
    with warnings.catch_warnings(action="ignore", category=cx.FitWarning):
        fit = cx.fit(cx.DiffusionCox(diffusion, link), SHORT, method=method, draws=400, warmup=100)
    assert_mean(fit.intensity(QUERIES[1:]), laws @ lattice.rate)


class Careless(OU):
    def energy_bounds(self, low, high):
        return 0 * low - self.rho, 0 * low - self.rho / 2


@slow
@pytest.mark.parametrize("method", METHODS)
def test_a_violated_bound_is_an_error(method):
    with pytest.raises(ValueError, match="violates a bound of Careless"):
        cx.fit(
            cx.DiffusionCox(Careless(1.0, 0.1), Exp(0.0)), SHORT, method=method, draws=20, warmup=20
        )


@slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "like",
    [SHORT, cx.Counts([0, 0, np.nan, 0], [0, 1, 2.5, 3, 5], exposure=[1, 2, 1, 0.5])],
    ids=["events", "counts"],
)
@pytest.mark.parametrize(
    "link", [Exp(dist.Normal(0.5, 0.3)), Cdf(dist.LogNormal(1.5, 0.3))], ids=["exp", "cdf"]
)
def test_simulating_then_sampling_keeps_the_joint_law(method, like, link):
    """A posterior draw and the truth are exchangeable, also jointly with the data."""
    model = cx.DiffusionCox(OU(dist.LogNormal(0, 0.3), dist.Uniform(0.4, 1.2)), link)
    plan = dataclasses.replace(
        model.plan(like, method),
        knots=96,
        points=96,
        room=224,
        counted=96 * isinstance(like, cx.Counts),
    )
    times = np.array([0.4, 2.7, 4.5])

    def features(key, params, path, data):
        log_rate = jax.numpy.log(model.intensity(key, params, path, times))
        values = jax.numpy.concatenate(
            [jax.numpy.stack([params[name] for name in model.free]), log_rate]
        )
        return jax.numpy.concatenate([values, values**2, values * (data.total - 10)])

    def replicate(key):
        keys = jax.random.split(key, 3)
        params, (data, path, overflow) = model.simulate_prior(keys[0], like, 88)
        state, tuning = model.initialise(keys[1], data, plan)

        def step(state, key):
            state, info = model.sampler(data, plan, tuning).step(key, state)
            return state, info.overflow

        state, overflows = jax.lax.scan(step, state, jax.random.split(keys[2], 40))
        drawn = features(key, state.position, model.path(state, data, plan, tuning), data)
        return drawn - features(key, params, path, data), overflow | overflows.any()

    keys = jax.random.split(jax.random.key(0), (6, 100))
    changes, overflow = jax.device_get(
        jax.jit(lambda keys: jax.lax.map(jax.vmap(replicate), keys))(keys)
    )
    assert overflow.mean() < 0.01
    assert_mean(changes, 0.0)


@slow
@pytest.mark.reference
def test_counts_against_the_spectral_likelihood():
    data = cx.datasets.coal().binned(np.arange(1851, 1964, 8))
    model = cx.DiffusionCox(OU(0.03, dist.Uniform(0.05, 0.4)), Exp(0.4))
    sigmas = 0.05 + 0.35 * (np.arange(30) + 0.5) / 30
    plan = model.plan(data, "marginal")
    likelihood = jax.jit(lambda sigma: model.log_likelihood({"sigma": sigma}, data, plan))
    expected = special.softmax([likelihood(sigma) for sigma in sigmas]) @ sigmas
    assert_mean(cx.fit(model, data, draws=2000).posterior["sigma"], expected)


@slow
def test_the_unit_of_time_does_not_change_the_curve():
    years, year = cx.datasets.coal(), 365.25 * 86400
    seconds = cx.Events((years.times - 1970) * year, (np.array(years.window) - 1970) * year)
    times = np.array([1860.0, 1890.0, 1940.0])
    first = cx.fit(cx.DiffusionCox(), years).intensity(times)
    second = cx.fit(cx.DiffusionCox(), seconds).intensity((times - 1970) * year) * year
    assert np.all(np.abs((first - second).mean((0, 1))) < 4 * np.sqrt(2) * standard_error(first))


@slow
@pytest.mark.parametrize("times", [[], [3.0]])
def test_no_events_and_one_event_converge_or_warn(times):
    with warnings.catch_warnings(action="ignore", category=cx.FitWarning):
        fit = cx.fit(cx.DiffusionCox(), cx.Events(times, window=(0, 10)), method="joint")
    rhats = [blackjax.diagnostics.rhat(draws) for draws in fit.posterior.values()]
    assert fit.warnings or max(rhats) <= 1.01
    assert 0.1 < fit.integrated(0, 10).mean() / (len(times) + 0.5) < 1.5


class Starved(cx.DiffusionCox):
    """Its exact plan has about a fifth of the Poisson points that it wants, and cannot grow."""

    def _plan(self, data, method):
        plan = super()._plan(data, method)
        if method == "marginal":
            return plan
        return dataclasses.replace(plan, knots=32, points=6, room=64, most_knots=32)


@slow
@pytest.mark.reference
def test_a_starved_plan_warns_and_the_default_turns_to_the_marginal_sampler(monkeypatch):
    model = Starved(WILD.diffusion, WILD.link)
    with pytest.warns(cx.FitWarning, match="times the Poisson points"):
        named = cx.fit(model, SHORT, method="joint", draws=1000)
    assert named.plan.method == "joint"
    assert named.stats["shortfall"].mean() < 0.5  # That alone would not have shown it.
    monkeypatch.setattr(Starved, "methods", ("joint", "marginal"))  # As if the weights had failed.
    fit = cx.fit(model, SHORT)
    assert fit.plan.method == "marginal"
    assert_mean(fit.posterior["sigma"], wild_twin()[0])


def test_a_unit_far_too_short_is_refused_at_once():
    with pytest.raises(ValueError, match="longer unit"):
        cx.DiffusionCox(Cauchy()).plan(cx.Events([1.0], window=(0, 3e9)))


def test_huge_counts_point_to_the_log_gaussian_model():
    with pytest.raises(ValueError, match="LogGaussian"):
        cx.DiffusionCox().plan(cx.Counts([1e9, 1e9], [0, 1, 2]))


def test_a_second_data_set_of_similar_size_compiles_nothing(caplog):
    wild_fit("joint").summary()
    other = cx.Events(np.add(FEW[:6], 1e9), window=(1e9, 1e9 + 6), gaps=[(1e9 + 5, 1e9 + 5.5)])
    with jax.log_compiles(), warnings.catch_warnings(action="ignore", category=cx.FitWarning):
        cx.fit(WILD, other, seed=1, method="joint").summary()
    assert [record.message for record in caplog.records if "Compiling" in record.message] == []
