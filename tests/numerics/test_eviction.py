import jax
import pytest

from coxjax.numerics import _eviction
from coxjax.numerics._machine import mapped_share


def test_the_share_is_read_from_linux_and_is_zero_elsewhere(tmp_path):
    assert mapped_share(tmp_path) == 0
    for name, text in (("self/maps", "a\nb\nc\n"), ("sys/vm/max_map_count", "12\n")):
        (tmp_path / "proc" / name).parent.mkdir(parents=True)
        (tmp_path / "proc" / name).write_text(text)
    assert mapped_share(tmp_path) == 0.25


@pytest.mark.parametrize(("share", "expected"), [(0.3, 0), (0.7, 1)])
def test_a_crowded_process_is_cleared_and_not_again_in_vain(share, expected, monkeypatch):
    calls, evictor = [], _eviction.Evictor()
    monkeypatch.setattr(jax, "clear_caches", lambda: calls.append(share))
    monkeypatch.setattr(_eviction, "mapped_share", lambda: share)
    monkeypatch.setattr(_eviction, "_PAUSE", 0.0)
    for _ in range(3):
        evictor()
    assert len(calls) == expected
