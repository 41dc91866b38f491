"""The Poisson-driven likelihood: against the paper's Theorem 4, its cost law, and its memory.

Run with ``python -m benchmarks.poisson_driven``.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import coxjax as cx
from benchmarks.measure import in_new_process, machine, print_table, timed
from coxjax.poisson_driven import Polynomial, integrals, log_coefficients

MODEL = cx.PoissonDriven(Polynomial(degree=1))


def problem(events: int, jumps: int) -> tuple[dict[str, Any], cx.Events]:
    """Simulate so many events from so many latent jumps on (0, 100), with a constant driver."""
    rng = np.random.default_rng(0)
    starts = np.append(0.0, rng.uniform(0, 100, jumps))  # The first is a baseline of one weight.
    exposures = 100 - starts
    times = rng.uniform(rng.choice(starts, events, p=exposures / exposures.sum()), 100)
    weight = np.float64(events / exposures.sum())
    params = {"coefficients": np.array([jumps / 100, 0.0]), "baseline": weight, "weight": weight}
    return params, cx.Events(times, window=(0, 100))


def theorem_4(params: dict[str, Any], data: cx.Events) -> jax.Array:
    """Return the log-likelihood by the paper's recursion."""
    baseline, weight = params["baseline"], params["weight"]
    logs, deficit = integrals(Polynomial(params["coefficients"]), weight, data)
    j = jnp.arange(logs.size + 1)
    terms = log_coefficients(logs) + j * jnp.log(weight) + (logs.size - j) * jnp.log(baseline)
    return jax.nn.logsumexp(terms) - baseline * data.duration - deficit


def capped(data: cx.Events, cap: int) -> Any:
    """Return the log-likelihood with this cap, as a function of the parameters and the data."""
    plan = dataclasses.replace(MODEL.plan(data), cap=cap)
    return lambda params, data: MODEL.log_likelihood(params, data, plan)


def largest() -> None:
    """Take the value and gradient at 100,000 events, with the plan that the model chooses."""
    params, data = problem(100_000, 600)
    plan = MODEL.plan(data)
    function = jax.value_and_grad(lambda params, data: MODEL.log_likelihood(params, data, plan))
    value, gradient = jax.jit(function)(params, data.padded())
    print(plan.cap, bool(np.isfinite(jnp.hstack([value, *gradient.values()])).all()))


def main() -> None:
    """Print the three tables."""
    print(machine())
    params, data = problem(1000, 60)
    slow = timed(theorem_4, params, data, repeats=1)
    rows = [["Theorem 4", slow.run, 1.0, slow.compile, "-"]]
    for name, cap in ("Forward, no cap", 1000), ("Forward, the plan's cap", MODEL.plan(data).cap):
        fast = timed(capped(data, cap), params, data)
        difference = abs(float(fast.result - slow.result))
        rows.append([name, fast.run, slow.run / fast.run, fast.compile, difference])
    columns = ["Recursion", "Seconds", "Times as fast", "Compile (s)", "Difference in value"]
    print_table("1,000 events from 60 latent jumps", columns, rows)

    rows = []
    for events, jumps, cap in (
        (1000, 60, 256),
        (10_000, 60, 256),
        (10_000, 600, 1024),
        (100_000, 600, 1024),
    ):
        params, data = problem(events, jumps)
        value = timed(capped(data, cap), params, data, repeats=2)
        both = timed(jax.value_and_grad(capped(data, cap)), params, data, repeats=2)
        assert np.isfinite(value.result), "The cap overflowed."
        cell = 1e9 / (events * cap)
        rows.append(
            [f"{events:,}", jumps, cap, value.run, value.run * cell, both.run, both.run * cell]
        )
    columns = ["Events M", "Jumps", "Cap K", "Value (s)", "ns / (M K)", "With gradient (s)"]
    print_table("The cost law", [*columns, "ns / (M K)"], rows)

    peak, printed = in_new_process("benchmarks.poisson_driven", "largest()")
    columns = ["Cap", "All finite", "Peak memory of the process (GB)"]
    print_table(
        "Value and gradient at 100,000 events from 600 jumps", columns, [[*printed.split(), peak]]
    )


if __name__ == "__main__":
    main()
