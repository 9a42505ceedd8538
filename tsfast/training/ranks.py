"""One process or many: the few things that differ under torchrun."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor, nn

Result = TypeVar("Result")


@dataclass(frozen=True)
class Ranks:
    device: torch.device
    rank: int = 0
    size: int = 1

    def share(self, indices: Tensor) -> Tensor:
        """This rank's part of a batch. It may be empty, but never on rank 0."""
        return indices.tensor_split(self.size)[self.rank]

    def sum(self, tensor: Tensor) -> Tensor:
        if self.size == 1:
            return tensor
        total = tensor.to(self.device, copy=True)
        dist.all_reduce(total)
        return total.to(tensor.device)

    def share_buffers(self, module: nn.Module) -> None:
        """Gives every rank the running statistics of rank 0, which are the ones saved."""
        if self.size > 1:
            for buffer in module.buffers():
                shared = buffer.contiguous()
                dist.broadcast(shared, 0)
                buffer.copy_(shared)

    def on_first(self, action: Callable[[], Result]) -> Result:
        """Runs `action` on rank 0 alone; every rank gets its result, or its error."""
        if self.size == 1:
            return action()
        outcome: list[Any] = [None, None]
        if self.rank == 0:
            try:
                outcome[0] = action()
            except (ValueError, OSError) as error:
                outcome[1] = error
        dist.broadcast_object_list(outcome, 0)
        if outcome[1] is not None:
            raise outcome[1]
        return outcome[0]


def choose_device(name: str | torch.device | None) -> torch.device:
    """By default a GPU if there is one: under torchrun, this process's own."""
    try:
        device = torch.device(name or ("cuda" if torch.cuda.is_available() else "cpu"))
        if device.type == "cuda" and device.index is None:
            device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).partition("\n")[0]
        raise ValueError(f"cannot use device {name!r} ({reason}): try --device cpu") from None
    return device


@contextmanager
def join(device: torch.device) -> Iterator[Ranks]:
    """Uses the caller's process group, or for a while the one that torchrun describes."""
    in_group = dist.is_available() and dist.is_initialized()
    if not in_group and int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield Ranks(device)
        return
    if device.type == "cuda":
        torch.cuda.set_device(device)
    if not in_group:
        dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        yield Ranks(device, dist.get_rank(), dist.get_world_size())
    finally:
        if not in_group:
            dist.destroy_process_group()
