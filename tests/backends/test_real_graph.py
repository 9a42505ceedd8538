from dataclasses import replace
from unittest import mock

import pytest
import torch

import tsfast
from tests.support.machine_code.training import Training
from tests.training.helpers import (
    EVERYTHING,
    SHOP_INPUTS,
    make_loop,
    make_series,
    make_shops,
    outcome,
    small_config,
)
from tsfast import backends
from tsfast.tables.notes import Note
from tsfast.training import train
from tsfast.training.networks import MODELS
from tsfast.training.ranks import Ranks

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")


@pytest.fixture(autouse=True)
def _repeatable_convolutions():
    """AdamW would magnify any difference in rounding."""
    with torch.backends.cudnn.flags(enabled=True, benchmark=False, deterministic=True):
        yield


@pytest.fixture
def replay():
    real = torch.cuda.CUDAGraph.replay
    with mock.patch.object(torch.cuda.CUDAGraph, "replay", autospec=True, side_effect=real) as spy:
        yield spy


def loop_on_gpu(model, settings, cuda_graph=True):
    config, ranks = small_config(model, **settings), Ranks(torch.device("cuda", 0))
    if model.startswith("demand"):
        return make_loop(make_shops(), replace(config, **SHOP_INPUTS), ranks, cuda_graph=cuda_graph)
    return make_loop(make_series(100, holes=0.1), config, ranks, cuda_graph=cuda_graph)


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


@pytest.mark.parametrize("settings", [{"batch_size": 16}, EVERYTHING], ids=["plain", "everything"])
@pytest.mark.parametrize("model", MODELS)
def test_graphed_epochs_equal_eager_ones(replay, model, settings):
    """The fifth epoch is the first whose learning rate can differ from the last capture's."""
    expected = outcome(loop_on_gpu(model, settings, cuda_graph=False), epochs=5)
    loop = loop_on_gpu(model, settings)
    sizes = [len(step) for step in loop.begin_epoch(1)]
    replay.reset_mock()
    torch.testing.assert_close(outcome(loop, epochs=5), expected)
    assert replay.call_count == 5 * len(sizes) - len(set(sizes)) > 0


@pytest.mark.parametrize("cuda_graph", [True, False])
def test_no_step_waits_for_the_device(replay, cuda_graph):
    loop = loop_on_gpu("demand", EVERYTHING, cuda_graph)
    outcome(loop, epochs=2)
    replay.reset_mock()
    torch.cuda.set_sync_debug_mode("error")
    try:
        totals = [loop.step(indices) for indices in loop.begin_epoch(3)]
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert torch.stack(totals).isfinite().all()
    assert replay.call_count == (len(totals) if cuda_graph else 0)


def test_a_run_resumes_on_the_gpu_and_across_devices(replay, tmp_path):
    series, config = make_series(100), small_config("patchmixer", epochs=4, **EVERYTHING)
    whole = train(series, config, device="cuda")
    for first, second in (("cuda", "cuda"), ("cpu", "cuda"), ("cuda", "cpu")):
        path = tmp_path / f"{first}-{second}.pt"
        train(series, replace(config, epochs=2), path, device=first)
        replay.reset_mock()
        resumed = train(series, config, path, resume=True, device=second)
        assert (len(resumed.history), replay.call_count) == (4, 4 if second == "cuda" else 0)
        if first == second:
            assert resumed.test.mse == pytest.approx(whole.test.mse, rel=1e-5)


# The last test of the file: some releases of torch never free the memory of a failed capture.
def test_training_goes_on_after_a_failed_capture():
    expected = outcome(loop_on_gpu("patchmixer", EVERYTHING, cuda_graph=False), epochs=2)
    loop = loop_on_gpu("patchmixer", EVERYTHING)

    def read(module, inputs, output):
        output.sum().item()

    loop.network.register_forward_hook(read)
    with pytest.warns(Note, match="steps run eagerly"):
        torch.testing.assert_close(outcome(loop, epochs=2), expected)
