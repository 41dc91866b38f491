"""How `cx.compare` chooses among models, and what it costs beside the fits."""

import time
import warnings

import numpy as np
from scipy import special

import coxjax as cx
from benchmarks.measure import machine, print_table

SERIES = 200


def false_alarms() -> None:
    """Count the steady series on which the default drifting model seems likely."""
    series = cx.simulate(cx.Poisson(level=0.0), (0, 100), replicates=SERIES)
    evidences = [
        [
            fit.evidence().value
            for fit in cx.fit_many(model, series, chains=2, draws=300, warmup=200)
        ]
        for model in (cx.DiffusionCox(), cx.Poisson())
    ]
    drifting = special.softmax(evidences, axis=0)[0]
    print_table(
        f"The probability of drift, on {SERIES} steady series of about 100 events",
        ["Median", "Above 0.5", "Above 0.9", "Highest"],
        [[np.median(drifting), np.sum(drifting > 0.5), np.sum(drifting > 0.9), drifting.max()]],
    )


def states(length: float, number: int, **options: int) -> None:
    """Rank one, two and three states on series whose rate is 2, 8 and 2, each for `length`."""
    rows = []
    for seed in range(number):
        random = np.random.default_rng(seed)
        means = enumerate(length * np.array([2, 8, 2]))
        parts = [random.uniform(k, k + 1, random.poisson(mean)) for k, mean in means]
        data = cx.Events(length * np.concatenate(parts), window=(0, 3 * length))
        fits = (cx.fit(cx.MarkovModulated(n), data, **options) for n in (1, 2, 3))
        values = np.array([fit.evidence().value for fit in fits])
        rows.append(values[1] - values[::2])
    print_table(
        f"Two states' lead in log evidence, on {number} series with stretches of {length:g}",
        ["States", "Lowest", "Median", "Highest"],
        (
            [n, *np.quantile(x, [0, 0.5, 1])]
            for n, x in zip((1, 3), np.transpose(rows), strict=True)
        ),
    )


def cost() -> None:
    """Time three fits to coal and their comparison, cold and then compiled."""
    models = {"steady": cx.Poisson(), "two": cx.MarkovModulated(2), "drifting": cx.DiffusionCox()}
    rows = []
    for seed, name in enumerate(("Cold", "Compiled")):
        start = time.perf_counter()
        fits = {key: cx.fit(model, cx.datasets.coal(), seed) for key, model in models.items()}
        middle = time.perf_counter()
        cx.compare(fits)
        seconds = middle - start, time.perf_counter() - middle
        rows.append([name, *seconds, seconds[1] / seconds[0]])
    print_table("Three models of coal", ["", "Fits (s)", "`compare` (s)", "Ratio"], rows)


if __name__ == "__main__":
    print(machine())
    warnings.simplefilter("ignore", cx.FitWarning)
    cost()
    states(20, 10)
    states(200, 3, chains=2, draws=150, warmup=100)
    false_alarms()
