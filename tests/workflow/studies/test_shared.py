"""Series that share their parameters, against quadrature."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import coxjax as cx
from tests.support import assert_mean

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


def test_refusals_name_the_remedy():
    with pytest.raises(ValueError, match="'rho', which is not a free parameter; those are: level"):
        cx.fit_shared(MODEL, SERIES, varying=["rho"])
    with pytest.raises(NotImplementedError, match=r"no likelihood.*These do: DiffusionCox"):
        cx.fit_shared(cx.Switching([cx.switching.Constant()]), SERIES)
