"""The diffusion likelihood: its cost in the number of events, and its gradient's memory."""

from typing import Any

import jax
import numpy as np
from scipy import signal

import coxjax as cx
from benchmarks.measure import in_new_process, machine, print_table, timed

MODEL = cx.DiffusionCox(cx.diffusion.OU(), cx.diffusion.Exp())
PARAMS = {"rho": 0.05, "sigma": 0.2, "level": 0.0}
LARGEST = 100_000


def events(number: int) -> cx.Events:
    """Return the first `number` events of the model, drawn with X constant over steps of 0.1."""
    random, kept = np.random.default_rng(0), np.exp(-0.1 * PARAMS["rho"])
    kicks = random.normal(size=20 * number) * np.sqrt((1 - kept**2) / (2 * PARAMS["rho"]))
    areas = np.cumsum(0.1 * np.exp(PARAMS["sigma"] * signal.lfilter([1], [1, -kept], kicks)))
    arrivals = np.cumsum(random.exponential(size=number + 1))
    times = np.interp(arrivals, np.append(0, areas), 0.1 * np.arange(areas.size + 1))
    return cx.Events(times[:-1], window=(0, times[-1]))


def functions(plan: Any) -> tuple[Any, Any]:
    """Return the log-likelihood and its gradient, as functions of the parameters and the data."""

    def value(params: Any, data: cx.Events) -> jax.Array:
        return MODEL.log_likelihood(params, data, plan)

    return value, jax.grad(value)


def largest_gradient(states: int) -> None:
    """Take one gradient on the largest data set."""
    gradient = jax.jit(functions(cx.diffusion.SpectralPlan(states=states))[1])
    jax.block_until_ready(gradient(PARAMS, events(LARGEST)))


def main() -> None:
    """Print the tables."""
    print(machine())
    plan, rows = MODEL.plan(events(LARGEST), "marginal"), []
    for number in (1_000, 10_000, LARGEST):
        data = jax.device_put(events(number))
        value, gradient = (timed(function, PARAMS, data) for function in functions(plan))
        seconds = [value.run, gradient.run]
        per_event = [1e6 * each / number for each in seconds]
        rows.append(
            [f"{number:,}", *(1e3 * each for each in seconds), *per_event, gradient.compile]
        )
    print_table(
        f"exp-OU, {plan.states} states (the default for the largest)",
        [
            "Events",
            "Value (ms)",
            "Gradient (ms)",
            "Value (µs/event)",
            "Gradient (µs/event)",
            "Compiling the gradient (s)",
        ],
        rows,
    )
    print_table(
        f"Peak memory of a new process that takes a gradient on {LARGEST:,} events",
        ["States", "GB"],
        (
            [states, in_new_process("benchmarks.likelihood", f"largest_gradient({states})")[0]]
            for states in (plan.states, 128)
        ),
    )


if __name__ == "__main__":
    main()
