"""How the workflow's outermost programs are compiled."""

from collections.abc import Callable
from typing import Protocol, TypeVar, cast

import jax

# XLA's older CPU emitters compile a sampler's many small kernels in two thirds of the time, and the
# result runs faster. This schedule hands fewer of them between threads, which saves a fifth of the
# CPU time. XLA refuses an option that it does not know, and JAX 0.12 lacks the first.
_JAX_0_10 = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}
OPTIONS: dict[str, object] = _JAX_0_10 if jax.__version_info__ < (0, 11) else {}


_R = TypeVar("_R", covariant=True)


class Jitted(Protocol[_R]):
    """A function that is compiled when it is first called."""

    def __call__(self, *args: object, **kwargs: object) -> _R: ...
    def eval_shape(self, *args: object, **kwargs: object) -> _R: ...
    def lower(self, *args: object) -> jax.stages.Lowered: ...


def program(
    is_brief: bool = False,
    static_argnums: int | tuple[int, ...] | None = None,
    static_argnames: str | None = None,
) -> Callable[[Callable[..., _R]], Jitted[_R]]:
    """Return `jax.jit` with those options, for a function that no other traced function calls.

    One that `is_brief` runs for less time than optimising its machine code would take.
    """
    options = OPTIONS | ({"xla_backend_optimization_level": 0} if is_brief else {})
    return lambda function: cast(
        Jitted,
        jax.jit(
            function,
            compiler_options=options,
            static_argnums=static_argnums,
            static_argnames=static_argnames,
        ),
    )
