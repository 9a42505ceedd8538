"""Steps that are replayed as graphs, through a stand-in for torch's capture."""

import copy
import gc
import weakref
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
import torch

import tsfast
from benchmarks.gpu_model import operators
from tests.support.machine_code.capture import as_on_a_gpu
from tsfast.cli import main
from tsfast.tables.notes import Note
from tsfast.training import loop as loop_module
from tsfast.training import train
from tsfast.training.forecasting.scores import predictions
from tsfast.training.networks import MODELS
from tsfast.training.ranks import Ranks
from tsfast.training.windows import Windows

from .helpers import (
    EVERYTHING,
    SHOP_INPUTS,
    SMALL_ARGS,
    make_loop,
    make_series,
    make_shops,
    outcome,
    small_config,
    without_times,
)

# 100 rows give 41 training windows: in batches of 16, two full steps and a short one.
SETTINGS = {
    "plain": {},
    "everything": EVERYTHING,
    "bf16": {"precision": "bf16", "loss": "mse+mae"},
    "fp16 unclipped": {"precision": "fp16", "loss": "mae", "uncertainty_ratio": 0.2},
    "one step": {"batch_size": 64},
    "no short step": {"drop_last": True},
}
VARIANTS = [
    ("patchmixer", {"head_dropout": 0.1, "depth": 2}),
    ("nbeats", {"revin": True}),
    ("dlinear", {"individual": True}),
    ("demand", {"patcher": "offsets", "head": "mlp", "exog_units": "raw"}),
    ("demand-quantile", {"patcher": "strides", "fusion": "gated"}),
]


@pytest.fixture
def gpu():
    with tsfast.use_backend("reference"), as_on_a_gpu() as gpu:
        yield gpu


def config_of(model="patchmixer", **settings):
    return small_config(model, **{"batch_size": 16} | settings)


def assert_same_bits(found, expected):
    torch.testing.assert_close(found, expected, rtol=0, atol=0)


def assert_replays_equal_eager_steps(gpu, series, config):
    """The fifth epoch is the first whose learning rate can differ from the last capture's."""
    expected = outcome(make_loop(series, config, cuda_graph=False), epochs=5)
    assert gpu.captures == 0
    loop = make_loop(series, config)
    sizes, gpu.replays = [len(step) for step in loop.begin_epoch(1)], 0
    assert_same_bits(outcome(loop, epochs=5), expected)
    assert gpu.replays == 5 * len(sizes) - len(set(sizes)) > 0


@pytest.mark.parametrize("model", MODELS)
def test_every_model_is_replayed(gpu, model):
    assert_replays_equal_eager_steps(gpu, make_series(100, holes=0.1), config_of(model))


@pytest.mark.parametrize(("model", "arguments"), VARIANTS)
def test_every_variant_is_replayed(gpu, model, arguments):
    config = config_of(model, model_args=SMALL_ARGS[model] | arguments, uncertainty_ratio=0.2)
    if model.startswith("demand"):
        assert_replays_equal_eager_steps(gpu, make_shops(), replace(config, **SHOP_INPUTS))
    else:
        assert_replays_equal_eager_steps(gpu, make_series(100), config)


@pytest.mark.parametrize("settings", SETTINGS.values(), ids=SETTINGS)
def test_every_setting_is_replayed(gpu, settings):
    assert_replays_equal_eager_steps(gpu, make_series(100), config_of(**settings))


def test_replays_follow_the_learning_rates_that_the_cpu_uses():
    # These rates are exact in float32. With no short step, the first epoch's graph is kept.
    config = config_of("demand", schedule="decay", lr=25 / 1024, drop_last=True, **SHOP_INPUTS)
    with tsfast.use_backend("reference"):
        expected = outcome(make_loop(make_shops(), config), epochs=3)
        with as_on_a_gpu() as gpu:
            assert_same_bits(outcome(make_loop(make_shops(), config), epochs=3), expected)
    assert gpu.captures == 1 < gpu.replays


def test_a_replay_that_overflows_is_skipped_and_lowers_the_loss_scale(gpu):
    loop = make_loop(make_series(100), config_of("dlinear", precision="fp16"))
    indices, scaler = torch.arange(16), loop.optimizer.grad_scaler
    for _ in range(2):
        loop.step(indices)
    scaler.update(2.0**40)
    before = [weight.clone() for weight in loop.network.parameters()]
    loop.step(indices)
    assert (gpu.replays, scaler.get_scale()) == (2, 2.0**39)
    assert_same_bits(list(loop.network.parameters()), before)


