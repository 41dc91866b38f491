import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special

import coxjax as cx
from coxjax.workflow._records import require_extension, until
from tests.support import assert_mean, assert_same_mean
from tests.workflow.toy import SHORT, Toy, counts, events

TIMES, GAPS = events().times, [(103, 105)]
STEPS = pd.DataFrame({"x": [1.0, 2.0]}, [100.0, 106.0])


def longer(times=TIMES, window=(100, 112), gaps=GAPS, **others):
    return cx.Events(np.append(times, 111), window, gaps, **others)


def test_a_chain_runs_anew_under_the_same_priors_and_saves(tmp_path):
    fit = cx.fit(Toy(), events(), **SHORT)
    later = fit.update(longer())
    assert later.data.window == (100, 112)
    assert later.model.rate.rate == fit.model.rate.rate != Toy().bind(later.data).rate.rate
    assert_same_mean(
        later.posterior["rate"], cx.fit(fit.model, longer(), **SHORT).posterior["rate"]
    )
    assert fit.update(events()) is fit
    later.save(tmp_path / "fit.nc")
    assert repr(cx.load(tmp_path / "fit.nc", Toy())) == repr(later)
    assert "(default)" in repr(later)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (events(), counts(), "they are Counts, not Events"),
        (events(), longer(window=(99, 112)), "starts at 99, not 100"),
        (longer(), events(), "ends at 110, before 112"),
        (events(), longer(TIMES[1:]), f"events differ at {TIMES[0]:.4f}"[:-1]),
        (events(), longer(np.append(TIMES, 109.999)), "events differ at 109.999"),
        (events(), longer(gaps=[(103, 104)]), "gaps differ at 104"),
        (events(), longer(exposure=STEPS.x), "exposure differs at 106"),
        (events(), longer(covariates=STEPS), r"covariates are \['x'\]"),
        (longer(covariates=STEPS), longer(covariates=STEPS**2), "covariate 'x' differs at 106"),
        (cx.Counts([1, 2], [0, 1, 2]), cx.Counts([1, 3, 1], range(4)), "counts differ at 1"),
        (cx.Counts([1, 2], [0, 1, 2]), cx.Counts([1, 2, 1], [0, 1, 3, 4]), "bins differ at 2"),
    ],
)
def test_data_that_do_not_extend_the_old_are_refused_by_name(old, new, words):
    with pytest.raises(ValueError, match=f"do not extend the old: .*{words}"):
        require_extension(old, new)


def test_a_record_extends_its_own_past():
    require_extension(until(counts(), 12.0), counts())
    whole = longer(np.append(TIMES, 110), covariates=STEPS, exposure=STEPS.x)
    for end in 4.0, 7.0, 10.0:
        require_extension(until(whole, end), whole)


@pytest.mark.slow
def test_many_updates_end_at_the_exact_posterior_and_grow_nothing():
    """A steady rate with a Gamma prior has a Gamma posterior."""
    values = np.random.default_rng(0).poisson(4, 128)
    fit = cx.fit(cx.MarkovModulated(1, dist.Gamma(2.0, 1.0)), cx.Counts(values[:80], range(81)))
    for size in range(81, 129):
        fit = fit.update(cx.Counts(values[:size], range(size + 1)))
    assert_mean(np.log(fit.posterior["levels"]), special.digamma(2 + values.sum()) - np.log(129))
    assert_mean(
        (fit.posterior["levels"] - (2 + values.sum()) / 129) ** 2, (2 + values.sum()) / 129**2
    )
    searched = 80  # Modes are searched for again when the time or the events have grown a quarter.
    for size in range(81, 129):
        if size > 1.25 * searched or values[:size].sum() + 1 > 1.25 * (values[:searched].sum() + 1):
            searched = size
    assert (len(fit._seed), fit._run["updates"], fit._run["searched"][0]) == (2, 48, searched)


@pytest.mark.slow
@pytest.mark.reference
def test_an_update_has_the_posterior_of_a_refit_from_fewer_points():
    coal = cx.datasets.coal()
    fit = cx.fit(cx.DiffusionCox(), until(coal, 100.0))
    later, again = fit.update(coal), cx.fit(fit.model, coal)
    assert later._run["evaluations"] < 0.6 * again._run["evaluations"]
    for name in fit.posterior:
        assert_same_mean(later.posterior[name], again.posterior[name], name)
    assert_same_mean(*(x.intensity([1860, 1950, 1962]) for x in (later, again)))
    assert later.evidence().value == pytest.approx(again.evidence().value, abs=0.15)
