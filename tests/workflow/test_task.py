"""A fit runs on, or changes its method, where the user left that open."""

import numpy as np
import pytest

import coxjax as cx
from coxjax.workflow.running import _runner
from tests.workflow.toy import compilations, events
from tests.workflow.walk import walk


def thinning(fit):
    return (fit.stats["step"][0, -1] - fit.warmup) // 1000


def warned(words, model, **options):
    with pytest.warns(cx.FitWarning, match=words):
        return cx.fit(model, events(), **options)


@pytest.fixture
def steps(monkeypatch):
    """The number of steps that each method has run."""
    counts, advance = {}, _runner._Run.advance

    def counted(run):
        advance(run)
        counts[run.program.plan.method] = run.index

    monkeypatch.setattr(_runner._Run, "advance", counted)
    return counts


def test_slow_chains_run_on_and_are_the_long_run_thinned():
    quick = cx.fit(walk(), events())
    assert thinning(quick) == 1
    assert "each draw" not in repr(quick)
    with compilations() as compiled:
        fit = cx.fit(walk(x=25), events())
    assert compiled == []
    every = thinning(fit)
    assert every in (4, 8)
    assert f"each draw took {every} steps" in repr(fit)
    long = cx.fit(walk(x=25), events(), draws=8000, paths=4000 // every)
    kept = slice(every - 1, 1000 * every, every)
    np.testing.assert_array_equal(fit.posterior["x"], long.posterior["x"][:, kept])
    np.testing.assert_array_equal(fit.paths, np.array(long.paths)[..., :500])
    np.testing.assert_array_equal(fit.path_draws, quick.path_draws)


@pytest.mark.parametrize("paths", [0, 1, 7, 333, 999, 1000])
def test_any_number_of_paths_stays_even_and_paired_with_its_draws(paths):
    fit = cx.fit(walk(x=25), events(), paths=paths)
    every = thinning(fit)
    assert every > 1
    assert (np.diff(fit.stats["step"]) > 0).all()
    if paths:
        np.testing.assert_array_equal(fit.paths.x, fit.posterior["x"][:, fit.path_draws])
        even = 500 + np.arange(1, paths + 1) * 1000 * every // paths
        np.testing.assert_array_equal(fit.paths.step[2], even)


def test_a_given_number_of_draws_is_obeyed():
    assert thinning(warned("not mixed well", walk(x=25), draws=1000)) == 1


def test_a_slow_path_is_seen_behind_quick_parameters():
    fit = warned(r"for intensity\(100.25\)", walk(y=60), draws=1000)
    assert fit.summary().index.tolist() == ["x"]
    assert fit.summary().r_hat.max() < 1.01
    assert thinning(cx.fit(walk(y=60), events())) > 2


@pytest.mark.parametrize(
    ("model", "expected"),
    [(walk(x=2000), 1), (walk(x=np.float64(1e300)), 1), (walk(x=30, cost=0.02), 2)],
)
def test_hopeless_stuck_or_dear_chains_stop_early(model, expected):
    assert thinning(warned("not mixed well|never moved", model)) == expected


def test_the_flag_of_a_dropped_step_is_kept():
    fit = warned("4 of (16|32),000 steps diverged", walk(x=25, diverges_at=501))
    assert np.argwhere(fit.stats["is_divergent"]).tolist() == [[chain, 0] for chain in range(4)]


@pytest.mark.parametrize(
    ("arguments", "reason", "left_at"),
    [
        ({"diverges_at": 600, "x": 25}, "had divergences", 750),
        ({"x": 500}, "mixed too slowly", 1500),
        ({"x": 25, "cost": 0.03}, "mixed too slowly", 1500),
        ({"has_fallback": 2}, "could not follow", 1000),
        ({"full": (1, 0)}, "overflowed its capacities", None),
    ],
)
def test_a_failing_default_is_left_early_for_the_fallback(arguments, reason, left_at, steps):
    fit = cx.fit(walk(**{"has_fallback": 1} | arguments), events())
    assert (fit.plan.method, steps.get("walk"), steps["fresh"]) == ("fresh", left_at, 1500)
    assert f"chosen for these data, as 'walk' {reason}" in repr(fit)
    assert "largest error is about 0.002" in repr(fit)


def test_a_run_that_was_dropped_for_divergences_leaves_its_trace():
    fit = cx.fit(walk(diverges_at=600, has_fallback=1), events())
    assert not fit.stats["is_divergent"].any()
    assert "4 steps diverged in earlier runs" in repr(fit)


def test_a_named_method_is_obeyed():
    fit = warned("diverged", walk(diverges_at=600, has_fallback=1), method="walk")
    assert fit.plan.method == "walk"
    assert "chosen" not in repr(cx.fit(walk(), events(99), method="fresh"))
    assert "method='fresh'" in repr(cx.fit(walk(), events(99)))


def test_a_fallback_that_cannot_finish_gives_way_again():
    fit = warned("diverged", walk(diverges_at=600, full=(0, 1), has_fallback=1))
    assert fit.plan.method == "walk"
    with pytest.raises(RuntimeError, match="overflows the capacities"):
        cx.fit(walk(full=(1, 1), has_fallback=1), events())


def test_the_printed_fit_survives_saving(tmp_path):
    for model in (walk(x=25), walk(x=500, has_fallback=1)):
        fit = cx.fit(model, events())
        fit.save(tmp_path / "fit.nc")
        assert repr(cx.load(tmp_path / "fit.nc", model)) == repr(fit)


@pytest.mark.parametrize("batch_size", [1, 4])
def test_each_member_of_a_study_gets_its_own_method_and_length(batch_size, monkeypatch):
    monkeypatch.setattr("coxjax.workflow.studies._study.cores", lambda: 1)
    datasets = [events(), events(99), events(), events()]
    fits = cx.fit_many(walk(x=8), datasets, batch_size=batch_size)
    assert [fit.plan.method for fit in fits] == ["walk", "fresh", "walk", "walk"]
    assert [thinning(fit) for fit in fits] == [1, 1, 1, 1]
    for fit in fits:
        np.testing.assert_array_equal(fit.paths.x, fit.posterior["x"][:, fit.path_draws])


def test_a_study_resumes_with_its_changes_of_method_and_length(tmp_path, monkeypatch):
    for index, model in enumerate([walk(x=25), walk(x=500, has_fallback=1)]):
        first = cx.fit_many(model, [events()], checkpoint=tmp_path / str(index))
        with monkeypatch.context() as patch:
            patch.setattr("coxjax.workflow.studies._study.run_chains", None)
            again = cx.fit_many(model, [events()], checkpoint=tmp_path / str(index))
        assert "so they ran on" in repr(first[0]) or "chosen" in repr(first[0])
        assert repr(again[0]) == repr(first[0])
