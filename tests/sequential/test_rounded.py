"""Models of the distances between events say when rounding is too coarse for them."""

import numpy as np
import pandas as pd
import pytest

import coxjax as cx
from coxjax.sequential import Erlang


def rounded(shape, step, **options):
    times = np.cumsum(np.random.default_rng(0).gamma(shape, 5 / shape, 1000))
    return cx.Events(times // step * step, (0, times[-1] + 5), resolution=step, **options)


def is_doubted(model, data):
    model = model.bind(data)
    draws = {name: np.asarray(value)[None] for name, value in model._guess(data).items()}
    return any("rounded" in message for message in model._doubts(draws, data))


@pytest.mark.parametrize(
    ("shape", "step", "expected"),
    [(50, 1, True), (50, 0.05, False), (0.3, 0.25, True), (1, 0.25, False), (50, 20, True)],
)
def test_a_renewal_process(shape, step, expected):
    model = cx.Renewal(cx.sequential.Gamma(shape, shape / 5), "stationary")
    assert is_doubted(model, rounded(shape, step)) == expected


def test_waits_are_judged_in_their_own_time_and_exponential_ones_not_at_all():
    waits = np.random.default_rng(0).gamma(50, 0.1, 400) * np.repeat([1, 10], 200)
    times = np.cumsum(waits)
    exposure = pd.Series([1, 0.1], [0, times[199]])
    data = cx.Events(times // 1, (0, times[-1] + 5), exposure=exposure, resolution=1)
    assert is_doubted(cx.Renewal(Erlang(50, 10.0), "stationary"), data)
    assert not is_doubted(cx.Renewal(Erlang(1, 0.2), "stationary"), rounded(1, 20))


def test_a_pairwise_process():
    for radius, expected in (2.0, True), (20.0, False):
        assert is_doubted(cx.Pairwise(0.2, 0.9, radius=radius), rounded(50, 1)) == expected


@pytest.mark.slow
def test_an_estimate_warns():
    """The waits have a variance of 1/2, and rounding and spreading add 1/3."""
    with pytest.warns(
        cx.FitWarning, match=r"rounded to 1.*about (3[5-9]|4[0-4])% of the waits' variance"
    ):
        cx.mle(cx.Renewal(), rounded(50, 1))


def test_short_series_are_judged_together_each_about_its_own_mean():
    """The waits have a variance of 1/2 within a series, and rounding and spreading add 1/3."""
    random, draws = np.random.default_rng(0), {"rate": np.ones(1)}
    times = [np.cumsum(random.gamma(50, 0.1, 25) + 5 * (n % 4)) // 1 for n in range(40)]
    series = [cx.Events(x, (0, 600), resolution=1) for x in times]
    model = cx.Renewal(Erlang(50)).bind(cx.stack(series))
    (message,) = model._doubts_of_rounding(draws, series)
    assert 33 < int(message.partition("about ")[2].partition("%")[0]) < 47


@pytest.mark.slow
def test_a_shared_fit_warns():
    series = [rounded(50, 1, exposure=exposure) for exposure in (1, 1.01)]
    with pytest.warns(cx.FitWarning, match=r"rounded to 1.*about (3[5-9]|4[0-4])% of the waits'"):
        cx.fit_shared(cx.Renewal(), series, chains=1, draws=100, warmup=100)
