"""`Fit`: a posterior with its plots and files."""

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar

from coxjax.data import Data
from coxjax.numerics._precision import in_float64
from coxjax.workflow.results._posterior import Posterior
from coxjax.workflow.results._prediction import Prediction

if TYPE_CHECKING:
    import numpy as np
    import xarray
    from matplotlib.axes import Axes


class Fit(Posterior):
    """Posterior draws of a model's parameters and latent path, from `fit`, `fit_many` or `load`.

    Times are on the user's own axis, and rates are per unit of it. Queries along paths have one
    draw for each of `path_draws`, and give the same answer at every call.

    Attributes
    ----------
    model
        The model, with the priors that were used.
    data
        The data set.
    posterior
        The draws of each free parameter, ``(chain, draw, ...)``.
    stats
        What the sampler reported at each step, ``(chain, draw)``.
    warnings
        The messages of the fit's `FitWarning`; empty if it gave none.
    plan
        The method, and the capacities that it ended with.
    warmup
        The number of warm-up steps.
    """

    _updated: ClassVar[Callable[["Fit", Data], "Fit"]]

    @in_float64
    def update(self, data: Data) -> "Fit":
        """Return the fit of a longer record of the same series, under the same priors.

        It has the posterior of ``cx.fit(fit.model, data)``. After importance sampling it starts
        from this fit's draws, which is quicker if little was added; a chain runs anew.

        Parameters
        ----------
        data
            The whole record. Up to this fit's end, it must be what was fitted.

        Raises
        ------
        ValueError
            If it is not; the message names the first difference.
        """
        return self._updated(data)

    # The modules behind these are imported on use, as Matplotlib and xarray are slow to load.

    @in_float64
    def plot(
        self,
        kind: str = "intensity",
        *,
        forecast: object = None,
        impute: Prediction | bool | None = None,
        prob: float = 0.95,
        ax: "Axes | np.ndarray | None" = None,
        log: bool = False,
    ) -> Any:
        """Draw the fit, and return Matplotlib's axes.

        Parameters
        ----------
        kind
            ``"intensity"``, ``"trace"`` (an array of axes), ``"residuals"``, or the name of one of
            ``model.curves()``.
        forecast
            A result of `forecast`, or the time up to which to make one; for the rate or a curve.
        impute
            A result of `impute`, or True to make one; a draw of it is shown in the gaps.
        prob
            The probability in the pointwise band.
        ax
            Where to draw; for ``"trace"`` an array ``(parameter, 2)``.
        log
            Whether the rate, or the curve, has a log scale; a burst then flattens nothing.
        """
        from coxjax.workflow.results._plots import plot_fit

        return plot_fit(self, kind, forecast, impute, prob, ax, log)

    def to_datatree(self, blocks: int | None = None) -> "xarray.DataTree":
        """Return the draws, the sampler's statistics and the data in ArviZ's layout.

        Its ``posterior_predictive`` counts, for ``arviz.plot_ppc``, are drawn when first read.
        With `blocks` it has the draws that `held_out` uses, and its array as the group
        ``log_likelihood``, which ``arviz.loo`` needs.
        """
        from coxjax.workflow.results._datatree import to_datatree

        return to_datatree(self, None if blocks is None else self.held_out(blocks), True)

    @in_float64
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NetCDF file that `load` reads. An old file is replaced whole or not at all."""
        from coxjax.workflow.results._storage import write_fit

        write_fit(self, path)
