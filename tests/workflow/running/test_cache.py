"""Each fit runs in a process of its own, with its own hash seed."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import coxjax as cx

SCRIPT = """
import json, sys, warnings
import jax
import coxjax as cx
from tests.workflow import toy

warnings.simplefilter("error", UserWarning)
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
cx.enable_cache(sys.argv[1])
fit = cx.fit(toy.Toy(toy.prior()), toy.events(), chains=1, **toy.SHORT)
counts = [events.count(name) for name in ("compile_requests_use_cache", "cache_hits")]
order = type(toy.prior()).gather_pytree_data_fields()
loaded = [name for name in ("xarray", "h5py", "matplotlib") if name in sys.modules]
print(json.dumps([*counts, fit.posterior["rate"].sum(), fit.warnings + loaded, order]))
"""


def run(folder, hash_seed):
    kept = {name: x for name, x in os.environ.items() if not name.startswith("JAX_")}
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT, folder],
        cwd=Path(__file__).parents[3],
        env=kept | {"PYTHONHASHSEED": str(hash_seed)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def seed_that_reverses(order):
    code = f"print(tuple(set({tuple(sorted(order))})) != {tuple(order)})"
    for seed in range(1, 100):
        environment = os.environ | {"PYTHONHASHSEED": str(seed)}
        if subprocess.check_output([sys.executable, "-c", code], env=environment).startswith(b"T"):
            return seed
    raise AssertionError(order)


def test_a_second_process_compiles_nothing(tmp_path):
    requests, hits, total, said, order = run(tmp_path, 0)
    assert (hits, said) == (0, [])
    assert requests > 1
    assert run(tmp_path, seed_that_reverses(order)) == [requests, requests, total, [], order[::-1]]


@pytest.mark.slow
@pytest.mark.reference
def test_a_damaged_or_unwritable_cache_costs_only_time(tmp_path):
    first = run(tmp_path, 0)
    for entry in tmp_path.iterdir():
        entry.write_bytes(entry.read_bytes()[:100])
    assert run(tmp_path, 0) == first
    # Not even the superuser can make a folder inside a file.
    assert run(entry / "inside", 0) == first
    with pytest.raises(NotADirectoryError, match="is a file"):
        cx.enable_cache(entry)
