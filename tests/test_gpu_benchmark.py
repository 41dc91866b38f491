"""The command for those who have a card runs small on a CPU."""

import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
def test_it_runs_small():
    command = [sys.executable, "-m", "benchmarks", "gpu", "--small"]
    printed = subprocess.check_output(command, cwd=Path(__file__).parents[1], text=True)
    assert printed.count("| agrees |") == 2
    assert "under `vmap`" in printed
    assert "repeated the draws of 8 of 8 fits" in printed
