"""Builds the extensions with ninja. They do not link against torch, so none is needed here.

CXX, CXXFLAGS and LDFLAGS are honoured. If a build fails, the package installs without it, unless
TSFAST_REQUIRE_BUILD=1.
"""

import os
import platform
import shlex
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import ninja
import pybind11
from ninja import ninja_syntax
from setuptools import Extension, find_packages, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError

CSRC = Path(__file__).resolve().parent / "csrc"

# Narrowest first: should two builds share an inline function, the linker keeps the first copy.
INSTRUCTION_SETS = {"baseline": ""}
if platform.machine().lower() in ("x86_64", "amd64"):
    INSTRUCTION_SETS["avx2"] = "-mavx2 -mfma -mf16c"
    INSTRUCTION_SETS["avx512"] = "-mavx512f -mavx512bw -mavx512dq -mavx512vl -mfma -mf16c"


def quote(*words: object) -> str:
    return ninja_syntax.escape(shlex.join(map(str, words)))


def write_host_rules(writer: ninja_syntax.Writer) -> None:
    compiler = os.environ.get("CXX", "c++")
    includes = quote(
        f"-I{CSRC}", "-isystem", pybind11.get_include(), "-isystem", sysconfig.get_path("include")
    )
    flags = "-std=c++17 -O2 -fPIC -fvisibility=hidden -fno-math-errno -Wall -Wextra"
    extra = ninja_syntax.escape(os.environ.get("CXXFLAGS", ""))
    writer.rule(
        "compile",
        f"{compiler} -MMD -MF $out.d {flags} {includes} $flags {extra} -c $in -o $out",
        depfile="$out.d",
        deps="gcc",
    )
    undefined = "-undefined dynamic_lookup" if sys.platform == "darwin" else ""
    extra = ninja_syntax.escape(os.environ.get("LDFLAGS", ""))
    writer.rule("link", f"{compiler} -shared $in $libraries {undefined} {extra} -o $out")


def describe_cpu(writer: ninja_syntax.Writer, output: str) -> None:
    objects = []
    for source in sorted((CSRC / "cpu").glob("*.cpp")):
        objects += writer.build(f"{source.stem}.o", "compile", str(source))
    for name, flags in INSTRUCTION_SETS.items():
        variables = {"flags": f"-DTSFAST_ISA={name} -ffp-contract=fast {flags}"}
        for source in sorted((CSRC / "cpu" / "kernels").glob("*.cpp")):
            target = f"{name}/{source.stem}.o"
            objects += writer.build(target, "compile", str(source), variables=variables)
    writer.build(output, "link", objects)


DESCRIBE = {"tsfast._cpu": describe_cpu}
WITHOUT = {"tsfast._cpu": "tsfast will run its slower PyTorch reference on the CPU"}


class BuildWithNinja(build_ext):
    def build_extension(self, ext: Extension) -> None:
        folder = Path(self.build_temp) / ext.name
        folder.mkdir(parents=True, exist_ok=True)
        destination = Path(self.get_ext_fullpath(ext.name))
        destination.parent.mkdir(parents=True, exist_ok=True)
        destination.unlink(missing_ok=True)  # A failed build must not ship an older one.
        try:
            with (folder / "build.ninja").open("w") as file:
                writer = ninja_syntax.Writer(file, width=sys.maxsize)
                write_host_rules(writer)
                DESCRIBE[ext.name](writer, destination.name)
            program = shutil.which("ninja", path=ninja.BIN_DIR or None) or "ninja"
            jobs = ["-j", os.environ["MAX_JOBS"]] if "MAX_JOBS" in os.environ else []
            subprocess.run([program, "-C", str(folder), *jobs], check=True)
        except (OSError, ValueError, subprocess.CalledProcessError) as error:
            raise CompileError(f"{error} {WITHOUT[ext.name]}.") from error
        shutil.copy2(folder / destination.name, destination)


setup(
    packages=[*find_packages(include=["tsfast*"]), "tsfast.kernels"],
    package_dir={"tsfast": "tsfast", "tsfast.kernels": "kernels"},
    package_data={"tsfast": ["py.typed"]},
    include_package_data=False,
    ext_modules=[
        Extension(name, [], optional=os.environ.get("TSFAST_REQUIRE_BUILD") != "1")
        for name in DESCRIBE
    ],
    cmdclass={"build_ext": BuildWithNinja},
)
