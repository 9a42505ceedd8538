"""Runs the emulated CUDA kernels' tests under AddressSanitizer and parts of UBSan. It needs GCC.

Run it as `python -m tests.support.cuda_emulation.sanitize [pytest's arguments]`.
"""

import os
import subprocess
import sys

from .build import COMPILER, ROOT

_TESTS = (
    *("tests/ops", "tests/functional", "tests/nn", "tests/models/test_golden.py"),
    *("tests/backends/cuda", "--ignore=tests/backends/cuda/test_setup.py"),
)


def _library(name):
    return subprocess.check_output([COMPILER, f"-print-file-name={name}"], text=True).strip()


def main(arguments):
    variables = {
        "TSFAST_EMULATION_SANITIZED": "1",
        "TSFAST_TEST_BACKENDS": "cuda",
        "CUDA_VISIBLE_DEVICES": "",
        # Python does not link the C++ runtime, whose exceptions the sanitizer must intercept.
        "LD_PRELOAD": f"{_library('libasan.so')} {_library('libstdc++.so')}",
        "ASAN_OPTIONS": "detect_leaks=0:allocator_may_return_null=1",
    }
    # The sanitizer writes its report as the process dies, where pytest's capture would lose it.
    command = [sys.executable, "-m", "pytest", "--capture=sys", *(arguments or _TESTS)]
    return subprocess.run(command, cwd=ROOT, env=os.environ | variables).returncode


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
