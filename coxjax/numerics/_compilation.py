"""How the workflow's outermost programs are compiled."""

from collections.abc import Callable
from typing import Any

import jax

# XLA's older CPU emitters compile a sampler's many small kernels in two thirds of the time, and the
# result runs faster. This schedule hands fewer of them between threads, which saves a fifth of the
# CPU time. XLA refuses an option that it does not know, and JAX 0.12 lacks the first.
_JAX_0_10 = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}
OPTIONS: dict[str, Any] = _JAX_0_10 if jax.__version_info__ < (0, 11) else {}


def program(is_brief: bool = False, **static: Any) -> Callable[[Callable[..., Any]], Any]:
    """Return `jax.jit` with those options, for a function that no other traced function calls.

    One that `is_brief` runs for less time than optimising its machine code would take.
    """
    options = OPTIONS | ({"xla_backend_optimization_level": 0} if is_brief else {})
    return lambda function: jax.jit(function, compiler_options=options, **static)
