"""What the launchers ask of a GPU. Nothing runs here, so the shapes can be huge."""

from types import SimpleNamespace
from unittest import mock

import pytest
import torch
from tsfast.kernels.channelwise import tiles
from tsfast.kernels.common import launch as launching

import tsfast
from tests.support.triton import workloads
from tests.support.triton.launches import dry_run, leaves, needs_gpu
from tsfast.backends import triton as backend

FLOAT = torch.float32
SECOND_STAGES = "add_partials_kernel", "finish_sums_kernel", "finish_moments_kernel", "mean_kernel"


@pytest.mark.parametrize("name", workloads.ALL)
def test_a_step_reads_nothing_on_the_host_and_uses_only_the_first_grid_axis(name):
    # To read a meta tensor raises. The other axes would stop at 65,535.
    for launch in dry_run(workloads.ALL[name], 110_336, FLOAT):
        assert len(launch.grid) == 1
        assert 1 <= launch.grid[0] < 2**31


@pytest.mark.parametrize("name", ["revin", "revin_patch_embed", "patch_mixer", "masked_mse"])
def test_partial_sums_do_not_grow_with_the_batch(name):
    def partial_sizes(batch):
        return [
            leaf.numel()
            for launch in dry_run(workloads.ALL[name], batch, FLOAT)
            if launch.name in SECOND_STAGES
            for leaf in leaves(launch.args)
            if isinstance(leaf, torch.Tensor) and leaf.is_floating_point()
        ]

    assert partial_sizes(2**10) == partial_sizes(2**20) != []


def test_inference_through_the_mixer_is_one_launch():
    launches = dry_run(workloads.patch_mixer, 64, FLOAT, training=False)
    assert [launch.name for launch in launches[-2:]] == [
        "running_stats_freeze_kernel",
        "mix_kernel",
    ]


def test_a_training_step_of_the_mixer_is_ten_launches():
    assert len(dry_run(workloads.patch_mixer, 64, FLOAT)) == 10


@pytest.mark.parametrize(("name", "warp_size"), [("gfx942:xnack-", 64), ("gfx1100", 32)])
def test_a_program_has_a_thread_for_each_segment_on_waves_of_any_width(
    monkeypatch, name, warp_size
):
    gpu = SimpleNamespace(gcnArchName=name, multi_processor_count=48, warp_size=warp_size)
    monkeypatch.setattr(torch.version, "hip", "7.0")
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda device: gpu)
    monkeypatch.setattr(launching, "hardware", launching.hardware.__wrapped__)  # Without its cache.
    x = SimpleNamespace(device=torch.device("cuda"))
    assert tiles.launch_options(x, few_registers=True) == {"warps": tiles.THREADS // warp_size}


@needs_gpu
@pytest.mark.parametrize("name", workloads.CORE)
def test_a_step_can_be_captured_in_a_cuda_graph(name):
    graph = torch.cuda.CUDAGraph()
    with torch.device("cuda"), tsfast.use_backend("triton"):
        workloads.CORE[name](4, FLOAT)
        # Capture raises at any synchronisation.
        with (
            mock.patch.object(backend, "kernels", wraps=backend.kernels) as calls,
            torch.cuda.graph(graph),
        ):
            workloads.CORE[name](4, FLOAT)
    graph.replay()
    torch.cuda.synchronize()
    assert calls.call_count >= 2, "forward and backward were not both captured"


@needs_gpu
def test_each_replay_of_a_cuda_graph_draws_a_new_dropout_mask():
    layer = tsfast.PatchEmbed(16, 8, 64, dropout=0.5).cuda()
    x, graph = torch.randn(4, 96, 7, device="cuda"), torch.cuda.CUDAGraph()
    with tsfast.use_backend("triton"), torch.no_grad():
        layer(x)
        with torch.cuda.graph(graph):
            tokens = layer(x)
    graph.replay()
    dropped = tokens == 0
    graph.replay()
    assert not torch.equal(dropped, tokens == 0)
