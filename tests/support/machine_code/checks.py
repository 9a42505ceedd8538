"""Checks of the compiled machine code. Each takes the name of a GPU back end."""

import dataclasses
import os
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
import triton

import tsfast
from benchmarks.gpu_model import calibration, device, estimate, stub, targets
from benchmarks.gpu_model.executor import ExecutionError, execute
from benchmarks.gpu_model.simulation import simulating
from tests.ops.test_gpu_blocks import EDGES
from tests.support import backends as harness
from tests.support.cases import TYPICAL
from tests.support.compare import check
from tsfast import backends
from tsfast.bench.gpu import tf32
from tsfast.bench.values import largest_error

from .graph import Graph
from .loop import graphed_loop
from .other_gpu import other_gpu
from .training import Training

_PROCESSORS = 2
_EVERY_OP = {
    f"{op}_{direction}"
    for op in ("patch_embed", "patch_mixer", "selective_loss")
    for direction in ("forward", "backward")
} | {
    *("revin_denorm_forward", "revin_denorm_backward", "revin_norm_backward"),
    *("selective_moments", "running_stats_update"),
}


def _assert_agree(found, expected):
    # The bench's measure, which allows for a parameter's gradient being a sum that cancels.
    def named(state):
        return {f"the gradient of {k}" if k[0] == "d" else k: v.float() for k, v in state.items()}

    error, where = largest_error(named(found), named(expected))
    assert error < 1e-4, f"{where} is off by {error:.1e}"
    return error


def _states(training, seeds):
    states = []
    for seed in seeds:
        training.load(seed)
        states.append({"loss": training.step()} | training.state())
    return states


def _assert_same_bits(found, expected):
    torch.testing.assert_close(found, expected, rtol=0, atol=0)


def steps(backend):
    """Every op, at its first call and at its repeats. The CPU kernels draw the same dropout."""
    with tsfast.use_backend("cpu"):
        expected = _states(Training(), range(3))
    with simulating(backend, _PROCESSORS) as trace:
        found = _states(Training(), range(3))
    assert set(trace.primitives) >= _EVERY_OP, _EVERY_OP - set(trace.primitives)
    assert not trace.inner_operators, f"a replay would leave out {trace.inner_operators}"
    for pair in zip(found, expected, strict=True):
        _assert_agree(*pair)


def blocks(backend):
    """The blocks that only Triton has, with dropout where they take it, and then as repeats."""
    if backend != "triton":
        return "does not apply"
    cases = (
        dataclasses.replace(TYPICAL["feed_forward"], hidden=75),
        dataclasses.replace(TYPICAL["depthwise"], norm="train", activation="gelu"),
        TYPICAL["moving_average"],
        TYPICAL["attention"],
    )
    for case in cases:
        watched = harness.Backend(backend, torch.device("cpu"))
        with simulating(backend, _PROCESSORS) as trace, harness._watching(watched):
            for seed in (0, 1):
                check(dataclasses.replace(case, seed=seed), watched)
        assert trace.kernels


def block_edges(backend):
    """Those kernels at the ends of their ranges."""
    if backend != "triton":
        return "does not apply"
    for case in EDGES.values():
        watched = harness.Backend(backend, torch.device("cpu"))
        with simulating(backend, _PROCESSORS), harness._watching(watched):
            check(case, watched)


def graph(backend):
    """Replays of a captured step take new batches and draw new masks, as steps from Python do."""

    def run(capture):
        training, captured = Training(), Graph()
        is_plain = backends.is_plain
        with (
            simulating(backend, _PROCESSORS) as trace,
            # As on a GPU, `start` cannot be read from the host.
            mock.patch.object(
                backends, "is_plain", lambda t: t is not training.start and is_plain(t)
            ),
        ):
            _states(training, [0])
            if not capture:
                return _states(training, [1, 2, 3])[1:]
            training.load(1)
            with captured.capturing(trace):
                loss = training.step()
        training.step = lambda: (captured.replay(), loss.clone())[1]
        return _states(training, [2, 3])

    _assert_same_bits(run(capture=True), run(capture=False))


def _bindings():
    run = triton.JITFunction.run
    return mock.patch.object(triton.JITFunction, "run", autospec=True, side_effect=run)


def replays(backend):
    """Triton binds no arguments at a repeat. Without replays, the bits are the same."""
    if backend != "triton":
        return "does not apply"

    def two_steps():
        training = Training()
        with simulating(backend, _PROCESSORS):
            _states(training, [0])
            with _bindings() as binding:
                return _states(training, [1]), binding.call_count

    replayed, bound = two_steps()
    assert bound == 0, f"{bound} launches were not replayed"
    hooks, seen = triton.knobs.runtime.launch_enter_hook, []
    for obstacle in (
        mock.patch("tsfast.kernels.common.replay.LAUNCH_HOOKS", None),
        mock.patch("copy.copy", lambda launcher: lambda: None),  # A launcher of another kind.
    ):
        with obstacle:
            found, bound = two_steps()
        assert bound > 0
        _assert_same_bits(found, replayed)
    hooks.add(seen.append)
    try:
        bound = two_steps()[1]
    finally:
        hooks.remove(seen.append)
    assert len(seen) == 2 * bound > 0, "Triton's profiler missed a launch"