def test_each_size_runs_eagerly_first_and_the_graphs_share_memory(gpu):
    loop, calls = make_loop(make_series(100), config_of("dlinear")), []

    def note(module, inputs):
        if module.training:
            assert gpu.stream is not gpu.default_stream
            calls.append((len(inputs[0]), "captured" if gpu.is_capturing() else "eager"))

    loop.network.register_forward_pre_hook(note)
    outcome(loop, epochs=3)
    first_epoch = [(16, "eager"), (16, "captured"), (9, "eager")]
    assert calls == [*first_epoch, (16, "captured"), (9, "captured")]
    assert [pool is not None for pool in gpu.pools] == [False, False, True]


def test_after_a_back_end_fails_a_step_runs_eagerly_and_is_captured_again(gpu, monkeypatch):
    loop, indices, counts = make_loop(make_series(100), config_of("dlinear")), torch.arange(16), []
    for step in range(5):
        if step == 3:
            monkeypatch.setattr(tsfast.backends, "failures", lambda: 1)
        loop.step(indices)
        counts.append((gpu.captures, gpu.replays))
    assert counts == [(0, 0), (1, 1), (1, 2), (1, 2), (2, 3)]


def test_the_graphs_go_with_their_loop(gpu):
    """Were they left to the collector, it could free them in a later capture, and break it."""
    loop = make_loop(make_series(100), config_of("dlinear"))
    outcome(loop, epochs=2)
    graphs = weakref.ref(loop.graphs)
    gc.disable()
    try:
        del loop
        assert graphs() is None
    finally:
        gc.enable()


@pytest.mark.parametrize("capture", [1, 3])
@pytest.mark.parametrize("where", ["forward", "optimizer"])
def test_a_step_that_cannot_be_captured_runs_eagerly_with_a_note(gpu, where, capture):
    series, config = make_series(100), config_of(precision="fp16", uncertainty_ratio=0.2)
    expected = outcome(make_loop(series, config, cuda_graph=False), epochs=3)
    loop = make_loop(series, config)

    def read(*_):
        if gpu.captures == capture:
            torch.ones(1).item()

    if where == "forward":
        loop.network.register_forward_hook(read)
    else:
        loop.optimizer.adamw.register_step_post_hook(read)
    with pytest.warns(Note, match="run eagerly.*waits for the device") as notes:
        assert_same_bits(outcome(loop, epochs=3), expected)
    assert (len(notes), gpu.captures) == (1, capture)
    assert gpu.stream is gpu.default_stream
    gpu.generator.graphsafe_set_state.assert_called_once_with(gpu.generator.clone_state())


def test_several_processes_run_eagerly_with_a_note(gpu):
    with (
        mock.patch.object(loop_module, "DistributedDataParallel"),
        pytest.warns(Note, match="several processes"),
    ):
        loop = make_loop(make_series(100), config_of(), Ranks(torch.device("cpu"), 0, 2))
    assert loop.graphs is None


def test_a_resumed_run_equals_an_unbroken_one(gpu, tmp_path):
    series, config = make_series(100), config_of(epochs=4, **EVERYTHING)
    whole = train(series, config, tmp_path / "whole.pt", device="cpu")
    train(series, replace(config, epochs=2), tmp_path / "parts.pt", device="cpu")
    gpu.replays = 0
    resumed = train(series, config, tmp_path / "parts.pt", resume=True, device="cpu")
    assert gpu.replays == 4
    assert without_times(resumed.history) == without_times(whole.history)
    assert resumed.test == whole.test


def test_a_checkpoint_holds_the_same_settings_and_resumes_on_either_device(tmp_path):
    series, config = make_series(100), config_of(lr=2**-7)
    paths = tmp_path / "cpu.pt", tmp_path / "gpu.pt"

    def saved(path):
        return torch.load(path, weights_only=True)["training"]

    with tsfast.use_backend("reference"):
        train(series, config, paths[0], device="cpu")
        with as_on_a_gpu() as gpu:
            train(series, config, paths[1], device="cpu")
            groups = [saved(path)["optimizer"]["param_groups"] for path in paths]
            assert repr(groups[0]) == repr(groups[1])
            train(series, replace(config, epochs=4), paths[0], resume=True, device="cpu")
        train(series, replace(config, epochs=4), paths[1], resume=True, device="cpu")
    assert gpu.replays == 8
    assert_same_bits(saved(paths[0])["weights"], saved(paths[1])["weights"])


