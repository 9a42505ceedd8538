"""Under `auto`, a GPU kernel is compared with the reference before its first use.

Most of these tests put the C++ kernels in the place of both GPU back ends' own, for speed.
"""

import copy
import dataclasses
import itertools
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace
from unittest import mock

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint
from torch.utils.flop_counter import FlopCounterMode

import tsfast
from tests.support.backends import LABELS, Backend
from tests.support.cases import TYPICAL
from tests.support.compare import Trial
from tests.support.fixtures import forced
from tests.support.inputs import ALIASED_LAYOUTS, DTYPES, LAYOUTS, VALUES, arrange
from tsfast import _compat, backends, functional
from tsfast.backends import cpu, limits, selection, triton_limits
from tsfast.bench.gpu import tf32
from tsfast.fusion.backend import compile_graph
from tsfast.ops.core import call_cache, comparison, first_use, samples
from tsfast.ops.core.registry import PRIMITIVES

GPU_BACKENDS = "triton", "cuda"
STAND_IN = Backend("triton", torch.device("cpu"))
GPU_CASES = {name: case for name, case in TYPICAL.items() if backends.has_kernel(case.op, "triton")}

pytestmark = pytest.mark.filterwarnings("error:tsfast")


def is_checking():
    return threading.current_thread().name == "tsfast check"


@pytest.fixture
def checks(monkeypatch):
    """The made-up calls that have run, in a process that has checked nothing and has no limits."""
    calls, genuine = [], comparison.largest_error
    monkeypatch.setattr(comparison, "largest_error", lambda *a: calls.append(a[0]) or genuine(*a))
    monkeypatch.setattr(first_use, "_faults", {})
    monkeypatch.setattr(selection, "_given_up", {})
    monkeypatch.setattr(selection, "_warned", set())
    monkeypatch.delenv("TSFAST_CHECK_KERNELS", raising=False)
    monkeypatch.setattr(triton_limits, "_LENGTHS", {})
    for op, by_backend in limits._LIMITS.items():
        monkeypatch.setitem(limits._LIMITS, op, dict.fromkeys(by_backend, limits._always))
    return calls


@pytest.fixture
def gpu(monkeypatch, checks):
    """`served` lists the launches outside the checks, and `damage` spoils a kernel's outputs."""
    state = SimpleNamespace(served=[], damage={})

    class Kernels:
        def __init__(self, backend):
            self.backend = backend

        def __getattr__(self, name):
            def launch(*args):
                args = args[3:] if self.backend == "cuda" else args
                getattr(cpu.kernels(), name)(*args)
                state.damage.get((self.backend, name), lambda *_: None)(*args)
                if not is_checking():
                    state.served.append((self.backend, name))

            return launch

    for name in GPU_BACKENDS:
        monkeypatch.setattr(backends.FUSED[name], "kernels", lambda name=name: Kernels(name))
        monkeypatch.setattr(backends.FUSED[name], "decline", lambda device: None)
        monkeypatch.setattr(backends.FUSED[name], "missing", None)
    monkeypatch.setattr(backends.cuda, "_current_stream", lambda device: 0)
    monkeypatch.setattr(backends.cuda, "extension", SimpleNamespace(Unusable=NotImplementedError))
    monkeypatch.setattr(selection, "_ranking", lambda device: (GPU_BACKENDS, "it is first"))
    with tsfast.use_backend("auto"), tf32(False):
        yield state


def spoil(index):
    """Moves the last element of one of a kernel's arguments."""

    def damage(*args):
        tensor = args[index].detach()
        last = (-1,) * tensor.dim()
        tensor[last] = ~tensor[last] if tensor.dtype == torch.bool else tensor[last] + 3

    return damage


def train(device="cpu"):
    """Two steps that use the state of every op that has any, then one in eval mode."""
    torch.manual_seed(0)
    model = tsfast.models.PatchMixer(2, 16, 4, d_model=8, dropout=0.0).to(device)
    loss = tsfast.SelectiveLoss(30, 2, 0.25, 0.25).to(device)
    x = torch.randn(4, 16, 2).to(device)
    target, estimate = torch.randn(2, 4, 4, 2).to(device)
    for _ in range(2):
        loss(model(x), target, torch.arange(4, device=device), estimate).backward()
    with torch.no_grad():
        y = model.eval()(x)
    return y, [p.grad for p in model.parameters()], model.state_dict(), loss.moments


