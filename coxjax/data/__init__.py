"""Events, counts, their time axis, and the bundled data sets."""

from coxjax.data._counts import Counts
from coxjax.data._events import Events
from coxjax.data._pooling import pooled
from coxjax.data._stacks import Data, stack, unstack
from coxjax.data._tables import from_tables
from coxjax.data._windows import DataWarning

__all__ = ["Counts", "Data", "DataWarning", "Events", "from_tables", "pooled", "stack", "unstack"]
