"""Models that a user writes as a likelihood, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import coxjax as cx
from coxjax.core import LikelihoodModel, Parameter, parameter
from tests.support import FEW, assert_mean

EVENTS, GAPPED = cx.Events(FEW, (0, 5)), cx.Events(FEW, (0, 7), [(5, 7)])
POSITIVE, PRIOR = dist.constraints.positive, dist.Gamma(3.0, 2.0)
EVIDENCE = np.log(special.poch(3, 10) * 2**3) - 13 * np.log(7)  # of Steady(PRIOR) on EVENTS


class Steady(LikelihoodModel):
    rate: Parameter = parameter(POSITIVE)  # A parameter, and so no method of that name.

    def log_density(self, data):
        return data.size * jnp.log(self.rate) - self.rate * data.duration


class Watched(Steady):
    takes_gaps = True

    def log_density(self, data):
        return super().log_density(data) + self.rate * jnp.diff(data.gap_clock).sum()


class Binned(LikelihoodModel):
    level: Parameter = parameter(POSITIVE)

    def rate(self, data, times):
        return self.level

    def log_density(self, data):
        means = self.level * data.exposure * jnp.diff(data.edge_clock)
        logs = jax.scipy.stats.poisson.logpmf(data.values, jnp.where(data.is_observed, means, 1))
        return jnp.where(data.is_observed, logs, 0.0).sum()


class Hawkes(LikelihoodModel):
    baseline: Parameter = parameter(POSITIVE)
    decay: Parameter = parameter(POSITIVE)

    def rate(self, data, times):
        lags = times[:, None] - data.clock[None]
        kernel = jnp.where(lags > 0, self.decay * jnp.exp(-self.decay * jnp.abs(lags)), 0.0)
        return self.baseline + 0.5 * kernel.sum(axis=1)

    def log_density(self, data):
        children = -0.5 * jnp.expm1(-self.decay * (data.duration - data.clock))
        each = jnp.log(self.rate(data, data.clock)) - children
        return jnp.where(data.mask, each, 0.0).sum() - self.baseline * data.duration


def compensator(baseline, decay, times, events=FEW):
    lags = np.maximum(np.subtract.outer(times, events), 0)
    return np.multiply.outer(baseline, times) - 0.5 * np.expm1(-decay * lags).sum(axis=1)


def test_one_method_gives_a_fit_and_its_evidence():
    fit = cx.fit(Steady(PRIOR), EVENTS)
    assert not fit.warnings
    assert_mean(fit.posterior["rate"], 13 / 7)
    assert abs(fit.evidence().value - EVIDENCE) < 4 * fit.evidence().error < 0.05
    for query in lambda: fit.intensity([1.0]), fit.plot, fit.residuals:
        with pytest.raises(NotImplementedError, match="a method rate"):
            query()
    with pytest.raises(ValueError, match="takes_gaps"):
        fit.held_out()


def test_gaps_are_refused_unless_the_class_takes_them():
    counts = cx.Counts([1, np.nan, 2], range(4))
    for model, data in (Steady(PRIOR), GAPPED), (Binned(PRIOR), counts):
        for verb in cx.fit, cx.mle, lambda model, data: model.log_likelihood({}, data):
            with pytest.raises(ValueError, match="takes_gaps"):
                verb(model, data)
    batch, plan = cx.stack([EVENTS, GAPPED]), Steady(2.0).plan(EVENTS)
    value = 10 * np.log(2) - 10
    for model, expected in (Steady(2.0), [value, np.nan]), (Watched(2.0), [value, value]):
        found = jax.vmap(lambda data, model=model: model.log_likelihood({}, data, plan))(batch)
        np.testing.assert_allclose(found, expected)


def test_the_integral_resolves_spikes_far_shorter_than_the_waits():
    model, edges = Hawkes(0.8, PRIOR).bind(EVENTS), np.array([0.0, 0.7, 2.0, 2.305, 5.0, 6.0])
    path, decays = model.draw_path(None, {}, EVENTS, None)[0], np.array([0.1, 30.0, 1e5])
    found = jax.jit(jax.vmap(lambda x: model.integrated(None, {"decay": x}, path, edges)))(decays)
    expected = [np.diff(compensator(0.8, decay, edges[:-1])) for decay in decays]
    np.testing.assert_allclose(found[:, :-1], expected, rtol=2e-5)
    assert np.isnan(found[:, -1]).all()


def test_faults_in_a_class_are_named():
    class Careless(Steady):
        def log_density(self, data):
            return jnp.log(self.rate + 0 * data.clock).sum() - self.rate * data.duration

    class Unsummed(Steady):
        def log_density(self, data):
            return jnp.log(self.rate) * data.mask

    class Unexposed(Binned):
        def log_density(self, data):
            return super().log_density(data.replace(exposure=1.0))

    with pytest.raises(ValueError, match="does not depend on the counts' exposure"):
        cx.fit(Unexposed(PRIOR), cx.Counts([3, 5], range(3), exposure=2))
    with pytest.raises(ValueError, match=r"padding.*data\.mask"):
        cx.fit(Careless(PRIOR), EVENTS)
    with pytest.raises(ValueError, match="Sum it"):
        cx.fit(Unsummed(PRIOR), EVENTS)
    with pytest.raises(TypeError, match="'capacity'"):

        class Hiding(LikelihoodModel):
            capacity: Parameter = parameter()


@pytest.mark.slow
def test_the_other_verbs():
    estimate = cx.mle(Steady(PRIOR), EVENTS)
    assert estimate.params["rate"] == pytest.approx(2.0, rel=1e-5)
    assert estimate.stderr["rate"] == pytest.approx(10**0.5 / 5, rel=1e-3)
    assert_mean(cx.fit(Steady(PRIOR), EVENTS, method="marginal").posterior["rate"], 13 / 7)
    fits = cx.fit_many(Hawkes(PRIOR, 3.0), [cx.Events([2.5], (0, 3)), cx.Events([1.0], (0, 8))])
    for fit, length, excitement in zip(fits, (3, 8), (0, 1.5 * np.exp(-3)), strict=True):
        assert_mean(fit.posterior["baseline"], 4 / (2 + length))
        baseline = fit.posterior["baseline"][:, fit.path_draws]
        np.testing.assert_allclose(fit.intensity([2.0])[..., 0], baseline + excitement)


@pytest.mark.slow
def test_compare_ranks_by_evidence_and_holds_out_only_where_gaps_are_taken():
    fits = {"blind": cx.fit(Steady(PRIOR), EVENTS), "watched": cx.fit(Watched(PRIOR), EVENTS)}
    table = cx.compare(fits, blocks=5)
    np.testing.assert_allclose(table["log_evidence"], EVIDENCE, atol=0.05)
    assert np.isnan(table.loc["blind", "held_out"])
    counts = np.histogram(FEW, range(6))[0]
    exact = stats.nbinom.logpmf(counts, 13 - counts, 6 / 7) + special.gammaln(counts + 1)
    assert table.loc["watched", "held_out"] == pytest.approx(exact.sum(), abs=0.15)


@pytest.mark.slow
def test_a_rate_gives_intensity_residuals_plots_and_files_on_dates(tmp_path):
    start = np.datetime64("2024-03-01T00:00:00")
    times, end = (start + np.round(np.multiply(x, 86400)).astype(int) for x in (FEW, 5))
    model = Hawkes(PRIOR, 3.0)
    cx.fit(model, cx.Events(times, (start, end))).save(tmp_path / "fit.nc")
    fit = cx.load(tmp_path / "fit.nc", model)
    baseline = fit.posterior["baseline"][:, fit.path_draws]
    np.testing.assert_allclose(fit.intensity(times[1])[..., 0], baseline + 1.5 * np.exp(-3.6))
    waits = np.diff(compensator(baseline.mean(), 3.0, np.array(FEW)), prepend=0.0)
    np.testing.assert_allclose(fit.residuals().values, waits, rtol=0.06)
    np.testing.assert_allclose(fit.integrated(), compensator(baseline, 3.0, [5.0])[..., 0], 1e-6)
    assert fit.rate(times[1:2])["mean"].iloc[0] == pytest.approx(baseline.mean() + 0.041, rel=0.06)
    assert fit.plot().get_ylabel() == "Events per day"


@pytest.mark.slow
def test_counts():
    fit = cx.fit(Binned(PRIOR), cx.Counts([3, 5, 2], range(4), exposure=2))
    assert_mean(fit.posterior["level"], 13 / 8)
    np.testing.assert_allclose(
        fit.integrated(), 3 * fit.posterior["level"][:, fit.path_draws], 1e-6
    )
