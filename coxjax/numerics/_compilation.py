"""How the workflow's outermost programs are compiled."""

import contextlib
import functools
from collections.abc import Callable
from typing import Generic, TypeVar

import jax
import numpy as np

from coxjax.numerics._machine import require_own_process
from coxjax.numerics._platforms import IS_JAX_0_10

# XLA's older CPU emitters compile a sampler's many small kernels in two thirds of the time, and the
# result runs faster. This schedule hands fewer of them between threads, which saves a fifth of the
# CPU time. XLA refuses an option that it does not know, and JAX 0.12 lacks the first.
_JAX_0_10 = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}
OPTIONS: dict[str, object] = _JAX_0_10 if IS_JAX_0_10 else {}


_R = TypeVar("_R", covariant=True)


def default_platform() -> str:
    """Name the kind of device on which JAX puts new arrays, minding `jax.default_device`."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return getattr(device, "platform", device) or jax.default_backend()


class Jitted(Generic[_R]):
    """A function that is compiled when it is first called, with options that only a CPU gets."""

    def __init__(self, on_cpu: jax.stages.Wrapped, elsewhere: jax.stages.Wrapped) -> None:
        self._on_cpu, self._elsewhere = on_cpu, elsewhere

    def _chosen(self, arguments: object) -> jax.stages.Wrapped:
        require_own_process()
        placed = (x for x in jax.tree.leaves(arguments) if isinstance(x, jax.Array) and x.committed)
        platform = next((device.platform for x in placed for device in x.devices()), None)
        return self._on_cpu if (platform or default_platform()) == "cpu" else self._elsewhere

    def __call__(self, *args: object, **kwargs: object) -> _R:
        return self._chosen((args, kwargs))(*args, **kwargs)

    def lower(self, *args: object) -> jax.stages.Lowered:
        """Trace and lower it."""
        return self._chosen(args).lower(*args)

    def eval_shape(self, *args: object) -> _R:
        """Return the shapes of its results."""
        return self._chosen(args).trace(*args).out_info


def program(
    is_brief: bool = False,
    static_argnums: int | tuple[int, ...] | None = None,
    static_argnames: str | None = None,
) -> Callable[[Callable[..., _R]], Jitted[_R]]:
    """Return `jax.jit` with those options, for a function that no other traced function calls.

    One that `is_brief` runs for less time than optimising its machine code would take. The others
    get level 1, which compiles in three quarters of the time of higher ones and runs as fast.
    """
    options = OPTIONS | {"xla_backend_optimization_level": 0 if is_brief else 1}
    jit = functools.partial(jax.jit, static_argnums=static_argnums, static_argnames=static_argnames)
    return lambda function: Jitted(jit(function, compiler_options=options), jit(function))


def on_host() -> contextlib.AbstractContextManager:
    """Let work on concrete values give concrete results, even while a program is being traced.

    Only then is JAX told so, as it would otherwise compile each constant operation on its own.
    """
    is_tracing = isinstance(jax.device_put(np.zeros(0, np.float32)), jax.core.Tracer)
    return jax.ensure_compile_time_eval() if is_tracing else contextlib.nullcontext()
