"""Each script in examples/ runs as it stands, on the kernels, and shows what it says it does."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def output(request, tmp_path):
    """What the script that the test is named after prints."""
    script = EXAMPLES / f"{request.node.name.removeprefix('test_')}.py"
    # Without its extension tsfast only warns, and the examples would pass on the reference.
    command = sys.executable, "-W", "error:tsfast runs its slower", script
    variables = os.environ | {"CUDA_VISIBLE_DEVICES": "", "TSFAST_BACKEND": "auto"}
    done = subprocess.run(
        command, cwd=tmp_path, env=variables, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def numbers_after(words, text):
    return [float(number) for number in re.findall(rf"{words} +(\d+\.?\d*)", text)]


def test_every_script_is_tested_and_listed():
    listing = (EXAMPLES.parent / "docs/index.md").read_text()
    for script in EXAMPLES.glob("*.py"):
        assert f"test_{script.stem}" in globals() and script.name in listing


def test_accelerate_model(output):
    stock, accelerated = numbers_after("loss", output)
    assert accelerated == pytest.approx(stock, rel=1e-3)
    for op in ("revin_norm", "patch_embed", "multi_head_attention", "feed_forward"):
        assert f"{op} on the cpu back end" in output


def test_build_from_layers(output):
    before, after = numbers_after("training", output)
    assert after < 2 < before


def test_selective_learning(output):
    shares, errors = numbers_after("learnt from", output), numbers_after("MSE", output)
    assert shares[-1] < shares[0] < 100  # The uncertainty mask starts in the second epoch.
    assert errors[-1] < errors[0]


def test_train_on_dataframe(output, tmp_path):
    assert numbers_after("MASE", output)[0] < 1
    assert (tmp_path / "forecast.png").read_bytes().startswith(b"\x89PNG")


def test_benchmark_kernel(output):
    assert "your gain" in output and "revin (cpu)" in output


def test_many_processes(output):
    assert numbers_after("Trained with", output) == [2]
    assert numbers_after("MASE", output)[0] < 1
