"""A primitive's call once it has passed its contract: what to allocate, and what to launch."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from ... import _compat, backends
from .first_use import FirstUse

Delegate = Callable[..., Callable[..., Any] | None]


class Plan:
    """Serves every call of one signature, without checking it again.

    The kernel takes the first `kernel_arguments` of `args`, and then the outputs. `run` and
    `delegate` are those of `registry.primitive`. Only a GPU's kernels have a `first_use`.
    """

    def __init__(
        self,
        contract: Callable[..., Any],
        args: tuple[Any, ...],
        kernel_arguments: int,
        run: Callable[..., None] | None,
        delegate: Delegate | None,
        first_use: FirstUse | None,
    ) -> None:
        self.name, self.backend, self.first_use = contract.__name__, args[-1], first_use
        self.has_gradient = any(isinstance(arg, Tensor) and arg.requires_grad for arg in args)
        self._kernel_arguments, self._run = kernel_arguments, run

        result = contract(*args)
        self._library_function = delegate and delegate(*args)
        self._gives_tensor = isinstance(result, Tensor)
        outputs = (result,) if self._gives_tensor else result or ()
        self._layouts = [
            None if output is None else (tuple(output.shape), output.stride(), output.dtype)
            for output in outputs
        ]
        self._allocate = _compat.allocator(args[0].device)
        self._gpu_kernels = None
        if self.backend != "cpu":
            check = first_use.check_forward if first_use else lambda: None
            self._gpu_kernels = backends.FUSED[self.backend].PlanKernels(self._allocate, check)

    def launch(self, *args: Any) -> Any:
        """Allocates the outputs, has the kernel fill them, and gives them as the contract does."""
        if self._library_function:
            return self._library_function(*args)
        if self.first_use and self.first_use.is_due and backends.requested() == "auto":
            self.first_use.check_forward()
        outputs = []
        for layout in self._layouts:
            outputs.append(None if layout is None else self._allocate(*layout))
        kernels = self._gpu_kernels or backends.cpu.kernels()
        if self._run is None:
            getattr(kernels, self.name)(*args[: self._kernel_arguments], *outputs)
        else:
            self._run(kernels, *args[: self._kernel_arguments], *outputs)
        if self._gives_tensor:
            return outputs[0]
        return tuple(outputs) if outputs else None
