"""Two forms of one computation: a loop for a CPU, and a parallel one for other devices."""

import functools
from collections.abc import Callable

import jax
from jax.custom_batching import custom_vmap

from coxjax.numerics._arrays import Tree

IS_JAX_0_10 = jax.__version_info__ < (0, 11)
"""Whether XLA is the one whose CPU options and hints were tested."""
_SHORTEST = 16


def by_platform(
    in_turn: Callable[..., Tree], at_once: Callable[..., Tree], *arguments: jax.Array
) -> Tree:
    """Call `in_turn` where the program is compiled for a CPU, and `at_once` elsewhere."""
    return jax.lax.platform_dependent(*arguments, cpu=in_turn, default=at_once)


def singly(
    routine: Callable[..., Tree], on_cpu: Callable[..., Tree] | None = None
) -> Callable[..., Tree]:
    """Make `vmap` of a routine on arrays a loop on a CPU. It has no reverse derivative."""
    single = custom_vmap(functools.partial(by_platform, on_cpu, routine) if on_cpu else routine)

    @single.def_vmap
    def _(size: int, is_batched: list[bool], *arrays: jax.Array) -> tuple[Tree, Tree]:
        def in_turn(*arrays: jax.Array) -> Tree:
            def one(index: jax.Array) -> Tree:
                pairs = zip(arrays, is_batched, strict=True)
                return single(*(array[index] if is_own else array for array, is_own in pairs))

            return jax.lax.map(one, jax.numpy.arange(size))

        at_once = jax.vmap(routine, tuple(0 if is_own else None for is_own in is_batched))
        results = by_platform(in_turn, at_once, *arrays)
        return results, jax.tree.map(lambda _: True, results)

    return single


def differentiated_as(
    plain: Callable[..., Tree], quick: Callable[..., Tree]
) -> Callable[..., Tree]:
    """Return `quick`, with the derivatives of a `plain` form that autodiff can pass through."""
    both = jax.custom_jvp(quick)
    both.defjvp(lambda primals, tangents: jax.jvp(plain, primals, tangents))
    return both


def one_kernel(loop: Callable[..., Tree], *arrays: jax.Array) -> Tree:
    """Run a loop of small steps, along the rows of the first array, as one kernel on a CPU.

    XLA does so by itself only for steps on a few numbers, and otherwise spends longer on calling
    each operation than on its work. The loop must get all that is traced as `arrays`, and hold no
    sort, scatter or matrix-matrix product. XLA aborts on a kernel that leaves an array unread, as a
    loop of one step may; so short loops get no hint. Nor does a derivative.
    """
    if not IS_JAX_0_10 or len(arrays[0]) < _SHORTEST:
        return loop(*arrays)
    from jax.experimental.xla_metadata import set_xla_metadata

    call = jax.jit(loop)

    def hinted(*arrays: jax.Array) -> Tree:
        return set_xla_metadata(call(*arrays), xla_cpu_small_call="true", inlineable="false")

    return differentiated_as(loop, singly(call, hinted))(*arrays)
