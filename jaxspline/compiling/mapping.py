"""`map_signals`: a batched function as one JAX primitive, whose loop is laid out when lowered.

The function treats each signal by itself. So every transformation of it is again such a function:

- `vmap` adds a batch axis, which is folded into the others.
- A derivative is the function's JVP or VJP, taken one chunk at a time. A VJP recomputes its chunk,
  so no residuals are kept for the whole batch.
- A sharded batch is mapped on each device by itself.

The function is traced only when the program is lowered: once, in the chunks that suit the
platform that it is lowered for.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import PartitionSpec

from jaxspline.compiling import regions
from jaxspline.compiling.sharding import on_each_shard, placed_alike, without_mesh


class Sizing(Protocol):
    """It must be hashable, as JAX compares a primitive's parameters."""

    def chunk_size(self, platform: str, count: int) -> int:
        """How many of `count` signals go into a chunk."""


def map_signals(
    function: Callable,
    arguments: tuple,
    batch: tuple[int, ...],
    sizing: Sizing,
    like: Any = None,
    **static: Hashable,
) -> Any:
    """`function(*arguments, **static)`, for arrays whose leading axes are `batch`.

    Args:
        function: Takes and returns pytrees of arrays with one batch axis, the first. The spare
            places of a chunk hold zeros.
        like: A pytree with the result's shapes and dtypes. Without it the function is traced once
            more, to find them.
    """
    structure: Any
    result_structure: Any
    leaves, structure = jax.tree.flatten(arguments)
    if like is None:
        single = [jax.ShapeDtypeStruct((1, *a.shape[len(batch) :]), a.dtype) for a in leaves]
        with without_mesh():
            like = jax.eval_shape(partial(function, **static), *structure.unflatten(single))
        axes = 1
    else:
        axes = len(batch)
    results, result_structure = jax.tree.flatten(like)
    flat = _Flat(function, structure, tuple(sorted(static.items())))
    kinds = tuple((a.shape[axes:], a.dtype) for a in results)
    loop = _Loop(flat, kinds, len(batch), sizing, jax.config.read("jax_enable_x64"))
    return result_structure.unflatten(_bind(leaves, loop))


@dataclass(frozen=True)
class _Flat:
    """A function of pytrees as one from a list of arrays to a list of arrays."""

    function: Callable
    structure: Any
    static: tuple

    def __call__(self, arrays: Sequence) -> list:
        return jax.tree.leaves(
            self.function(*self.structure.unflatten(arrays), **dict(self.static))
        )


@dataclass(frozen=True)
class _Derivative:
    """The JVP of a flat function, or with `transposed` its VJP.

    It takes the function's `count` arguments, then the tangents of the `inputs` among them, and
    returns the tangents of the `outputs`. Transposed, it goes from the latter to the former.
    """

    function: Callable
    count: int
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    transposed: bool = False

    def __call__(self, arrays: Sequence) -> list:
        primals, vectors = arrays[: self.count], list(arrays[self.count :])

        def restricted(*changing: Any) -> list:
            given = dict(zip(self.inputs, changing, strict=True))
            results = self.function([given.get(i, a) for i, a in enumerate(primals)])
            return [results[i] for i in self.outputs]

        point = [primals[i] for i in self.inputs]
        if self.transposed:
            return list(jax.vjp(restricted, *point)[1](vectors))
        return jax.jvp(restricted, point, vectors)[1]


@dataclass(frozen=True)
class _Loop:
    """The primitive's parameter.

    Attributes:
        kinds: The shape and dtype of each result, for one signal.
        axes: The number of batch axes.
        x64: JAX's switch as it was when the caller was traced.
    """

    function: Callable
    kinds: tuple[tuple[tuple[int, ...], Any], ...]
    axes: int
    sizing: Sizing
    x64: bool


def _bind(arrays: Sequence, loop: _Loop) -> list:
    return _map.bind(*placed_alike(arrays, loop.axes), loop=loop)


def _result_types(*types: Any, loop: _Loop) -> list:
    first = types[0]
    sharding = first.sharding.update(spec=PartitionSpec(*first.sharding.spec[: loop.axes]))
    batch = first.shape[: loop.axes]
    return [
        first.update(shape=(*batch, *shape), dtype=dtype, weak_type=False, sharding=sharding)
        for shape, dtype in loop.kinds
    ]


