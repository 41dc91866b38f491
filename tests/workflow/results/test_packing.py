import numpy as np
import pytest

import coxjax as cx
from coxjax.diffusion._base import Path
from coxjax.workflow.results._packing import packed, rounded, unpacked
from tests.workflow.toy import SHORT, Toy, events, prior


def walks(knots, unit=1.0):
    """Brownian paths from 0.3, on knots that lie 400 times closer at one end."""
    times = unit * np.append(0, np.geomspace(1, 400, knots).cumsum())
    steps = np.random.default_rng(0).normal(0, np.sqrt(np.diff(times)), (4, 500, knots))
    values = 0.3 * unit**0.5 + np.pad(steps.cumsum(axis=2), ((0, 0), (0, 0), (1, 0)))
    return Path(np.tile(times, (4, 500, 1)), values, np.zeros(steps.shape), np.full((4, 500), True))


def test_rounding_is_far_below_each_rise_and_packing_loses_nothing():
    paths = walks(600)
    near, units = rounded(paths)
    errors = (near.values - paths.values).std(axis=(0, 1))
    assert errors[0] == 0
    assert 0 < (errors[1:] / np.sqrt(np.diff(paths.times[0, 0]))).max() < 0.025
    np.testing.assert_allclose(
        rounded(walks(600, 24.0))[0].values, 24**0.5 * near.values, atol=1e-9
    )
    fields, shared, rises = packed(near, units)
    assert (list(shared), list(rises)) == (["times", "exposure"], ["values"])
    for name, field in unpacked(fields, shared, rises, units, (4, 500)).items():
        np.testing.assert_array_equal(field, getattr(near, name), strict=True)
    assert not packed(paths, units)[2]


def test_small_paths_are_left_alone():
    paths = walks(100)
    assert rounded(paths)[0].values is paths.values


def test_saving_draws_no_paths_and_keeps_small_ones_that_were_drawn(tmp_path):
    model = Toy(prior())
    fit = cx.fit(model, events(), method="lazy", **SHORT)
    fit.save(tmp_path / "before.nc")
    assert fit._kept is None
    rates = fit.intensity(101)
    fit.save(tmp_path / "after.nc")
    assert cx.load(tmp_path / "after.nc", model)._kept is not None
    for name in "before.nc", "after.nc":
        np.testing.assert_array_equal(cx.load(tmp_path / name, model).intensity(101), rates)


@pytest.mark.slow
@pytest.mark.reference
def test_a_fit_of_a_thousand_events_saves_in_under_ten_megabytes(tmp_path):
    random = np.random.default_rng(0)
    times = np.append(random.uniform(0, 100, 700), 40 + random.exponential(3, 300))
    fit = cx.fit(cx.DiffusionCox(), cx.Events(times, (0, 100)))
    fit.save(path := tmp_path / "fit.nc")
    assert path.stat().st_size < 10e6
    for ours, theirs in zip(fit.paths, cx.load(path, cx.DiffusionCox()).paths, strict=True):
        np.testing.assert_array_equal(ours, theirs, strict=True)
