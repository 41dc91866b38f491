import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.support import assert_mean
from tests.workflow.toy import posterior_mean


def run_hosts(folder, *argument_lists):
    processes = [
        subprocess.Popen(
            [sys.executable, "-m", "tests.workflow.running.host", folder, *arguments],
            cwd=Path(__file__).parents[3],
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        for arguments in argument_lists
    ]
    try:
        for process in processes:
            output = process.communicate(timeout=600)[0]
            assert process.returncode == 0, output
            assert "Give a multiple of 2" in output
    finally:
        for process in processes:
            process.kill()


def check(result, fit):
    np.testing.assert_allclose(result["single"], fit.posterior["rate"])
    np.testing.assert_allclose(result["levels"], fit.paths.level)
    for draws, total in zip(result["many"], (30, 50, 8), strict=True):
        assert_mean(draws, posterior_mean(lambda rate, level: rate, total, 8))
    np.testing.assert_array_equal(result["many"], result["resumed"])


def test_two_devices(fit, tmp_path):
    run_hosts(tmp_path, [])
    check(dict(np.load(tmp_path / "result-0.npz")), fit)


@pytest.mark.slow
@pytest.mark.reference
def test_two_hosts(fit, tmp_path):
    if sys.platform == "win32" or not socket.gethostbyname(socket.gethostname()).startswith("127."):
        pytest.skip("JAX's CPU collectives listen on the host name, which is not loopback here")
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = str(free.getsockname()[1])
    run_hosts(tmp_path, [port, "0"], [port, "1"])
    first, second = (dict(np.load(tmp_path / f"result-{rank}.npz")) for rank in (0, 1))
    check(first, fit)
    np.testing.assert_equal(first, second)
    assert not (tmp_path / "study-1").exists()
