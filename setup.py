"""Builds the Cython kernels. PQREG_CHECKED=1 turns their bounds checks on."""

import os
import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, find_packages, setup

KERNELS = Path("pqreg/_kernels")
CHECKED = os.environ.get("PQREG_CHECKED") == "1"
SHARED = "pqreg._kernels._cython_shared"
FLAGS = [] if sys.platform == "win32" else ["-O3", "-g" if CHECKED else "-g0"]

extensions = [
    Extension(
        f"pqreg._kernels.{source.stem}",
        [source.as_posix()],
        include_dirs=[KERNELS.as_posix()],
        depends=[header.as_posix() for header in KERNELS.glob("*.h")],
        extra_compile_args=FLAGS,
    )
    for source in sorted(KERNELS.glob("*.pyx"))
]
extensions.append(
    Extension(SHARED, [f"{KERNELS.as_posix()}/_cython_shared.c"], extra_compile_args=FLAGS)
)

setup(
    # The top-level datasets/ is installed inside the package.
    packages=[*find_packages(include=["pqreg", "pqreg.*"]), "pqreg.datasets.files"],
    package_dir={"pqreg.datasets.files": "datasets"},
    options={"build_ext": {"parallel": True}},
    ext_modules=cythonize(
        extensions,
        build_dir="build/checked" if CHECKED else "build/cython",
        # One copy of the memoryview code for all kernels, which about halves the build time.
        shared_utility_qualified_name=SHARED,
        compiler_directives={
            "language_level": 3,
            "boundscheck": CHECKED,
            "initializedcheck": CHECKED,
            "wraparound": False,
            "cdivision": True,
        },
    ),
)
