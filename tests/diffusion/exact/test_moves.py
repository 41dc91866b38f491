"""Each path move alone, on segments so long that a wrong acceptance rule shows.

With nothing observed, φ is the OU process's energy, so the answers have closed forms.
"""

import dataclasses

import jax
import numpy as np

import coxjax as cx
from coxjax.diffusion import OU, Exp
from coxjax.diffusion.exact import _knots, _weights
from tests.support import assert_mean, standard_error

RHO = 2.0
MODEL = cx.DiffusionCox(OU(RHO, 1.0), Exp(0.0))
UNSEEN = cx.Events([], window=(0, 1000), gaps=[(0, 1000)])


def test_refreshed_points_lie_on_ornstein_uhlenbeck_bridges():
    """Points have intensity U - φ, so Σ X² / (U - φ) estimates ∫X² without bias."""
    rates, empty = jax.numpy.full(1000, 5.0), _weights.Points.empty

    @jax.jit
    def run(keys):
        model = MODEL._at({})
        knots = _knots.at_times(model, UNSEEN, jax.numpy.arange(1001.0))
        lines = _weights.Lines.of(jax.numpy.zeros(1001))

        def step(bridges, key):
            bridges, info, _ = _weights.refresh(key, model, knots, rates, lines, bridges)
            terms, points = (
                _weights.log_weights(model, knots, rates, lines, bridges, None)[0],
                bridges.points,
            )
            squares = (points.segment < 1000) * points.offset**2 / (5.0 * terms.factors)
            return bridges, (squares.sum() / 1000, info.overflow)

        start = _weights.Bridges(empty(8000, 1000), empty(0, 1000), np.zeros(1000, np.int32))
        return jax.lax.scan(step, start, keys)[1]

    integrals, overflow = run(jax.random.split(jax.random.key(0), 300))
    assert not overflow.any()
    assert_mean(np.asarray(integrals)[None, 100:], (RHO / np.tanh(RHO) - 1) / (2 * RHO**2))


def test_gibbs_blocks_keep_the_stationary_law():
    data = cx.Events([], window=(0, 20), gaps=[(0, 20)])
    plan = dataclasses.replace(MODEL.plan(data, "gibbs"), knots=161, points=160, room=400)

    @jax.jit
    def run(keys):
        state, tuning = MODEL.initialise(keys[0], data, plan)

        def step(state, key):
            state, info = MODEL.sampler(data, plan, tuning).step(key, state)
            return state, ((state.values**2).mean(), info)

        return jax.lax.scan(step, state, keys[1:])[1]

    variances, info = run(jax.random.split(jax.random.key(0), 301))
    assert not info.overflow.any()
    assert info.refresh_rate.mean() > 0.1
    assert_mean(np.asarray(variances)[None, 30:], 1 / (2 * RHO))


def test_latent_events_follow_the_rate_across_a_bin():
    """With the knots held on a line and short segments, times have density ∝ exp(X)."""
    data, times = cx.Counts([40], [0, 0.01]), jax.numpy.linspace(0, 0.01, 21) ** 2 * 100
    model, rates = cx.DiffusionCox(OU(1e-6, 1e-3), Exp(0.0)), jax.numpy.full(20, 2000.0)

    @jax.jit
    def run(keys):
        knots, lines = _knots.at_times(model, data, times), _weights.Lines.of(3e5 * times)

        def step(bridges, key):
            bridges = _weights.refresh(key, model._at({}), knots, rates, lines, bridges)[0]
            return bridges, 100 * bridges.events.times(knots).mean()

        events = _weights.Points(np.zeros(40, np.int32), np.full(40, 0.5), np.zeros(40))
        start = _weights.Bridges(_weights.Points.empty(96, 20), events, np.zeros(20, np.int32))
        return jax.lax.scan(step, start, keys)[1]

    means = np.asarray(run(jax.random.split(jax.random.key(0), 1100)))[None, 100:]
    assert standard_error(means) < 0.005
    assert_mean(means, 1 / -np.expm1(-3) - 1 / 3)