def faults(backend):
    """The executor counts a known kernel's work, and refuses what it cannot vouch for."""
    cost = calibration.model("add", 4096)
    counts, launch = cost.counts, cost.launch
    assert (counts.read_bytes, counts.written_bytes) == (2 * 8 * 4096, 8 * 4096)
    assert counts.global_wavefronts == 3 * 8 * 4096 // 128
    assert counts.opcodes["DADD"] == 4096 // 32
    with pytest.raises(ExecutionError, match="out-of-bounds global"):
        execute(launch, [(64, 64)])
    code = launch.kernel.instructions
    for opcode in ("NOSUCH", f"{code[0].opcode}.NOSUCH"):
        changed = [code[0]._replace(opcode=opcode), *code[1:]]
        with (
            mock.patch.object(launch.kernel, "instructions", changed),
            pytest.raises(ExecutionError, match=r"unknown.*NOSUCH"),
        ):
            execute(launch, [])


def stalls(backend):
    """A lone block waits for DRAM once, and many blocks hide that behind one another."""
    alone, many = (calibration.model("copy", blocks * calibration.BLOCK) for blocks in (1, 2160))
    latency = device.Latencies().dram
    assert latency < alone.counts.clocks < 2 * latency
    assert many.us < many.stall_us < many.us + 2 * latency / device.CLOCKS_PER_US


def changes(backend):
    """What a replay must notice: aliases, alignment, freed memory and the TF32 flag."""
    with simulating(backend, _PROCESSORS) as trace:
        a, b = torch.randn(2, 2, 16, 4)
        for pair in ((a, a), (a, b), (b, a), (torch.randn(129)[1:].view(a.shape), b)):
            found = tsfast.functional.masked_mse(*pair)
            torch.testing.assert_close(found, torch.nn.functional.mse_loss(*pair))
        a.untyped_storage().resize_(16)
        with pytest.raises(ValueError, match="no memory"):
            tsfast.functional.masked_mse(a, b)
        layer, x, codes = tsfast.PatchMixerLayer(16).eval(), torch.randn(2, 16, 64), []
        for allowed in (False, True, False, True):
            trace.kernels.clear()
            with tf32(allowed), torch.no_grad():
                layer(x)
            codes.append([counts.opcodes for _, counts in trace.kernels])
        assert codes[0] == codes[2] != codes[1] == codes[3]


def ops(backend):
    """Each op with its options on, within the bounds of tests/ops, then again as a repeat."""
    cases = [case for case in TYPICAL.values() if tsfast.backends.has_kernel(case.op, backend)]
    for dtype in (torch.float32, torch.bfloat16, torch.float16):
        for case in cases:
            watched = harness.Backend(backend, torch.device("cpu"))
            with simulating(backend, _PROCESSORS), harness._watching(watched):
                for seed in (0, 1):
                    check(dataclasses.replace(case, dtype=dtype, seed=seed), watched)


def tuned_shapes(backend):
    """The modelled cases, whose shapes take the tuned paths, on a few samples."""
    for name in targets.default_cases(backend):
        case = targets.CASES[name]
        case = dataclasses.replace(case, shape=(3, *case.shape[1:]))
        for precision in targets.default_precisions(case):
            fault = targets.wrong_values(estimate.estimate(backend, case, precision, False))
            assert not fault, f"{name} in {precision}: {fault}"


def etth1(backend):
    """The paper's PatchMixer, on two windows of ETTh1, against the reference."""
    root = os.environ.get("TSFAST_TEST_DATA")
    if not root:
        return "skipped: set TSFAST_TEST_DATA to the folder that holds data/ETTh1.csv"
    table = np.loadtxt(
        Path(root, "data", "ETTh1.csv"), np.float32, delimiter=",", skiprows=1, usecols=range(1, 8)
    )
    series = torch.from_numpy((table - table.mean(0)) / table.std(0))
    windows = torch.stack([series[first : first + 336 + 96] for first in (0, 5000)])

    def step():
        training = Training("cpu", 2, 336, 96, 7, d_model=256, dropout=0.0)
        training.x.copy_(windows[:, :336])
        training.target.copy_(windows[:, 336:])
        training.estimate.copy_(windows[:, 335:336])
        return {"loss": training.step()} | training.state()

    with tsfast.use_backend("reference"):
        expected = step()
    with simulating(backend, stub.PROCESSORS) as trace:
        found = step()
    assert set(trace.primitives) >= _EVERY_OP
    return f"{len(trace.kernels)} launches, largest error {_assert_agree(found, expected):.1e}"


ALL = (
    *(steps, blocks, graph, graphed_loop, replays, other_gpu, faults, stalls),
    *(changes, ops, block_edges, tuned_shapes, etth1),
)
