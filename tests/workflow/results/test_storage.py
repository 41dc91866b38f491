import dataclasses
import json

import h5py
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray

import coxjax as cx
from coxjax.workflow.results._description import describe, rebuilt
from tests.support import FEW, FILES
from tests.workflow.toy import SHORT, Toy, ToyPlan, events, prior


@pytest.fixture(scope="module")
def saved(fit, tmp_path_factory):
    path = tmp_path_factory.mktemp("fits") / "fit.nc"
    fit.save(path)
    return path


def assert_same_answers(first, second):
    assert repr(first) == repr(second)
    assert first.to_datatree().identical(second.to_datatree())
    np.testing.assert_array_equal(first.integrated(), second.integrated())
    np.testing.assert_array_equal(first.impute().counts, second.impute().counts)


def test_events_and_counts_come_back_whole(fit, saved, counts_fit, tmp_path):
    assert_same_answers(fit, cx.load(saved, Toy(prior())))
    assert cx.load(saved, fit.model).plan == fit.plan
    counts_fit.save(tmp_path / "counts.nc")
    cx.load(tmp_path / "counts.nc", Toy()).save(tmp_path / "counts.nc")
    assert_same_answers(counts_fit, cx.load(str(tmp_path / "counts.nc"), Toy()))


def test_rounded_durations_survive_fitting_and_saving_and_are_not_simulated(tmp_path):
    times = pd.to_timedelta([0, 0, 1, 1, 1, 2, 3, 3, 4, 4], "min")
    data, model = cx.Events(times, ("0min", "7min"), [("5min", "6min")], unit="min"), Toy(prior())
    for _ in range(2):
        study = cx.fit_many(model, [data, events(9)], checkpoint=tmp_path / "study", **SHORT)
    study[0].save(tmp_path / "fit.nc")
    loaded = cx.load(tmp_path / "fit.nc", model)
    assert_same_answers(study[0], loaded)
    assert "rounded to 1 minute (inferred" in repr(loaded)
    assert "rounded" not in repr(study[1])
    np.testing.assert_array_equal(loaded.data.clock, data.clock)
    np.testing.assert_array_equal(loaded.data.times, times.seconds / 60)
    np.testing.assert_array_equal(loaded.intensity(pd.Timedelta(90, "s")), loaded.intensity(1.5))
    simulated = cx.simulate(Toy(2.0), like=data)
    assert simulated.resolution == 0
    np.testing.assert_array_equal(simulated.times, simulated.clock)


def test_a_saved_fit_reads_future_rows_as_its_counts_were_read(tmp_path):
    exposure = pd.Series(np.arange(1.0, 23), 5.0 * np.arange(1, 23))
    data = cx.Counts(pd.Series(3, exposure.index[:20]), label="end")
    cx.fit(Toy(), data, **SHORT).save(tmp_path / "fit.nc")
    like = cx.load(tmp_path / "fit.nc", Toy()).data._following(110, exposure)
    assert like.exposure[20:].tolist() == [21, 22]


def test_lazy_paths_warnings_and_no_events_are_saved(tmp_path):
    model = Toy(prior(), trouble=0.1)
    with pytest.warns(cx.FitWarning):
        lazy = cx.fit(model, events(0), method="lazy", **SHORT)
    lazy.save(tmp_path / "fit.nc")
    assert_same_answers(lazy, cx.load(tmp_path / "fit.nc", model))


def test_later_defaults_and_plans_change_no_answer(counts_fit, tmp_path, monkeypatch):
    counts_fit.save(tmp_path / "fit.nc")
    monkeypatch.setattr(Toy, "default_priors", lambda *_: {"rate": dist.LogNormal(0.0, 1.0)})
    renamed = dataclasses.make_dataclass("Later", ["method", "size"])
    monkeypatch.setattr(ToyPlan, "__init__", renamed.__init__)
    assert_same_answers(counts_fit, cx.load(tmp_path / "fit.nc", Toy()))