def flag_a_bad_start(backend):
    """Only a start that the host cannot read comes to this kernel."""
    flags = [torch.tensor(value, device=backend.device) for value in (False, True)]
    PRIMITIVES["selective_flag"](*flags, backend.name)


def mix(x, run=lambda layer, x: layer(x)):
    torch.manual_seed(0)
    layer = tsfast.PatchMixerLayer(3, kernel_size=2)
    y = run(layer, x)
    return y, torch.autograd.grad(y.pow(3).sum(), list(layer.parameters())), layer.state_dict()


def on_reference(function, *args):
    with tsfast.use_backend("reference"):
        return function(*args)


def assert_same(found, expected):
    assert_close(found, expected, rtol=1e-3, atol=1e-3)


# Right kernels pass


@pytest.fixture(params=[name for name in GPU_BACKENDS if name in LABELS])
def real(request, monkeypatch, checks):
    """`auto` takes a GPU back end, with its own kernels."""
    for backend in forced(request.param):
        monkeypatch.setattr(selection, "_PREFERRED", {backend.device.type: (backend.name,)})
        with tsfast.use_backend("auto"):
            yield backend


def run_every_case(backend, **changes):
    for case in GPU_CASES.values():
        if backends.has_kernel(case.op, backend.name):
            Trial(dataclasses.replace(case, **changes), backend).run()


def test_every_gpu_kernel_is_checked_and_passes(real):
    module, checked = backends.FUSED[real.name], set()
    genuine = module.kernels
    names = {name for name in PRIMITIVES if hasattr(genuine(), name)}

    class Noting:
        def __getattr__(self, name):
            checked.update([name] if is_checking() else [])
            return getattr(genuine(), name)

    with mock.patch.object(module, "kernels", Noting):
        run_every_case(real)
        train(real.device)
        flag_a_bad_start(real)
    assert len(names) >= 14 and checked == names


@pytest.mark.parametrize("dtype", DTYPES[1:], ids=str)
def test_every_gpu_kernel_passes_in_half_precision(real, checks, dtype):
    run_every_case(real, dtype=dtype, half_parameters=dtype == torch.float16)
    assert checks and not selection._given_up


def test_products_pass_in_tf32_and_under_autocast(real, checks):
    with tf32(True):
        for name in ("mixer", "embed"):
            Trial(TYPICAL[name], real).run()
    with torch.autocast(real.device.type, torch.bfloat16):
        Trial(TYPICAL["mixer"], real).run()
    assert checks and not selection._given_up


@pytest.mark.parametrize("layout", [*LAYOUTS, *ALIASED_LAYOUTS])
def test_every_layout_passes(gpu, checks, layout):
    for dtype in DTYPES:
        layouts = dict.fromkeys(("layout", "other_layout", "gradient_layout"), layout)
        run_every_case(STAND_IN, dtype=dtype, **layouts)
    assert checks and {backend for backend, _ in gpu.served} == {"triton"}


def test_the_users_values_and_a_tiny_batch_raise_no_alarm(gpu):
    for values in VALUES:
        first_use._faults.clear()
        call_cache.clear()
        for name in ("mixer", "norm", "selective"):
            case = dataclasses.replace(TYPICAL[name], shape=(2, 1, 1), dtype=torch.bfloat16)
            Trial(dataclasses.replace(case, values=values), STAND_IN).run()
    assert {backend for backend, _ in gpu.served} == {"triton"}


# Wrong kernels are found

WRONG = [
    ("revin_norm_forward", 7),
    ("revin_norm_backward", -2),
    ("revin_denorm_forward", -1),
    ("patch_embed_forward", -1),
    ("patch_embed_backward", -3),
    ("patch_mixer_forward", -4),
    ("patch_mixer_forward", -2),
    ("patch_mixer_backward", -9),
    ("running_stats_freeze", -1),
    ("running_stats_update", 2),
    ("selective_forward", 10),
    ("selective_backward", -1),
    ("selective_moments", 0),
]


