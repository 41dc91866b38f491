import threading
import time

import jax
import pytest

from coxjax.numerics._compilation import Jitted
from coxjax.numerics._threads import each, in_threads
from coxjax.workflow.running._devices import platform


def test_items_run_together_in_float64_and_come_back_in_order():
    both = threading.Barrier(2, timeout=60)

    def work(item, pulse):
        pulse()
        both.wait()
        return item, jax.config.jax_enable_x64

    assert list(in_threads(work, range(6), 2)) == [(item, True) for item in range(6)]


def test_an_interrupt_ends_the_work_in_hand_and_starts_no_more():
    finished = []

    def work(item, pulse):
        for _ in range(3000):
            pulse()
            if item == 0:
                raise KeyboardInterrupt
            time.sleep(0.01)
        finished.append(item)

    with pytest.raises(KeyboardInterrupt):
        list(in_threads(work, range(4), 2))
    assert finished == []


def test_threads_keep_the_default_device():
    with jax.default_device(jax.devices()[-1]):
        found = each(lambda _: (0, jax.config.jax_default_device), range(2), 2)
    assert found == 2 * [(0, jax.devices()[-1])]


def test_only_a_cpu_gets_the_cpus_compiler_options():
    function = Jitted(lambda _: "options", lambda _: "none")
    assert function(1.0) == "options"
    with jax.default_device("gpu"):
        assert function(1.0) == "none"
        assert platform(None) == "gpu"
        assert function(jax.device_put(1.0, jax.devices("cpu")[0])) == "options"
