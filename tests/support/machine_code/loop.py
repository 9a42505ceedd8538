"""The loop of `tsfast train`, on machine code."""

import torch

from benchmarks.gpu_model.simulation import simulating
from tests.training.helpers import make_loop, make_series, outcome, small_config

from .capture import as_on_a_gpu


def graphed_loop(backend):
    """Epochs of replayed steps, full and short, give the bits of epochs of steps from Python."""
    config = small_config(
        "patchmixer",
        split=(34, 6, 0),  # Five training windows.
        batch_size=2,
        schedule="decay",
        clip_norm=0.5,
        uncertainty_ratio=0.25,
    )

    def run(cuda_graph):
        with simulating(backend, 2) as trace, as_on_a_gpu(trace) as gpu:
            loop = make_loop(make_series(40, holes=0.1), config, cuda_graph=cuda_graph)
            found = outcome(loop, epochs=2)
        assert {"patch_mixer_backward", "selective_moments"} <= set(trace.primitives)
        assert gpu.replays == (4 if cuda_graph else 0)
        return found

    torch.testing.assert_close(run(cuda_graph=True), run(cuda_graph=False), rtol=0, atol=0)
