"""Studies by importance sampling in batches, against known answers."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import coxjax as cx
from coxjax.core import Parameter, parameter
from coxjax.diffusion import OU, Exp
from coxjax.inference import _marginal
from coxjax.workflow.studies import _panel, _study
from coxjax.workflow.studies._resampling import systematic
from tests.support import assert_mean, assert_same_mean, exp_ou
from tests.workflow.studies.test_many import assert_identical
from tests.workflow.toy import compilations

TOTALS = np.arange(1, 41)
SERIES = [cx.Events(np.linspace(0.1, 3.9, total), (0, 4)) for total in TOTALS]
EXP_OU = cx.DiffusionCox(OU(dist.LogNormal(np.log(0.05), 1), 0.2), Exp(dist.Normal(0, 1)))


class Steady(cx.core.Model):
    """A constant rate, whose likelihood cannot be computed above `limit`."""

    rate: Parameter = parameter(dist.constraints.positive)
    limit: object = np.inf

    methods = ("marginal", "importance")
    _has_cheap_gradient = False

    def _log_likelihood(self, data, plan):
        value = data.total * jnp.log(self.rate) - self.rate * data.duration
        return jnp.where(self.rate > self.limit, jnp.nan, value)

    def _method(self, plan):
        return _marginal


def steady(limit=np.inf):
    return Steady(dist.Gamma(2.0, 1.0), np.float64(limit))


def is_batched(fit):
    """A fit on its own lists its faults, and reports each step's acceptance rate."""
    return np.ptp(fit.stats["acceptance_rate"]) == 0


def assert_conjugate(fits, name="rate"):
    """Each posterior is Gamma(2 + events, 1 + 4); pooling the errors shows a far smaller bias."""
    levels = np.stack([fit.posterior[name] for fit in fits], axis=2)
    levels = stats.gamma.cdf(levels, 2 + TOTALS, scale=1 / 5)
    sizes = np.array([fit.summary()["ess_bulk"].item() for fit in fits])
    assert sizes.min() > 400
    for values, mean in ((levels, 1 / 2), ((levels - 0.5) ** 2, 1 / 12)):
        scores = (values.mean(axis=(0, 1)) - mean) / values.std() * np.sqrt(sizes)
        assert abs(scores.sum()) < 4 * len(fits) ** 0.5
        assert 0.5 < scores.std() < 1.5


@pytest.fixture(scope="module")
def fits():
    return cx.fit_many(steady(), SERIES, batch_size=16)


def test_conjugate_posteriors_and_their_evidence(fits):
    assert_conjugate(fits)
    assert all(map(is_batched, fits))
    for total, fit in zip(TOTALS, fits, strict=True):
        evidence, exact = fit.evidence(), special.gammaln(2 + total) - (2 + total) * np.log(5)
        assert evidence.value == pytest.approx(exact, abs=4 * evidence.error)
        assert fit.posterior["rate"].shape == fit.stats["overflow"].shape == (4, 1000)


def test_a_plan_spares_the_look_at_each_data_set(fits, monkeypatch):
    plan = steady().plan(SERIES[0], "importance")
    monkeypatch.setattr(Steady, "plan", None)
    with compilations() as compiled:
        assert_identical(fits, cx.fit_many(steady(), SERIES, batch_size=16, plan=plan))
    assert compiled == []
    with pytest.raises(ValueError, match="the plan is for 'importance'"):
        cx.fit_many(steady(), SERIES, plan=plan, method="marginal")
    with pytest.raises(ValueError, match="'joint', which Steady lacks"):
        cx.fit_many(steady(), SERIES, plan=cx.core.Plan("joint"))
    with pytest.raises(TypeError, match="not a plan"):
        cx.fit_many(steady(), SERIES, plan="importance")


def test_a_doubtful_data_set_is_fitted_alone_and_the_study_resumes(fits, tmp_path, monkeypatch):
    """Only the last posterior has any mass above the limit."""
    datasets = [*SERIES[:15], cx.Events(np.linspace(0.1, 3.9, 60), (0, 4))]
    options = {"method": "importance", "batch_size": 16, "checkpoint": tmp_path}
    with pytest.warns(cx.FitWarning):
        first = cx.fit_many(steady(15.0), datasets, **options)
    assert list(map(is_batched, first)) == [True] * 15 + [False]
    assert any("could not compute" in message for message in first.warnings[15])
    monkeypatch.setattr(_study, "Resampling", None)
    monkeypatch.setattr(_study.Trial, "weighed", None)
    with pytest.warns(cx.FitWarning):
        again = cx.fit_many(steady(15.0), datasets, **options)
    assert_identical(first, again)
    assert again[0].stats["overflow"].strides == (0, 0)


