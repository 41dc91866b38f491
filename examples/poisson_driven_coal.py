"""Wang and Walker's procedure for real data, on coal-mine explosions, whose rate fell.

A Poisson-driven rate never falls. So transform the series into one that suits the model, fit a
quartic driver, and read the original series' rate and mean count from that driver.
"""

import matplotlib.pyplot as plt
import numpy as np

import coxjax as cx
from coxjax.poisson_driven import Polynomial, monotone

data = cx.datasets.coal()
series = monotone(data)
fit = cx.fit(series.model(Polynomial(degree=4)), series.data, draws=500, warmup=300, paths=100)
print(fit)

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(11, 3.3), layout="constrained")
fit.plot(ax=left).set_title("The transformed series")
fit.plot(kind="driver", ax=middle).set_title("Its driver: the original rate")
years = np.linspace(*data.window, 200)
right.step(data.times, np.arange(1, len(data) + 1), where="post", color="0.2", label="Observed")
right.plot(years, series.mean_curve(fit, years).mean(axis=(0, 1)), color="C3", label="Fitted mean")
right.set(title="The original series", ylabel="Explosions so far")
right.legend(frameon=False)
figure.savefig("poisson-driven.png", dpi=80)
