import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib import dates, pyplot

import coxjax as cx
from tests.workflow.toy import SHORT, Toy, events, prior


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


def line(ax, label):
    return next(line for line in ax.lines if line.get_label().startswith(label))


def test_intensity_shows_the_band_the_data_the_gap_and_the_forecast(fit):
    ax = fit.plot(forecast=115, impute=True)
    ax.figure.canvas.draw()
    assert line(ax, "Rate").get_ydata()[0] == pytest.approx(np.median(fit.intensity(100)), rel=1e-2)
    np.testing.assert_array_equal(line(ax, "Events").get_xdata(), fit.data.times)
    assert [(patch.get_x(), patch.get_width()) for patch in ax.patches] == [(103, 2)]
    assert line(ax, "Forecast: median").get_xdata()[[0, -1]].tolist() == [110, 115]
    assert np.all(abs(line(ax, "Imputed").get_xdata() - 104) < 1)
    assert (ax.get_xlim(), ax.get_ylabel()) == ((100, 115), "Events per unit of time")


def test_counts_are_shown_as_rates_on_real_dates(counts_fit):
    given = pyplot.subplots()[1]
    ax = counts_fit.plot(forecast=counts_fit.forecast("2020-03-24"), ax=given)
    ax.figure.canvas.draw()
    assert ax is given
    np.testing.assert_allclose(line(ax, "Observed").get_ydata(), counts_fit.data.counts / 2)
    assert dates.num2date(ax.get_xlim()[0]) == counts_fit.data.window[0]
    assert ax.get_xlabel() == "Date (Asia/Tokyo)"
    assert ax.get_ylabel() == "Events per day and unit of exposure"


def test_many_events_are_binned():
    rates = line(cx.fit(Toy(), events(2040), **SHORT).plot(), "Observed").get_ydata()
    assert np.isnan(rates).sum() == 40
    assert np.nanmean(rates) == pytest.approx(255)


def test_other_kinds(fit, counts_fit, monkeypatch):
    monkeypatch.setattr("coxjax.workflow.results._plots._MOST_VALUES", 10**9)  # Every path.
    traces = fit.plot(kind="trace")
    np.testing.assert_array_equal(traces[0, 0].lines[3].get_ydata(), fit.posterior["rate"][3])
    assert "KS" in fit.plot(kind="residuals").get_title("left")
    assert counts_fit.plot(kind="residuals").get_ylabel() == "Pearson residual"
    assert fit.plot(kind="level").get_ylabel() == "Level"
    high = line(fit.plot(kind="regime"), "high").get_ydata()
    np.testing.assert_allclose(high, (fit.paths.level > 1).mean())


def test_bad_requests_get_a_remedy(fit, monkeypatch):
    with pytest.raises(ValueError, match="'residuals', 'level'"):
        fit.plot(kind="pairs")
    with pytest.raises(ValueError, match="forecast"):
        fit.plot(forecast=fit.impute())
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        fit.plot()


def test_the_rug_lies_below_the_axis_and_is_shaded_when_dense(fit):
    ax = fit.plot(log=True)
    ax.figure.canvas.draw()
    assert ax.get_yscale() == "log"
    assert 0 < ax.get_ylim()[0] < line(ax, "Rate").get_ydata().min()
    assert line(ax, "Events").get_window_extent().y1 < ax.get_window_extent().y0
    dense = cx.fit(Toy(), events(2040), **SHORT).plot()
    assert len(dense.collections[-1].get_segments()) == 200
    with pytest.raises(ValueError, match="no log scale"):
        fit.plot("residuals", log=True)


def test_residuals_of_counts_are_those_of_one_draw(counts_fit):
    shown = line(counts_fit.plot("residuals"), "Under").get_ydata()
    assert (counts_fit.residuals().draws == shown).all(axis=1).any()


@pytest.mark.slow
def test_a_notebook_gets_tables_with_names_escaped():
    data = cx.Events([1.0, 2.5, 3.0], (0, 4), covariates=pd.DataFrame({"<b>": [0, 1]}, [0.0, 2.0]))
    model = cx.Poisson([cx.terms.Covariate("<b>")])
    for result in cx.mle(model, data), cx.fit(model, data):
        text = result._repr_html_()
        assert "<table" in text
        assert "<th>&lt;b&gt;</th>" in text
        assert "<b>" not in text


def test_shared_axes_show_every_fit_and_label_the_time_once(fit):
    high = cx.fit(Toy(), events(2040), **SHORT)
    top, bottom = pyplot.subplots(2, sharex=True, sharey=True)[1]
    high.plot(ax=top)
    fit.plot(ax=bottom)
    assert top.get_ylim()[1] > line(top, "Rate").get_ydata().max() > 10 * fit.plot().get_ylim()[1]
    assert (top.get_xlabel(), bottom.get_xlabel()) == ("", "Time")


def test_a_pole_does_not_flatten_a_curve(fit, monkeypatch):
    def spiked(self, name, clock):
        return np.where(np.arange(clock.size) == 5, 1e8, 2.0) * np.ones((2, 10, 1))

    monkeypatch.setattr("coxjax.workflow.results._paths.PathDraws.curve", spiked)
    ax = fit.plot(kind="level")
    assert (ax.get_ylim()[0], ax.dataLim.y1) == (0, 6)
    assert ax.get_ylim()[1] < 7  # The legend takes the rest.


def assert_legend_is_clear(ax):
    ax.figure.canvas.draw()
    box = ax.get_legend().get_window_extent()
    assert ax.transData.transform([0, ax.dataLim.y1])[1] <= box.y0
    assert box.x1 <= ax.bbox.x1


@pytest.mark.parametrize("size", [None, (4, 3)])
def test_no_legend_covers_data(fit, counts_fit, size):
    def axes():
        return size and pyplot.subplots(figsize=size)[1]

    for log in False, True:
        assert_legend_is_clear(fit.plot(forecast=115, impute=True, log=log, ax=axes()))
        assert_legend_is_clear(counts_fit.plot(forecast="2020-03-24", log=log, ax=axes()))
    for kind in "residuals", "level", "regime":
        assert_legend_is_clear(fit.plot(kind, ax=axes()))


def test_a_log_plot_shows_the_whole_forecast_and_a_linear_one_marks_its_cut():
    steep = cx.fit(Toy(prior(1e-4), tilt=2.0), events(1), **SHORT)
    ahead = steep.forecast(700)
    assert steep.plot(forecast=ahead, log=True).get_ylim()[1] > ahead.intensity(700).max() / 1.5
    ax = steep.plot(forecast=ahead)
    assert ax.get_ylim()[1] < np.median(ahead.intensity(700))
    assert [x for x in ax.lines if x.get_marker() == "^"]


def test_a_curve_runs_on_into_a_forecast(fit):
    ax = fit.plot("level", forecast=115)
    assert line(ax, "Forecast").get_xdata()[[0, -1]].tolist() == [110, 115]
    np.testing.assert_array_equal(fit.forecast(115).curve("level", 112)[..., 0], fit.paths.level)
    assert fit.plot("regime", forecast=115).get_xlim() == (100, 115)
    with pytest.raises(ValueError, match="cannot show a forecast"):
        fit.plot("residuals", forecast=115)
