"""Where to look at a term whose factor is best drawn against something other than the window."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from coxjax.data import Data
from coxjax.numerics._arrays import Numeric
from coxjax.terms._frame import Bins

POINTS = 256


class Profile(NamedTuple):
    """Places along an axis, and the bins that stand for them in each of some lines, by its label.

    Attributes
    ----------
    axis
        The covariate's name; None if the places are times on the clock.
    categories
        The label of each place, if they are categories.
    """

    axis: str | None
    places: np.ndarray
    lines: Mapping[str, Bins]
    categories: tuple[str, ...] = ()


def bins_at(data: Data, time: Numeric, name: str, values: Numeric) -> Bins:
    """Describe instants at which one covariate has these values."""
    time, values = np.broadcast_arrays(time, values)
    return Bins._make([time, 0 * time, np.full(time.size, -1), {name: values}, data._axis.seconds])
