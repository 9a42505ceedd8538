"""What the op suite cannot know to look for: barriers, thread order and this back end's tiles."""

import bisect
import re

import pytest
import torch

import tsfast
from tests.support.backends import activate
from tests.support.cases.patch_embed import Embed
from tests.support.cases.patch_mixer import Mixer
from tests.support.compare import check
from tests.support.cuda_emulation import workloads
from tests.support.cuda_emulation.build import SOURCES
from tests.support.cuda_emulation.workloads import agrees_with_the_reference, run
from tsfast.backends.reference.dropout import dropout_factors

BARRIERS = [
    f"{source.relative_to(SOURCES)}:{number}"
    for source in sorted(SOURCES.rglob("*.cu*"))
    for number, line in enumerate(source.read_text().splitlines(), 1)
    if re.search(r"__sync(threads|warp)\(\)", line)
]


@pytest.mark.parametrize("workload", workloads.ALL)
def test_no_result_depends_on_the_order_of_threads(device, workload):
    assert agrees_with_the_reference(workload)
    forwards = run(workload)
    device.reversed = True
    assert all(map(torch.equal, forwards, run(workload)))
    assert device.launches


def test_the_search_finds_barriers():
    assert {barrier.split(":")[0] for barrier in BARRIERS} >= {
        "patch_mixer/forward.cu",
        "common/reduce.cuh",
    }


@pytest.mark.parametrize("barrier", BARRIERS)
def test_a_removed_barrier_is_caught(device, barrier):
    device.removed_barrier = str(SOURCES / barrier).encode()
    folder = barrier.split("/")[0]
    embeds = [workloads.patch_embed, workloads.first_patch_embed]
    own = {"patch_mixer": [workloads.patch_mixer], "patch_embed": embeds}
    try:
        caught = not all(map(agrees_with_the_reference, own.get(folder, workloads.ALL)))
    except RuntimeError as error:
        caught = "threads diverge" in str(error)
    assert caught


@pytest.mark.parametrize(
    ("workload", "sizes"),
    [
        pytest.param(workloads.revin, {"shape": (2, 2051, 1)}, id="a block for each series"),
        pytest.param(workloads.revin, {"shape": (3, 37, 35)}, id="a block across two samples"),
        pytest.param(workloads.patch_embed, {"patch_len": 70, "width": 67}, id="long patches"),
        pytest.param(workloads.patch_embed, {"patch_len": 8, "width": 264}, id="two slabs"),
        pytest.param(workloads.patch_embed, {"shape": (3, 90, 7)}, id="rounds of tokens"),
        pytest.param(workloads.patch_mixer, {"shape": (3, 67, 13), "out": 70}, id="wide mixer"),
        pytest.param(workloads.patch_mixer, {"shape": (3, 5, 9), "out": 70}, id="wide output"),
        pytest.param(workloads.patch_mixer, {"shape": (70, 9, 5), "out": 2}, id="narrow rows"),
        pytest.param(workloads.patch_mixer, {"shape": (7, 3, 500), "out": 2}, id="rounds overlap"),
        pytest.param(workloads.patch_mixer, {"shape": (2, 2, 264), "taps": 27}, id="far taps"),
        pytest.param(workloads.selective, {"shape": (2, 801, 5)}, id="more than is staged"),
        pytest.param(workloads.selective, {"shape": (70, 9, 8)}, id="three warps of starts"),
    ],
)
def test_past_each_tile(device, workload, sizes):
    assert agrees_with_the_reference(workload, **sizes)
    assert device.launches


def test_more_partial_sums_than_a_channel_has_threads(device):
    device.device = 1
    assert agrees_with_the_reference(workloads.patch_mixer, shape=(90, 9, 16), out=5)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
@pytest.mark.parametrize("layout", ["contiguous", "misaligned", "transposed"])
def test_half_precision_rows(dtype, layout):
    """As vectors, one by one in the specialised kernels, and in the general ones."""
    options = {"dtype": dtype, "layout": layout, "gradient_layout": layout}
    with activate("cuda") as backend:
        check(Mixer((3, 9, 24), out=10, taps=9, **options), backend)
        check(Embed((2, 21, 3), width=24, has_position=True, dropout=0.3, **options), backend)


def test_the_mixers_launches(device):
    run(workloads.patch_mixer, shape=(2, 3, 8), out=3)
    assert device.launches == 9


def test_dropout_at_the_threshold(device):
    """The kernels' shorter hash is its own only where a draw is near the threshold."""
    x, weight = torch.zeros(1, 1, 1), torch.zeros(16, 1)
    torch.manual_seed(0)
    seed = torch.randint(2**62, (1,))

    def kept(threshold):
        return dropout_factors(seed, (1, 1, 1, 16), threshold / 2**24).flatten() > 0

    for d in range(16):
        draw = bisect.bisect_left(range(2**24), True, key=lambda t: not kept(t)[d]) - 1
        for threshold in (draw, draw + 1):
            torch.manual_seed(0)
            with tsfast.use_backend("cuda"):
                options = {"stride": 1, "padding": "none", "dropout": threshold / 2**24}
                y = tsfast.functional.patch_embed(x, weight, torch.ones(16), **options)
            assert torch.equal(y.flatten() > 0, kept(threshold))
    assert device.launches == 32


def test_a_row_too_long_for_an_int_is_refused(device):
    layer = tsfast.PatchMixerLayer(1, 1).eval().requires_grad_(False)
    x = torch.zeros((), dtype=torch.bfloat16).expand(1, 1, 10**9 + 1)
    with tsfast.use_backend("cuda"), pytest.raises(ValueError, match="split the input"):
        layer(x)
