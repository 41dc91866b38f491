"""Series that share their parameters, against quadrature."""

import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import coxjax as cx
from coxjax.workflow.studies._calibrate import uniformity
from tests.support import assert_mean, assert_same_mean, exp_ou, real_table

ROOT = Path(__file__).parents[3]
TOTALS, LENGTHS = np.array([0, 3, 9, 60, 14, 0]), np.array([2.0, 5, 4, 10, 20, 1])
SERIES = {
    f"unit {n}": cx.Events(7 + (np.arange(total) + 0.5) / max(total, 1) * length, (7, 7 + length))
    for n, (total, length) in enumerate(zip(TOTALS, LENGTHS, strict=True))
}
MODEL = cx.Poisson(level=dist.Normal(0, 1))


@pytest.mark.slow
@pytest.mark.reference
def test_a_varying_level_against_quadrature(tmp_path):
    level, spread = np.meshgrid(np.linspace(-4, 3, 71), np.linspace(0.05, 4.55, 46))
    own = np.linspace(-16, 5, 841)
    likelihoods = stats.poisson.pmf(TOTALS[:, None], LENGTHS[:, None] * np.exp(own))
    kernel = stats.norm.pdf(own, level[..., None], spread[..., None])
    integrals = kernel @ likelihoods.T
    weights = integrals.prod(axis=2) * stats.norm.pdf(level) * stats.norm.pdf(spread)
    shared = cx.fit_shared(MODEL, SERIES, varying=("level",))
    for name, values in (("level", level), ("level_spread", spread)):
        for power in (1, 2):
            assert_mean(shared.posterior[name] ** power, np.average(values**power, weights=weights))
    rates = kernel @ (likelihoods * np.exp(own)).T / integrals
    for n in (0, 3):
        expected = np.average(rates[..., n], weights=weights)
        assert_mean(shared[f"unit {n}"].intensity([8]), expected)
    assert [label.get_text() for label in shared.plot().get_xticklabels()][-1] == "unit 3"
    shared.save(tmp_path / "shared.nc")
    loaded = cx.load(tmp_path / "shared.nc", MODEL)
    assert (repr(loaded), list(loaded)) == (repr(shared), list(SERIES))
    np.testing.assert_array_equal(*(x["unit 2"].forecast(12).counts for x in (shared, loaded)))


@pytest.mark.slow
def test_with_nothing_varying_the_series_add_up():
    shared = cx.fit_shared(cx.MarkovModulated(1, dist.Gamma(2.0, 1.0)), list(SERIES.values()))
    assert_mean(shared[4].posterior["levels"], (2 + TOTALS.sum()) / (1 + LENGTHS.sum()))


@pytest.mark.slow
@pytest.mark.reference
def test_one_series_is_an_ordinary_fit():
    model = cx.DiffusionCox(cx.diffusion.OU(dist.LogNormal(np.log(0.05), 1.0), 0.2))
    shared, fit = cx.fit_shared(model, [exp_ou()]), cx.fit(model, exp_ou())
    for name in fit.posterior:
        assert_same_mean(shared.posterior[name], fit.posterior[name])
    assert_same_mean(shared[0].intensity([100, 300]), fit.intensity([100, 300]))


