"""What stock PyTorch must launch, in eager mode and as Inductor schedules it.

Nothing is compiled or computed. Inductor plans for Triton on the CPU device, which is a proxy for
CUDA: it splits no reduction, and a product or a convolution moves each operand once.
"""

import copy
import dataclasses
import inspect
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import torch
from torch import Tensor, nn

from tsfast.bench import passes
from tsfast.bench.workloads import Workload

from . import operators
from .native import cached
from .operators import Operators, Work, multiplying_us, work_of

AS_WRITTEN = "inductor on the papers' form"


def _gpu_dropout(input: Tensor, p: float, training: bool) -> Tensor:
    return torch.native_dropout(input, p, True)[0] if training and p else input


def dropout_as_on_a_gpu() -> Any:
    """A context in which `F.dropout` is one operator, where a CPU takes three."""
    return mock.patch.object(torch._VF, "dropout", _gpu_dropout, create=True)


def eager_work(run: Callable[[], object]) -> list[Work]:
    found: list[Work | None] = []
    with dropout_as_on_a_gpu(), Operators(lambda *call: found.append(work_of(*call))):
        run()
    return [work for work in found if work]


class _Scheduled(Exception):
    """Carries the fused nodes out of Inductor, before it generates code."""


def _work_of_node(node: Any) -> Work:
    call, moved = getattr(node.node, "fx_node", None), node.get_read_write_buffers_sizes()
    if call is None or not isinstance(call.target, torch._ops.OpOverload):
        return Work("inductor", moved)
    args = torch.fx.map_arg(call.args, lambda source: source.meta["val"])
    name = call.target.name()
    return Work(name, moved, multiplying_us(name, args, call.meta["val"]))


def _scheduled_work(graph: torch.fx.GraphModule, inputs: Any, backward: bool) -> list[Work]:
    from torch._inductor import compile_fx, config
    from torch._inductor.debug import DebugContext
    from torch._inductor.graph import GraphLowering
    from torch._inductor.virtualized import V

    def stop(nodes: Any) -> None:
        moving = [node for node in nodes if "MultiOutput" not in type(node.node).__name__]
        raise _Scheduled(list(map(_work_of_node, moving)))

    mode = torch._guards.detect_fake_mode(inputs)
    graph = torch.fx.GraphModule(graph, copy.deepcopy(graph.graph))
    with (
        V.set_fake_mode(mode),
        DebugContext(),
        torch.no_grad(),
        config.patch(_post_fusion_custom_pass=stop),
    ):
        compile_fx.view_to_reshape(graph)
        compile_fx.fake_tensor_prop(graph, inputs)
        compile_fx.record_original_output_strides(graph)
        lowering = GraphLowering(graph, inputs, mode.shape_env, is_backward=backward)
        with V.set_graph_handler(lowering), V.set_extern_kernel_nodes([]):
            lowering.run(*inputs)
            try:
                lowering._update_scheduler()
            except _Scheduled as scheduled:
                return scheduled.args[0]
    raise RuntimeError("Inductor's scheduler did not call its hook.")


def inductor_work(module: nn.Module, run: Callable[[], object]) -> list[Work]:
    """Compiles the module for `run`. Each graph then gives zeros, and what lies between is free."""
    from torch._functorch.aot_autograd import make_boxed_func
    from torch._inductor import config
    from torch._inductor.compile_fx import compile_fx

    found: list[Work] = []

    def blank(output: Any) -> Any:
        value = output.meta["val"] if isinstance(output, torch.fx.Node) else output
        if isinstance(value, Tensor):
            return torch.empty_strided(value.shape, value.stride(), dtype=value.dtype).fill_(0)
        return value

    def count(graph: torch.fx.GraphModule, inputs: Any, **options: Any) -> Any:
        found.extend(_scheduled_work(graph, inputs, bool(options.get("is_backward"))))
        outputs = graph.graph.output_node().args[0]
        return make_boxed_func(lambda *args: list(map(blank, outputs)))

    torch.compiler.reset()
    module.compile(
        backend=lambda graph, inputs: compile_fx(graph, inputs, inner_compile=count),
        dynamic=False,
    )
    with (
        config.patch(cpu_backend="triton", fx_graph_cache=False, layout_optimization=False),
        torch._functorch.config.patch(enable_autograd_cache=False),
    ):
        run()
    return found


def _both_passes(workload: Workload, module: nn.Module) -> None:
    output = passes.forward(workload, module)
    if workload.case.training:
        leaves = list(passes.leaves(workload, module).values())
        torch.autograd.grad(output, leaves, torch.empty_like(output))


def _floors(workload: Workload, module: nn.Module) -> tuple[int, int]:
    """A form's bytes, eager and compiled."""
    from torch._subclasses.fake_tensor import FakeTensorMode

    faked, compiled = copy.deepcopy(module), copy.deepcopy(module)
    with FakeTensorMode(allow_non_fake_inputs=True):
        eager = eager_work(lambda: _both_passes(workload, faked))
    scheduled = inductor_work(compiled, lambda: _both_passes(workload, compiled))
    return sum(work.bytes for work in eager), sum(work.bytes for work in scheduled)


def rival_bytes(workload: Workload) -> dict[str, int]:
    """The least that any of the case's rivals moves, and what the papers' own form moves."""
    rivals = {name: module for name, module in workload.modules.items() if name != "tsfast"}

    def write(path: Path) -> None:
        floors = {name: _floors(workload, rival) for name, rival in rivals.items()}
        eager, inductor = map(min, zip(*floors.values(), strict=True))
        least = {"eager": eager, "inductor": inductor, AS_WRITTEN: floors["eager"][1]}
        path.write_text(json.dumps(least))

    code = {
        inspect.getsource(getattr(part, "function", type(part).forward))
        for rival in rivals.values()
        for part in rival.modules()
    }
    method = Path(__file__).read_text(), inspect.getsource(operators), torch.__version__
    key = repr((dataclasses.replace(workload.case, name="", tf32=False), sorted(code), method))
    return json.loads(cached("rival.json", key.encode(), write).read_text())
