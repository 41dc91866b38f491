"""Exact, fast inference for Cox processes in time, on JAX."""

import importlib.util
from typing import Any

from coxjax import core
from coxjax.data import Counts, DataWarning, Events, datasets, stack, unstack

__version__ = "0.1.0"

__all__ = ["Counts", "DataWarning", "Events", "core", "datasets", "stack", "unstack"]

_PACKAGES = ("workflow", "diffusion", "switching", "poisson_driven", "log_gaussian", "sequential")


def __getattr__(name: str) -> Any:
    for package in _PACKAGES:
        if importlib.util.find_spec(f"coxjax.{package}") is not None:
            module = importlib.import_module(f"coxjax.{package}")
            if name == package or name in getattr(module, "__all__", ()):
                return module if name == package else getattr(module, name)
    raise AttributeError(f"module 'coxjax' has no attribute {name!r}")
