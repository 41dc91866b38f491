"""Wang and Walker's section 6.3: any series as one whose intensity never falls.

Let x* count the M original events, and x̃(t) = w ∫₀ᵗ x*, with w such that x̃(T) = M. The new series
has M events, and equals x̃ both in value and in area at each time t̃ᵢ where x̃ reaches a whole
number i. So event i falls at t̃ᵢ - ∫(x̃ - (i - 1)) over (t̃ᵢ₋₁, t̃ᵢ), which is the mean of the
inverse of x̃ over (i - 1, i). Its intensity is about w x*(t): the original events play the latent
jumps, the driver estimates their rate, and its integral their mean count.
"""

from typing import Any, NamedTuple

import numpy as np

from coxjax.data import Events
from coxjax.poisson_driven._drivers import Driver
from coxjax.poisson_driven._model import PoissonDriven


class Monotone(NamedTuple):
    """A series after `monotone`.

    Attributes
    ----------
    data
        The new events, on the original window and axis.
    weight
        The w that gives as many events as there were.
    """

    data: Events
    weight: float

    def model(self, driver: Driver) -> PoissonDriven:
        """Return the model to fit to `data`: this driver and weight, and no baseline."""
        return PoissonDriven(driver=driver, baseline=0.0, weight=self.weight)

    def mean_curve(self, fit: Any, times: object) -> np.ndarray:
        """Return draws ``(chain, draw, time)`` of the mean number of original events by `times`.

        `fit` is of ``self.model(driver)`` to ``self.data``. The original events' rate is
        ``fit.curve("driver", times)``.
        """
        weight = getattr(fit.model, "weight", None)
        if weight is None or "weight" in fit.model.free or abs(weight / self.weight - 1) > 1e-9:
            raise ValueError(
                f"The fit does not have its weight fixed at {self.weight:.6g}, so its driver is "
                "not the original rate. Use cx.fit(series.model(driver), series.data)."
            )
        return fit.curve("mean_jumps", times)


def monotone(data: Events) -> Monotone:
    """Transform a series into one with as many events, whose intensity never falls; on the host.

    Examples
    --------
    >>> series = monotone(Events([1.0, 3.0], window=(0, 4)))
    >>> series.weight, series.data.times.tolist()
    (0.5, [2.0, 3.5])
    """
    if not isinstance(data, Events):
        raise TypeError(f"The data has type {type(data).__name__}, but monotone needs cx.Events.")
    data = data.trimmed()
    if data._has_exposure:
        raise ValueError("monotone takes no exposure. Fit cx.PoissonDriven to the events as given.")
    if data.gaps:
        raise ValueError(
            f"The count of events is unknown after the gap {data.gaps[0]}. Transform each "
            "observed stretch on its own."
        )
    size, knots = len(data), np.append(data.clock, data.duration)
    areas = np.append(0.0, np.cumsum(np.arange(1, size + 1) * np.diff(knots)))
    if areas[-1] == 0:
        raise ValueError(f"{data} has no event before the window's end. Give at least one.")
    levels = areas / areas[-1] * size
    cuts = np.union1d(levels, np.arange(size + 1))
    middles = (cuts[1:] + cuts[:-1]) / 2
    index = np.minimum(middles.astype(int), size - 1)
    clock = np.bincount(index, np.diff(cuts) * np.interp(middles, levels, knots), minlength=size)
    return Monotone(data._replace(clock=clock), float(size / areas[-1]))
