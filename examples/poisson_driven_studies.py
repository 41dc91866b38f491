"""Wang and Walker's simulated studies: recover a constant, linear, quadratic and cubic driver.

As in the paper, the weight is known and the coefficients have wide, independent normal priors.
"""

import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
from numpy.polynomial.polynomial import polyval

import coxjax as cx
from coxjax.poisson_driven import Polynomial

DRIVERS = {
    "Constant": [2.0],
    "Linear": [1.0, 0.3],
    "Quadratic": [5.0, -1.0, 0.06],
    "Cubic": [1.0, 1.8, -0.27, 0.011],
}

# One cubic model simulates all four, so that it is compiled once.
cubic = cx.PoissonDriven(Polynomial(degree=3), baseline=0.5, weight=0.5)
times = np.linspace(0, 15, 200)
figure, axes = plt.subplots(2, 2, figsize=(8, 5.5), layout="constrained")
fits = {}
for seed, (ax, (name, truth)) in enumerate(zip(axes.flat, DRIVERS.items(), strict=True)):
    params = {"coefficients": np.pad(truth, (0, 4 - len(truth)))}
    data = cx.simulate(cubic, like=(0, 15), params=params, seed=seed)
    driver = Polynomial(dist.Normal(0, 100), degree=len(truth) - 1)
    model = cx.PoissonDriven(driver, baseline=0.5, weight=0.5)
    fits[name] = cx.fit(model, data, draws=500, warmup=300)
    draws = fits[name].posterior["coefficients"].reshape(-1, len(truth))
    if name == "Constant":
        ax.hist(draws, 40, density=True, color="0.6")
        ax.axvline(truth[0], color="C3")
        ax.set(xlabel="γ", ylabel="Posterior density")
    else:
        ax.plot(times, polyval(times, draws[::40].T).T, color="0.3", alpha=0.25, linewidth=0.8)
        ax.plot(times, polyval(times, truth), color="C3")
        ax.set(xlabel="t", ylabel="γ(t)")
    ax.set_title(f"{name}: {len(data)} events")
figure.savefig("poisson-driven-studies.png", dpi=80)
