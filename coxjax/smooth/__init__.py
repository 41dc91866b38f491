"""Cox processes whose log rate is smooth, with trends that last."""

from coxjax.smooth._model import SmoothCox
from coxjax.smooth._paths import SmoothPath

__all__ = ["SmoothCox", "SmoothPath"]
