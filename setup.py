"""Builds the extensions with ninja. They do not link against torch, so none is needed here.

CXX, CXXFLAGS and LDFLAGS are honoured. If a build fails, the package installs without it, unless
TSFAST_REQUIRE_BUILD=1. The CUDA kernels are built if nvcc is found, for TORCH_CUDA_ARCH_LIST.
TSFAST_BUILD_CUDA=0 leaves them out; they are required only if it is 1 as well.
"""

import os
import platform
import re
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

# The names that TORCH_CUDA_ARCH_LIST takes besides numbers.
GPU_FAMILIES = {
    "Turing": "7.5+PTX",
    "Ampere": "8.0 8.6+PTX",
    "Ada": "8.9+PTX",
    "Hopper": "9.0+PTX",
    "Blackwell": "10.0 12.0+PTX",
}


def quote(*words: object) -> str:
    return ninja_syntax.escape(shlex.join(map(str, words)))


def step(
    writer: ninja_syntax.Writer, output: str, rule: str, *inputs: object, flags: str = ""
) -> str:
    writer.build([output], rule, list(map(str, inputs)), variables={"flags": flags})
    return output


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
    """csrc/cpu's own files are compiled once, and its folders once for each instruction set."""
    objects = []
    for source in sorted((CSRC / "cpu").glob("*.cpp")):
        objects.append(step(writer, f"{source.stem}.o", "compile", source))
    for name, flags in INSTRUCTION_SETS.items():
        flags = f"-DTSFAST_ISA={name} -ffp-contract=fast {flags}"
        for source in sorted((CSRC / "cpu").glob("*/*.cpp")):
            target = f"{name}/{source.parent.name}/{source.stem}.o"
            objects.append(step(writer, target, "compile", source, flags=flags))
    step(writer, output, "link", *objects)


def find_nvcc() -> str | None:
    if home := os.environ.get("CUDA_HOME"):
        return shutil.which("nvcc", path=Path(home) / "bin")
    return shutil.which("nvcc") or shutil.which("nvcc", path="/usr/local/cuda/bin")


def words_printed_by(*command: str) -> list[str]:
    try:
        return subprocess.check_output(command, stderr=subprocess.DEVNULL, text=True).split()
    except (OSError, subprocess.CalledProcessError):
        return []


def default_architectures(nvcc: str) -> str:
    """The visible GPUs that nvcc knows. Failing that, one target without tensor cores and one with.

    The PTX of the last suits all later GPUs.
    """
    known = words_printed_by(nvcc, "--list-gpu-arch")
    visible = words_printed_by("nvidia-smi", "--query-gpu=compute_cap", "--format=csv,noheader")
    usable = {gpu for gpu in visible if f"compute_{gpu.replace('.', '')}" in known}
    return " ".join(sorted(usable, key=float) or ["7.5", "8.0"]) + "+PTX"


def architecture_flags(architectures: str) -> list[str]:
    words = architectures.replace(";", " ").split()
    flags = []
    for word in " ".join(GPU_FAMILIES.get(word, word) for word in words).split():
        match = re.fullmatch(r"(\d+)\.(\d[af]?)(\+PTX)?", word)
        if not match:
            raise ValueError(f"TORCH_CUDA_ARCH_LIST holds {word!r}; write it as '8.0;9.0+PTX'.")
        number = match[1] + match[2]
        flags.append(f"-gencode=arch=compute_{number},code=sm_{number}")
        if match[3]:
            flags.append(f"-gencode=arch=compute_{number},code=compute_{number}")
    return list(dict.fromkeys(flags))


def describe_cuda(writer: ninja_syntax.Writer, output: str) -> None:
    nvcc = find_nvcc()
    if not nvcc:
        raise ValueError("nvcc was not found; put it on PATH, or set CUDA_HOME to its toolkit.")
    wanted = os.environ.get("TORCH_CUDA_ARCH_LIST", "").strip()
    if wanted in ("", "native"):
        wanted = default_architectures(nvcc)
    flags = "-std=c++17 -O2 -Xcompiler=-fPIC,-fvisibility=hidden"
    writer.rule(
        "nvcc",
        f"{quote(nvcc, f'-I{CSRC}', *architecture_flags(wanted))} {flags}"
        " -MMD -MF $out.d -c $in -o $out",
        depfile="$out.d",
        deps="gcc",
    )
    # The CUDA runtime is linked in and hidden, so that it cannot clash with torch's own.
    flags = "-shared --no-device-link --cudart=static -Xlinker=--exclude-libs=ALL"
    writer.rule("nvcc_link", f"{quote(nvcc)} {flags} $in -o $out")
    objects = [step(writer, "bindings.o", "compile", CSRC / "cuda" / "bindings.cpp")]
    for source in sorted((CSRC / "cuda").rglob("*.cu")):
        objects.append(step(writer, f"{source.parent.name}/{source.stem}.o", "nvcc", source))
    step(writer, output, "nvcc_link", *objects)


DESCRIBE = {"tsfast._cpu": describe_cpu, "tsfast._cuda": describe_cuda}
WITHOUT = {
    "tsfast._cpu": "tsfast will run its slower PyTorch reference on the CPU",
    "tsfast._cuda": "tsfast will use Triton, or else its PyTorch reference, on a GPU",
}


def extensions() -> list[Extension]:
    required = os.environ.get("TSFAST_REQUIRE_BUILD") == "1"
    cuda = os.environ.get("TSFAST_BUILD_CUDA", "")
    if cuda not in ("", "0", "1"):
        raise SystemExit(f"TSFAST_BUILD_CUDA must be 0 or 1, not {cuda!r}.")
    wanted = [Extension("tsfast._cpu", [], optional=not required)]
    if cuda == "1" or (cuda == "" and find_nvcc()):
        wanted.append(Extension("tsfast._cuda", [], optional=not (required and cuda == "1")))
    return wanted


class BuildWithNinja(build_ext):
    def run(self) -> None:
        # A build that fails or is switched off must not leave an older one to be loaded. An
        # editable install builds in one place and copies to another.
        for name in DESCRIBE:
            Path(self.get_ext_fullpath(name)).unlink(missing_ok=True)
            Path(self.build_lib, self.get_ext_filename(name)).unlink(missing_ok=True)
        super().run()

    def build_extension(self, ext: Extension) -> None:
        folder = Path(self.build_temp) / ext.name
        folder.mkdir(parents=True, exist_ok=True)
        destination = Path(self.get_ext_fullpath(ext.name))
        destination.parent.mkdir(parents=True, exist_ok=True)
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
    packages=[
        *find_packages(include=["tsfast*"]),
        "tsfast.kernels",
        *(f"tsfast.kernels.{name}" for name in find_packages("kernels")),
    ],
    package_dir={"tsfast": "tsfast", "tsfast.kernels": "kernels"},
    package_data={"tsfast": ["py.typed"]},
    include_package_data=False,
    ext_modules=extensions(),
    cmdclass={"build_ext": BuildWithNinja},
)
