import numpy as np
import pandas as pd

import coxjax as cx
from coxjax.terms import Covariate, Harmonics, Weekday
from coxjax.workflow.results._readings import far_out, labels, readings

STEPS = pd.DataFrame(
    {"rain": [0, 1], "height": [0, 900]}, pd.to_datetime(["2024-01-01", "2024-02-01"])
)
DATA = cx.Events(["2024-01-09"], ("2024-01-01T06:00", "2024-03-01"), covariates=STEPS)


def around(values, spread=0.01):
    noise = np.random.default_rng(0).normal(0, spread, (2, 500, *np.shape(values)))
    return np.asarray(values) + noise


def test_terms_are_read_as_ratios_and_times_of_day():
    terms = [Weekday(), Harmonics("1D"), Covariate("rain"), Covariate("height")]
    model, angle = cx.Poisson(terms).bind(DATA), 2 * np.pi * (23.95 - 6) / 24
    posterior = {
        "weekday": around(np.log([1, 1, 1, 1, 1, 0.5]), 0),
        "harmonics": around([np.cos(angle), np.sin(angle)], 0.02),
        "rain": around(np.log(2), 0),
        "height": around(np.log(3) / 100, 0),
        "level": around(0),
    }
    text = "\n".join(readings(model, DATA, posterior))
    assert labels(model)["weekday[5]"] == "weekday[Sunday]"
    assert "Sunday: 0.5 (0.5 to 0.5) times the rate of Monday" in text
    assert "rain: 2 (2 to 2) times the rate for each 1 more" in text
    assert "height: 3 (3 to 3) times the rate for each 100 more" in text
    # The interval runs past midnight, and the size is near e².
    (cycle,) = (line for line in text.splitlines() if "Cycle of 1 day" in line)
    assert all(words in cycle for words in ("peak at 23:5", "(23:4", " to 00:0", "), 7."))


def test_a_memory_is_in_the_user_s_unit_and_a_brief_one_is_pointed_out():
    model = cx.DiffusionCox().bind(DATA)
    usual = {"rho": around(0.2, 0), "sigma": around(0.3), "level": around(-4)}
    assert "Memory, 1 / rho: 5 (5 to 5) days" in readings(model, DATA, usual)[1]
    assert far_out(model, DATA, usual, model.free) == []
    brief = usual | {"rho": around(10 / 59.75 * np.exp(4 * 1.25), 0)}
    note = " ".join(far_out(model, DATA, brief, model.free))
    assert "rho lies 4.0 sds above" in note
    assert "bursts of about 0.0403 days, or 58 minutes" in note
    assert far_out(model, DATA, brief, ("sigma", "level")) == []
