"""For anyone with a card: are its values the CPU's, and how fast is a study on it?

    python -m benchmarks gpu [--small]

Each family simulates, and where it can gives its likelihood, that likelihood's gradient and the
weights of the Gaussian proposal. JAX's default device does so under `vmap`, and the CPU one at a
time. Then `fit_many` is timed against NumPyro under `vmap`, and run twice to see whether its draws
repeat. The exit status is 1 if any value differs. `--small` is a trial for a CPU.
"""

import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

import coxjax as cx
from benchmarks import grid, replication
from benchmarks.measure import machine, print_table
from coxjax.core._model import has
from coxjax.inference.importance._target import Expands, target_of
from coxjax.numerics._random import as_splitmix
from coxjax.switching import Constant, Line, Varying

TOLERANCE = 1e-6
"""Relative to a value's size, or to 1. Another order of sums changes far less."""
CAPACITY, LANES = 256, 2

_TIMES = 50 * np.random.default_rng(0).beta(1, 1.6, 60)
EVENTS = cx.Events(_TIMES[np.abs(_TIMES - 22) > 2], (0, 50), [(20, 24)])
COUNTS = EVENTS.binned(2)
FAMILIES = [
    (cx.Poisson([cx.terms.Harmonics(10)]), EVENTS),
    (cx.Renewal(cx.sequential.Erlang(2)), EVENTS),
    (cx.DiffusionCox(), EVENTS),
    (cx.SmoothCox(), EVENTS),
    (cx.LogGaussian(), COUNTS),
    (cx.MarkovModulated(2), EVENTS),
    (cx.Switching([Constant(Varying(dist.Gamma(3, 2))), Line()]), EVENTS),
    (cx.Epidemic(), EVENTS),
    (cx.PoissonDriven(), EVENTS),
    (cx.Pairwise(2.0, 0.5, radius=0.3), EVENTS),
]


def values_of(model: cx.core.Model, data: Any) -> Callable[[jax.Array], dict[str, Any]]:
    """Return a function from a key to all that is compared, near the model's guess."""
    model, padded = model.bind(data), data.padded()
    weighed = model.plan(data, "importance") if "importance" in model.methods else None
    exact = model._likelihood_plan({}, data, None) if has(model, "_log_likelihood") else None

    def values(key: jax.Array) -> dict[str, Any]:
        scale = jax.random.uniform(key, minval=0.95)  # So that the lanes differ.
        params = jax.tree.map(lambda x: scale * x, model._guess(padded))
        drawn = model.simulate(key, params, padded, CAPACITY).data
        found = {"Simulation": drawn.values if isinstance(drawn, cx.Counts) else drawn.clock}
        if exact is not None:
            both = jax.value_and_grad(model.log_likelihood)(params, padded, exact)
            found["Likelihood"], found["Gradient"] = both
        if isinstance(weighed, Expands):
            target = target_of(model, padded, weighed)
            vector = target.point(params).vector[target.axes]
            found["Weight"] = target.weigh(as_splitmix(key), vector, 1).logdensity
        return found

    return values


def difference(ours: Any, theirs: Any) -> float:
    """Return the largest between two pytrees; a NaN on either side counts as infinite."""
    first, second = (
        np.concatenate([np.zeros(1), *map(np.ravel, jax.tree.leaves(x))]) for x in (ours, theirs)
    )
    apart = np.abs(first - second) / np.maximum(np.abs(second), 1.0)
    return float(np.nan_to_num(apart, nan=np.inf).max())


def check(families: list[tuple[Any, Any]]) -> bool:
    """Print each family's differences, and say whether all are within the tolerance."""
    names, seeds = ["Simulation", "Likelihood", "Gradient", "Weight"], range(LANES)
    rows, worst = [], 0.0
    for model, data in families:
        with jax.default_device(jax.devices("cpu")[0]):
            values = values_of(model, data)
            each = [jax.device_get(jax.jit(values)(jax.random.key(seed))) for seed in seeds]
        expected = jax.tree.map(lambda *leaves: np.stack(leaves), *each)
        found = jax.jit(jax.vmap(values))(jax.vmap(jax.random.key)(np.array(seeds)))
        apart = {name: difference(found[name], expected[name]) for name in found}
        worst = max(worst, *apart.values())
        verdict = "agrees" if max(apart.values()) <= TOLERANCE else "DIFFERS"
        rows.append([type(model).__name__, *(apart.get(name, "") for name in names), verdict])
    print_table("The largest relative difference from the CPU", ["Family", *names, ""], rows)
    return worst <= TOLERANCE


def study(number: int, gridded: int) -> None:
    """Time both ways of fitting many exp-OU series."""
    model, sets, runs = grid.exp_ou_model(), replication.datasets(number), []

    def many() -> Any:
        runs.append(cx.fit_many(model, sets))
        return runs[-1]

    rows = [
        replication.grid_under_vmap(sets[:gridded], 1.0),
        replication.measured("`cx.fit_many`", many),
    ]
    print_table("Many data sets", replication.COLUMNS, replication.with_ratios(rows))
    same = [
        np.array_equal(*(fit.posterior["rho"] for fit in pair)) for pair in zip(*runs, strict=True)
    ]
    print(f"\nThe second call repeated the draws of {sum(same):,} of {len(same):,} fits exactly.")


def main(is_small: bool) -> bool:
    """Print both tables; return whether the values agree."""
    agrees = check(FAMILIES[:2] if is_small else FAMILIES)
    is_cpu = jax.default_backend() == "cpu"
    study(*((8, 2) if is_small else (64, 16) if is_cpu else (1024, 256)))
    return agrees


if __name__ == "__main__":
    print(machine())
    sys.exit(not replication.quietly(main, "--small" in sys.argv))