def _fold(axis: Any, arrays: Sequence, dims: Sequence, *, loop: _Loop) -> tuple[list, list]:
    if all(dim is None for dim in dims):
        return _map.bind(*arrays, loop=loop), [None] * len(loop.kinds)
    arrays = [batching.bdim_at_front(*pair, axis.size) for pair in zip(arrays, dims, strict=True)]
    return _bind(arrays, replace(loop, axes=loop.axes + 1)), [0] * len(loop.kinds)


def _jvp(primals: Sequence, tangents: Sequence, *, loop: _Loop) -> tuple[list, list]:
    results = _map.bind(*primals, loop=loop)
    inputs = tuple(i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero))
    outputs = tuple(i for i, a in enumerate(results) if jnp.issubdtype(a.dtype, jnp.floating))
    changes = [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]
    if inputs and outputs:
        derivative = _Derivative(loop.function, len(primals), inputs, outputs)
        linear = replace(loop, function=derivative, kinds=tuple(loop.kinds[i] for i in outputs))
        found = _bind([*primals, *(tangents[i] for i in inputs)], linear)
        for i, change in zip(outputs, found, strict=True):
            changes[i] = change
    return results, changes


def _transpose(cotangents: Sequence, *arrays: Any, loop: _Loop) -> list:
    """Only a `_Derivative` is linear. Cotangents that are known to be zero are left out of it."""
    derivative: Any = loop.function
    count, forward = derivative.count, not derivative.transposed
    sides = derivative.inputs, derivative.outputs
    sources, targets = sides if forward else sides[::-1]
    wanted = [i for i, a in enumerate(arrays[count:]) if ad.is_undefined_primal(a)]
    given = [i for i, cotangent in enumerate(cotangents) if not isinstance(cotangent, ad.Zero)]
    results: list = [None] * len(arrays)
    if given:
        kept = tuple(sources[i] for i in wanted), tuple(targets[i] for i in given)
        inputs, outputs = kept if forward else kept[::-1]
        function = _Derivative(derivative.function, count, inputs, outputs, transposed=forward)
        types = (arrays[count + i].aval for i in wanted)
        kinds = tuple((kind.shape[loop.axes :], kind.dtype) for kind in types)
        vectors = [cotangents[i] for i in given]
        found = _bind([*arrays[:count], *vectors], replace(loop, function=function, kinds=kinds))
        for i, result in zip(wanted, found, strict=True):
            results[count + i] = result
    return results


def _lower(platform: str, context: Any, *values: Any, loop: _Loop) -> Any:
    def shard_by_shard(*arrays: Any) -> list:
        return on_each_shard(lambda *shards: _bind(shards, loop), arrays, loop.axes)

    with jax.enable_x64(loop.x64), jax.disable_jit(False):
        if any(context.avals_in[0].sharding.spec):
            return mlir.lower_fun(shard_by_shard)(context, *values)
        if platform == "cpu" and regions.possible(context):
            loop = replace(loop, function=partial(regions.in_regions, loop.function))
        # Each device runs the same code on what it holds, so the function need know of no mesh.
        plain = [jax.core.ShapedArray(kind.shape, kind.dtype) for kind in context.avals_in]
        with without_mesh():
            lowering = mlir.lower_fun(partial(_in_chunks, loop, platform))
            return lowering(context.replace(avals_in=plain), *values)


def _in_chunks(loop: _Loop, platform: str, *arrays: Any) -> list:
    batch = arrays[0].shape[: loop.axes]
    if (count := math.prod(batch)) == 0:
        return [jnp.zeros((*batch, *shape), dtype) for shape, dtype in loop.kinds]
    size = loop.sizing.chunk_size(platform, count)
    chunks = -(-count // size)

    def stacked(array: Any) -> Any:
        rows = array.reshape(count, *array.shape[loop.axes :])
        padding = [(0, chunks * size - count)] + [(0, 0)] * (rows.ndim - 1)
        return jnp.pad(rows, padding).reshape(chunks, size, *rows.shape[1:])

    results = lax.map(loop.function, list(map(stacked, arrays)))
    return [
        result.reshape(chunks * size, *shape)[:count].reshape((*batch, *shape))
        for result, (shape, _) in zip(results, loop.kinds, strict=True)
    ]


_map = Primitive("jaxspline_map_signals")
_map.multiple_results = True
_map.def_impl(jax.disable_jit(False)(jax.jit(_map.bind, static_argnames="loop")))
_map.def_abstract_eval(_result_types)
batching.fancy_primitive_batchers[_map] = _fold
ad.primitive_jvps[_map] = _jvp
ad.primitive_transposes[_map] = _transpose
mlir.register_lowering(_map, partial(_lower, "gpu"))
mlir.register_lowering(_map, partial(_lower, "cpu"), platform="cpu")
