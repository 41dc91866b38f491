"""The default fit: that it is right, knows when it has failed, and says what it did."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special, stats

import coxjax as cx
from coxjax.core import Parameter, Plan, parameter
from coxjax.diffusion import OU, Cdf, DoubleWell, Exp, SpectralPlan
from coxjax.inference import _marginal
from coxjax.inference.importance import _proposing
from coxjax.terms import Covariate, Term
from coxjax.workflow import _weighing
from coxjax.workflow.results._bands import smoothed_band
from tests.inference import targets
from tests.inference.targets import NOTHING
from tests.support import assert_mean, assert_same_mean, coal_with_gap, exp_ou, real_table


def reference(test):
    return pytest.mark.slow(pytest.mark.reference(test))


class Weighed(cx.core.Model):
    """The likelihood is one of `targets.SHAPES`, and cannot be computed for x₀ above `limit`."""

    x: Parameter = parameter(ndim=1)
    shape: object = 0
    limit: object = np.inf

    methods = ("marginal", "importance")
    _has_cheap_gradient = False

    def _log_likelihood(self, data, plan):
        value = targets.Target._log_likelihood(self, data, plan)
        return jnp.where(self.x[0] > self.limit, jnp.nan, value)

    def _method(self, plan):
        return _marginal


def weighed(shape, limit=np.inf):
    return Weighed(*vars(targets.target(shape, limit=limit)).values())


def test_a_skewed_posterior_and_its_evidence():
    fit = cx.fit(weighed(targets.skewed), NOTHING)
    assert fit.posterior["x"].shape == (4, 1000, 2)
    assert_mean(fit.posterior["x"], -np.euler_gamma, slack=1e-3)
    assert_mean(np.exp(fit.posterior["x"]), 1.0, slack=1e-3)
    evidence = fit.evidence()
    assert evidence.value == pytest.approx(2 * stats.norm.logpdf(0, 0, 100), abs=4 * evidence.error)
    assert evidence.error < 0.02
    assert "method='importance'" in repr(fit)
    assert "only error is Monte Carlo's" in repr(fit)
    np.testing.assert_array_equal(cx.fit(fit.model, NOTHING).posterior["x"], fit.posterior["x"])


def test_a_curved_posterior():
    draws = cx.fit(weighed(targets.banana), NOTHING, method="importance").posterior["x"]
    assert_mean(draws, [0.0, 1.0], slack=2e-3)
    assert_mean(draws[..., 0] ** 4, 3.0, slack=0.01)


@pytest.mark.filterwarnings("ignore::coxjax.FitWarning")
@pytest.mark.parametrize(("chains", "draws"), [(1, 1), (3, 37)])
def test_any_number_of_chains_and_draws(chains, draws):
    fit = cx.fit(weighed(targets.skewed), NOTHING, chains=chains, draws=draws)
    assert {values.shape for values in fit.stats.values()} == {(chains, draws)}


def test_a_dear_likelihood_is_spared_and_its_ess_stays_honest(monkeypatch):
    monkeypatch.setattr(Weighed, "_step_cost", lambda *_: 0.01, raising=False)
    fit = cx.fit(weighed(targets.ridge), NOTHING)
    assert fit.posterior["x"].shape == (4, 1000, 2)
    assert 400 <= fit.summary().ess_bulk.min() <= fit._run["evaluations"] < 4 * 1000


def test_mass_that_cannot_be_computed_is_heard_of():
    with pytest.warns(cx.FitWarning, match="could not compute the likelihood of about"):
        cx.fit(weighed(targets.skewed, limit=0.5), NOTHING, method="importance")
    assert not cx.fit(weighed(targets.skewed, limit=4.0), NOTHING).warnings


@dataclasses.dataclass(frozen=True)
class Reaching(Plan):
    reach: float = -0.5
    _can_be_incomputable = True


class Cramped(Weighed):
    """Its first plan cannot compute over half of the posterior."""

    def _plan(self, data, method):
        return Reaching(method)

    def enlarged(self, plan, tuning=None):
        return Reaching(plan.method, np.inf)

    def _log_likelihood(self, data, plan):
        return jnp.where(self.x[0] > plan.reach, -jnp.inf, super()._log_likelihood(data, plan))


def test_a_plan_that_loses_much_is_enlarged_before_any_chain_runs(monkeypatch):
    run, plans = _weighing._Run._best_chains, []
    monkeypatch.setattr(
        _weighing._Run, "_best_chains", lambda x: plans.append(x._job.plan) or run(x)
    )
    fit = cx.fit(Cramped(*vars(targets.target(targets.skewed)).values()), NOTHING)
    assert plans == [fit.plan] == [Reaching("importance", np.inf)]
    assert_mean(fit.posterior["x"], -np.euler_gamma, slack=1e-3)


def test_a_given_number_of_draws_is_thinned_until_it_passes():
    """Two chains of 250 need nearly independent draws for an ESS of 200."""
    for seed in range(3):
        assert not cx.fit(weighed(targets.skewed), NOTHING, seed, chains=2, draws=250).warnings


@pytest.fixture
def narrow(monkeypatch):
    """Keep the proposal far narrower than the posterior."""

    def shrunk(self, *_):
        self.batch(64)
        if not self._rounds:
            factors, inverses = self.mixture.factors / 12, self.mixture.inverses * 12
            self.mixture, self._rounds = (
                self.mixture._replace(factors=factors, inverses=inverses),
                [0],
            )
        return True

    monkeypatch.setattr(_proposing.Proposer, "adapt", shrunk)
    monkeypatch.setattr(_proposing.Proposer, "learn", shrunk)
    monkeypatch.setattr(_weighing, "_BUDGETS", (0.0, 0.0))


def test_a_named_method_is_kept_and_warns_of_its_weights(narrow):
    with pytest.warns(cx.FitWarning, match="Pareto k of"):
        fit = cx.fit(weighed(targets.skewed), NOTHING, method="importance")
    assert fit.plan.method == "importance"


def test_the_default_then_turns_to_a_chain_that_starts_from_what_was_found(narrow, monkeypatch):
    resumed, calls = _marginal.resumed, []
    monkeypatch.setattr(_marginal, "resumed", lambda *x: calls.append(x[-1]) or resumed(*x))
    fit = cx.fit(weighed(targets.skewed), NOTHING)
    assert fit.plan == Plan("marginal")
    assert len(calls) == 2  # For its shapes, and then from the modes that the host found.
    assert "'importance' had weights with a Pareto k" in repr(fit)
    assert_mean(fit.posterior["x"], -np.euler_gamma, slack=1e-3)


class Bump(Term):
    place: Parameter = parameter()

    def effect(self, bins):
        return 1.5 * jnp.exp(-0.5 * (bins.time - self.place) ** 2)


@reference
@pytest.mark.parametrize("seed", range(3))
def test_a_term_with_an_unknown_location_has_all_its_modes(seed):
    middles = np.arange(200) + 0.5
    bumps = sum(1.5 * np.exp(-0.5 * (middles - place) ** 2) for place in (95, 181))
    counts = np.round(4 * np.exp(bumps)) + (np.arange(200) == 180)
    model = cx.Poisson([Bump(dist.Uniform(0, 200))], np.log(4))
    places = np.linspace(0, 200, 20_001)
    logs = 1.5 * np.exp(-0.5 * (middles - places[:, None]) ** 2)
    shares = special.softmax((counts * logs - 4 * np.exp(logs)).sum(axis=1))
    assert 0.7 < shares[places > 150].sum() < 0.85
    fit = cx.fit(model, cx.Counts(counts, range(201)), seed)
    assert_mean(fit.posterior["place"] > 150, shares[places > 150].sum())


@reference
def test_the_reference_posterior_of_exp_ou():
    model = cx.DiffusionCox(OU(dist.LogNormal(np.log(0.05), 1), 0.2), Exp(dist.Normal(0, 1)))
    fit = cx.fit(model, exp_ou())
    assert "Time is cut at knots" in repr(fit)
    assert fit.intensity([1.0]).shape == (4, 500, 1)
    pairs = (fit.posterior["level"], -0.030, 0.259), (np.log(fit.posterior["rho"]), -3.171, 0.433)
    for draws, mean, sd in pairs:
        assert_mean(draws, mean, slack=1e-3)
        assert_mean((draws - mean) ** 2, sd**2, slack=1e-3)


@reference
def test_the_reference_posterior_of_the_double_well():
    model = cx.DiffusionCox(DoubleWell(0.1, 1, 0.2), Cdf(dist.Uniform(0, 20)))
    fit = cx.fit(model, cx.datasets.coal())
    assert fit.plan.method == "importance"
    assert_mean(fit.posterior["ceiling"], 4.196, slack=1e-3)
    assert_mean((fit.posterior["ceiling"] - 4.196) ** 2, 0.576**2, slack=1e-3)


@pytest.mark.slow
def test_the_reference_posterior_with_an_exposure_and_a_background():
    coal = cx.datasets.coal()
    rows = pd.DataFrame({"x": [1, 0, -0.5], "exposure": [1, 0.5, 2]}, [1851.0, 1881, 1921])
    data = cx.Events(coal.times, coal.window, exposure=rows.exposure, covariates=rows[["x"]])
    priors = {
        "terms": [Covariate("x", dist.Normal(0, 1))],
        "background": dist.LogNormal(np.log(0.25), 0.5),
    }
    fit = cx.fit(cx.DiffusionCox(OU(0.05, 0.2), Exp(0.3), **priors), data)
    assert fit.plan.method == "importance"
    assert_mean(fit.posterior["x"], 0.500, slack=1e-3)
    assert_mean(np.log(fit.posterior["background"]), -1.959, slack=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("digits", [pytest.param(0, marks=pytest.mark.reference), 5])
def test_the_smoothers_band_holds_as_many_exact_paths_as_it_should(digits):
    model, data = cx.DiffusionCox(OU(0.05, 0.2), Exp(0.3)), coal_with_gap()
    fit, clock = cx.fit(model, data, method="joint"), np.array([0.0, 20.0, 40.0, 112.0])
    plan = SpectralPlan(states=192, digits=digits)
    rates = fit.intensity(1851 + clock)
    for level, rate in zip(
        (0.1, 0.5, 0.9), smoothed_band(fit.model, data, plan, {}, clock, 0.8), strict=True
    ):
        assert_mean(rates < rate, level, slack=0.03)  # The states lie a tenth of an sd apart.


@pytest.mark.slow
def test_rough_events_go_from_the_gaussian_proposal_to_the_likelihood():
    data = cx.Events([6.40, 6.41, 6.44], window=(0, 20))
    chain = cx.fit(cx.DiffusionCox(), data, method="marginal")
    fits = [cx.fit(cx.DiffusionCox(), data, seed) for seed in range(3)]  # Some seeds need not go.
    gone = [fit for fit in fits if isinstance(fit.plan, cx.diffusion.SpectralPlan)]
    assert gone
    assert all("the Gaussian proposal" in repr(fit) for fit in gone)
    assert all("The log-likelihood is numerical" in repr(fit) for fit in (chain, *gone))
    for fit in fits:
        assert_same_mean(np.log(fit.posterior["sigma"]), np.log(chain.posterior["sigma"]))


@reference
def test_laplace_is_labelled_wherever_it_goes(tmp_path):
    model, data = cx.LogGaussian(), cx.datasets.coal().binned(4)
    fit, exact = cx.fit(model, data, method="laplace"), cx.fit(model, data)
    fit.save(tmp_path / "fit.nc")
    loaded = cx.load(tmp_path / "fit.nc", model)
    assert "APPROXIMATE" in repr(loaded)
    assert "APPROXIMATE" not in repr(exact)
    assert "approximate" in loaded.plot().get_legend().get_texts()[0].get_text()
    assert loaded.to_datatree().posterior.attrs["is_approximate"]
    with pytest.warns(cx.FitWarning, match="Laplace's approximation"):
        assert loaded.evidence().value == pytest.approx(exact.evidence().value, abs=0.3)
    ratios = fit.intensity([1860, 1940]).mean((0, 1)) / exact.intensity([1860, 1940]).mean((0, 1))
    np.testing.assert_allclose(ratios, 1, atol=0.05)


def test_laplace_needs_a_gaussian_log_rate():
    with pytest.raises(ValueError, match=r"OU with Exp.*method='importance'"):
        cx.fit(cx.DiffusionCox(DoubleWell()), cx.datasets.coal(), method="laplace")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.* data sets:coxjax.FitWarning")
def test_calibration_on_events():
    process = OU(dist.LogNormal(np.log(0.3), 0.5), dist.LogNormal(np.log(0.4), 0.3))
    model, like = (
        cx.DiffusionCox(process, Exp(dist.Normal(0.5, 0.3))),
        cx.Events([], (0, 20), [(8, 11)]),
    )
    result = cx.calibrate(model, like, 200, times=[4.5, 9.5], chains=1, draws=200)
    assert {fit.plan.method for fit in result.fits} == {"importance"}
    assert min(result.pvalues.values()) > 0.002


def test_the_evidence_of_a_single_draw_rests_on_many_weights():
    with pytest.warns(cx.FitWarning, match="too few"):
        fit = cx.fit(weighed(targets.skewed), NOTHING, chains=1, draws=1, warmup=1)
    evidence = fit.evidence()
    assert 0 < evidence.error < 0.05
    assert evidence.value == pytest.approx(2 * stats.norm.logpdf(0, 0, 100), abs=4 * evidence.error)


def test_a_rough_and_a_smooth_series_share_one_plan():
    random = np.random.default_rng(0)
    waits = np.exp(np.repeat(random.normal(0, 2, 100), 8)) * random.exponential(size=800)
    rough = cx.Events(100 * waits.cumsum()[:-1] / waits.sum(), window=(0, 100))
    smooth = cx.Events(np.sort(random.uniform(0, 100, 800)), window=(0, 100))
    plans = [cx.DiffusionCox().bind(x).plan(x, "importance") for x in (rough, smooth)]
    assert type(plans[0]) is SpectralPlan is not type(plans[1])
    for merged in (plans[0]._merged(plans[1]), plans[1]._merged(plans[0])):
        assert type(merged) is SpectralPlan
        assert (merged.method, merged.states >= plans[0].states) == ("importance", True)


@pytest.mark.slow
def test_a_very_rough_series_with_a_gap_keeps_its_first_plan():
    """With too few states the true mode cannot be computed, and the search stops at a wall."""
    times = real_table("flask_commits.csv")["time_utc"]
    data = cx.Events(times, window=("2010-04-06", "2026-01-01"))._without_blocks(20)[10]
    model = cx.DiffusionCox().bind(data)
    fit = cx.fit(model, data)
    assert fit.plan == model.plan(data, "importance")
    assert fit.posterior["sigma"].mean() == pytest.approx(10.6, abs=0.2)


def test_bins_of_large_counts_get_more_knots_but_a_bounded_number():
    logs = np.random.default_rng(0).normal(0, 0.2, 600).cumsum() / 2
    series = [cx.Counts(np.round(x * np.exp(logs)), np.arange(601.0)) for x in (10, 1e6)]
    few, many = (cx.DiffusionCox().bind(x).plan(x, "importance") for x in series)
    assert few.knots == 2
    assert 16 <= many.knots <= many.most_knots <= 2**16 / 600


def test_nightly_gaps_do_not_pass_for_a_rough_rate():
    days = np.arange(100.0)
    times = days[:, None] + np.random.default_rng(0).uniform(0, 0.05, (100, 10))
    data = cx.Events(times.ravel(), (0, 100), gaps=np.stack([days + 0.05, days + 1], 1))
    model = cx.DiffusionCox().bind(data)
    assert not isinstance(model.plan(data, "importance"), SpectralPlan)
    assert isinstance(model.plan(cx.Events(times.ravel(), (0, 100)), "importance"), SpectralPlan)
