"""Keeping compiled programs between runs."""

import os
import warnings
from pathlib import Path

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache


def ignore_cache_faults() -> None:
    """Drop JAX's warnings of an entry that it could not read or write, which cost only time."""
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def enable_cache(folder: str | os.PathLike[str] | None = None) -> Path:
    """Keep compiled programs on disk, so that a later process need not compile them again.

    This turns on JAX's persistent cache for the whole process. A program is found again for the
    same kind of model and data of a similar size. A damaged or read-only cache costs only time,
    and the folder may be deleted whenever you like.

    Parameters
    ----------
    folder
        By default ``coxjax`` in the user's cache folder. JAX runs the code that it finds there, so
        choose one that others cannot write to.

    Returns
    -------
    Path
        The folder.
    """
    path = platformdirs.user_cache_path("coxjax") if folder is None else Path(folder).expanduser()
    path = path.resolve()
    if os.path.isfile(path):
        raise NotADirectoryError(f"folder={str(path)!r} is a file. Give a folder, or leave it out.")
    ignore_cache_faults()
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    compilation_cache.reset_cache()  # JAX looks for the folder only once.
    return path
