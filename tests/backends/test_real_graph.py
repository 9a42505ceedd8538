import pytest
import torch

import tsfast
from tests.support.machine_code.training import Training
from tsfast import backends


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("backend", ["triton", "cuda"])
def test_replays_of_a_training_step_equal_steps_from_python(backend):
    if backends.FUSED[backend].missing:
        pytest.skip(backends.FUSED[backend].missing)
    plain, graphed, graph = Training("cuda"), Training("cuda"), torch.cuda.CUDAGraph()
    with tsfast.use_backend(backend):
        side = torch.cuda.Stream()
        side.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(side):
            for training in (plain, graphed):
                training.load(0)
                training.step()
        torch.cuda.current_stream().wait_stream(side)
        with torch.cuda.graph(graph):  # It raises if the step waits for the device.
            loss = graphed.step()
        for seed in (1, 2, 3):  # Each seed gives another batch and another mask.
            plain.load(seed)
            expected = plain.step()
            graphed.load(seed)
            graph.replay()
            torch.testing.assert_close(loss, expected)
            torch.testing.assert_close(graphed.state(), plain.state())
