"""Chains in a batch get the care that they get alone, and do not hold up the others."""

import types
from typing import NamedTuple

import jax
import numpy as np
import pytest

import coxjax as cx
from coxjax.workflow.running import _runner
from coxjax.workflow.studies import _study
from tests.workflow import walk
from tests.workflow.toy import events

DIVERGES, SLOW = 7, 9


class Tuning(NamedTuple):
    overflow: jax.Array
    is_cautious: jax.Array

    def cautious(self):
        return self._replace(is_cautious=~self.overflow)


def initial(*arguments):
    state, tuning = walk.initial(*arguments)
    return state, Tuning(tuning.overflow, tuning.overflow)


def as_top_level_api(model, data, plan, tuning, kernel):
    """One number of events diverges until its steps are shortened, and another mixes slowly."""
    diverges_at = 600 * ((data.total == DIVERGES) & ~tuning.is_cautious)
    model = model._replace(diverges_at=diverges_at, times=model.times + 24 * (data.total == SLOW))
    return walk.as_top_level_api(model, data, plan, tuning, kernel)


class Moody(walk.Walk):
    def _method(self, plan):
        parts = {"initial": initial, "as_top_level_api": as_top_level_api}
        return types.SimpleNamespace(**vars(walk.METHOD) | parts)


@pytest.fixture
def lengthened(monkeypatch):
    """Whether each run that was lengthened was a batch."""
    found, lengthen = [], _runner._Run.lengthen
    monkeypatch.setattr(_study, "cores", lambda: 1)
    monkeypatch.setattr(
        _runner._Run, "lengthen", lambda run: (found.append(run.program.is_batch), lengthen(run))
    )
    return found


def fitted(*totals):
    model = Moody(**vars(walk.walk(has_fallback=1)))
    return cx.fit_many(model, [events(total) for total in totals], batch_size=4)


@pytest.mark.parametrize("others", [DIVERGES, 5])
def test_a_divergence_shortens_the_steps_and_keeps_the_method(others, lengthened):
    fits = fitted(DIVERGES, 5, others, others)
    assert [fit.plan.method for fit in fits] == 4 * ["walk"]
    diverged = ["4 steps diverged in earlier runs" in repr(fit) for fit in fits]
    assert diverged == [len(fit.data) == DIVERGES for fit in fits]
    assert not np.any([fit.stats["is_divergent"] for fit in fits])


def test_one_slow_data_set_runs_on_alone(lengthened):
    fits = fitted(5, SLOW, 5, 5)
    assert ["so they ran on" in repr(fit) for fit in fits] == [False, True, False, False]
    assert lengthened
    assert not any(lengthened)