@pytest.mark.parametrize("wrong", [GPU_BACKENDS[:1], GPU_BACKENDS], ids="+".join)
@pytest.mark.parametrize(("kernel", "index"), WRONG)
def test_the_next_back_end_takes_over_from_a_wrong_kernel(gpu, kernel, index, wrong):
    gpu.damage |= {(backend, kernel): spoil(index) for backend in wrong}
    with pytest.warns(RuntimeWarning, match="Please report .*tsfast check --report") as caught:
        found = train()
    assert [str(one.message).split("'")[1] for one in caught] == list(wrong)
    assert_same(found, on_reference(train))
    gpu.served.clear()
    train()
    assert {backend for backend, _ in gpu.served} == set(GPU_BACKENDS) - set(wrong)


@pytest.mark.parametrize("name", GPU_CASES)
@pytest.mark.parametrize("direction", [0, 1], ids=["forward", "backward"])
def test_a_wrong_kernel_of_any_op_never_serves(gpu, name, direction):
    case = GPU_CASES[name].within_limits_of(STAND_IN)
    kernel = case.kernels[min(direction, len(case.kernels) - 1)]
    primitive = PRIMITIVES[kernel]
    with tsfast.use_backend("triton"):
        Trial(case, STAND_IN).run()
    if ("triton", kernel) not in gpu.served:
        pytest.skip("Triton's kernel does not take this case")
    gpu.served.clear()

    def damage(*args):
        """The state that it updates, or else its last floating output."""
        floating = [a for a in args if isinstance(a, torch.Tensor) and a.is_floating_point()]
        outputs = floating[:1] if primitive.mutates else [a for a in floating if a.is_leaf][-1:]
        outputs[0].detach().mul_(-1).add_(3)

    gpu.damage["triton", kernel] = damage
    with pytest.warns(RuntimeWarning, match="differs from the reference"):
        Trial(case, STAND_IN).run()
    assert ("triton", kernel) not in gpu.served


def test_a_backward_kernel_that_is_wrong_for_one_layout_of_the_gradient(gpu):
    gpu.damage["triton", "revin_norm_backward"] = lambda *a: a[6].stride(1) or spoil(-3)(*a)
    x = torch.randn(4, 9, 3, requires_grad=True)
    y = functional.revin_norm(x)[0]
    with pytest.warns(RuntimeWarning, match="the gradient of x is off"):
        found = torch.autograd.grad(y.sum(), x)
    assert_same(found, torch.autograd.grad(on_reference(functional.revin_norm, x)[0].sum(), x))


@pytest.mark.parametrize("backend", GPU_BACKENDS)
def test_a_tf32_flag_makes_a_new_form_of_a_cached_call(gpu, monkeypatch, backend):
    monkeypatch.setattr(selection, "_ranking", lambda device: ((backend,), ""))
    x = torch.randn(4, 3, 8)
    mix(x), mix(x)
    gpu.damage[backend, "patch_mixer_forward"] = spoil(-4)
    with tf32(True), pytest.warns(RuntimeWarning, match="with TF32 allowed"):
        assert_same(mix(x), on_reference(mix, x))


def test_cudnns_flag_does_not_loosen_the_bound_of_a_matrix_product(gpu):
    def damage(*args):
        (tokens,) = (arg for arg in args if torch.is_tensor(arg) and arg.dim() == 4)
        tokens.mul_(1.003)

    torch.backends.cudnn.conv.fp32_precision = "tf32"  # The fixture puts it back.
    gpu.damage["triton", "patch_embed_forward"] = damage
    with pytest.warns(RuntimeWarning, match="patch_embed_forward"):
        functional.patch_embed(torch.randn(4, 16, 2), torch.randn(8, 4), stride=4)


def test_a_fault_that_only_repeats_have_is_found(gpu):
    launches = itertools.count()
    gpu.damage["triton", "revin_norm_forward"] = lambda *args: next(launches) and spoil(5)(*args)
    with pytest.warns(RuntimeWarning, match="revin_norm_forward"):
        functional.revin_norm(torch.randn(5, 7, 4))


def test_an_accelerated_model_leaves_a_back_end_that_fails_later(gpu):
    stock = nn.Sequential(nn.Linear(4, 16), nn.GELU(), nn.Linear(16, 4))
    model, x = tsfast.accelerate(copy.deepcopy(stock)), torch.randn(5, 7, 4)
    for _ in range(4):
        model(x)
    assert ("triton", "feed_forward_forward") in gpu.served
    assert "on the triton back end" in str(tsfast.explain(model))
    gpu.damage["triton", "revin_norm_forward"] = spoil(5)
    with pytest.warns(RuntimeWarning, match="revin_norm_forward"):
        functional.revin_norm(x)
    gpu.served.clear()
    assert_same(model(x), stock(x))
    assert not [name for backend, name in gpu.served if backend == "triton"]
    assert "on the triton back end" not in str(tsfast.explain(model))


