"""When did coal-mine explosions become rarer? Two levels, and the chance of each over time."""

import matplotlib.pyplot as plt

import coxjax as cx

fit = cx.fit(cx.MarkovModulated(states=2), cx.datasets.coal(), seed=0)
print(fit)
years = [1880, 1890, 1900]
for year, chance in zip(years, fit.curve("form", years).mean(axis=(0, 1))[:, 1], strict=True):
    print(f"Chance of the high level in {year}: {chance:.2f}")

_, (top, bottom) = plt.subplots(2, figsize=(7, 4.5), sharex=True, layout="constrained")
fit.plot(ax=top)
fit.plot(kind="form", ax=bottom)
plt.savefig("switching.png", dpi=80)
