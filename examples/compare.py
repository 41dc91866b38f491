"""Is the rate of coal-mining disasters changing, and if so, by steps or by drift?"""

import matplotlib.pyplot as plt

import coxjax as cx

data = cx.datasets.coal()
models = {
    "steady": cx.Poisson(),
    "two levels": cx.MarkovModulated(2),
    "drifting": cx.DiffusionCox(),
}
fits = {name: cx.fit(model, data) for name, model in models.items()}
table = cx.compare(fits)
print(table.T.round(2))

figure, axes = plt.subplots(
    len(fits), sharex=True, sharey=True, figsize=(8, 8), layout="constrained"
)
for (name, row), ax in zip(table.iterrows(), axes, strict=True):
    fits[name].plot(ax=ax)
    ax.set_title(f"{name}: probability {row['probability']:.2g}")
figure.savefig("compare.png")
