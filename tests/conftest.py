import os

import jax
import matplotlib
import pytest
from hypothesis import settings

from coxjax.numerics._compilation import OPTIONS
from coxjax.numerics._eviction import evict_if_crowded

# The tests mostly compile, so they all take the workflow's options. XLA reads these at first use.
options = OPTIONS | {"xla_backend_optimization_level": 1}
flags = [f"--{name}={value}".replace("False", "false") for name, value in options.items()]
os.environ["XLA_FLAGS"] = " ".join([*flags, os.environ.get("XLA_FLAGS", "")])
jax.config.update("jax_enable_x64", True)
matplotlib.use("Agg")
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def _room_to_compile():
    """Tests of the traceable layer compile without passing through the workflow."""
    evict_if_crowded()
