"""What one of torch's own operators would cost on the GPU, at the least."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from .device import CLOCKS_PER_US, PROCESSORS, dram_us

_LAUNCHES_NOTHING = re.compile(
    "^prim|^profiler|empty|_unsafe_view|_local_scalar_dense|lift_fresh|promote"
)

# A multiprocessor's multiplications in a clock, for float32 under torch's default flags.
_MATRIX_RATE = 64
_CONVOLUTION_RATE = 512  # cuDNN may use TF32.
_DEPTHWISE_RATE = 16  # torch's kernel loads a weight and an input for each: two wavefronts a warp.


class Work(NamedTuple):
    """One launch of torch's or of Inductor's."""

    name: str
    bytes: int
    multiplying_us: float = 0.0

    @property
    def us(self) -> float:
        return max(dram_us(self.bytes), self.multiplying_us)


def multiplying_us(name: str, args: Any, result: Any) -> float:
    """For a matrix product or a convolution. Other arithmetic is taken to be free."""
    if re.fullmatch(r"aten::(mm|bmm|addmm|baddbmm)(\..*)?", name):
        clocks = result.numel() * tensors_in(args)[-2].shape[-1] / _MATRIX_RATE
    elif name == "aten::convolution":
        clocks = _convolution_clocks(result, args[1], groups=args[8])
    elif name == "aten::convolution_backward":
        clocks = sum(args[10][:2]) * _convolution_clocks(args[0], args[2], groups=args[9])
    else:
        return 0.0
    return clocks / PROCESSORS / CLOCKS_PER_US


def _convolution_clocks(output: Tensor, weight: Tensor, groups: int) -> float:
    rate = _DEPTHWISE_RATE if groups > 1 and weight.shape[1] == 1 else _CONVOLUTION_RATE
    return output.numel() * weight.shape[1:].numel() / rate


def work_of(operator: Any, arguments: Any, result: Any) -> Work | None:
    """None if the operator launches nothing."""
    moved, name = operator_bytes(operator, arguments, result), operator.name()
    return None if moved is None else Work(name, moved, multiplying_us(name, arguments[0], result))


def tensors_in(value: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(value) if isinstance(leaf, Tensor)]


def operator_bytes(operator: Any, arguments: Any, result: Any) -> int | None:
    """What a torch operator moves if it touches each operand once; None if it launches nothing."""
    name = operator.name()
    if operator.is_view or _LAUNCHES_NOTHING.search(name):
        return None
    operands = tensors_in((() if re.search("_like|new_", name) else arguments, result))
    if name.startswith("aten::index_add"):  # Only the indexed rows.
        operands = [operands[1], *[operands[2]] * 3]
    elif name.startswith("aten::index_select"):
        operands = [operands[1], result, result]
    # A broadcast operand is read once.
    return sum(min(t.numel() * t.element_size(), t.untyped_storage().nbytes()) for t in operands)


class Operators(TorchDispatchMode):
    """Tells `observer(operator, arguments, result)` of each torch operator."""

    def __init__(self, observer: Callable[[Any, Any, Any], None]) -> None:
        super().__init__()
        self._observer = observer

    @classmethod
    def ignore_compile_internals(cls) -> bool:
        """Or TorchDynamo would capture nothing while this watches."""
        return True

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        self._observer(func, (args, kwargs), result)
        return result
