"""Hide a stretch of a regular process, estimate from the rest, and fill the gap back in."""

import matplotlib.pyplot as plt
import numpy as np

import coxjax as cx
from coxjax.sequential import Weibull, naive_mle

complete = cx.simulate(cx.Renewal(Weibull(shape=3, scale=1)), (0, 30), seed=0).times
is_hidden = (complete > 11) & (complete < 19)
data = cx.Events(complete[~is_hidden], window=(0, 30), gaps=[(11, 19)])

model = cx.Renewal(Weibull())
fit = cx.fit(model, data, seed=0)
print(fit)
print("From the whole waits alone:", naive_mle(model, data).params)
missing = fit.impute()
print(f"{is_hidden.sum()} events were hidden: {missing}")

_, (left, right) = plt.subplots(1, 2, figsize=(9, 3), width_ratios=(3, 1), layout="constrained")
fit.plot(ax=left)
sizes, draws = np.unique(missing.counts, return_counts=True)
right.bar(sizes, draws / draws.sum())
right.axvline(is_hidden.sum(), color="C1", label="True")
right.set(xlabel="Events in the gap", ylabel="Probability")
right.legend(frameon=False, handlelength=1)
plt.savefig("renewal.png", dpi=90)
