"""The quick checks of Triton's compiled code. `make check-gpu` has the rest."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

pytest.importorskip("triton")

ROOT = Path(__file__).parents[2]
QUICK = "steps", "blocks", "graph", "graphed_loop", "replays", "other_gpu", "faults", "stalls"


@pytest.fixture(scope="module")
def outcome():
    # On inputs this small, optimising the executor would take longer than it saves.
    environment = os.environ | {"TSFAST_EXECUTOR_FLAGS": "-O0"}
    environment.pop("TRITON_INTERPRET", None)
    command = [
        sys.executable,
        "-m",
        "tests.support.machine_code",
        "--backend",
        "triton",
        "--check",
        *QUICK,
    ]
    return subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)


@pytest.mark.parametrize("name", QUICK)
def test_the_machine_code(outcome, name):
    assert f"triton {name}: passed" in outcome.stdout, outcome.stderr


def test_tf32_flags_are_read_where_a_recording_sees_it():
    readers = [
        p.name for p in (ROOT / "kernels").rglob("*.py") if "torch.backends" in p.read_text()
    ]
    assert readers == ["launch.py"]
