"""Two models that fit alike and forecast differently: section 3 of the diffusion paper.

Events come from the exp-Cauchy model, and both it and the exp-OU model are fitted. The paper's
window is 1,000 long; this one is 300. Writes heavy_tails.png.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np

import coxjax as cx
from coxjax.diffusion import OU, Cauchy, Exp

END = 300
heavy = cx.DiffusionCox(Cauchy(sigma=0.4), Exp())
truth = heavy.fix({"level": np.log(0.2)})
data = cx.simulate(truth, (0, END), seed=2)
models = {"exp-Cauchy": heavy, "exp-OU": cx.DiffusionCox(OU(sigma=0.4), Exp())}

figure, axes = plt.subplots(1, 3, figsize=(13, 3.6), layout="constrained")
for ax, (name, model) in zip(axes, models.items(), strict=False):
    fit = cx.fit(model, data, paths=100)
    fit.plot(ax=ax).set_title(name)
    # Some Cauchy paths wander so high that they would have more events than there is room for.
    # Those draws are kept and marked, so the quantiles below the limit are right.
    with warnings.catch_warnings(action="ignore", category=cx.FitWarning):
        forecast = fit.forecast(2 * END, max_events=8192)
    print(name, forecast)
    counts = np.sort(forecast.counts[~forecast.censored])
    beyond = 1 - np.arange(counts.size) / forecast.counts.size
    axes[2].loglog(counts, beyond, drawstyle="steps-pre", label=name)

axes[2].set(xlabel=f"Events in the next {END}", ylabel="Probability of at least as many")
axes[2].legend()
figure.savefig("heavy_tails.png", dpi=80)
