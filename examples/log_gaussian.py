"""Hide half a year of large S&P 500 moves, fill it in, and compare with what was hidden.

First by van Lieshout's steps: regression, minimum contrast and MALA. Then by the full posterior.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import coxjax as cx
from coxjax.log_gaussian import Harmonics, minimum_contrast, regression

months = pd.date_range("2000-01-01", "2014-01-01", freq="MS")
monthly = pd.Series(1, cx.datasets.sp500().times).resample("MS").sum()
counts = monthly.reindex(months[:-1], fill_value=0)
is_hidden = (counts.index >= "2009-01-01") & (counts.index < "2009-07-01")
data = cx.Counts(counts.mask(is_hidden), months, unit="M")

model = cx.LogGaussian([Harmonics(period=12, order=1)])
mean = regression(model, data)
contrast = minimum_contrast(data, mean.mean, lags=14)
print(contrast)
fits = {
    "MALA, at the estimates": cx.fit(model.fix(mean.params | contrast.params), data, method="mala"),
    "Full posterior": cx.fit(model, data),
}

figure, axes = plt.subplot_mosaic("aa;bc", figsize=(8, 5.5), layout="constrained")
fits["Full posterior"].plot(ax=axes["a"])
axes["a"].plot(counts.index[is_hidden] + pd.Timedelta(days=15), counts[is_hidden], "x", color="C3")
contrast.plot(axes["b"])
hidden = counts[is_hidden].sum()
print(f"Hidden: {hidden}. The regression alone expects {mean.mean[is_hidden].sum():.0f}.")
for name, fit in fits.items():
    missed = fit.impute().counts
    low, median, high = np.quantile(missed, [0.05, 0.5, 0.95])
    print(f"{name}: {median:.0f}, with 90% between {low:.0f} and {high:.0f}.")
    axes["c"].hist(missed.ravel(), np.arange(0, 160, 4), density=True, histtype="step", label=name)
axes["c"].axvline(hidden, color="C3", label="Hidden")
axes["c"].set(xlabel="Large moves in the gap", ylabel="Density")
axes["c"].legend(frameon=False)
figure.savefig("log-gaussian.png", dpi=80)
