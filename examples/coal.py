"""The rate of British coal-mining disasters, with its credible band. Writes coal.png."""

import coxjax as cx

fit = cx.fit(cx.DiffusionCox(), cx.datasets.coal(), seed=0)
print(fit)

ax = fit.plot()
ax.set(title="British coal-mining disasters", xlabel="Year", ylabel="Disasters per year")
ax.figure.savefig("coal.png", dpi=110, bbox_inches="tight")
print("Wrote coal.png")