@pytest.mark.parametrize("backend", ["tsfast", "aot_eager"])
def test_a_compiled_graph_gets_no_wrong_gradient(gpu, backend):
    torch.compiler.reset()
    gpu.damage["triton", "feed_forward_backward"] = spoil(-5)
    model = nn.Sequential(nn.Linear(4, 16), nn.GELU(), nn.Linear(16, 4))
    x = torch.randn(5, 7, 4, requires_grad=True)
    direct = lambda x: functional.feed_forward(x, *model.parameters())  # noqa: E731
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_compat, "inductor", lambda *_: torch._dynamo.lookup_backend("aot_eager"))
        compiler = compile_graph if backend == "tsfast" else backend
        compiled = torch.compile(model if backend == "tsfast" else direct, backend=compiler)
        with pytest.warns(RuntimeWarning, match="the gradient of x is off"):
            found = torch.autograd.grad(compiled(x).sum(), x)
    assert_same(found, torch.autograd.grad(model(x).sum(), x))


@pytest.mark.parametrize("learns", [False, True])
@pytest.mark.parametrize("dynamic", [False, True])
def test_a_compiled_graph_raises_once_for_a_wrong_forward_kernel(gpu, dynamic, learns):
    torch.compiler.reset()
    gpu.damage["triton", "revin_norm_forward"] = spoil(5)
    layer, x = tsfast.RevIN(3).requires_grad_(learns), torch.randn(4, 9, 3)
    compiled = torch.compile(lambda x: layer(x, "norm"), backend="aot_eager", dynamic=dynamic)
    with pytest.warns(RuntimeWarning), pytest.raises(tsfast.BackendError, match="differs from"):
        compiled(x)
    assert_same(compiled(x), on_reference(layer, x, "norm"))
    assert gpu.served == [("cuda", "revin_norm_forward")]


# When it runs


def test_a_named_back_end_is_not_checked_until_auto_takes_it(gpu, checks):
    gpu.damage["triton", "patch_mixer_forward"] = spoil(-4)
    x = torch.randn(4, 3, 8)
    with tsfast.use_backend("triton"):
        mix(x)
    assert not checks
    with pytest.warns(RuntimeWarning, match="differs"):
        mix(x)


def test_one_variable_turns_it_off(gpu, checks, monkeypatch):
    monkeypatch.setenv("TSFAST_CHECK_KERNELS", "0")
    train()
    assert gpu.served and not checks


def test_the_cpus_kernels_are_not_checked(checks):
    with tsfast.use_backend("auto"):
        train()
    assert not checks


def test_a_form_that_is_first_used_in_a_capture_is_checked_after_it(gpu, checks, monkeypatch):
    x = torch.randn(4, 3, 8)
    with monkeypatch.context() as patch:
        patch.setattr(_compat, "in_graph_capture", lambda: True)
        mix(x), mix(x)
    assert gpu.served and not checks
    gpu.damage["triton", "patch_mixer_backward"] = spoil(-8)
    with pytest.warns(RuntimeWarning, match="differs"):
        assert_same(mix(x), on_reference(mix, x))


def test_a_new_batch_size_checks_nothing_and_a_new_form_does(gpu, checks):
    mix(torch.randn(300, 3, 8))
    count = len(checks)
    assert {call.arguments["x"].shape[0] for call in checks if "x" in call.arguments} == {11}
    for batch in (1, 2, 3, 64, 1001):
        mix(torch.randn(batch, 3, 8))
    assert len(checks) == count
    x = torch.randn(4, 3, 8)
    for other in (x.half(), arrange(x, "transposed"), arrange(x, "misaligned"), x[..., :7]):
        mix(other)
        assert len(checks) > count
        count = len(checks)


def test_neither_a_flat_loss_nor_a_table_makes_a_large_sample(gpu, checks):
    for size in (16_001, 32_001):
        functional.masked_mse(torch.randn(size), torch.randn(size))
    windows, moments = torch.randn(2, 50, 8, 3), torch.zeros(3, 10_000, 3)
    functional.selective_mse(*windows, torch.arange(50), moments=moments)
    assert len(checks) == 3
    for call in checks:
        shapes = [v.shape for v in call.arguments.values() if isinstance(v, samples.Layout)]
        assert max(map(max, shapes)) < 50


