"""The calls that are timed, and the memory that a forward pass keeps."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._timing import Call
from .workloads import Workload

FORWARD, BOTH = "forward", "forward+backward"


def forward(workload: Workload, module: nn.Module) -> Tensor:
    with torch.set_grad_enabled(workload.case.training):
        return module(*workload.inputs)


def leaves(workload: Workload, module: nn.Module) -> dict[str, Tensor]:
    """The tensors whose gradients are computed."""
    found = {"the input": workload.inputs[0], **dict(module.named_parameters())}
    return {name: tensor for name, tensor in found.items() if tensor.requires_grad}


def noise_like(output: Tensor) -> Tensor:
    """The same values for every contender, in the layout of its own output."""
    noise = torch.randn(output.shape, generator=torch.Generator().manual_seed(1))
    return torch.empty_like(output).copy_(noise + 0.1)


def passes(workload: Workload, module: nn.Module) -> dict[str, Call]:
    calls: dict[str, Call] = {FORWARD: lambda: forward(workload, module)}
    if not workload.case.training:
        return calls
    noise = noise_like(forward(workload, module))
    if workload.case.op == "step":
        calls[BOTH] = _training_step(module, workload.inputs[0], noise)
    else:
        wanted = list(leaves(workload, module).values())
        calls[BOTH] = lambda: torch.autograd.grad(module(*workload.inputs), wanted, noise)
    return calls


def _training_step(model: nn.Module, x: Tensor, target: Tensor) -> Call:
    optimizer = torch.optim.AdamW(
        model.parameters(), 1e-4, betas=(0.95, 0.999), fused=True, capturable=x.is_cuda
    )

    def step() -> None:
        optimizer.zero_grad()
        forecast = model(x)
        ((F.mse_loss(forecast, target) + F.l1_loss(forecast, target)) / 2).backward()
        optimizer.step()

    return step


def saved_bytes(workload: Workload, module: nn.Module) -> int:
    """The storage that autograd holds for backward, the module's own tensors aside."""
    storages = {}

    def note(tensor: Tensor) -> Tensor:
        storage = tensor.untyped_storage()
        storages[storage.data_ptr()] = storage
        return tensor.detach()

    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        forward(workload, module)
    for tensor in module.state_dict().values():
        storages.pop(tensor.untyped_storage().data_ptr(), None)
    return sum(storage.nbytes() for storage in storages.values())
