"""Moving arrays to and from one device, or a mesh that may span several hosts.

Every host runs the same program on the same inputs, and every host gets the whole result.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from coxjax.data._padding import round_up
from coxjax.numerics._arrays import Numeric, Tree
from coxjax.numerics._compilation import default_platform
from coxjax.numerics._machine import memory

_AXIS = "lanes"


def flat_mesh(mesh: object) -> Mesh | None:
    """Return the devices of a user's mesh along one axis."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise TypeError(
            f"mesh has type {type(mesh).__name__}. Give a jax.sharding.Mesh, such as "
            'jax.sharding.Mesh(jax.devices(), "devices").'
        )
    return Mesh(mesh.devices.ravel(), (_AXIS,))


def platform(mesh: Mesh | None) -> str:
    """Name the kind of device that will do the work."""
    return default_platform() if mesh is None else mesh.devices[0].platform


def spans_hosts(mesh: Mesh | None) -> bool:
    """Say whether other processes take part, and so must make the same calls in the same order."""
    return mesh is not None and mesh.is_multi_process


def is_first_host(mesh: Mesh | None) -> bool:
    """Say whether this process is the one that writes files and shows progress."""
    return mesh is None or mesh.devices[0].process_index == jax.process_index()


def _spec(is_split: bool) -> PartitionSpec:
    return PartitionSpec(_AXIS) if is_split else PartitionSpec()


def sharded(
    function: Callable[..., Tree], mesh: Mesh | None, is_split: tuple[bool, ...]
) -> Callable[..., Tree]:
    """Run `function` on each device's share of the first axis of the arguments marked."""
    if mesh is None:
        return function
    specs = tuple(map(_spec, is_split))
    return jax.shard_map(
        function, mesh=mesh, in_specs=specs, out_specs=_spec(True), check_vma=False
    )


def to_devices(tree: Tree, mesh: Mesh | None, is_split: bool) -> Tree:
    """Put host arrays on the devices, split along their first axis or copied to each."""
    if mesh is None:
        return jax.device_put(tree)
    sharding = NamedSharding(mesh, _spec(is_split))

    def put(leaf: Numeric) -> jax.Array:
        array = np.asarray(leaf)
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

    return jax.tree.map(put, tree)


def shapes_on(tree: Tree, mesh: Mesh | None) -> Tree:
    """Return the shapes of arrays that are split over a mesh, for which to compile."""
    sharding = None if mesh is None else NamedSharding(mesh, _spec(True))

    def shape(leaf: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(np.shape(leaf), jax.numpy.result_type(leaf), sharding=sharding)

    return jax.tree.map(shape, tree)


def device_memory(mesh: Mesh | None) -> int:
    """Return the bytes that each device may use; those of a CPU share the machine's."""
    devices = jax.local_devices(backend=platform(None))[:1] if mesh is None else mesh.local_devices
    return (devices[0].memory_stats() or {}).get("bytes_limit") or memory() // len(devices)


@functools.cache
def _gather(mesh: Mesh) -> Callable[[Tree], Tree]:
    return jax.jit(lambda tree: tree, out_shardings=NamedSharding(mesh, _spec(False)))


def to_host(tree: Tree, mesh: Mesh | None) -> Tree:
    """Return whole NumPy arrays."""
    return jax.device_get(_gather(mesh)(tree) if mesh and spans_hosts(mesh) else tree)


def from_first_host(message: bytes, mesh: Mesh | None) -> bytes:
    """Return the bytes that the first host passes; the others wait for them."""
    if mesh is None or not spans_hosts(mesh):
        return message

    def sent(array: np.ndarray) -> np.ndarray:
        copies = to_devices(np.broadcast_to(array, (mesh.size, *array.shape)), mesh, True)
        return np.asarray(_first_row(mesh)(copies))

    size = int(sent(np.array([len(message)], dtype=np.int64))[0])
    padded = np.frombuffer(message.ljust(round_up(size, 1024)), dtype=np.uint8)
    return sent(padded)[:size].tobytes()


@functools.cache
def _first_row(mesh: Mesh) -> Callable[[np.ndarray], jax.Array]:
    return jax.jit(lambda rows: rows[0], out_shardings=NamedSharding(mesh, _spec(False)))
