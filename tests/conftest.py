import os

import jax
import matplotlib
from hypothesis import settings

from coxjax.numerics._compilation import OPTIONS

# The tests mostly compile, so they all take the workflow's options. XLA reads these at first use.
flags = [f"--{name}={value}".replace("False", "false") for name, value in OPTIONS.items()]
os.environ["XLA_FLAGS"] = " ".join([*flags, os.environ.get("XLA_FLAGS", "")])
jax.config.update("jax_enable_x64", True)
matplotlib.use("Agg")
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")
