"""Weights, posteriors and simulations of `SmoothCox`, against draws from its dense prior."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special, stats

import coxjax as cx
from coxjax.terms import Covariate, Weekday
from tests.smooth import dense
from tests.support import assert_mean
from tests.terms.cases import COUNTS, EVENTS, TERMS, exposure, factor
from tests.terms.prior_paths import GRID, MIDDLES
from tests.terms.test_gaussian import mean_weight

COAL = cx.datasets.coal()
RHO, SIGMA, LEVEL, DRAWS = 1.2, 0.5, 0.2, 30_000


def prior_rates(data, background, size=DRAWS):
    """Return the rate on the grid along paths from the prior, and that at the events."""
    y = np.exp(LEVEL + dense.prior_paths(RHO, SIGMA, np.append(GRID, EVENTS.clock), size))
    on_grid = factor(GRID if data is EVENTS else np.repeat(MIDDLES + 0.0025, 100))
    rates = y[:, : GRID.size] * on_grid, y[:, GRID.size :] * factor(EVENTS.clock)
    return [background + rate for rate in rates]


def bin_means(rates):
    return (rates * exposure(GRID)).reshape(len(rates), 10, 100).sum(axis=2) / 200


def log_likelihoods(data, rates, at_events, dispersion):
    """Return that of each path, in each half unit of time."""
    means = bin_means(rates)
    if data is COUNTS:
        return stats.nbinom.logpmf(COUNTS.values, 1 / dispersion, 1 / (1 + dispersion * means))
    logs = np.log(at_events * exposure(EVENTS.clock))
    return logs @ np.eye(10)[(2 * EVENTS.clock).astype(int)] - means


def log_mean(logs):
    weights = np.exp(logs - logs.max())
    return logs.max() + np.log(weights.mean()), weights.std() / weights.mean() / logs.size**0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "background", "dispersion"),
    [(EVENTS, 0.0, 0.0), (EVENTS, 0.4, 0.0), (COUNTS, 0.4, 0.2)],
    ids=["events", "background", "counts"],
)
def test_the_mean_weight_is_the_likelihood(data, background, dispersion):
    model = cx.SmoothCox(TERMS, RHO, SIGMA, LEVEL, background=background, dispersion=dispersion)
    value, error, _ = mean_weight(model, data)
    logs = log_likelihoods(data, *prior_rates(data, background), dispersion)
    expected, noise = log_mean(logs.sum(axis=1))
    assert max(error, noise) < 0.02
    assert value == pytest.approx(expected, abs=4 * np.hypot(error, noise))


@pytest.mark.slow
@pytest.mark.parametrize("data", [EVENTS, COUNTS], ids=["events", "counts"])
def test_simulated_counts_have_the_priors_moments(data):
    model = cx.SmoothCox(TERMS, RHO, SIGMA, LEVEL, background=0.4)
    drawn = cx.simulate(model, data, {}, replicates=3000)
    counts = np.array(
        [x.values if data is COUNTS else x.binned(COUNTS.edges).values for x in drawn]
    )
    expected = np.random.default_rng(0).poisson(bin_means(prior_rates(data, 0.4)[0]))
    for statistic in (np.log1p, lambda x: np.log1p(x[:, 4:]) * np.log1p(x[:, :-4])):
        ours, theirs = statistic(counts), statistic(expected)
        error = np.hypot(stats.sem(ours), stats.sem(theirs))
        assert np.all(np.abs(ours.mean(axis=0) - theirs.mean(axis=0)) <= 4 * error)


@pytest.mark.slow
@pytest.mark.reference
def test_the_reference_posterior_and_evidence():
    fit = cx.fit(cx.SmoothCox(rho=0.1, sigma=0.15, level=dist.Normal(1, 1)), COAL, paths=1000)
    rates, means = fit.intensity([1871, 1896, 1951]), np.array([3.391, 1.430, 0.726])
    deviations = np.array([0.436, 0.242, 0.171])
    assert_mean(rates, means, 0.005)
    assert_mean((rates - means) ** 2, deviations**2, 2 * 0.005 * deviations)
    assert fit.evidence().value == pytest.approx(-60.82, abs=0.02 + 4 * fit.evidence().error)
    assert_mean(fit.integrated(1871, 1871.01) / 0.01, means[0], 0.005)

    # Along each path the slope is the log rate's derivative, and a forecast carries it on.
    times = [1890, 1890.01]
    logs, slopes = np.log(fit.intensity(times)), fit.curve("slope", times)
    np.testing.assert_allclose(np.diff(logs)[..., 0] / 0.01, slopes.mean(axis=2), atol=0.003)
    last, slope = fit.intensity([1963])[..., 0], fit.curve("slope", [1963])[..., 0]
    ahead = fit.forecast(1973)
    change = np.log(ahead.intensity([1973])[..., 0] / last) - slope * (1 - np.exp(-1)) / 0.1
    assert_mean(change, 0.0)
    assert_mean(change**2, 0.15**2 * (10 - (1 - np.exp(-1)) / 0.05 + (1 - np.exp(-2)) / 0.2))
    assert_mean(ahead.counts - ahead.integrated(), 0.0)

    ax = fit.plot(kind="slope")
    (shade,) = (x for x in ax.collections if x.get_label() == "Falling")
    years = np.concatenate([path.vertices[:, 0] for path in shade.get_paths()])
    assert 1870 < years.min() < 1888


@pytest.mark.slow
@pytest.mark.parametrize("data", [EVENTS, COUNTS], ids=["events", "counts"])
def test_held_out_blocks_with_the_level_integrated_out(data):
    dispersion = 0.2 * (data is COUNTS)
    model = cx.SmoothCox(TERMS, RHO, SIGMA, dist.Normal(LEVEL, 0.3), dispersion=dispersion)
    shifts = np.exp(np.random.default_rng(1).normal(0, 0.3, (DRAWS, 1)))
    logs = log_likelihoods(data, *(shifts * x for x in prior_rates(data, 0.0)), dispersion)
    logs = np.delete(logs, 5, axis=1)  # The gap; each of the other nine is a block.
    whole, noise = log_mean(logs.sum(axis=1))
    rests = special.logsumexp(logs.sum(axis=1)[:, None] - logs, axis=0, b=1 / len(logs))
    score = cx.fit(model, data).held_out(9)
    np.testing.assert_allclose(score.pointwise, whole - rests, atol=4 * noise)


@pytest.mark.slow
def test_steep_counts_keep_their_totals_and_their_slope():
    """The counts nearly triple in each bin, so a bin's mean log rate is 0.04 below its log mean."""
    data = cx.Counts(np.round(np.diff(np.exp(np.arange(12.0)))), range(12))
    fit = cx.fit(cx.SmoothCox(rho=1e-4, sigma=100, level=dist.Normal(1, 2)), data)
    assert fit.stats["likelihood_error"].max() < 0.01
    assert_mean(fit.integrated(9, 10) / data.values[9], 1.0, 1e-3)
    assert fit.curve("slope", [8.5]).mean() == pytest.approx(1.0, abs=0.01)