def test_a_state_from_a_device_without_fused_adamw_is_replayed(gpu):
    first, second = (make_loop(make_series(100), config_of(precision="fp16")) for _ in range(2))
    first.run_epoch()
    state = copy.deepcopy(first.state_dict())
    state["optimizer"]["param_groups"][0]["fused"] = False
    second.load_state_dict(state, first.best_weights)
    gpu.replays = 0
    found = outcome(second, epochs=1)
    assert gpu.replays == 1
    assert_same_bits(found, outcome(first, epochs=1))


@pytest.mark.parametrize("flags", [[], ["--no-cuda-graph"]])
def test_the_flag_turns_graphs_off(gpu, flags, tmp_path):
    data = tmp_path / "data.csv"
    np.savetxt(data, make_series(100).values, delimiter=",", header="a,b", comments="")
    settings = "--model dlinear --lookback 24 --horizon 6 --epochs 2 --anomaly-ratio 0.2"
    command = ["train", str(data), "-o", str(tmp_path / "a.pt"), "--device", "cpu"]
    assert main([*command, *settings.split(), *flags]) == 0
    assert (gpu.replays > 0) == (not flags)


def test_the_host_makes_two_operator_calls_for_a_replay(gpu):
    loop, calls = make_loop(make_series(100), config_of()), []
    first, second, _ = loop.begin_epoch(1)
    loop.step(first)
    loop.step(second)
    with (
        mock.patch("tests.support.machine_code.graph.Graph.replay"),
        operators.Operators(lambda operator, *_: calls.append(operator.name())),
    ):
        loop.step(first)
    assert (calls, gpu.replays) == (["aten::copy_", "aten::clone"], 2)


def test_an_epoch_reads_the_device_as_often_for_many_batches_as_for_one(gpu):
    def reads(batch_size):
        config = config_of("demand", batch_size=batch_size, uncertainty_ratio=0.2, **SHOP_INPUTS)
        loop, calls = make_loop(make_shops(), config, cuda_graph=False), []
        with (
            mock.patch.object(torch.Tensor, "cpu", lambda t: calls.append("cpu") or t),
            operators.Operators(lambda operator, *_: calls.append(operator.name())),
        ):
            loop.run_epoch()
        return [name for name in calls if name in ("cpu", "aten::_local_scalar_dense")]

    assert reads(2) == reads(1000) != []


@pytest.mark.parametrize("model", ["demand", "demand-quantile"])
def test_batches_are_gathered_and_used_without_a_tensor_of_the_host(model, monkeypatch):
    """The meta device stands for a GPU: on the CPU, the two kinds of tensor look alike."""
    monkeypatch.setenv("TSFAST_CHECK_KERNELS", "0")  # Meta tensors have no values to check.
    config, meta = config_of(model, uncertainty_ratio=0.2, **SHOP_INPUTS), torch.device("meta")
    on_cpu = make_loop(make_shops(), config)
    old, on_host = on_cpu.training, []
    network = on_cpu.network.to(meta)
    for module in network.modules():  # Constants follow a model to any device but this one.
        for name, buffer in list(module.named_buffers(recurse=False)):
            setattr(module, name, buffer.to(meta))
    moved = {name: getattr(old.data, name).to(meta) for name in ("values", "future", "static")}
    with (
        mock.patch.object(torch.Tensor, "__bool__", lambda tensor: True),
        mock.patch.object(Ranks, "seed"),
    ):
        windows = Windows(old.data._replace(**moved), old.starts.numpy(), 24, 6, old.targets)
        loop = loop_module.Loop(network, config, windows, windows, Ranks(meta))
        indices = loop.begin_epoch(1)[0]

    def note(operator, arguments, result):
        if any(tensor.is_cpu for tensor in operators.tensors_in((arguments, result))):
            on_host.append(operator.name())

    with mock.patch.object(loop.optimizer, "step"), operators.Operators(note):
        loop.step(indices)
        next(predictions(loop.network, windows, 16, loop.ranks))
    assert on_host == []
