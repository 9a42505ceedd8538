"""What the op suite cannot know to look for: barriers, thread order and this back end's tiles."""

import re

import pytest
import torch

from . import workloads
from .build import SOURCES
from .workloads import run

BARRIERS = [
    f"{source.name}:{number}"
    for source in sorted(SOURCES.glob("*.cu*"))
    for number, line in enumerate(source.read_text().splitlines(), 1)
    if re.search(r"__sync(threads|warp)\(\)", line)
]


def agrees_with_the_reference(workload, **sizes):
    pairs = zip(run(workload, **sizes), run(workload, "reference", **sizes), strict=True)
    return all((ours - exact).abs().max() <= 1e-4 * exact.abs().max() for ours, exact in pairs)


@pytest.mark.parametrize("workload", workloads.ALL)
def test_no_result_depends_on_the_order_of_threads(device, workload):
    assert agrees_with_the_reference(workload)
    forwards = run(workload)
    device.reversed = True
    assert all(map(torch.equal, forwards, run(workload)))
    assert device.launches


def test_the_search_finds_barriers():
    assert {barrier.split(":")[0] for barrier in BARRIERS} >= {"product.cuh", "reduce.cuh"}


@pytest.mark.parametrize("barrier", BARRIERS)
def test_a_removed_barrier_is_caught(device, barrier):
    device.removed_barrier = str(SOURCES / barrier).encode()
    try:
        caught = not all(map(agrees_with_the_reference, workloads.ALL))
    except RuntimeError as error:
        caught = "threads diverge" in str(error)
    assert caught


@pytest.mark.parametrize(
    ("workload", "sizes"),
    [
        pytest.param(workloads.revin, {"shape": (2, 2051, 1)}, id="a block for each series"),
        pytest.param(workloads.revin, {"shape": (3, 37, 35)}, id="a block across two samples"),
        pytest.param(workloads.patch_embed, {"patch_len": 64}, id="a tile for the bias alone"),
        pytest.param(workloads.patch_embed, {"patch_len": 70, "width": 67}, id="2 x 2 tiles"),
        pytest.param(workloads.patch_mixer, {"shape": (3, 67, 13), "out": 70}, id="wide mixer"),
        pytest.param(workloads.patch_mixer, {"taps": 27}, id="three groups of taps"),
        pytest.param(workloads.patch_mixer, {"shape": (40, 3, 250), "out": 5}, id="many splits"),
        pytest.param(workloads.selective, {"shape": (2, 801, 5)}, id="more than is staged"),
        pytest.param(workloads.selective, {"shape": (70, 9, 8)}, id="three warps of starts"),
    ],
)
def test_past_each_tile(device, workload, sizes):
    assert agrees_with_the_reference(workload, **sizes)
    assert device.launches
