"""Compiles csrc/cuda as host C++, against the headers in host/. Ninja keeps the result current."""

import fcntl
import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import ninja
import pybind11
from ninja import ninja_syntax

ROOT = Path(__file__).resolve().parents[3]
SOURCES = ROOT / "csrc" / "cuda"
HOST = Path(__file__).resolve().parent / "host"
COMPILER = os.environ.get("CXX", "c++")

# Set by `python -m tests.support.cuda_emulation.sanitize`, which also preloads the sanitizer.
SANITIZED = os.environ.get("TSFAST_EMULATION_SANITIZED") == "1"

_FLAGS = [
    *("-std=c++17", "-fPIC", "-fvisibility=hidden", "-fno-strict-aliasing", "-fno-math-errno"),
    *("-mfma", "-ffp-contract=fast"),  # As nvcc does.
    *("-Wall", "-Wextra", "-Wno-unknown-pragmas"),
    *(f"-I{HOST}", f"-I{SOURCES.parent}"),  # In this order: host/ replaces one of the sources.
    *("-isystem", pybind11.get_include(), "-isystem", sysconfig.get_path("include")),
]
# A GPU faults on a misaligned vector, where x86 may not.
_SANITIZE = (
    "-g1 -DEMULATION_SANITIZED -fno-sanitize-recover=all"
    " -fsanitize=address,alignment,bounds,signed-integer-overflow,integer-divide-by-zero"
)


def _describe(writer, output):
    sanitize = _SANITIZE if SANITIZED else ""
    flags = ninja_syntax.escape(shlex.join(_FLAGS))
    command = f"{COMPILER} -MMD -MF $out.d {flags} $flags -x c++ -c $in -o $out"
    writer.rule("compile", command, depfile="$out.d", deps="gcc")
    writer.rule("link", f"{COMPILER} -shared $in {sanitize} -o $out")
    objects = []
    for source in sorted([*SOURCES.rglob("*.cu"), *HOST.glob("*.cu"), *HOST.glob("*.cpp")]):
        variables = {"flags": f"-O1 {sanitize}" if SANITIZED else "-O2"}
        target = f"{source.parent.name}/{source.stem}.o"
        objects += writer.build(target, "compile", str(source), variables=variables)
    objects += writer.build("bindings.o", "compile", str(SOURCES / "bindings.cpp"))
    writer.build(output, "link", objects)


def build():
    """The path of the emulated extension. Processes that call this at once take turns."""
    variant = "sanitized" if SANITIZED else "plain"
    folder = ROOT / ".pytest_cache" / f"cuda-{variant}-{sys.implementation.cache_tag}"
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        with (folder / "build.ninja").open("w") as file:
            _describe(ninja_syntax.Writer(file, width=sys.maxsize), "_cuda.so")
        program = shutil.which("ninja", path=ninja.BIN_DIR or None) or "ninja"
        command = [program, "-C", str(folder), "-j", str(os.cpu_count() or 1)]
        result = subprocess.run(command, capture_output=True, text=True)
    if result.returncode:
        raise RuntimeError(f"The CUDA emulation did not compile:\n{result.stdout}{result.stderr}")
    return folder / "_cuda.so"
