"""Compiles the modules that have a `.pxd` file. Without a C compiler, they run as plain Python."""

import os
import re
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

DIRECTIVES = {
    "language_level": 3,
    "annotation_typing": False,  # the C types are in the .pxd files
    "infer_types": True,
    "boundscheck": False,
    "wraparound": False,
    "initializedcheck": False,
    "cdivision": True,
    "c_string_encoding": "ascii",  # the names of contexts are C strings
}
RUNTIME = "jaxspline.codec._cython_runtime"  # one copy of Cython's support code for all modules
# Decoding must give the same bits everywhere, so the compiler may neither fuse nor reorder.
FLAGS = {
    "msvc": ["/O2", "/fp:strict"],
    "other": [
        *("-O3", "-g0", "-fwrapv", "-fno-fast-math", "-ffp-contract=off"),
        *("-fno-trapping-math", "-fno-math-errno"),  # change no value, and let more loops vectorise
    ],
}
# By module, the loops that gain from wider vectors. Where GCC and glibc can, each is compiled for
# AVX2 as well as for any x86-64, and the loader picks one. Both do the same IEEE 754 operations.
CLONED = {
    "beats": ["overlap_add"],
    "budget": ["_measure_segment"],
    "dequantise": ["mix", "local_steps"],
    "filters": ["filtered_energies"],
    "integers": ["code_guided"],
    "linear_prediction": ["_fill", "_loudness"],
    "mixes": ["_take_moments", "_dot"],
    "oscillator": ["add_wave", "phasors"],
    "payload": ["_is_finite"],
    "prediction": ["code_predicted", "code_remainders"],
    "quantiser": ["follow_trellis", "significant"],
    "repeats": ["offer", "observe"],
    "scans": ["extents", "changes", "has_majority"],
    "sequences": ["code_bands", "_parents", "_siblings"],
    "sources": ["_predict_across"],
    "splines": ["_factorise", "expand"],
    "storage": ["inward", "outward", "round_within"],
    "synthesis": ["_predict", "restore"],
    "trials": ["_analyse", "_quantise"],
    "wavelet": ["analyse", "synthesise"],
    "windows": ["subtract"],
}
CLONING = """
#if defined(__x86_64__) && defined(__GLIBC__) && __GNUC__ >= 10 && !defined(__clang__)
__attribute__((target_clones("avx2", "default")))
#endif
"""


def mark_clones(source: Path) -> None:
    """Put `CLONING` before the C definitions of `CLONED`, as Cython has no syntax for it."""
    if source.stem not in CLONED or CLONING in (code := source.read_text("utf-8")):
        return
    for name in CLONED[source.stem]:
        definition = rf"\n(?=static [^(\n]*__pyx_f_\w+_{name}\(.*\{{\n)"
        code = re.sub(definition, CLONING, code)
    source.write_text(code, "utf-8")


class Build(build_ext):
    """Compiles all of the modules or none, as they call each other's C functions."""

    def build_extensions(self) -> None:
        for extension in self.extensions:
            extension.extra_compile_args = FLAGS.get(self.compiler.compiler_type, FLAGS["other"])
            mark_clones(Path(extension.sources[0]))
        self.parallel = os.cpu_count()
        try:
            super().build_extensions()
        except Exception as error:  # each platform has its own way to lack a compiler
            self.warn(f"jaxspline's coder is not compiled, and will be slow: {error}")
            for extension in self.extensions:
                Path(self.get_ext_fullpath(extension.name)).unlink(missing_ok=True)
            self.extensions = []


def extensions() -> list[Extension]:
    sources = [path.with_suffix(".py") for path in sorted(Path("jaxspline").rglob("*.pxd"))]
    modules = [Extension(".".join(s.with_suffix("").parts), [s.as_posix()]) for s in sources]
    return cythonize(
        [Extension(RUNTIME, ["build/_cython_runtime.c"]), *modules],
        build_dir="build",
        compiler_directives=DIRECTIVES,
        shared_utility_qualified_name=RUNTIME,
        quiet=True,
    )


setup(ext_modules=extensions(), cmdclass={"build_ext": Build})
