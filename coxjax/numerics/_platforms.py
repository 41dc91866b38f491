"""Two forms of one computation: a loop for a CPU, and a parallel one for other devices."""

from collections.abc import Callable

import jax

from coxjax.numerics._arrays import Tree


def by_platform(
    in_turn: Callable[..., Tree], at_once: Callable[..., Tree], *arguments: jax.Array
) -> Tree:
    """Call `in_turn` where the program is compiled for a CPU, and `at_once` elsewhere."""
    return jax.lax.platform_dependent(*arguments, cpu=in_turn, default=at_once)
