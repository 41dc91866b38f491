"""Terms on dated data: the local clocks, the weekday, and one calendar for many series."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import coxjax as cx
from coxjax.core import Parameter, parameter
from coxjax.core._coordinates import centred, recentred
from coxjax.inference._hierarchy import Hierarchy
from coxjax.terms import Covariate, Harmonics, Term, Trend, Weekday
from coxjax.workflow.results._shared_draws import phases_of

ZONE = "America/New_York"
WAVE = [0.3, -0.8]


class Weekend(Term):
    lift: Parameter = parameter()

    def effect(self, bins):
        return self.lift * (bins.weekday >= 5)


def wave(hours):
    angles = 2 * np.pi * np.asarray(hours) / 24
    return WAVE[0] * np.cos(angles) + WAVE[1] * np.sin(angles)


def compiled(model, params, data):
    """Return the log-likelihood as the workflow computes it, from data that lost their zone."""
    model = model.bind(data)
    function = jax.jit(type(model).log_likelihood, static_argnums=3)
    return function(model, params, data.padded()._without_zone(), model.plan(data))


def hourly(start, size, zone=ZONE):
    hours = pd.date_range(start, periods=size, freq="h", tz=zone)
    return cx.Counts(pd.Series(np.random.default_rng(0).poisson(2, size), hours), unit="h"), hours


@pytest.mark.parametrize(
    ("start", "zone"),
    [("2024-03-09", ZONE), ("2024-11-02", ZONE), ("2024-10-05", "Australia/Lord_Howe")],
)
def test_a_local_cycle_on_counts_follows_the_clocks(start, zone):
    data, hours = hourly(start, 72, zone)
    middles = hours + pd.Timedelta("30min")
    expected = stats.poisson.logpmf(data.counts, np.exp(wave(middles.hour + middles.minute / 60)))
    model = cx.Poisson([Harmonics("1D", harmonics=WAVE, local=True)], 0.0)
    assert compiled(model, {}, data) == pytest.approx(expected.sum())


def test_a_local_cycle_on_events_skips_the_hour_that_the_clocks_skip():
    times = pd.DatetimeIndex(["2024-03-09 08:00", "2024-03-10 08:00"], tz=ZONE)
    data = cx.Events(times, ("2024-03-09", "2024-03-11"), unit="h")
    hours = (np.arange(48_000) + 0.5) / 1000
    area = np.exp(wave(hours[(hours < 26) | (hours > 27)])).sum() / 1000
    model = cx.Poisson([Harmonics("1D", harmonics=WAVE, local=True)], 0.0)
    assert compiled(model, {}, data) == pytest.approx(2 * wave(8) - area)


def test_a_cycle_that_crosses_a_change_of_the_clocks_asks_which_is_meant():
    crossing, before = hourly("2024-03-09", 72)[0], hourly("2024-03-09", 20)[0]

    def doubts(data, *arguments, **options):
        return cx.Poisson([Harmonics(*arguments, **options)]).bind(data)._doubts({}, data)

    for period in ("1D", 24, "12h", ["7D", "1Y"]):
        assert "2024-03-10 03:00:00-04:00" in doubts(crossing, period)[0]
    assert not doubts(crossing, "1D", local=False) + doubts(crossing, "1D", local=True)
    assert not doubts(crossing, "1Y", 3) + doubts(crossing, 12.42) + doubts(before, "1D")
    with pytest.warns(UserWarning, match="local=True"):
        cx.Poisson([Harmonics("1D")]).bind(before)._moved_to(crossing)
    with pytest.raises(ValueError, match="needs dates"):
        cx.Poisson([Harmonics(5, local=True)]).bind(cx.Events([1.0], (0, 9)))


def test_a_users_term_sees_the_weekday_on_events_if_it_looks():
    times = pd.DatetimeIndex(["2024-03-08 23:00", "2024-03-09 00:00", "2024-03-10 23:30"], tz=ZONE)
    data = cx.Events(times, ("2024-03-07", "2024-03-12"), unit="h")
    value = compiled(cx.Poisson([Weekend(dist.Normal())], 0.0), {"lift": 0.5}, data)
    assert value == pytest.approx(2 * 0.5 - 72 - 47 * np.exp(0.5))

    class Slope(Term):
        def effect(self, bins):
            return 0.1 * bins.time

    assert cx.Poisson([Slope()]).bind(data)._calendar.midnights.size == 0


@pytest.mark.parametrize(
    ("is_binned", "local", "given"),
    [
        (True, False, None),
        (True, True, [0.2, 0.4]),
        pytest.param(False, False, [0.2, 0.4], marks=pytest.mark.slow),
        pytest.param(False, True, None, marks=pytest.mark.slow),
    ],
)
def test_a_series_split_into_shared_ones_keeps_its_prior_and_likelihood(is_binned, local, given):
    rng = np.random.default_rng(3)
    hours = pd.date_range("2024-03-07 05:00", periods=145, freq="h", tz=ZONE)
    times = hours[0] + pd.to_timedelta(rng.uniform(0, 144, 100), "h")
    table = pd.DataFrame({"x": rng.normal(2000, 3, 145)}, hours)
    cuts = hours[[0, *np.sort(rng.choice(np.arange(1, 144), 3, replace=False)), 144]]

    def series(start, end):
        inside = times[(times >= start) & (times < end)]
        data = cx.Events(inside, (start, end), unit="h", covariates=table)
        return data.binned(hours[(hours >= start) & (hours <= end)]) if is_binned else data

    terms = [Harmonics("1D", harmonics=given, local=local), Covariate("x"), Weekday()]
    params = {"x": 0.05, "level": -100.0, "weekday": rng.normal(0, 0.3, 6)}
    params |= {} if given else {"harmonics": np.array(WAVE)}
    model, whole = cx.Poisson(terms), series(hours[0], hours[-1])
    parts = list(rng.permutation(np.array([*map(series, cuts, cuts[1:]), None], object)[:-1]))
    stack = cx.stack(parts)
    bound = model.bind(stack)
    shared = Hierarchy(centred(bound), (), stack, bound.plan(stack), None, phases_of(bound, parts))
    values = jax.jit(Hierarchy.log_likelihoods)(
        shared, recentred(bound, params, 1)[0], np.zeros((4, 0))
    )
    assert values.sum() == pytest.approx(compiled(model, params, whole))
    # The average series has half an event added to a quarter of the events.
    assert abs(bound.log_prior(params) - model.bind(whole).log_prior(params)) < 0.01


@pytest.mark.slow
def test_series_that_start_at_other_hours_share_their_cycle(tmp_path):
    rng, series = np.random.default_rng(0), []
    for start in range(0, 24, 3):
        hours = pd.date_range(f"2024-01-01 {start:02}:00", periods=96, freq="h")
        series.append(cx.Counts(pd.Series(rng.poisson(9 * np.exp(wave(hours.hour + 0.5))), hours)))
    model = cx.Poisson([Harmonics("1D")])
    cx.fit_shared(model, series, chains=2, draws=400).save(tmp_path / "shared.nc")
    shared = cx.load(tmp_path / "shared.nc", model)
    np.testing.assert_allclose(shared.posterior["harmonics"].mean((0, 1)), WAVE, atol=0.06)
    shared[3].save(tmp_path / "one.nc")
    factor = cx.load(tmp_path / "one.nc", model).curve("harmonics", ["2024-01-02 18:30"])
    assert np.log(factor).mean() == pytest.approx(wave(18.5), abs=0.06)


def test_shared_series_need_one_unit_and_for_local_terms_one_zone():
    def events(**options):
        return cx.Events(["2024-01-02"], ("2024-01-01", "2024-01-09"), **options)

    for other in (events(unit="h"), cx.Events([1.0], (0, 8))):
        with pytest.raises(ValueError, match=r"'a' has dates in the unit 'day'.*one unit="):
            cx.fit_shared(cx.Poisson(), {"a": events(), "b": other})
    zones = [hourly("2024-01-01", 48, zone)[0] for zone in (ZONE, "Asia/Tokyo")]
    with pytest.raises(ValueError, match="time zone America/New_York and 1 in Asia/Tokyo"):
        cx.fit_shared(cx.Poisson([Harmonics("1D", local=True)]), zones)


def test_what_could_not_be_fitted_is_refused_at_once():
    for order in (5000, 10**12, [300, 300]):
        with pytest.raises(ValueError, match="parameters, too many to fit"):
            Harmonics([7, 365], order)
    with pytest.raises(ValueError, match=r"5e\+05 cycles in the window"):
        cx.Poisson([Harmonics(1.0)]).bind(cx.Events([1.0], (0, 5e5)))
    for value in (Trend(), [Trend()]):
        with pytest.raises(TypeError, match=r"background=\[?Trend\(\).*terms="):
            cx.DiffusionCox(background=value)
    with pytest.raises(TypeError, match=r"level=Trend\(\)"):
        cx.Poisson(level=Trend())


def test_many_harmonics_add_up_as_few_do():
    weights, data = np.random.default_rng(0).normal(0, 0.1, 40), cx.Counts([1] * 50, range(51))
    angles = 2 * np.pi * np.outer(np.arange(1, 21), np.arange(50) + 0.5) / 45
    rates = np.exp(weights[::2] @ np.cos(angles) + weights[1::2] @ np.sin(angles))
    value = compiled(cx.Poisson([Harmonics(45, 20, weights)], 0.0), {}, data)
    assert value == pytest.approx(stats.poisson.logpmf(1, rates).sum())


@pytest.mark.filterwarnings("ignore:No window")
def test_compare_refuses_to_mix_models_that_take_the_first_event_as_given():
    data, fits = cx.Events([1.0, 2.5, 7.0]), {}
    for name, model in ("steady", cx.Poisson()), ("waits", cx.Renewal()):
        fits[name] = object.__new__(cx.Fit)
        vars(fits[name]).update(model=model, data=data)
    with pytest.raises(ValueError, match=r"'waits' takes the first event as given.*window="):
        cx.compare(fits)
