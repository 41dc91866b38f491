"""How a run's chains share the hardware.

On a CPU each chain is a call of its own. That program compiles faster than one under `jax.vmap`,
serves any number of chains, makes no chain wait for another's loops, and can take its own core.
Elsewhere, or if the plan asks, the chains run under `jax.vmap`, a batch of data sets under a second
one, and a mesh splits the outer of the two.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from coxjax.core import Plan
from coxjax.core._method import Kernel
from coxjax.numerics._arrays import Tree, take
from coxjax.workflow.running._devices import platform, sharded, to_devices, to_host


class Program(NamedTuple):
    """The static side of a run; with `is_batch`, all inputs have a first axis of data sets."""

    plan: Plan
    is_batch: bool
    mesh: Mesh | None
    kernel: Kernel | None = None

    @property
    def is_chainwise(self) -> bool:
        """Whether a call takes one chain, and not all."""
        is_mapped = self.is_batch or self.mesh is not None or self.plan._maps_chains
        return not is_mapped and platform(None) == "cpu"

    def over_chains(self, function: Callable[..., Tree]) -> Callable[..., Tree]:
        """Spread ``function(own, problem, shared)`` over the chains of one call."""
        if self.is_chainwise:
            return function
        function = jax.vmap(function, (0, None, None))
        if self.is_batch:
            function = jax.vmap(function, (0, 0, None))
        return sharded(function, self.mesh, (True, self.is_batch, False))

    def shares(self, own: Tree) -> list[Tree]:
        """Split what each chain has of its own, such as its key, among the calls."""
        if not self.is_chainwise:
            return [to_devices(own, self.mesh, True)]
        return [take(own, chain) for chain in range(len(jax.tree.leaves(own)[0]))]

    def fetched(self, shares: Sequence[Tree]) -> Tree:
        """Join the calls' results on the host, with axes ``(data set, chain, ...)``."""
        if self.is_chainwise:
            return jax.tree.map(lambda *leaves: np.array([[*map(np.asarray, leaves)]]), *shares)
        tree = to_host(shares[0], self.mesh)
        return tree if self.is_batch else jax.tree.map(lambda leaf: leaf[None], tree)
