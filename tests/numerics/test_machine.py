import multiprocessing
import os
import sys

import pytest

import coxjax as cx
from coxjax.numerics._machine import cores, memory


def container(root, own, files):
    for name, text in {"proc/self/cgroup": own, **files}.items():
        path = root / (name if name.startswith("proc") else f"sys/fs/cgroup/{name}")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text + "\n")
    return root


@pytest.mark.parametrize(
    ("own", "files"),
    [
        ("0::/", {"cpu.max": "250000 100000", "memory.max": "123456"}),
        (
            "0::/pods/ours",
            {
                "pods/cpu.max": "300000 100000",
                "pods/ours/cpu.max": "max 100000",
                "pods/memory.max": "max",
                "pods/ours/memory.max": "123456",
            },
        ),
        (
            "4:cpu,cpuacct:/job\n3:memory:/job",
            {
                "cpu/cpu.cfs_quota_us": "-1",
                "cpu/cpu.cfs_period_us": "100000",
                "cpu,cpuacct/job/cpu.cfs_quota_us": "300000",
                "cpu,cpuacct/job/cpu.cfs_period_us": "100000",
                "memory/job/memory.limit_in_bytes": "123456",
            },
        ),
    ],
    ids=["version 2", "nested", "version 1"],
)
def test_the_limits_of_a_container_count(own, files, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    root = container(tmp_path / "limited", own, files)
    assert (cores(root), memory(root)) == (3, 123456)
    assert cores(tmp_path) == 64
    assert memory(tmp_path) > 10**8


def attempt(verb):
    model, data = cx.DiffusionCox(), cx.Events([1.0], window=(0, 2))
    return verb(model, [data] if verb is cx.fit_many else data)


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux forks its workers")
@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("verb", [cx.fit, cx.fit_many, cx.mle, cx.simulate])
def test_a_forked_worker_is_refused_and_does_not_hang(verb):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        result = pool.apply_async(attempt, [verb])
        with pytest.raises(RuntimeError, match=r"fit_many.*spawn"):
            result.get(timeout=60)
