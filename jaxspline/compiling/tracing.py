"""Small helpers around JAX's tracing."""

import json
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import fields
from typing import Any, TypeVar

import jax
from jax.custom_derivatives import SymbolicZero

Class = TypeVar("Class", bound=type)


def is_traced(*trees: Any) -> bool:
    """Whether any array in these pytrees belongs to a caller's `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def eagerly() -> AbstractContextManager:
    """Compute at once in this block, even inside a function that is being traced."""
    return jax.core.eval_context()


def sparse_jvp(function: Callable, primals: tuple, tangents: tuple, has_aux: bool = False) -> tuple:
    """`jax.jvp` for a rule with `symbolic_zeros`: what does not change is not differentiated."""
    structure: Any
    leaves, structure = jax.tree.flatten(primals)
    changes = dict(enumerate(structure.flatten_up_to(tangents)))
    changes = {i: change for i, change in changes.items() if not isinstance(change, SymbolicZero)}

    def of_changing(changing: dict) -> Any:
        return function(*structure.unflatten([changing.get(i, a) for i, a in enumerate(leaves)]))

    return jax.jvp(of_changing, ({i: leaves[i] for i in changes},), (changes,), has_aux=has_aux)


def exportable(pytree: Class) -> Class:
    """Let `jax.export` serialise functions of a named tuple, or of a dataclass of arrays."""
    name = f"jaxspline.{pytree.__name__}"
    if issubclass(pytree, tuple):
        jax.export.register_namedtuple_serialization(pytree, serialized_name=name)
    else:
        declared: Any = pytree
        defaults = [each.default for each in fields(declared) if each.metadata.get("static")]

        def static_fields(data: bytes) -> tuple:
            """An export may lack them, and then has the defaults."""
            values = json.loads(data) if data else defaults
            return tuple(tuple(value) if isinstance(value, list) else value for value in values)

        jax.export.register_pytree_node_serialization(
            pytree,
            serialized_name=name,
            serialize_auxdata=lambda values: json.dumps(values).encode(),
            deserialize_auxdata=static_fields,
        )
    return pytree
