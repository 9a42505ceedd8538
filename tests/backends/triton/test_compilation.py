"""A subset of `ahead_of_time`'s matrix, compiled from an empty cache."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.triton.ahead_of_time import TARGETS

ROOT = Path(__file__).resolve().parents[3]


@pytest.fixture(scope="module")
def records(tmp_path_factory):
    command = [sys.executable, "-m", "tests.support.triton.ahead_of_time", "--subset", "--json"]
    environment = {**os.environ, "TRITON_CACHE_DIR": str(tmp_path_factory.mktemp("cache"))}
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode in (0, 1), done.stderr
    return [json.loads(line) for line in done.stdout.splitlines()]


def test_every_kernel_and_every_target_is_compiled(records):
    sources = "".join(path.read_text() for path in (ROOT / "kernels").rglob("*.py"))
    assert {record["kernel"] for record in records} == set(
        re.findall(r"def (\w+_kernel)\(", sources)
    )
    assert {record["target"] for record in records} == set(TARGETS)


def test_none_spills_outgrows_its_gpu_or_is_compiled_again_for_a_new_batch_size(records):
    assert records
    assert [record for record in records if record["faults"]] == []


def test_the_mixers_backward_pass_writes_its_operands_to_shared_memory_as_vectors(records):
    """Stacked along the wrong axis, they go one value at a time and conflict in the banks.

    This case shows it, because nothing else in it is stored 16 bits at a time.
    """
    wanted = "pointwise_backward_kernel", "patch_mixer"
    [record] = [record for record in records if (record["kernel"], record["workload"]) == wanted]
    assert not record["scalar_16_bit_stores"]


def test_tensor_cores_are_used_where_they_may_be(records):
    assert {record["precision"] for record in records if record["tf32"]} == {"tf32"}