@pytest.mark.slow
def test_the_route_of_an_accelerator_within_its_memory(monkeypatch):
    needs, compile_ = {}, _panel.Panel.compile

    def spy(panel, threads):
        return needs.setdefault(panel.is_real.size, compile_(panel, threads))

    monkeypatch.setattr(_study, "_is_looped", lambda mesh: False)
    monkeypatch.setattr(_study, "device_memory", lambda mesh: needs.get(40, 2**40))
    monkeypatch.setattr(_panel.Panel, "compile", spy)
    mesh = jax.sharding.Mesh(jax.devices()[:1], "devices")
    cx.fit_many(steady(), SERIES, mesh=mesh)
    assert list(needs) == [40]
    assert_conjugate(cx.fit_many(steady(), SERIES, mesh=mesh))
    assert 0 < needs[min(needs)] <= needs[40] / 2


@settings(derandomize=True, deadline=None)
@given(
    st.lists(st.sampled_from([-np.inf, np.nan]) | st.floats(-800, 800), max_size=20),
    st.integers(1, 50),
    st.floats(0, 0.999),
)
def test_resampling_keeps_the_order_and_each_share(logs, number, offset):
    logs = np.array([*logs, 0.0])
    rows = systematic(logs, number, offset)
    shares = special.softmax(np.where(np.isnan(logs), -np.inf, logs))
    counts = np.bincount(rows, minlength=logs.size)
    assert rows.size == number
    assert np.all(np.diff(rows) >= 0)
    assert np.all(np.abs(counts - number * shares) < 1 + 1e-9)
    assert not counts[shares == 0].any()


@pytest.mark.slow
def test_the_reference_posterior_of_exp_ou(tmp_path):
    """Sixteen fits of one series pool to about a quarter of one fit's Monte Carlo error."""
    fits = cx.fit_many(EXP_OU, 16 * [exp_ou()], checkpoint=tmp_path / "study")
    batched = list(filter(is_batched, fits))
    assert len(batched) >= 9, [fit.plan.knots for fit in fits]
    level, rho = (np.concatenate([fit.posterior[x] for fit in batched]) for x in ("level", "rho"))
    assert_mean(level, -0.030, slack=1e-3)
    assert_mean(np.log(rho), -3.171, slack=1e-3)
    # The level's score has mean 0, which ties the paths to their parameters.
    own = np.concatenate([fit.posterior["level"][:, fit.path_draws] for fit in batched])
    totals = np.concatenate([fit.integrated() for fit in batched])
    assert_mean(totals + own, len(exp_ou()), slack=0.1)
    assert_identical(fits, cx.fit_many(EXP_OU, 16 * [exp_ou()], checkpoint=tmp_path / "study"))
    batched[0].save(tmp_path / "fit.nc")
    loaded = cx.load(tmp_path / "fit.nc", EXP_OU)
    assert repr(loaded) == repr(batched[0])
    np.testing.assert_array_equal(*(x.forecast(410).counts for x in (loaded, batched[0])))


def dated(seed):
    random, days = np.random.default_rng(seed), pd.date_range("2024-01-01", periods=40 + seed)
    return cx.Counts(pd.Series(random.poisson(np.where(days.day_of_week < 5, 9, 4)), days))


def gapped(seed):
    times = np.random.default_rng(seed).beta(1, 1.6, 60 + 10 * seed) * 50
    return cx.Events(times[np.abs(times - 22) > 2], (0, 50), [(20, 24)])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "data"),
    [
        (cx.LogGaussian([cx.terms.Weekday()]), dated),
        (cx.SmoothCox(), gapped),
        (cx.MarkovModulated(2, rates=0.05), gapped),
    ],
    ids=["LogGaussian", "SmoothCox", "MarkovModulated"],
)
def test_members_agree_with_single_fits(model, data):
    """Some are set aside, for a funnel's heavy weights or for knots that few of them need."""
    batched = [fit for fit in cx.fit_many(model, list(map(data, range(8)))) if is_batched(fit)]
    assert len(batched) > 4
    for fit in batched[:3]:
        alone = cx.fit(model, fit.data)
        for name, draws in alone.posterior.items():
            assert_same_mean(np.arcsinh(draws), np.arcsinh(fit.posterior[name]), name)
        assert_same_mean(alone.integrated(), fit.integrated())


class Outside(cx.core.LikelihoodModel):
    speed: Parameter = parameter(dist.constraints.positive)

    def log_density(self, data):
        return data.total * jnp.log(self.speed) - self.speed * data.duration

    def rate(self, data, times):
        return self.speed + 0 * times


@pytest.mark.slow
def test_a_model_of_one_s_own():
    fits = cx.fit_many(Outside(dist.Gamma(2.0, 1.0)), SERIES)
    assert all(map(is_batched, fits))
    assert_conjugate(fits, "speed")
    assert_mean(fits[7].intensity([1.0])[..., 0], (2 + TOTALS[7]) / 5)
