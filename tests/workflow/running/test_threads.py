import threading
import time

import jax
import pytest

from coxjax.workflow.running._threads import in_threads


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
