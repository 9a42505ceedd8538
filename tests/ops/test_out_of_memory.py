"""An allocation that fails is a Python exception, and the next call works."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tsfast import PatchMixerLayer, functional


def test_an_output_too_large_to_allocate(fused):
    huge = fused.randn(1, 1, 1).expand(2**52, 8, 3)
    layer = PatchMixerLayer(8).to(fused.device)
    calls = (
        lambda: functional.revin_norm(huge),
        lambda: functional.patch_embed(huge, huge.new_ones(4, 4), stride=2),
        lambda: functional.selective_mse(huge, huge, estimate=huge, anomaly_ratio=0.5),
        lambda: layer(huge),
    )
    for call in calls:
        with pytest.raises(RuntimeError, match="alloc"):
            call()
    assert layer(fused.randn(2, 8, 3)).isfinite().all()
    assert layer.Resnet[2].num_batches_tracked == 1


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc and sets RLIMIT_AS")
def test_scratch_memory_that_runs_out_on_the_cpu_threads(monkeypatch):
    # AddressSanitizer would hold on to freed blocks, which count against the limit.
    monkeypatch.setenv("ASAN_OPTIONS", f"{os.getenv('ASAN_OPTIONS', '')}:quarantine_size_mb=0")
    command = sys.executable, "-m", "tests.support.starved"
    root = Path(__file__).parents[2]
    result = subprocess.run(command, cwd=root, capture_output=True, text=True, timeout=600)
    assert result.returncode == 0, result.stderr
    assert result.stdout.split() == ["revin", "patch_embed", "patch_mixer", "selective"]
