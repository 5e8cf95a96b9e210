"""Compiling a whole function into one native CPU kernel.

XLA's CPU runtime dispatches each fused operation by itself, which takes longer than a step of a
banded solve. It compiles very small loops whole, and marks them with an attribute. Given the same
mark, any function is compiled so. The mark is no public interface of XLA, so it is set only with
the releases and operations that are known to work; all others are compiled in the usual way.
"""

from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax import lax

# The releases of jaxlib on which the tests have run with the mark, as (major, minor).
_TESTED_RELEASES = {(0, 10), (0, 12)}

OPTIONS = {
    # In jaxlib 0.10, only the older emitters can compile control flow.
    "xla_cpu_use_fusion_emitters": False,
    # No calls of the YNNPACK library for reductions.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # One kernel runs on one thread.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    # `maximum` and `minimum` become one instruction, and need not pass NaN on.
    "xla_cpu_enable_fast_min_max": True,
}

# Primitives that need no help from the runtime, as sorts, matrix products and LAPACK do.
PLAIN = frozenset(
    """abs add add_any and argmax argmin bitcast_convert_type broadcast_in_dim ceil clamp clz
    closed_call concatenate cond convert_element_type copy custom_jvp_call custom_linear_solve div
    dynamic_slice dynamic_update_slice eq exp expm1 floor gather ge gt integer_pow iota is_finite
    jaxspline_materialise jaxspline_rewritten jaxspline_short_sum jit le le_to log log1p lt lt_to
    max min mul ne neg not or
    pad platform_index pow reduce_and reduce_or rem remat2 reshape rev round rsqrt scan select_n
    shift_left shift_right_arithmetic shift_right_logical sign slice split sqrt square squeeze stack
    stop_gradient sub tile transpose unstack while xor""".split()  # noqa: SIM905
)
# With `OPTIONS`, nor do these.
_SELF_CONTAINED = PLAIN | {
    *("cummax", "cummin", "cumsum", "reduce_max", "reduce_min", "reduce_prod", "reduce_sum"),
    *("scatter", "scatter-add"),
}


class _Witnessed(NamedTuple):
    """A result, and the sum of one element of each argument.

    XLA aborts the process if its simplifications leave a marked function with an argument that
    nothing reads. They cannot remove the reading of what is returned, unless the argument is a
    constant or a duplicate. A barrier before the call hides that.
    """

    result: Any
    witness: jax.Array


def available() -> bool:
    release = tuple(int(part) for part in jaxlib.__version__.split(".")[:2])
    # With this setting, constants are arguments too, and have no witness. Only 0.10 needs one.
    hoisted = jax.config.values.get("jax_use_simplified_jaxpr_constants") and release == (0, 10)
    return release in _TESTED_RELEASES and not hoisted


def possible(jitted: Any, arguments: tuple) -> bool:
    """Whether this jitted function can be `marked`, if it is compiled with `OPTIONS`."""
    if not available() or not any(np.size(leaf) for leaf in jax.tree.leaves(arguments)):
        return False
    return _SELF_CONTAINED.issuperset(primitives(jitted.trace(*arguments).jaxpr.eqns))


def marked(function: Callable, *arguments: Any) -> _Witnessed:
    """Call the function, to be compiled as one kernel. Read its output with `result`."""
    from jax.experimental.xla_metadata import set_xla_metadata

    leaves, structure = jax.tree.flatten(arguments)

    @jax.jit
    def kernel(*filled: jax.Array) -> _Witnessed:
        given = iter(filled)  # An empty array has no witness, so it is made inside.
        arrays = [next(given) if a.size else jnp.zeros(a.shape, a.dtype) for a in leaves]
        firsts = [lax.reshape(lax.slice(a, (0,) * a.ndim, (1,) * a.ndim), ()) for a in filled]
        witness = reduce(lax.add, [lax.convert_element_type(a, np.float32) for a in firsts])
        return _Witnessed(function(*jax.tree.unflatten(structure, arrays)), witness)

    output = kernel(*lax.optimization_barrier([a for a in leaves if a.size]))
    return set_xla_metadata(output, xla_cpu_small_call="true", inlineable="false")


def result(output: Any) -> Any:
    """What the function returned, whether it was marked or not."""
    return output.result if isinstance(output, _Witnessed) else output


def primitives(equations: list) -> Iterator[str]:
    """The names of all that a CPU would run for these equations."""
    for equation in equations:
        yield equation.primitive.name
        parameters = equation.params.values()
        if platforms := equation.params.get("branches_platforms"):
            on_cpu = next(i for i, names in enumerate(platforms) if names is None or "cpu" in names)
            parameters = [equation.params["branches"][on_cpu]]
        for parameter in parameters:
            for inner in parameter if isinstance(parameter, tuple) else (parameter,):
                if hasattr(inner, "eqns"):
                    yield from primitives(inner.eqns)
