"""`load`: a saved fit."""

import os
from typing import Any

from coxjax.core import Model
from coxjax.numerics._precision import in_float64
from coxjax.workflow.results._result import Fit
from coxjax.workflow.results._shared import SharedFit
from coxjax.workflow.results._shared_draws import SharedDraws
from coxjax.workflow.running._messages import check_model


@in_float64
def load(path: str | os.PathLike[str], model: Model) -> Any:
    """Read a fit that `Fit.save` wrote, or a `SharedFit` likewise.

    Parameters
    ----------
    path
        The file. It holds no code, so reading it runs none.
    model
        The model as it was given to `fit`. Its default priors become those that the fit used.

    Raises
    ------
    ValueError
        If the file is damaged, of a newer format, or from another model.
    """
    from coxjax.workflow.results._storage import read_fit

    check_model(model)
    found = read_fit(path, model)
    return SharedFit(found) if isinstance(found, SharedDraws) else Fit(**found)
