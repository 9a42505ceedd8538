"""Runs setup.py's build in a folder of the caller's, leaving the checkout as it is."""

import os
import subprocess
import sys

from .build import ROOT

_SETTINGS = ("TSFAST_BUILD_CUDA", "TSFAST_REQUIRE_BUILD", "TORCH_CUDA_ARCH_LIST")

# setup.py has no switch that leaves the CPU kernels out, since no user should.
_CUDA_ALONE = """
import runpy, setuptools
setup = setuptools.setup
setuptools.setup = lambda ext_modules, **rest: setup(ext_modules=ext_modules[1:], **rest)
runpy.run_path("setup.py")
"""


def build_ext(folder, cpu=True, editable=None, **variables):
    """The finished process, with all its output in `stdout`, and the extensions by name.

    `editable` is a copy of the checkout to build in place, as an editable install does.
    """
    env = {name: value for name, value in os.environ.items() if name not in _SETTINGS}
    script = ["setup.py"] if cpu else ["-c", _CUDA_ALONE]
    folders = "--build-temp", folder / "temp", "--build-lib", folder / "lib"
    process = subprocess.run(
        [sys.executable, *script, "build_ext", *folders, *["--inplace"] * bool(editable)],
        cwd=editable or ROOT,
        env=env | variables,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    built = (editable or folder / "lib").glob("tsfast/*.so")
    return process, {path.name.split(".")[0]: path for path in built}
