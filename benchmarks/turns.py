"""The loop turns in one step of each default method and first chain, as it is lowered for CUDA.

On a GPU each turn costs at least one kernel launch, whatever its work. The step is traced once, and
run on the CPU with a counter in every loop and CUDA's choice at every branch on the platform. Loops
inside a primitive, such as a sort or an eigendecomposition, are not counted. This is no timing.
The steps of a chain follow one another; `fit` and `fit_many` weigh many points in the turns of one.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

import coxjax as cx
from benchmarks import grid
from benchmarks.measure import machine, print_table
from coxjax.core._method import trusting
from coxjax.numerics._compilation import OPTIONS

STEPS = 20


def counted(closed: Any, arguments: Sequence[Any]) -> tuple[list[Any], jax.Array]:
    """Evaluate a jaxpr; return its results and the turns of its loops."""
    jaxpr, turns = getattr(closed, "jaxpr", closed), jnp.zeros((), int)
    names, given = [*jaxpr.constvars, *jaxpr.invars], [*getattr(closed, "consts", ()), *arguments]
    values = dict(zip(names, given, strict=True))

    def read(name: Any) -> Any:
        return name.val if isinstance(name, core.Literal) else values[name]

    for equation in jaxpr.eqns:
        results, more = _applied(equation, [read(name) for name in equation.invars])
        values.update(zip(equation.outvars, results, strict=True))
        turns += more
    return [read(name) for name in jaxpr.outvars], turns


def _applied(equation: Any, inputs: list[Any]) -> tuple[list[Any], Any]:
    name, params = equation.primitive.name, equation.params
    if name == "scan":
        first, last = params["num_consts"], params["num_consts"] + params["num_carry"]

        def turn(carry: list[Any], rows: list[Any]) -> tuple[list[Any], Any]:
            results, turns = counted(params["jaxpr"], [*inputs[:first], *carry, *rows])
            return results[: last - first], (results[last - first :], turns)

        length = params["length"]
        carry, (rows, turns) = jax.lax.scan(
            turn, inputs[first:last], inputs[last:], length, params["reverse"]
        )
        return [*carry, *rows], turns.sum() + length // max(params["unroll"] or length, 1)
    if name == "while":
        first, last = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

        def body(state: tuple[list[Any], Any]) -> tuple[list[Any], Any]:
            results, turns = counted(params["body_jaxpr"], [*inputs[first:last], *state[0]])
            return results, state[1] + turns + 1

        def goes_on(state: tuple[list[Any], Any]) -> Any:
            return counted(params["cond_jaxpr"], [*inputs[:first], *state[0]])[0][0].any()

        return jax.lax.while_loop(goes_on, body, (inputs[last:], jnp.zeros((), int)))
    if name == "cond":
        branches = [lambda rest, x=branch: counted(x, rest) for branch in params["branches"]]
        if platforms := params.get("branches_platforms"):
            index = next(n for n, names in enumerate(platforms) if not names or "cuda" in names)
            return branches[index](inputs[1:])
        return jax.lax.switch(inputs[0], branches, inputs[1:])
    if name in ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2"):
        return counted(params.get("jaxpr") or params["call_jaxpr"], inputs)
    results = equation.primitive.bind(*inputs, **params)
    return results if equation.primitive.multiple_results else [results], 0


def turns(model: cx.core.Model, data: Any, method: str) -> float:
    """Return the mean over a few steps after a short warm-up."""
    model, key = model.bind(data), jax.random.key(0)
    plan, data = model.plan(data, method), jax.device_put(data.padded())
    warm = jax.jit(lambda data: model.warmup(key, data, plan, 200), compiler_options=OPTIONS)
    state, tuning = warm(data)
    step = model.sampler(data, plan, trusting(tuning)).step

    def steps(state: Any) -> Any:
        return jax.lax.scan(lambda x, key: step(key, x), state, jax.random.split(key, STEPS))

    closed = jax.make_jaxpr(steps)(state)
    total = jax.jit(lambda leaves: counted(closed, leaves)[1], compiler_options=OPTIONS)
    return float(total(jax.tree.leaves(state))) / STEPS - 1


def main() -> None:
    """Print the table."""
    coal, forms = cx.datasets.coal(), [cx.switching.Constant(), cx.switching.Line()]
    longer = cx.simulate(grid.exp_ou_model(), (0, 2500), {"rho": 0.05, "level": 0.0})
    cases = {
        "DiffusionCox": (cx.DiffusionCox(), coal, longer),
        "SmoothCox": (cx.SmoothCox(), coal, longer),
        "LogGaussian": (
            cx.LogGaussian(),
            coal.binned(1),
            longer.binned(np.linspace(0, 2500, 1793)),
        ),
        "MarkovModulated": (cx.MarkovModulated(2), coal),
        "Switching": (cx.Switching(forms), coal),
        "Poisson": (cx.Poisson([cx.terms.Trend()]), coal),
        "Epidemic": (cx.Epidemic(), coal),
        "PoissonDriven": (cx.PoissonDriven(), coal),
        "Renewal": (cx.Renewal(), cx.Events(np.unique(coal.times), coal.window)),
    }
    rows = (
        [
            name,
            method,
            *(f"{turns(model, x, method):,.0f}" for x in sets),
            *[""] * (2 - len(sets)),
        ]
        for name, (model, *sets) in cases.items()
        for method in dict.fromkeys(["importance", model.methods[0]])
        if method in model.methods
    )
    print_table("Loop turns a step", ["Model", "Method", "Coal", "16 times the size"], rows)


if __name__ == "__main__":
    print(machine())
    main()
