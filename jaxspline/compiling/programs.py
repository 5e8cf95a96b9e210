"""`Program`: a jitted function with its own compiler options and a quick start in a new process."""

import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial, update_wrapper
from typing import Any, Literal

import jax
import numpy as np

from jaxspline.compiling import executables, single_kernel
from jaxspline.compiling.tracing import is_traced

Effort = Literal["cheap", "medium", "full"]

# XLA's CPU backend spends most of its time in its MLIR fusion emitters and in LLVM's optimiser.
_CPU_OPTIONS: dict[str, dict[str, Any]] = {
    "cheap": {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 0},
    "medium": {"xla_cpu_use_fusion_emitters": False},
    # AVX-512, where the processor has it. By default LLVM keeps to half of that width.
    "full": {"xla_cpu_prefer_vector_width": 512},
}
_CONFIG: Any = jax.config  # its options are attributes made at run time


class Program:
    """A pure function, compiled once for each shape, however many threads call it.

    Positional arguments are pytrees of arrays. Keyword arguments are static, and must be hashable.
    Inside a caller's `jit`, `vmap` or `grad`, it is an ordinary jitted function.

    Where JAX has a compilation cache folder, the executable is kept there, and a later process
    loads it without tracing. `executables` says which programs can be kept.

    Args:
        function: What to compile.
        effort: How hard the CPU compiler works. `"cheap"` compiles about four times sooner than
            `"full"` and gives code that is not vectorised; `"medium"` lies between them.
        one_kernel: On a CPU, compile it as one native function where `single_kernel` can. That
            suits loops of many small steps.

    Example:
        >>> import numpy as np
        >>> power = Program(lambda x, *, exponent: x**exponent, "cheap")
        >>> power(np.arange(3), exponent=2).tolist()
        [0, 1, 4]
    """

    def __init__(
        self, function: Callable, effort: Effort = "full", one_kernel: bool = False
    ) -> None:
        update_wrapper(self, function)
        self.function, self.effort, self.one_kernel = function, effort, one_kernel
        self._jitted: dict[tuple, Any] = {}
        self._executables: dict[tuple, Any] = {}
        self._locks: dict[tuple, threading.Lock] = {}

    def __call__(self, *arguments: Any, **static: Any) -> Any:
        if is_traced(arguments):
            return self._jit(static)(*arguments)
        executable = self.compile(*arguments, **static)
        try:
            return executable(*arguments)
        except TypeError:
            # An executable refuses to run while a caller is being traced, even on constants.
            return self._jit(static)(*arguments)

    def compile(self, *arguments: Any, **static: Any) -> Callable:
        """The executable for arguments like these, which may be `jax.ShapeDtypeStruct`s."""
        executable = self._executable(arguments, static)
        return lambda *arguments: single_kernel.result(executable(*arguments))

    def _executable(self, arguments: tuple, static: dict) -> Any:
        key = _key(arguments, static)
        if key not in self._executables:
            with self._locks.setdefault(key, threading.Lock()):
                if key not in self._executables:
                    self._executables[key] = self._obtain(key, arguments, static)
        return self._executables[key]

    def compile_ahead(self, *arguments: Any, **static: Any) -> Any:
        """Start compiling in another thread, and return zeros in the shapes of the result.

        Tracing holds Python's lock and compiling does not, so a chain of programs is ready
        sooner when each is traced while the last one compiles.
        """
        key = _key(arguments, static)
        if key in self._executables or ((entry := self._entry(key)) and entry.exists()):
            shapes = single_kernel.result(self._executable(arguments, static).out_info)
        else:
            shapes = self._jit(static).eval_shape(*arguments)
            rehearse(partial(self.compile, *arguments, **static))
        return jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), shapes)

    def _entry(self, key: tuple) -> Any:
        signature, device, placements = key
        if any(placements):
            return None
        return executables.entry(self.function, (self.effort, self.one_kernel), signature, device)

    def _obtain(self, key: tuple, arguments: tuple, static: dict) -> Callable:
        entry, device = self._entry(key), key[1]
        if entry is not None and (executable := executables.load(entry, device)) is not None:
            return executable

        # In JAX 0.12 the results of a loaded executable have types that equal no fresh one's.
        arguments = arguments if any(key[2]) else jax.tree.map(_shape_of, arguments)

        def build(jitted: Any, options: dict[str, Any]) -> Callable:
            if entry is None:
                return executables.compiled(jitted.lower(*arguments), options)
            return executables.compile_and_store(entry, jitted, arguments, options, device)

        jitted, options = self._jit(static), _CPU_OPTIONS[self.effort]
        if device.platform != "cpu":
            return build(jitted, {})
        if self.one_kernel and single_kernel.possible(jitted, arguments):
            with suppress(jax.errors.JaxRuntimeError):  # XLA says so if it cannot emit an operation
                whole = _named(partial(single_kernel.marked, jitted), jitted.__name__)
                return build(whole, options | single_kernel.OPTIONS)
        return build(jitted, options)

    def _jit(self, static: dict) -> Any:
        key = tuple(sorted(static.items()))
        if key not in self._jitted:
            name = getattr(self.function, "__name__", "program")
            self._jitted.setdefault(key, _named(partial(self.function, **static), name))
        return self._jitted[key]


def program(effort: Effort = "full", one_kernel: bool = False) -> Callable[[Callable], Program]:
    """`Program` as a decorator: `@program("cheap")`."""
    return partial(Program, effort=effort, one_kernel=one_kernel)


def rehearse(call: Callable[[], Any]) -> None:
    """Make a call in another thread, only so that its programs are compiled or loaded sooner.

    A failure is dropped, as it shows again when the programs are really called.
    """
    x64, device = _CONFIG.jax_enable_x64, _CONFIG.jax_default_device

    def work() -> None:
        with suppress(Exception), jax.enable_x64(x64), jax.default_device(device):
            call()

    threading.Thread(target=work).start()


def _shape_of(leaf: Any) -> Any:
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) if isinstance(leaf, jax.Array) else leaf


def _named(function: Any, name: str) -> Any:
    function.__name__ = name
    return jax.jit(function)


def _key(arguments: tuple, static: dict) -> tuple:
    """What an executable depends on: its signature, the device, and where arguments are tied."""
    leaves, structure = jax.tree.flatten(arguments)
    device = _CONFIG.jax_default_device
    if device is None or isinstance(device, str):
        device = jax.local_devices(backend=device)[0]

    def kind(leaf: Any) -> Any:
        if not hasattr(leaf, "dtype"):
            return type(leaf)
        return leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True)

    def placement(leaf: Any) -> Any:
        tied = isinstance(leaf, jax.Array) and leaf.committed and leaf.devices() != {device}
        return leaf.sharding if tied else None

    options = tuple(sorted(static.items()))
    signature = options, structure, tuple(map(kind, leaves)), _CONFIG.jax_enable_x64
    return signature, device, tuple(map(placement, leaves))
