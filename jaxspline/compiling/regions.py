"""Single kernels inside a caller's program, where no compiler option can be set.

With its default options, jaxlib 0.10.2 splits each larger operation between threads. For a chunk of
signals that saves no time, and costs two fifths of the processor's. It also compiles each operation
by itself, which is slow. Neither happens inside a `single_kernel`. There it then cannot emit
reductions or scatters, so the runs of equations between those become kernels.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from itertools import groupby
from typing import Any

import jax
import jaxlib
from jax import lax
from jax.extend.core import Primitive, Var
from jax.interpreters import mlir, partial_eval

from jaxspline.compiling import single_kernel

# A failure would be the caller's, with no way to fall back, so only this exact release gets marks.
_TESTED_RELEASE = "0.10.2"
# A shorter run without a loop gains less than its boundary costs, across which nothing fuses.
_LEAST_EQUATIONS = 30
# Enough for the powers of a polynomial of any degree.
_MOST_TERMS = 8


def possible(context: Any) -> bool:
    """Whether to form regions while lowering for a CPU.

    An export may be compiled by another release. XLA's partitioner, which acts on the mesh axes
    that no `shard_map` has taken, could put a collective operation into a kernel.
    """
    if jaxlib.__version__ != _TESTED_RELEASE or not single_kernel.available():
        return False
    module = context.module_context
    axes = module.axis_context
    if hasattr(axes, "manual_axes"):
        whole = set(axes.manual_axes) == set(axes.mesh.axis_names)
    else:
        whole = getattr(axes, "num_devices", None) == 1
    return whole and not module.lowering_parameters.for_export


def in_regions(function: Callable[[list], list], arrays: list) -> list:
    """`function(arrays)`, with its long runs of plain equations as single kernels."""
    traced = jax.make_jaxpr(function)(arrays)
    live, _ = partial_eval.dce_jaxpr(traced.jaxpr, True, instantiate=True)
    return jax.core.eval_jaxpr(_regrouped(_with_short_sums(live)), traced.consts, *arrays)


def _inside(equation: Any, rewrite: Callable) -> Any:
    """The equation with the jaxprs of its branches or its loop rewritten."""

    def rewritten(parameter: Any) -> Any:
        if type(parameter) is tuple:
            return tuple(map(rewritten, parameter))
        if hasattr(parameter, "consts"):
            return parameter.replace(jaxpr=rewrite(parameter.jaxpr))
        return rewrite(parameter) if hasattr(parameter, "eqns") else parameter

    return equation.replace(params={name: rewritten(p) for name, p in equation.params.items()})


def _with_short_sums(jaxpr: Any) -> Any:
    """Sums of a few terms as plain additions. A VJP has one for each broadcast."""

    def rewritten(equation: Any) -> Any:
        if equation.primitive is not lax.reduce_sum_p:
            return _inside(equation, _with_short_sums)
        shape, axes = equation.invars[0].aval.shape, equation.params["axes"]
        short = 0 < math.prod(shape[axis] for axis in axes) <= _MOST_TERMS
        return equation.replace(primitive=_short_sum, params={"axes": axes}) if short else equation

    return jaxpr.replace(eqns=list(map(rewritten, jaxpr.eqns)))


def _as_additions(values: Any, axes: tuple[int, ...]) -> Any:
    for axis in sorted(axes, reverse=True):
        terms = (lax.index_in_dim(values, i, axis, False) for i in range(values.shape[axis]))
        values = reduce(lax.add, terms)
    return values


def _regrouped(jaxpr: Any) -> Any:
    equations: list = []
    needed = {variable for variable in jaxpr.outvars if isinstance(variable, Var)}
    for plain, backwards in groupby(reversed(jaxpr.eqns), _is_plain):
        run: list = list(backwards)[::-1]
        made = dict.fromkeys(variable for each in run for variable in each.outvars)
        read = dict.fromkeys(v for each in run for v in each.invars if isinstance(v, Var))
        inputs: list = [variable for variable in read if variable not in made]
        outputs = [variable for variable in made if variable in needed]
        needed.update(inputs)
        if not plain:
            run = [_inside(equation, _regrouped) for equation in run]
        elif outputs and any(v.aval.size for v in inputs) and _is_long(run):
            names = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
            ends = {"invars": inputs, "outvars": outputs}
            body = jaxpr.replace(constvars=[], eqns=run, debug_info=names, **ends)
            run = [
                run[0].replace(primitive=_region, params={"body": body, "marked": False}, **ends)
            ]
        equations[:0] = run
    return jaxpr.replace(eqns=equations)


def _is_plain(equation: Any) -> bool:
    """An update of a loop's state stays outside, as it would no longer be made in place."""
    names = set(single_kernel.primitives([equation]))
    return equation.primitive.name != "dynamic_update_slice" and names <= single_kernel.PLAIN


def _is_long(run: list) -> bool:
    names = list(single_kernel.primitives(run))
    return len(names) >= _LEAST_EQUATIONS or "while" in names or "scan" in names


def _lower_region(context: Any, *values: Any, body: Any, marked: bool) -> Any:
    """The mark goes around a second binding, so that the body need not be traced again."""
    if not marked:
        inner = partial(_region.bind, body=body, marked=True)
        return mlir.lower_fun(lambda *a: single_kernel.marked(inner, *a).result)(context, *values)
    scope = context.module_context, body, context.name_stack, context.tokens_in, ()
    shared = {name: getattr(context, name) for name in ("dim_var_values", "const_lowering")}
    return mlir.jaxpr_subcomp(*scope, *values, **shared, outer_traceback=None)[0]


_short_sum = Primitive("jaxspline_short_sum")
_short_sum.def_abstract_eval(
    lambda kind, axes: kind.update(
        shape=tuple(n for i, n in enumerate(kind.shape) if i not in axes)
    )
)
mlir.register_lowering(_short_sum, mlir.lower_fun(_as_additions, False))

_region = Primitive("jaxspline_region")
_region.multiple_results = True
_region.def_abstract_eval(lambda *_, body, marked: [variable.aval for variable in body.outvars])
mlir.register_lowering(_region, _lower_region)
