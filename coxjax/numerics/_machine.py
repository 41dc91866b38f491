"""What this process may use: its cores and memory within a container's limits, and JAX itself."""

import contextlib
import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path

_IMPORTER = os.getpid()
_UNREADABLE = OSError, ValueError


def require_own_process() -> None:
    """Raise in a forked child, where JAX would wait for ever for threads that were not copied."""
    if os.getpid() != _IMPORTER:
        raise RuntimeError(
            "This process was forked after coxjax was imported, and JAX would hang in it. Fit many "
            "data sets with cx.fit_many, which takes all cores, or start the workers with "
            'multiprocessing.get_context("spawn").'
        )


def _groups(root: Path, controller: str) -> Iterator[Path]:
    """Yield the folders of this process's control group and of those above it, in both versions."""
    top, lines = root / "sys/fs/cgroup", []
    with contextlib.suppress(*_UNREADABLE):
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    for line in ["0::/", f"0:{controller}:/", *lines]:
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            own = Path(path.lstrip("/"))
            yield from (top / controllers / folder for folder in (own, *own.parents))


def _numbers(folder: Path, *files: str) -> list[int]:
    """Read whole numbers from files; none if one is absent or says that there is no limit."""
    try:
        numbers = [int(word) for name in files for word in (folder / name).read_text().split()]
    except _UNREADABLE:
        return []
    return numbers if min(numbers, default=0) > 0 else []


@functools.cache
def _quota(root: Path) -> float:
    shares = [math.inf]
    for folder in _groups(root, "cpu"):
        pair = _numbers(folder, "cpu.max")
        pair = pair or _numbers(folder, "cpu.cfs_quota_us", "cpu.cfs_period_us")
        shares += [pair[0] / pair[1]] if len(pair) == 2 else []
    return min(shares)


def cores(root: Path = Path("/")) -> int:
    """Count the cores that this process may use."""
    is_known = hasattr(os, "sched_getaffinity")
    allowed = len(os.sched_getaffinity(0)) if is_known else os.cpu_count() or 1
    return math.ceil(min(allowed, _quota(root)))


@functools.cache
def memory(root: Path = Path("/")) -> int:
    """Return the bytes that this process may use; 64 GB where that cannot be read."""
    limits = []
    with contextlib.suppress(AttributeError, *_UNREADABLE):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for folder in _groups(root, "memory"):
        limits += _numbers(folder, "memory.max") + _numbers(folder, "memory.limit_in_bytes")
    return min(limits, default=64 * 10**9)


def mapped_share(root: Path = Path("/")) -> float:
    """Return the share in use of the memory regions that Linux allows a process; 0 elsewhere."""
    with contextlib.suppress(*_UNREADABLE):
        regions = (root / "proc/self/maps").read_bytes().count(b"\n")
        return regions / int((root / "proc/sys/vm/max_map_count").read_text())
    return 0.0
