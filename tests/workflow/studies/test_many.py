import dataclasses
import itertools
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import coxjax as cx
from coxjax.workflow._task import Task
from coxjax.workflow.studies import _study
from coxjax.workflow.studies._grouping import grouped
from tests.support import assert_mean
from tests.workflow.toy import (
    SHORT,
    Toy,
    ToyPlan,
    compilations,
    counts,
    events,
    posterior_mean,
    prior,
)

SIZES = [30, 0, 13, 50, 17, 8, 70, 21, 40]
"""The model refuses 13 events and warns of 17; above 40 its sampler needs more room."""
MODEL = Toy(prior(), need=0.1)


def study():
    datasets = [events(size, seed) for seed, size in enumerate(SIZES)]
    return [*datasets, cx.Events([0.5, 1.5], window=(0, 2)), "nothing"]


def run(**options):
    with pytest.warns(cx.FitWarning) as caught:
        fits = cx.fit_many(
            **{"model": MODEL, "datasets": study(), "batch_size": 6} | SHORT | options
        )
    assert len(caught) == 1
    assert str(caught[0].message) in repr(fits)
    return fits


@pytest.fixture(scope="module", autouse=True)
def two_cores():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_study, "cores", lambda: 2)
        yield


@pytest.fixture(scope="module")
def fits():
    return run()


def assert_identical(first, second):
    assert repr(first) == repr(second)
    for one, other in zip(first, second, strict=True):
        assert (one is None) == (other is None)
        if one is not None:
            assert one.plan == other.plan
            np.testing.assert_equal(
                (one.posterior, one.stats, one._kept),
                (other.posterior, other.stats, other._kept),
            )


def test_each_data_set_gets_its_own_posterior(fits):
    for fit in filter(None, fits):
        total, size = len(fit.data), 8 if fit.data.gaps else 2
        assert_mean(fit.posterior["rate"], posterior_mean(lambda rate, level: rate, total, size))
    assert [len(fit.data) for fit in fits[3:9]] == SIZES[3:]
    assert [fit.plan.room for fit in fits[3:9]] == [8, 4, 4, 8, 4, 4]
    assert fits[3].intensity([101]).shape == (4, 10, 1)
    assert abs(np.corrcoef(*(fits[i].posterior["rate"].ravel() for i in (0, 8)))[0, 1]) < 0.1


def test_failures_and_empty_data_are_reported(fits):
    assert fits[2] is None
    assert list(fits.failures) == [2, 10]
    assert "Thirteen" in fits.failures[2]
    assert (fits.empty, list(fits.warnings)) == ([1], [4])
    table = fits.summary()
    assert table.index.get_level_values("dataset").tolist() == [0, 1, 3, 4, 5, 6, 7, 8, 9]
    assert table.loc[6].equals(fits[6].summary())


def test_the_same_call_repeats_and_compiles_nothing(fits):
    with compilations() as compiled:
        assert_identical(fits, run())
    assert compiled == []


def test_a_data_set_that_never_has_room_spoils_no_other(fits, monkeypatch):
    monkeypatch.setattr("coxjax.workflow._choice.MOST_ENLARGEMENTS", 0)
    short = run()
    assert list(short.failures) == [2, 3, 6, 10]
    assert "overflows the capacities" in short.failures[3]
    np.testing.assert_array_equal(short[5].posterior["rate"], fits[5].posterior["rate"])


def test_default_priors_follow_each_data_set_of_either_kind():
    datasets = [events(5), counts(), events(100), events(60)]
    for data, fit in zip(datasets, cx.fit_many(Toy(), datasets, **SHORT), strict=True):
        assert repr(fit.model) == repr(Toy().bind(data))
        mean = 2 / float(fit.model.rate.rate)
        assert 0.8 * mean < fit.posterior["rate"].mean() < 1.5 * mean


def test_when_all_fail_the_error_is_raised():
    with pytest.raises(ValueError, match="no method 'nuts'"):
        cx.fit_many(MODEL, cx.stack([events(), events(5)]), method="nuts")
    with pytest.raises(ValueError, match="no data sets"):
        cx.fit_many(MODEL, [])
    with pytest.raises(MemoryError, match="split the study"):
        cx.fit_many(MODEL, [events()], draws=10**13)


def test_groups_are_few_and_outliers_stand_apart():
    sizes = [10] * 3 + [100] * 20 + [200] * 20 + [300] + [5000]
    tasks = {i: Task(MODEL, (), events(size), (0,)) for i, size in enumerate(sizes)}
    plans = {index: ToyPlan("direct", 4 + index % 2) for index in tasks}
    plans[30] = dataclasses.replace(plans[30], room=1000)
    found = [(len(g.members), g.capacities[0], g.plan.room) for g in grouped(tasks, plans)]
    assert found == [(23, 128, 5), (19, 256, 5), (1, 256, 1000), (1, 512, 5), (1, 6144, 4)]


