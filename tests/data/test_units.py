"""Arrays that carry a unit are converted or refused, wherever they come in."""

import astropy.units
import numpy as np
import pint
import pytest
import quantities

import coxjax as cx

REGISTRY = pint.UnitRegistry()


@pytest.fixture(params=[quantities, astropy.units, REGISTRY], ids=["quantities", "astropy", "pint"])
def u(request):
    return request.param


def test_every_argument_is_converted(u):
    times, window = np.array([0.5, 1.5]) * u.s, (0 * u.ms, 2000 * u.ms)
    gaps = np.array([[700, 800]]) * u.ms
    for data in (
        cx.Events(times, window, gaps, "s"),
        cx.Events(times, window, [(700 * u.ms, 0.8 * u.s)]),
        cx.Events([0.5 * u.s, 1500 * u.ms], np.array([0, 2000]) * u.ms, gaps),
        cx.Events(times, (0, 2), [(0.7, 0.8)]),
        cx.Events(times, watched=np.array([[0, 700], [800, 2000]]) * u.ms),
    ):
        assert (data.times.tolist(), data.window, data.gaps) == ([0.5, 1.5], (0, 2), [(0.7, 0.8)])
        assert data._axis.unit_name == "second"
    assert data._axis.to_clock(np.array([250, 1000]) * u.ms).tolist() == [0.25, 1]
    assert data._following(3000 * u.ms).duration == 3
    for edges in 1000 * u.ms, np.arange(3) * 1000 * u.ms:
        assert data.binned(edges).edges.tolist() == [0, 0.7, 0.8, 1, 2]
    assert (data.jittered(1 * u.ms).times - data.times).max() < 0.001
    assert cx.Events(times, window, resolution=100 * u.ms).resolution == 0.1
    assert cx.Events(times, window, unit="ms").times.tolist() == [500, 1500]
    counts = cx.Counts([1, 0], np.arange(3) * 500 * u.ms, [(0.5 * u.s, 1 * u.s)], unit="s")
    assert (counts.edges.tolist(), counts.gaps) == ([0, 0.5, 1], [(0.5, 1)])
    dated = cx.Events(["2024-01-02"], ("2024-01-01", "2024-01-03"), resolution=43200 * u.s)
    assert dated.resolution == 0.5


def test_what_cannot_be_converted_is_refused(u):
    plain, dated = cx.Events([1.0], (0, 2)), cx.Events([], ("2024-01-01", "2024-01-03"))
    for call in (
        lambda: cx.Events(np.array([1.0]) * u.m, (0, 2)),
        lambda: cx.Events((time * u.s for time in (1, 2)), (0, 2)),
        lambda: cx.Events([1.0], (0, 2), [(0 * u.s, 0.5 * u.s)]),
        lambda: cx.Events([1.0], (0, 2), resolution=1 * u.ms),
        lambda: cx.Events([1.0], (0 * u.ms, 2 * u.s)),
        lambda: plain._axis.to_clock(1 * u.s),
        lambda: plain.binned(np.arange(3) * u.s),
        lambda: dated._axis.to_clock(1 * u.s),
    ):
        with pytest.raises(ValueError, match="unit"):
            call()
    with pytest.warns(cx.DataWarning, match="read in seconds"):
        cx.Events(np.array([1500.0]) * u.ms, (0, 2000), unit="s")


def test_an_exposure_is_converted_or_refused(u):
    shares = np.array([50.0, 25.0]) * u.percent
    for given in shares, list(shares):
        assert cx.Counts([1, 2], range(3), exposure=given).exposure.tolist() == [0.5, 0.25]
    events = cx.Events([1.0], (0, 2), exposure=50 * u.percent)
    assert events.exposure.tolist() == [0.5]
    for call in (
        lambda: cx.Counts([1, 2], np.arange(3) * u.s, exposure=np.array([200, 900]) * u.ms),
        lambda: cx.Counts([1, 2], range(3), exposure=[2 * u.m**2, 3 * u.km**2]),
        lambda: cx.Events([1.0], (0, 2), exposure=3 * u.km**2),
        lambda: events._following(3, exposure=3 * u.m**2),
    ):
        with pytest.raises(ValueError, match="exposure has the unit"):
            call()
