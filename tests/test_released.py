"""Fits saved by earlier releases open whole."""

import json

import numpy as np
import numpyro.distributions as dist
import pytest

import coxjax as cx
from tests.released import CASES, CASES_2, CASES_3, answers
from tests.support import FILES

FOLDER = FILES / "format_1"
VERSIONS = {1: CASES, 2: CASES_2, 3: CASES_3}


@pytest.mark.parametrize(
    ("version", "name"), [(version, name) for version, cases in VERSIONS.items() for name in cases]
)
def test_a_saved_fit_opens_whole(version, name):
    folder = FILES / f"format_{version}"
    expected = json.loads((folder / "answers.json").read_text())[name]
    found = answers(cx.load(folder / f"{name}.nc", VERSIONS[version][name][0]))
    for key, values in expected.pop("numbers").items():
        np.testing.assert_allclose(found["numbers"][key], values, rtol=1e-9, err_msg=key)
    assert {key: found[key] for key in expected} == expected


def test_an_argument_that_is_newer_than_the_file_must_have_its_default():
    with pytest.raises(ValueError, match="is from another model"):
        cx.load(FOLDER / "renewal.nc", cx.Renewal(cx.sequential.Erlang(2), start="stationary"))


def test_priors_that_a_release_stated_otherwise_stay_as_they_were():
    folder, prior = FILES / "format_2", dist.Exponential(1.0)
    change = cx.load(folder / "change.nc", cx.MarkovModulated(2, prior, [0.1, 0.0]))
    assert change.model.log_prior({"levels": np.array([1.0, 2])}) == pytest.approx(np.log(2) - 3)
    assert change.model.log_prior({"levels": np.array([2.0, 1])}) == -np.inf
    with pytest.raises(ValueError, match="is from another model"):
        cx.load(folder / "change.nc", cx.MarkovModulated(2, dist.Exponential(2.0), [0.1, 0.0]))


def test_older_shared_series_keep_counting_cycles_from_their_own_starts():
    path = FILES / "format_2" / "staggered.nc"
    shared = cx.load(path, cx.Poisson([cx.terms.Harmonics("1D")]))
    np.testing.assert_array_equal(shared[1].posterior["harmonics"], shared.posterior["harmonics"])
    with pytest.raises(ValueError, match="is from another model"):
        cx.load(path, cx.Poisson([cx.terms.Harmonics("1D", local=True)]))


@pytest.mark.slow
@pytest.mark.reference
def test_paths_that_a_file_leaves_to_its_seed_are_of_its_posterior():
    """Before 1870 the rate is nearly surely at the higher level, and in 1920 at the lower."""
    fit = cx.load(FILES / "format_3" / "undrawn.nc", cx.MarkovModulated(2))
    assert fit._kept is None
    is_high = fit.intensity([1865, 1920]) == fit.posterior["levels"][..., 1:]
    assert is_high.shape == (4, 100, 2)
    assert is_high[..., 0].mean() > 0.95 > 0.05 > is_high[..., 1].mean()
