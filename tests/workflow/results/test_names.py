"""Names are text, whatever they hold; and a write that fails loses nothing."""

import subprocess
import sys

import numpy as np
import pytest
from matplotlib import pyplot

import coxjax as cx
from tests.support import FILES

NAMES = ["wind km/h", "wind km_h", "draw", "chain", ".", "..", "harmonics_dim_0", "$a_b_c$"]
NAMES += ["a\0b", "_nc4_non_coord_x", "50%25 é.npy"]
MODEL = cx.Poisson([*map(cx.terms.Covariate, NAMES), cx.terms.Harmonics(8)])
RANDOM = np.random.default_rng(0)
DATA = cx.Counts(
    RANDOM.poisson(5, 32), range(33), covariates={name: RANDOM.normal(size=32) for name in NAMES}
)
QUICK = {"chains": 1, "draws": 20, "warmup": 20}

pytestmark = pytest.mark.filterwarnings("ignore::coxjax.FitWarning", "ignore:Glyph")


def assert_same_draws(first, second):
    assert list(first.posterior) == list(second.posterior)
    for name, draws in first.posterior.items():
        np.testing.assert_array_equal(second.posterior[name], draws)


@pytest.mark.slow
@pytest.mark.reference
def test_any_name_is_checkpointed_saved_and_plotted(tmp_path, monkeypatch):
    fit = cx.fit_many(MODEL, [DATA], checkpoint=tmp_path / "study", **QUICK)[0]
    monkeypatch.setattr("coxjax.workflow.studies._study.run_chains", None)
    assert_same_draws(fit, cx.fit_many(MODEL, [DATA], checkpoint=tmp_path / "study", **QUICK)[0])
    fit.save(tmp_path / "fit.nc")
    loaded = cx.load(tmp_path / "fit.nc", MODEL)
    assert_same_draws(fit, loaded)
    assert loaded.data.covariates.equals(DATA.covariates)
    tree = fit.to_datatree()["posterior"]
    assert tree["draw_"].attrs["long_name"] == "draw"
    np.testing.assert_array_equal(tree["wind km_h"], fit.posterior["wind km_h"])
    for ax in fit.plot("trace")[0, 0], fit.plot("$a_b_c$"):
        ax.figure.canvas.draw()
        pyplot.close(ax.figure)


@pytest.mark.slow
def test_any_name_is_saved_in_a_shared_fit(tmp_path):
    model = cx.Poisson([cx.terms.Covariate("wind km/h"), cx.terms.Covariate("draw")])
    shared = cx.fit_shared(model, {"a/b": DATA, "c": DATA}, ["wind km/h"], **QUICK)
    shared.save(tmp_path / "fit.nc")
    assert_same_draws(shared, cx.load(tmp_path / "fit.nc", model))


@pytest.mark.slow
@pytest.mark.reference
def test_a_full_disk_is_an_error_that_spares_the_process_and_the_earlier_file(tmp_path):
    """A limit on the size of files stands in for the disk."""
    code = f"""if True:
        import resource, coxjax as cx
        model = cx.DiffusionCox(cx.diffusion.OU(sigma=0.3))
        fit = cx.load({str(FILES / "fit_format_1.nc")!r}, model)
        limits = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
        try:
            fit.save({str(tmp_path / "fit.nc")!r})
        except OSError:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
            fit.save({str(tmp_path / "second.nc")!r})
    """
    (tmp_path / "fit.nc").write_bytes(b"earlier")
    subprocess.run([sys.executable, "-B", "-c", code], check=True, cwd=FILES.parents[1])
    assert sorted(path.name for path in tmp_path.iterdir()) == ["fit.nc", "second.nc"]
    assert (tmp_path / "fit.nc").read_bytes() == b"earlier"