class Batches:
    """Counts the batches that run, and is interrupted during one of them."""

    def __init__(self, monkeypatch, limit=None):
        self.number, self.limit = 0, limit
        monkeypatch.setattr(_study, "run_chains", self)

    def __call__(self, *arguments, run_chains=_study.run_chains):
        self.number += 1
        if self.number == self.limit:
            raise KeyboardInterrupt
        return run_chains(*arguments)


@pytest.mark.parametrize("limit", [2, 4])
def test_an_interrupted_study_resumes_to_the_same_result(fits, tmp_path, monkeypatch, limit):
    """There are three batches, and then one of the data sets that needed more room."""
    monkeypatch.setattr(_study, "cores", lambda: 1)
    Batches(monkeypatch, limit)
    with pytest.raises(KeyboardInterrupt):
        cx.fit_many(MODEL, study(), batch_size=3, checkpoint=tmp_path / "study", **SHORT)
    batches = Batches(monkeypatch)
    assert_identical(fits, run(batch_size=3, checkpoint=tmp_path / "study"))
    assert batches.number == 5 - limit
    first = min((tmp_path / "study").glob("batch-*"))
    first.write_bytes(first.read_bytes()[:-200])
    assert_identical(fits, run(batch_size=3, checkpoint=tmp_path / "study"))
    assert batches.number == 6 - limit


def die_in_the_third_batch(folder):
    """Run in a process of its own, which gets no chance to tidy up."""
    calls, run_chains = itertools.count(1), _study.run_chains

    def fatal(*arguments):
        if next(calls) == 3:
            os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
        return run_chains(*arguments)

    _study.run_chains, _study.cores = fatal, lambda: 1
    cx.fit_many(MODEL, study(), batch_size=3, checkpoint=folder, **SHORT)


@pytest.mark.slow
def test_a_killed_study_resumes_to_the_same_result(fits, tmp_path, monkeypatch):
    code = (
        f"import tests.workflow.studies.test_many as t; t.die_in_the_third_batch({str(tmp_path)!r})"
    )
    assert subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[3]).returncode
    monkeypatch.setattr(_study, "cores", lambda: 1)
    batches = Batches(monkeypatch)
    assert_identical(fits, run(batch_size=3, checkpoint=tmp_path))
    assert batches.number == 2


def test_another_study_s_folder_is_refused(fits, tmp_path):
    run(checkpoint=tmp_path)
    others = {"seed": 1, "draws": 401, "model": Toy(prior(3.0)), "datasets": study()[::-1]}
    for name, value in others.items():
        arguments = {"model": MODEL, "datasets": study(), "checkpoint": tmp_path} | SHORT
        with pytest.raises(ValueError, match=f"different study, with another {name[:4]}"):
            cx.fit_many(**arguments | {name: value})
    (tmp_path / "study.json").unlink()
    with pytest.raises(ValueError, match="no study's folder"):
        cx.fit_many(MODEL, study(), checkpoint=tmp_path)


def test_a_dict_keeps_its_keys():
    datasets = {7: events(30), "refused": events(13), 0: events(0)}
    fits = run(datasets=datasets, batch_size=None)
    assert (len(fits[7].data), fits["refused"], len(fits[0].data)) == (30, None, 0)
    assert (list(fits.failures), fits.empty) == (["refused"], [0])
    assert fits.summary().index.get_level_values("dataset").tolist() == [7, 0]
    assert list(dict(fits)) == list(datasets)
    assert list(fits) == [fits[key] for key in datasets]


@pytest.mark.parametrize(
    ("model", "methods"),
    [
        (
            cx.DiffusionCox(terms=[cx.terms.Harmonics(1, 2)], background=None),
            ["importance", "joint"],
        ),
        (cx.DiffusionCox(), ["importance", "importance"]),
        (cx.Renewal(cx.sequential.Erlang(2)), ["importance", "importance"]),
    ],
    ids=["a dear likelihood", "the Gaussian proposal", "a closed form"],
)
def test_many_data_sets_take_a_chain_whose_steps_are_cheaper(model, methods):
    chooser = Task.checked(model, events(30, 0), (0,)).chooser(True)
    assert [chooser.first(None, steps).plan.method for steps in (None, 6000)] == methods
    assert chooser.first("importance", 6000).plan.method == "importance"
    assert chooser.first(None, 10**6).plan.method == "importance"