@pytest.mark.parametrize(
    "make",
    [
        lambda: dist.LogNormal(0.3, 2.0),
        lambda: dist.TruncatedNormal(0.3, 2.0, high=3.0),
        lambda: dist.Gamma(2.0, np.array([1.0, 3.0])).to_event(1),
        lambda: dist.Exponential(2.0).expand([2]),
        lambda: dist.TransformedDistribution(dist.Normal(), dist.transforms.AffineTransform(1, 2)),
    ],
)
def test_priors_are_rebuilt(make):
    original = make()
    value = np.full(original.shape(), 0.7)
    again = rebuilt(json.loads(json.dumps(describe(original))))
    np.testing.assert_allclose(again.log_prob(value), original.log_prob(value), strict=True)


class Other(Toy):
    pass


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (Other(prior()), "not of Other"),
        (Toy(prior(), tilt=0.1), "tilt=0.1"),
        (Toy(prior(2.5)), r"rate was Gamma\(6, 3\), and now is Gamma\(6, 2.4\)"),
        (Toy(2.0), "now is 2"),
        (Toy(), "now is its default prior"),
    ],
)
def test_another_model_is_refused(saved, model, words):
    with pytest.raises(ValueError, match=f"another model.*{words}"):
        cx.load(saved, model)


def test_damage_is_found_anywhere(saved, tmp_path):
    contents, path = saved.read_bytes(), tmp_path / "damaged.nc"
    variants = [b"", b"time\n1.0\n", contents[:-1], contents[: len(contents) // 2]]
    for position in np.linspace(0, len(contents) - 1, 40).astype(int):
        flipped = bytearray(contents)
        flipped[position] ^= 4
        variants.append(flipped)
    for variant in variants:
        path.write_bytes(variant)
        with pytest.raises(ValueError, match="damaged"):
            cx.load(path, Toy(prior()))


def test_a_newer_format_is_refused(saved, tmp_path):
    path = tmp_path / "newer.nc"
    path.write_bytes(saved.read_bytes())
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 4
    with pytest.raises(ValueError, match=r"format version 4.*Upgrade"):
        cx.load(path, Toy(prior()))


def test_an_interrupted_save_leaves_the_earlier_file(fit, tmp_path, monkeypatch):
    def interrupted(descriptor):
        raise KeyboardInterrupt

    (path := tmp_path / "fit.nc").write_bytes(b"earlier")
    monkeypatch.setattr("os.fsync", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fit.save(path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"earlier"]
    with pytest.raises(FileNotFoundError, match="Create it"):
        fit.save(tmp_path / "absent" / "fit.nc")


def test_the_tree_and_the_file_have_arviz_s_layout(fit, saved):
    with xarray.open_datatree(saved, engine="h5netcdf") as opened:
        for tree in (fit.to_datatree(), opened):
            assert tree["posterior"]["rate"].dims == ("chain", "draw")
            np.testing.assert_array_equal(tree["sample_stats"]["lp"], fit.stats["logdensity"])
            np.testing.assert_array_equal(tree["observed_data"]["times"], fit.data.times)


def test_a_file_of_format_1_opens_whole():
    """Never rewrite this file: it stands for those that users have saved."""
    old = cx.load(FILES / "fit_format_1.nc", cx.DiffusionCox(cx.diffusion.OU(sigma=0.3)))
    start = pd.Timestamp("2020-03-01", tz="Europe/London")
    assert old.data.window == (start, start + pd.Timedelta(days=7))
    assert str(old.data.times.tz) == "Europe/London"
    np.testing.assert_allclose(old.data.clock, FEW)
    assert old.summary().loc["rho", "mean"] == pytest.approx(1.9551038112929913)
    assert old.stats["is_divergent"].shape == (2, 100)
    assert (old.plan.method, old.warmup, old.path_draws.tolist()) == ("joint", 200, [32, 65, 99])
    for words in ("rho ~ LogNormal(0.3567, 1.25) (default)", "1 gap", "R-hat is 1.065"):
        assert words in repr(old)
    assert old.intensity(start).mean() == pytest.approx(1.5250328708933347)
