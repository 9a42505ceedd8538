"""What setup.py does about CUDA, with compilers that only log their arguments."""

import os
import re
import shutil

import pytest

from tests.support.cuda_emulation.build import ROOT
from tests.support.cuda_emulation.setup_script import build_ext

_COMPILER = """#!/bin/sh
[ "$1" = --list-gpu-arch ] && echo compute_75 compute_86 compute_100 && exit
echo "$@" >> "$0.log"
[ -e "$0.broken" ] && exit 1
for output; do :; done
touch "$output"
"""


class Machine:
    def __init__(self, folder):
        self.folder, self.bin = folder, folder / "bin"
        self.bin.mkdir()
        self.install("c++", _COMPILER)
        self.install("nvcc", _COMPILER)
        self.install("nvidia-smi", "#!/bin/sh\nexit 9")

    def install(self, name, script):
        (self.bin / name).write_text(script)
        (self.bin / name).chmod(0o755)

    def build(self, **variables):
        path = f"{self.bin}{os.pathsep}{os.environ['PATH']}"
        tools = {"CXX": str(self.bin / "c++"), "CUDA_HOME": str(self.folder), "PATH": path}
        self.process, built = build_ext(self.folder, **tools, **variables)
        return set(built)

    def targets(self):
        return set(re.findall(r",code=(\w+)", (self.bin / "nvcc.log").read_text()))


@pytest.fixture
def machine(tmp_path):
    return Machine(tmp_path)


def test_nvcc_is_enough_and_the_switch_leaves_nothing_behind(machine):
    assert machine.build() == {"_cpu", "_cuda"}
    assert machine.targets() == {"sm_75", "sm_80", "compute_80"}
    assert machine.build(TSFAST_BUILD_CUDA="0") == {"_cpu"}


@pytest.mark.parametrize("wanted", ["", "native"])
def test_the_default_is_the_visible_gpus_that_nvcc_knows(machine, wanted):
    machine.install("nvidia-smi", "#!/bin/sh\necho 10.0; echo 8.6; echo 8.6; echo 99.0")
    machine.build(TORCH_CUDA_ARCH_LIST=wanted)
    assert machine.targets() == {"sm_86", "sm_100", "compute_100"}


def test_the_architecture_list_is_honoured(machine):
    machine.build(TORCH_CUDA_ARCH_LIST="8.0;9.0a 10.0+PTX;Ada")
    expected = {"sm_80", "sm_90a", "sm_100", "compute_100", "sm_89", "compute_89"}
    assert machine.targets() == expected


def test_a_bad_architecture_list_is_named(machine):
    assert machine.build(TORCH_CUDA_ARCH_LIST="sm_80") == {"_cpu"}
    assert "TORCH_CUDA_ARCH_LIST holds 'sm_80'" in machine.process.stdout


def test_a_failed_cuda_build_keeps_the_cpu_kernels(machine):
    (machine.bin / "nvcc.broken").touch()
    assert machine.build(TSFAST_REQUIRE_BUILD="1") == {"_cpu"}
    assert machine.process.returncode == 0
    assert "tsfast will use Triton" in machine.process.stdout


def test_a_missing_nvcc_matters_only_if_cuda_is_required(machine):
    (machine.bin / "nvcc").unlink()
    assert machine.build(TSFAST_REQUIRE_BUILD="1") == {"_cpu"}
    assert "nvcc" not in machine.process.stdout.replace(str(machine.folder), "")
    machine.build(TSFAST_REQUIRE_BUILD="1", TSFAST_BUILD_CUDA="1")
    assert machine.process.returncode != 0
    assert "nvcc was not found" in machine.process.stdout


def test_an_editable_install_keeps_no_extension_of_an_earlier_build(machine):
    checkout = machine.folder / "checkout"
    shutil.copytree(ROOT, checkout, ignore=shutil.ignore_patterns(".*", "*.so", "build", "tests"))
    assert machine.build(editable=checkout) == {"_cpu", "_cuda"}
    assert machine.build(editable=checkout, TSFAST_BUILD_CUDA="0") == {"_cpu"}
    assert machine.build(editable=checkout, CXXFLAGS="&& exit 1 &&") == set()


def test_a_bad_switch_is_named(machine):
    assert machine.build(TSFAST_BUILD_CUDA="yes") == set()
    assert "TSFAST_BUILD_CUDA must be 0 or 1" in machine.process.stdout
