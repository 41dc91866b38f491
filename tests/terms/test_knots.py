"""Events as counts at knots."""

import jax
import numpy as np

import coxjax as cx
from coxjax.diffusion import OU, Exp
from coxjax.terms import Harmonics
from coxjax.terms._knots import Knots


def test_events_that_follow_their_cycle_do_not_seem_to_crowd():
    """Given n of them in a cell, their pairs' term has the mean n(n - 1)/12, and `mixed` n/6."""
    random = np.random.default_rng(0)
    times = random.uniform(0, 16, 200_000)
    times = times[random.random(times.size) < np.exp(np.cos(2 * np.pi * times) - 1)]
    data = cx.Events(times, (0, 16))
    model = cx.DiffusionCox(OU(1, 1), Exp(0), terms=[Harmonics(1, harmonics=[1, 0])]).bind(data)
    knots = jax.jit(lambda model, data: Knots.of(model, data, 64, False))(model, data)
    n, bridges = np.histogram(times, np.asarray(knots.times))[0], knots.bridges
    excess = (bridges.pairs - bridges.mixed * n + n * (n + 1) / 12) / n
    assert abs(excess.mean()) < 4 * 0.15 / 8  # Cramér and von Mises's statistic has the sd 0.15.
