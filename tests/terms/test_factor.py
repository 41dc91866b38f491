"""Factors and waves by category, against columns of indicators and the calendar of pandas."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special

import coxjax as cx
from coxjax.terms import Covariate, Factor, Harmonics, Spline, Term, Weekday
from tests.support import FEW, assert_same_mean
from tests.terms.cases import EXPOSURE, families

SKY = pd.DataFrame({"sky": ["sun", "fog", "hail", "rain", "sun"]}, [0.0, 1.0, 2.5, 3.0, 4.0])
SKY = SKY.assign(rain=SKY["sky"] == "rain", sun=SKY["sky"] == "sun", x=[0.1, 0.9, 5.0, 0.4, 0.6])
EVENTS = cx.Events(FEW, (0, 5), exposure=EXPOSURE, covariates=SKY)  # It hails only in a gap.
COUNTS = EVENTS.binned(np.linspace(0, 5, 11))
WAVES = np.array([[0.6, -0.2], [-0.3, 0.5]])


def log_likelihood(model, data):
    model = model.bind(data)
    plan = model._likelihood_plan({}, data, None)
    return float(jax.jit(lambda data: model.log_likelihood({}, data, plan))(data))


def curve(model, name, times):
    path = model._at({})._path()
    return jax.jit(lambda x: model.curves()[name].evaluate(model, {}, path, x))(np.asarray(times))


class ByHand(Term):
    def effect(self, bins):
        angle, sun = 2 * np.pi * bins.time / 1.3, jnp.nan_to_num(bins.covariates["sun"])
        a, b = (WAVES[0, k] * (1 - sun) + WAVES[1, k] * sun for k in (0, 1))
        return a * jnp.cos(angle) + b * jnp.sin(angle)


@pytest.mark.parametrize(
    ("family", "data"),
    [
        pytest.param("Poisson", EVENTS, marks=pytest.mark.slow),
        ("Poisson", COUNTS),
        pytest.param("LogGaussian", COUNTS, marks=pytest.mark.slow),
        pytest.param("DiffusionCox", EVENTS, marks=pytest.mark.slow),
        pytest.param("MarkovModulated", EVENTS, marks=pytest.mark.slow),
        pytest.param("PoissonDriven", EVENTS, marks=pytest.mark.slow),
    ],
)
def test_categories_act_as_their_indicators(family, data):
    ours = [Factor("sky", effects=[0.7, -0.4]), Harmonics(1.3, 1, WAVES, by="sun")]
    theirs = [Covariate("rain", 0.7), Covariate("sun", -0.4), ByHand()]
    models = ((families(x) | {"Poisson": cx.Poisson(x, 0.3)})[family] for x in (ours, theirs))
    found, expected = (log_likelihood(model, data) for model in models)
    assert found == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(
    "zone",
    [
        *(pytest.param(x, marks=pytest.mark.slow) for x in (None, "America/New_York")),
        "Australia/Lord_Howe",
    ],
)
def test_months_and_hours_are_those_of_the_local_clocks(zone):
    ticks = pd.date_range("2024-02-28 07:30", "2024-04-09", freq="15min", tz=zone)
    random = np.random.default_rng(0)
    hours, months = np.append(0, random.normal(size=23)), np.array([np.nan, np.nan, 0, 0.5, -0.3])
    logs = hours[ticks.hour] + months[ticks.month]
    rows = np.sort(random.choice(ticks.size - 1, 50, replace=False))
    events = cx.Events(ticks[rows], (ticks[0], ticks[-1]), unit="h", resolution=0)
    model = cx.Poisson(
        [Factor("hour", effects=hours[1:]), Factor("month", effects=months[3:])], 0.0
    )
    exact = logs[rows].sum() - np.exp(logs[:-1]).sum() / 4
    assert log_likelihood(model, events) == pytest.approx(exact, rel=1e-10)
    if zone:
        found = log_likelihood(model, events.binned(ticks))
        assert found == pytest.approx(exact - 50 * np.log(4), rel=1e-10)


def test_a_new_category_is_refused():
    model = cx.Poisson([Factor("sky")]).bind(EVENTS)
    assert model.terms[0]._entries() == {"sky": ("fog", "rain", "sun")}
    assert "'hail' only in gaps" in model._doubts({}, EVENTS)[0]
    for data in EVENTS, COUNTS:
        for label in "snow", "hail", 3:
            with pytest.raises(ValueError, match=f"'sky' is '{label}' at 5, a category that the"):
                model._moved_to(data._following(6, covariates={"sky": label}))
        with pytest.raises(ValueError, match="'sky' has no value at 5"):
            model._moved_to(data._following(6))
    other = cx.Events(FEW, (0, 5), covariates={"sky": "snow"})
    with pytest.raises(ValueError, match="It knows: fog, rain, sun"):
        model.log_likelihood({"sky": np.zeros(2), "level": 0.0}, other)
    spring = cx.Events([], ("2024-03-01", "2024-05-01"))
    with pytest.raises(ValueError, match="'month' is 'May' at 2024-05-01,"):
        cx.Poisson([Factor("month")]).bind(spring)._moved_to(spring._following("2024-05-02"))


@pytest.mark.parametrize(
    ("term", "data", "message"),
    [
        (Factor("wind"), EVENTS, "no covariate 'wind'"),
        (Factor("hour"), EVENTS, "give the times as dates"),
        (Factor("hour"), cx.Counts([1, 2], ["2024-01-01", "2024-01-02"]), "at most one hour"),
        (Factor("sky"), cx.Events(FEW, (0, 5), covariates={"sky": "sun"}), "nothing to compare"),
        (Factor("sky", effects=[1, 2, 3]), EVENTS, "2 values: rain, sun, relative to fog"),
        (Harmonics(1.3, 1, np.ones((3, 2)), by="sun"), EVENTS, "2 by 2 values"),
        (Covariate("sky"), EVENTS, r"holds labels.*Factor\('sky'\)"),
        (Spline("sky"), EVENTS, "holds labels"),
        (Spline("sun"), EVENTS, "too few for a Spline"),
    ],
)
def test_bad_columns_are_named(term, data, message):
    with pytest.raises(ValueError, match=message):
        cx.Poisson([term]).bind(data)


def test_two_cycles_get_names_of_their_own():
    terms = [Harmonics("1Y"), Harmonics("1D", by="work"), Spline(period="1D"), Spline(period="1W")]
    names = cx.Poisson(terms).free
    assert names[:3] + names[4:5] == ("harmonics", "harmonics_by_work", "spline_1D", "spline_1W")


@pytest.mark.slow
@pytest.mark.reference
def test_the_adjusted_rate_keeps_each_cycles_mean_factor():
    wave = Harmonics(1.3, 1, WAVES, by="sun")
    model = cx.Poisson([wave, Covariate("x", 0.5)], 0.2).bind(EVENTS)
    expected = np.exp(0.2 + 0.5 * np.array([0.1, 0.9])) * special.i0(np.hypot(*WAVES[::-1].T))
    np.testing.assert_allclose(curve(model, "adjusted", [0.5, 1.5]), expected)
    days = cx.Counts(np.ones(7 * 209), pd.date_range("2021-01-01", periods=7 * 209))
    for term in (
        Weekday(np.arange(6.0)),
        Harmonics(7, 3, [2, 1, 0, 1, -2, 1]),
        Factor("month", effects=np.linspace(-1, 1, 11)),
    ):
        model = cx.Poisson([term], 0.0).bind(days)
        mean = curve(model, next(term._slots()).name, np.arange(7 * 209) + 0.5).mean()
        tolerance = 2e-3 if isinstance(term, Factor) else 1e-10  # Four years and two days.
        np.testing.assert_allclose(curve(model, "adjusted", [3.0, 200.0]), mean, tolerance)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*only in gaps")
def test_a_fit_equals_that_of_the_indicators_and_survives_saving(tmp_path):
    model = cx.Poisson([Factor("sky"), Spline("x")], 0.3)
    fit = cx.fit(model, COUNTS)
    twin = [Covariate(name, dist.Normal(0, 1)) for name in ("rain", "sun")]
    other = cx.fit(cx.Poisson([*twin, Spline("x")], 0.3), COUNTS, seed=1)
    assert_same_mean(fit.posterior["sky"][..., 0], other.posterior["rain"])
    assert_same_mean(fit.posterior["sky"][..., 1], other.posterior["sun"])
    fit.save(tmp_path / "fit.nc")
    loaded = cx.load(tmp_path / "fit.nc", model)
    assert loaded.data.covariates.equals(COUNTS.covariates)
    future = {"exposure": 1.0, "covariates": {"sky": "rain", "x": 0.5}}
    np.testing.assert_array_equal(*(x.forecast(7, **future).counts for x in (fit, loaded)))
    with pytest.raises(ValueError, match="never saw"):
        loaded.forecast(7, exposure=1.0, covariates={"sky": "snow", "x": 0.5})
