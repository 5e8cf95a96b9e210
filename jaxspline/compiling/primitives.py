"""Two operations that steer XLA's CPU backend, and are plain on every other platform.

As primitives they are one equation to trace and to differentiate, and the CPU's form of them
appears only when a program is lowered for a CPU.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float, Shaped


def materialise(values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The same values, computed once, where a CPU would compute them anew inside each consumer."""
    return _materialise.bind(values)


def _divided_by_one(values: Array) -> Array:
    """XLA's CPU backend drops barriers before it fuses, but never repeats a division.

    XLA cannot see that this divisor is 1; LLVM can, and removes the division.
    """
    one = np.ones((), f"uint{8 * values.dtype.itemsize}")[()]
    divisor = lax.bitwise_and(lax.bitwise_or(lax.bitcast_convert_type(values, one.dtype), one), one)
    return lax.div(values, lax.convert_element_type(divisor, values.dtype))


def select_signals(
    flags: Float[Array, " batch"], new: Shaped[Array, "*shape"], old: Shaped[Array, "*shape"]
) -> Shaped[Array, "*shape"]:
    """`new` where the flag along the last axis is 1, and `old` where it is 0.

    The flags are floats, since a mask as wide as the values vectorises with them.
    """
    flags = lax.broadcast_in_dim(flags, new.shape, (new.ndim - 1,))
    if jnp.issubdtype(old.dtype, jnp.floating):
        old = _rewritten.bind(old, flags)
    return lax.select(lax.gt(flags, np.zeros((), flags.dtype)), new, old)


def _times_one_where_kept(old: Array, flags: Array) -> Array:
    """Without it LLVM would update a loop's state by masked stores, which are slow on AMD."""
    return old * (1 - flags).astype(old.dtype)


def _identity_but_on_cpus(name: str, on_cpu: Any) -> Primitive:
    """An elementwise primitive that returns its first argument."""
    primitive = Primitive(name)

    def batched(axis: Any, arrays: tuple, dims: tuple) -> tuple[Array, int | None]:
        if all(dim is None for dim in dims):
            return primitive.bind(*arrays), None
        moved = (
            batching.bdim_at_front(*pair, axis.size) for pair in zip(arrays, dims, strict=True)
        )
        return primitive.bind(*moved), 0

    primitive.def_impl(lambda values, *_: values)
    primitive.def_abstract_eval(lambda values, *_: values)
    mlir.register_lowering(primitive, lambda context, values, *_: [values])
    mlir.register_lowering(primitive, mlir.lower_fun(on_cpu, False), platform="cpu")
    batching.fancy_primitive_batchers[primitive] = batched
    return primitive


_materialise = _identity_but_on_cpus("jaxspline_materialise", _divided_by_one)
ad.deflinear(_materialise, lambda cotangent: [materialise(cotangent)])
_rewritten = _identity_but_on_cpus("jaxspline_rewritten", _times_one_where_kept)
ad.defjvp(_rewritten, lambda tangent, *_: tangent, None)