@pytest.mark.slow
def test_too_few_cells_are_noticed_and_doubled():
    data = cx.Counts([1, 20, 400, 8000, 8000, 400, 20, 1], range(9))
    model = cx.SmoothCox(rho=0.3, sigma=2.0, level=dist.Normal(0, 2)).bind(data)
    info = mean_weight(model, data, 1)[2].check(np.zeros((1, 0)))[0]
    assert info.overflow.all()
    assert model.enlarged(model.plan(data), info).knots > model.plan(data).knots


@pytest.mark.slow
def test_dated_counts_with_a_gap_are_imputed_forecast_updated_and_saved(tmp_path):
    days = pd.date_range("2024-01-01", periods=126)
    x = pd.DataFrame({"x": 100.0 + np.arange(126) % 3}, days)
    means = 20 * np.exp(0.02 * np.arange(126) + 0.3 * (x["x"] - 101)) * (1 + (days.weekday > 4))
    counts = pd.Series(np.random.default_rng(0).poisson(means), days, float)
    counts[50:57] = np.nan
    model = cx.SmoothCox([Weekday(), Covariate("x")])
    fit = cx.fit(model, cx.Counts(counts[:112], covariates=x[:112]))
    assert not fit.warnings
    assert fit.impute().counts.mean() == pytest.approx(means[50:57].sum(), rel=0.07)
    ahead = fit.forecast("2024-05-06", covariates=x[112:])
    assert np.median(ahead.counts) == pytest.approx(means[112:].sum(), rel=0.1)
    assert fit.curve("slope", ["2024-03-15"]).mean() == pytest.approx(0.02, abs=0.005)
    longer = fit.update(cx.Counts(counts, covariates=x))
    assert longer.intensity(["2024-05-05 12:00"]).mean() == pytest.approx(means.iloc[-1], rel=0.07)
    longer.save(tmp_path / "fit.nc")
    loaded, times = cx.load(tmp_path / "fit.nc", model), ["2024-02-22", "2024-05-01"]
    assert np.array_equal(loaded.curve("slope", times), longer.curve("slope", times))


@pytest.mark.slow
@pytest.mark.parametrize(
    "like", [cx.Events([], (0, 10), [(6, 7.5)]), cx.Counts(np.zeros(30), np.linspace(0, 10, 31))]
)
def test_calibration(like):
    priors = dist.LogNormal(0, 0.8), dist.LogNormal(-1.3, 0.4), dist.Normal(2.5, 0.3)
    dispersion = dist.LogNormal(-2.5, 0.5) if isinstance(like, cx.Counts) else 0.0
    model = cx.SmoothCox((), *priors, dispersion=dispersion)
    result = cx.calibrate(model, like, 100, times=[0.5, 6.8, 10], chains=1, draws=400)
    assert not result.fits.failures
    assert min(result.pvalues.values()) > 0.01 / len(result.pvalues)
    assert result.contraction["intensity(10)"] > 0.5


def test_a_unit_of_time_changes_no_simulation():
    def draw(unit):
        model = cx.SmoothCox(rho=RHO / unit, sigma=SIGMA / unit**0.5, level=2 - np.log(unit))
        return model, cx.Events([], (0, 5 * unit), [(unit, 2 * unit)])

    simulate = jax.jit(lambda model, like: model.simulate(jax.random.key(0), {}, like, 512).data)
    plain, *others = (simulate(*draw(unit)) for unit in (1.0, 1e-6, 1e9))
    assert 5 < plain.size < 512
    assert not np.any((plain.clock > 1) & (plain.clock < 2))
    for other, unit in zip(others, (1e-6, 1e9), strict=True):
        np.testing.assert_allclose(other.clock / unit, plain.clock, rtol=1e-7)