@pytest.mark.parametrize("batch", [1, 6, 48, 1001])
@pytest.mark.parametrize("layout", [*LAYOUTS, *ALIASED_LAYOUTS])
def test_a_sample_has_what_triton_specialises_on(layout, batch):
    def form(x):
        return [(stride == 1, stride % 16 == 0) for stride in x.stride()], x.data_ptr() % 16 == 0

    x = arrange(torch.zeros(batch, 24, 6), layout)
    small = samples.shrink("revin_norm_forward", {"x": samples.describe(x)}, ())[0]["x"]
    sample = samples.make("x", small, x.device, torch.Generator())
    assert form(sample) == form(x) and sample.shape[1:] == x.shape[1:]
    assert sample.untyped_storage().nbytes() < 2**18


def test_a_later_call_does_not_ask_again(gpu, monkeypatch):
    monkeypatch.setattr(selection, "_ranking", lambda device: (("cuda",), ""))
    train()
    asked = []
    monkeypatch.setattr(first_use.FirstUse, "_check", lambda *args: asked.append(args))
    train()
    assert not asked


def test_a_check_that_cannot_run_does_not_cost_the_back_end(gpu, monkeypatch):
    def make(*_):
        raise torch.OutOfMemoryError("out of memory")

    monkeypatch.setattr(samples, "make", make)
    with pytest.warns(RuntimeWarning, match="could not check revin_norm_forward.*out of memory"):
        functional.revin_norm(torch.randn(4, 9, 3))
    assert gpu.served == [("triton", "revin_norm_forward")]


# What it leaves alone


def test_it_moves_no_generator_and_no_state(gpu, checks):
    def run():
        results = train(), Trial(TYPICAL["norm_embed"], STAND_IN).run()
        return results, torch.get_rng_state()

    with tsfast.use_backend("triton"):
        unchecked = run()
    assert_close(run(), unchecked, rtol=0, atol=0)
    assert checks


@pytest.mark.parametrize("reentrant", [False, True])
def test_a_checkpoint_does_not_see_it(gpu, checks, reentrant):
    def gradient(run):
        torch.manual_seed(0)
        layer, x = tsfast.PatchEmbed(4, 2, 8, dropout=0.5), torch.randn(4, 9, 3).requires_grad_()
        run(layer, x).square().sum().backward()
        return x.grad

    found = gradient(lambda layer, x: checkpoint(layer, x, use_reentrant=reentrant))
    assert checks and torch.equal(found, gradient(lambda layer, x: layer(x)))


def test_saved_tensor_hooks_and_dispatch_modes_do_not_see_it(gpu, checks):
    def observed(x):
        saved = []
        hooks = torch.autograd.graph.saved_tensors_hooks(
            lambda t: saved.append(t) or t, lambda t: t
        )
        with hooks, FlopCounterMode(display=False) as counter:
            mix(x)
        return len(saved), counter.get_total_flops()

    x = torch.randn(4, 3, 8)
    assert observed(x) == observed(x)
    assert any(call.grads for call in checks)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_without_autograd_only_forward_is_checked(gpu, checks, mode):
    gpu.damage["triton", "revin_norm_forward"] = spoil(5)
    layer, x = tsfast.RevIN(3), torch.randn(4, 9, 3)
    with mode(), pytest.warns(RuntimeWarning, match="output 0 is off"):
        assert_same(layer(x, "norm"), on_reference(layer, x, "norm"))
    assert not any(call.grads for call in checks)


def test_threads_share_one_check_and_one_warning(gpu, checks):
    gpu.damage["triton", "revin_norm_forward"] = spoil(5)
    x, barrier = torch.randn(4, 9, 3), threading.Barrier(4)

    def normalise(_):
        barrier.wait()
        with tsfast.use_backend("auto"):
            return [functional.revin_norm(x)[0] for _ in range(2)]

    with warnings.catch_warnings(record=True) as caught, ThreadPoolExecutor(4) as pool:
        warnings.simplefilter("always")
        found = list(pool.map(normalise, range(4)))
    assert_same(found, [[on_reference(functional.revin_norm, x)[0]] * 2] * 4)
    assert len(caught) == 1
    assert [call.arguments["backend"] for call in checks] == ["triton", "triton", "cuda"]