@pytest.mark.slow
def test_against_numpyro(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = runpy.run_path(str(ROOT / "examples/numpyro_hierarchy.py"))
    theirs = {k: np.asarray(v) for k, v in example["mcmc"].get_samples(True).items()}
    diffusion = cx.diffusion.OU(0.3, dist.LogNormal(np.log(0.4), 0.4))
    model = cx.DiffusionCox(diffusion, cx.diffusion.Exp(dist.Normal(0, 1)))
    shared = cx.fit_shared(model, example["sites"], {"level": dist.LogNormal(np.log(0.5), 0.4)})
    for own, name in (("level", "mean"), ("level_spread", "spread"), ("sigma", "sigma")):
        assert_same_mean(shared.posterior[own], theirs[name])
    levels = np.stack([fit.posterior["level"] for fit in shared.values()], axis=2)
    assert_same_mean(levels, theirs["level"])


@pytest.mark.slow
def test_the_reference_values_of_a_trial():
    units = real_table("cgd_units.csv").assign(treat=lambda x: 1.0 * (x["treat"] != "placebo"))
    model = cx.Poisson([cx.terms.Covariate("treat", dist.Normal(0, 1))], dist.Normal(-6, 2))
    shared = cx.fit_shared(model, cx.from_tables(real_table("cgd_events.csv"), units), ["level"])
    moments = {"level": (-6.238, 0.234), "treat": (-0.964, 0.305), "level_spread": (0.87, 0.202)}
    for name, (mean, sd) in moments.items():
        assert_mean(shared.posterior[name], mean, 5e-4)
        assert_mean((shared.posterior[name] - mean) ** 2, sd**2, 5e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::coxjax.FitWarning")
def test_a_varying_level_is_calibrated():
    random, ranks = np.random.default_rng(0), []
    for seed in range(300):
        level, spread = random.normal(), abs(random.normal())
        levels = random.normal(level, spread, LENGTHS.size)
        series = [
            cx.Counts([random.poisson(t * np.exp(u))], [0, t])
            for t, u in zip(LENGTHS, levels, strict=True)
        ]
        shared = cx.fit_shared(MODEL, series, ["level"], seed, chains=1, draws=396, warmup=200)
        draws = (
            *(shared.posterior[x] for x in ("level", "level_spread")),
            shared[0].posterior["level"],
        )
        ranks.append(np.sum([level, spread, levels[0]] > np.array(draws)[:, 0, ::4].T, axis=0))
    pvalues = [uniformity(column, 99, random) for column in np.transpose(ranks)]
    print(pvalues)
    assert min(pvalues) > 0.003


@pytest.mark.slow
def test_a_mesh_shares_out_the_series():
    code = """
import jax
jax.config.update("jax_num_cpu_devices", 4)
import numpy as np
import coxjax as cx
from tests.workflow.studies.test_shared import MODEL, SERIES
from tests.support import assert_same_mean
meshes = None, jax.sharding.Mesh(jax.devices(), "devices")
fits = [cx.fit_shared(MODEL, SERIES, ["level"], chains=3, mesh=mesh) for mesh in meshes]
for key in SERIES:
    assert_same_mean(*(fit[key].posterior["level"] for fit in fits))
"""
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True)


def test_refusals_name_the_remedy():
    with pytest.raises(ValueError, match="'rho', which is not a free parameter; those are: level"):
        cx.fit_shared(MODEL, SERIES, varying=["rho"])
    with pytest.raises(NotImplementedError, match=r"no likelihood.*These do: DiffusionCox"):
        cx.fit_shared(cx.Switching([cx.switching.Constant()]), SERIES)


@pytest.mark.slow
@pytest.mark.reference
def test_a_varying_level_beside_a_shared_slope_against_quadrature():
    """The approximation follows the slope here, which must change nothing but the speed."""
    dose = np.array([0.0, 1, -1, 2, 0.5, 1])
    series = [
        cx.Counts([total], [0, length], covariates={"dose": [x]})
        for total, length, x in zip(TOTALS, LENGTHS, dose, strict=True)
    ]
    model = cx.Poisson([cx.terms.Covariate("dose", dist.Normal(0, 1))], dist.Normal(0, 1))
    shared = cx.fit_shared(model, series, {"level": 0.7})
    level, slope = np.meshgrid(*2 * [np.linspace(-3, 3, 61)])
    noise = np.linspace(-7, 7, 281)
    logs = (level[..., None] + slope[..., None] * dose)[..., None] + 0.7 * noise
    integrals = stats.poisson.pmf(TOTALS[:, None], LENGTHS[:, None] * np.exp(logs))
    weights = (integrals @ stats.norm.pdf(noise)).prod(axis=2)
    weights *= stats.norm.pdf(level) * stats.norm.pdf(slope)
    for name, values in (("level", level), ("dose", slope)):
        for power in (1, 2):
            assert_mean(shared.posterior[name] ** power, np.average(values**power, weights=weights))
