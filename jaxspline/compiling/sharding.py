"""Arrays with common batch axes on a mesh: explicitly sharded, or inside a `shard_map`."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import jax
from jax import lax
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec


def placed_alike(arrays: Sequence, axes: int) -> list:
    """The arrays, all split along their first `axes` like the most finely split, and no other."""
    if sharded := [s for array in arrays if any((s := jax.typeof(array).sharding).spec)]:
        spec = max((s.spec[:axes] for s in sharded), key=lambda names: sum(map(bool, names)))
        placement = NamedSharding(sharded[0].mesh, PartitionSpec(*spec))
        arrays = [jax.sharding.reshard(array, placement) for array in arrays]
    # Inside a `shard_map`, each type says along which mesh axes the array differs between devices.
    own = [jax.typeof(array).manual_axis_type.varying for array in arrays]
    lacking = [tuple(frozenset().union(*own) - varying) for varying in own]
    pairs = zip(arrays, lacking, strict=True)
    return [lax.pcast(array, names, to="varying") if names else array for array, names in pairs]


def on_each_shard(function: Callable, arrays: Sequence, axes: int) -> Any:
    """`function(*arrays)`, where it treats each place of the first `axes` by itself."""
    arrays = placed_alike(arrays, axes)
    sharding = jax.typeof(arrays[0]).sharding
    if not any(sharding.spec):
        return function(*arrays)
    spec = PartitionSpec(*sharding.spec[:axes])
    with jax.sharding.use_abstract_mesh(sharding.mesh):
        return jax.shard_map(function, in_specs=spec, out_specs=spec)(*arrays)


def without_mesh() -> AbstractContextManager:
    return jax.sharding.use_abstract_mesh(AbstractMesh((), ()))
