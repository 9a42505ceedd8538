"""One process or many: the few things that differ under torchrun."""

import gc
import itertools
import os
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor, nn

Result = TypeVar("Result")
_group_numbers = itertools.count()


def seed_from(*numbers: int) -> int:
    return int(np.random.SeedSequence(numbers).generate_state(1)[0])


@dataclass(frozen=True)
class Ranks:
    """This process's place in its group, and collectives that do nothing without a group."""

    device: torch.device
    rank: int = 0
    world_size: int = 1

    def seed(self, *numbers: int) -> None:
        """Seeds the CPU and the current device, where `torch.manual_seed` would seed every GPU."""
        torch.default_generator.manual_seed(seed_from(*numbers))
        if self.device.type != "cpu":
            torch.get_device_module(self.device).manual_seed(seed_from(*numbers))

    def shard(self, indices: Tensor) -> Tensor:
        """This rank's part of a batch. It may be empty, but never on rank 0."""
        return indices.tensor_split(self.world_size)[self.rank]

    def all_reduce(self, tensor: Tensor) -> Tensor:
        if self.world_size == 1:
            return tensor
        total = tensor.to(self.device, copy=True)
        dist.all_reduce(total)
        return total.to(tensor.device)

    def broadcast_buffers(self, module: nn.Module) -> None:
        """Gives every rank the running statistics of rank 0, which are the ones saved."""
        if self.world_size > 1:
            for buffer in module.buffers():
                shared = buffer.contiguous()
                dist.broadcast(shared, 0)
                buffer.copy_(shared)

    def on_rank_zero(self, action: Callable[[], Result]) -> Result:
        """Runs `action` on rank 0 alone; every rank gets its result, or its error."""
        if self.world_size == 1:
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
    """By default a GPU if there is one: under torchrun this process's own, else the current one."""
    try:
        device = torch.device(name or ("cuda" if torch.cuda.is_available() else "cpu"))
        if device.type == "cuda" and device.index is None:
            local = os.environ.get("LOCAL_RANK")
            device = torch.device("cuda", int(local) if local else torch.cuda.current_device())
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).partition("\n")[0]
        raise ValueError(f"cannot use device {name!r} ({reason}): try --device cpu") from None
    return device


@contextmanager
def join_group(device: torch.device) -> Iterator[Ranks]:
    """Uses the caller's process group, or for a while the one that torchrun describes.

    The caller's current device and random generators are left as they were.
    """
    with ExitStack() as stack:
        if device.type == "cpu":
            stack.enter_context(torch.random.fork_rng([]))
        else:
            stack.enter_context(torch.accelerator.device_index(device.index))
            stack.enter_context(torch.random.fork_rng([device], device_type=device.type))
        if not _in_group() and int(os.environ.get("WORLD_SIZE", 1)) > 1:
            stack.enter_context(_own_group("nccl" if device.type == "cuda" else "gloo"))
        rank, world_size = (dist.get_rank(), dist.get_world_size()) if _in_group() else (0, 1)
        yield Ranks(device, rank, world_size)


def _in_group() -> bool:
    return dist.is_available() and dist.is_initialized()


@cache
def _rendezvous(address: str | None, port: str | None) -> tuple[Any, int, int]:
    """Cached, because rank 0 may host the store, and must not close it under a slower rank."""
    return next(dist.rendezvous("env://"))


@contextmanager
def _own_group(backend: str) -> Iterator[None]:
    store, rank, size = _rendezvous(os.environ.get("MASTER_ADDR"), os.environ.get("MASTER_PORT"))
    # Each group has its own key prefix: an earlier group's keys hold addresses that are closed.
    attempt = os.environ.get("TORCHELASTIC_RESTART_COUNT", "0")
    store = dist.PrefixStore(f"tsfast/{attempt}/{next(_group_numbers)}", store)
    dist.init_process_group(backend, store=store, rank=rank, world_size=size)
    try:
        yield
    except BaseException as error:
        traceback.clear_frames(error.__traceback__)
        raise
    finally:
        # Free DistributedDataParallel first. As the group's last owner, it would hold the GIL
        # while it waits for gloo's threads, which need the GIL to free their tensors.
        gc.collect()
        dist.destroy_process_group()
