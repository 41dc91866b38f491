"""The two fits of docs/terms.md, on data that cannot be bundled."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import coxjax as cx
from coxjax.terms import Covariate, Factor, Harmonics, PowerLaw, Spline
from tests.support import assert_mean, real_table

pytestmark = pytest.mark.slow


def test_omoris_law_on_the_miyagi_aftershocks():
    days = real_table("miyagi_aftershocks.csv").query("day > 0 and magnitude >= 2.5")["day"]
    model, early = cx.Poisson([PowerLaw(delay=None)]), days[days <= 3].to_numpy()

    def area(power, delay, low, high):
        return ((high + delay) ** (1 - power) - (low + delay) ** (1 - power)) / (1 - power)

    def loss(point):
        power, delay = point[0], np.exp(point[1])
        return power * np.log(early + delay).sum() + early.size * np.log(area(power, delay, 0, 3))

    best = optimize.minimize(loss, [0.9, -3], method="Nelder-Mead", tol=1e-10).x
    found = cx.mle(model, cx.Events(early, (0, 3))).params
    np.testing.assert_allclose([found["power"], np.log(found["delay"])], best, 1e-4)
    fit = cx.fit(model, cx.Events(early, (0, 3)))
    counts, draws = fit.forecast(10).counts, fit.posterior
    assert_mean(
        counts, np.mean(np.exp(draws["level"]) * area(draws["power"], draws["delay"], 3, 10))
    )
    low, high = np.quantile(counts, [0.025, 0.975])
    assert low < days.between(3, 10).sum() < high


def test_bike_hires_by_temperature_and_working_day():
    table = real_table("bike_hourly.csv")
    table = table.set_index(pd.to_datetime(table.pop("hour"))).asfreq("h")
    hires = cx.Counts(table["casual"] + table["registered"], unit="h", covariates=table.ffill())
    terms = [Spline("temp"), Harmonics("1D", 6, by="workingday"), Factor("workingday")]
    fit = cx.fit(cx.Poisson([*terms, Covariate("rain")], dispersion=None), hires)
    assert fit.plan.method == "importance"
    assert not fit.warnings
    ((temperature, factor),) = (line.get_data() for line in fit.plot("temp").lines)
    assert 0.55 < temperature[factor.argmax()] < 0.85
    ax = fit.plot("harmonics")
    for day, line in enumerate(ax.lines):
        clock, factor = line.get_data()
        rows = table[table["workingday"] == day]
        busiest = (rows["casual"] + rows["registered"]).groupby(rows.index.hour).mean().idxmax()
        assert abs(pd.Timestamp(clock[factor.argmax()]).hour - busiest) <= 1
    assert len(ax.lines) == 2
    assert [x.get_text() for x in fit.plot("workingday").get_xticklabels()] == ["0", "1"]
