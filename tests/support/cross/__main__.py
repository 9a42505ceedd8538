"""Builds the C++ kernels another way, under build/cross, and runs the op suite on that build.

python -m tests.support.cross {sanitize,clang,lanes16,aarch64} [pytest's arguments]
"""

import argparse
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

from ninja import ninja_syntax

ROOT = Path(__file__).resolve().parents[3]
SANITIZERS = "-fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all"


def require(*programs):
    for program in programs:
        if not shutil.which(program):
            sys.exit(f"{program} is not on PATH: docs/internals/testing.md names its package.")


def build_extension(folder, compiler, flags="", link_flags=""):
    """With setup.py. Returns the environment that makes the tests load it."""
    require(compiler)
    settings = {"CXX": compiler, "CXXFLAGS": flags, "LDFLAGS": link_flags}
    settings |= {"TSFAST_REQUIRE_BUILD": "1", "TSFAST_BUILD_CUDA": "0"}
    places = "--build-temp", folder / "objects", "--build-lib", folder
    command = sys.executable, "setup.py", "--quiet", "build_ext", *places
    subprocess.run(command, cwd=ROOT, env=os.environ | settings, check=True)
    return {
        "TSFAST_TEST_EXTENSION": str(next(folder.glob("tsfast/_cpu*.so"))),
        "TSFAST_TEST_BACKENDS": "cpu-baseline,cpu-avx2,cpu-avx512",
    }


def build_server(folder, compiler, flags, *emulator):
    """One build of the kernels, without Python. Returns the environment that replays on it."""
    require(compiler, "ninja", *emulator)
    cpu = ROOT / "csrc" / "cpu"
    sources = [
        *sorted(cpu.glob("*/*.cpp")),
        cpu / "runtime.cpp",
        ROOT / "tests/support/cross/server.cpp",
    ]
    common = "-std=c++17 -O2 -fno-math-errno -ffp-contract=fast -Wall -Wextra -DTSFAST_ISA=baseline"
    command = ninja_syntax.escape(f"{compiler} {common} {flags} -I{shlex.quote(str(cpu.parent))}")
    with (folder / "build.ninja").open("w") as file:
        writer = ninja_syntax.Writer(file)
        writer.rule("compile", f"{command} -MMD -MF $out.d -c $in -o $out", depfile="$out.d")
        writer.rule("link", f"{command} -pthread $in -o $out")
        objects = [f"{path.parent.name}/{path.stem}.o" for path in sources]
        for target, path in zip(objects, sources, strict=True):
            writer.build(target, "compile", str(path))
        writer.build("server", "link", objects)
    jobs = ["-j", os.environ["MAX_JOBS"]] if "MAX_JOBS" in os.environ else []
    subprocess.run(["ninja", "--quiet", "-C", folder, *jobs], check=True)
    return {
        "TSFAST_TEST_SERVER": shlex.join([*emulator, str(folder / "server")]),
        "TSFAST_TEST_BACKENDS": "cpu-replayed",
    }


def sanitize(folder):
    environment = build_extension(folder, "g++", f"-O1 -g1 {SANITIZERS}", SANITIZERS)
    # Python is not instrumented, so the runtime must be loaded first, and with it the C++
    # library, whose exceptions it intercepts.
    libraries = [
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    return environment | {
        "LD_PRELOAD": " ".join(libraries),
        "ASAN_OPTIONS": "detect_leaks=0:allocator_may_return_null=1:malloc_context_size=0",
        "UBSAN_OPTIONS": "print_stacktrace=1",
    }


def clang(folder):
    return build_extension(folder, "clang++")


def lanes16(folder):
    """AVX-512's vector width on an AVX2 CPU, with portable code for its intrinsics."""
    flags = f"-O1 -mavx2 -mfma -mf16c -DTSFAST_LANES=16 -Wno-psabi {SANITIZERS}"
    return build_server(folder, "g++", flags)


def aarch64(folder):
    return build_server(folder, "aarch64-linux-gnu-g++", "-static", "qemu-aarch64")


def main():
    builds = {build.__name__: build for build in (sanitize, clang, lanes16, aarch64)}
    parser = argparse.ArgumentParser(
        "python -m tests.support.cross", description=__doc__.split("\n")[0]
    )
    parser.add_argument("build", choices=builds)
    parser.add_argument("pytest_arguments", nargs=argparse.REMAINDER)
    arguments = parser.parse_args()
    folder = ROOT / "build" / "cross" / arguments.build
    folder.mkdir(parents=True, exist_ok=True)
    environment = {"OMP_NUM_THREADS": "1"} | os.environ | builds[arguments.build](folder)
    paths = "tests/ops tests/functional tests/nn tests/models/test_golden.py"
    # A sanitizer writes to the real stderr as it ends the process, so pytest must not capture that.
    pytest = sys.executable, "-m", "pytest", "--capture=sys", "-o", f"testpaths={paths}"
    command = *pytest, "-k", "cpu", *arguments.pytest_arguments
    return subprocess.run(command, cwd=ROOT, env=environment).returncode


if __name__ == "__main__":
    sys.exit(main())
