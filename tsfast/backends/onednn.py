"""Wide linear layers on the oneDNN inside torch, where that is faster than torch's default, MKL.

MKL does not use AVX-512 on an AMD processor, and oneDNN does. The choice is by a rule and never by
timing, so that results repeat.
"""

from typing import Any

import torch
from torch import Tensor

from .. import _compat
from . import cpu

_LEAST_SIDE, _LEAST_WEIGHTS, _LEAST_MULTIPLICATIONS = 12, 2**11, 2**24


def outruns_mkl() -> bool:
    """Whether it does on this processor, and the user has not turned it off."""
    is_enabled = bool(torch.backends.mkldnn.enabled)
    return _HAS_BOTH_ON_AMD and cpu.instruction_set == "avx512" and is_enabled


_HAS_BOTH_ON_AMD = (
    _compat.onednn_linear is not None
    and torch.backends.mkl.is_available()
    and not cpu.missing
    and cpu.extension.is_amd()
)


def is_wide(rows: int, outputs: int, inputs: int) -> bool:
    """Whether a product is large enough to repay the time that oneDNN takes to start."""
    weights = outputs * inputs
    is_large = weights > _LEAST_WEIGHTS and rows * weights >= _LEAST_MULTIPLICATIONS
    return is_large and min(rows, outputs, inputs) >= _LEAST_SIDE


def is_faster(x: Tensor, weight: Tensor) -> bool:
    """Whether it should compute `x @ weight.T`."""
    is_float32 = x.dtype == weight.dtype == torch.float32
    if not (is_float32 and x.is_cpu and outruns_mkl() and weight.numel()):
        return False
    return is_wide(x.numel() // weight.shape[1], weight.shape[0], weight.shape[1])


def linear_forward(x: Tensor, weight: Tensor, bias: Tensor | None, *_: Any) -> Tensor:
    return _product(x, weight, bias)


def linear_backward(
    x: Tensor, weight: Tensor, dy: Tensor, need_dx: bool, need_dparameters: bool, *_: Any
) -> tuple[Tensor | None, Tensor | None, Tensor | None]:
    dy = dy.float().contiguous()
    dx = _product(dy, weight.T) if need_dx else None
    if not need_dparameters:
        return dx, None, None
    x, dy = x.reshape(-1, x.shape[-1]), dy.view(-1, dy.shape[-1])
    dweight = _column_products(dy, x) if weight.is_contiguous() else _column_products(x, dy).T
    return dx, dweight, dy.sum(0)


def _product(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    assert _compat.onednn_linear is not None
    # Detached, because the operator has no derivative, and may give a view.
    bias = None if bias is None else bias.detach()
    return _compat.onednn_linear(x.detach(), weight.detach(), bias, "none", [], "").detach()


def _column_products(left: Tensor, right: Tensor) -> Tensor:
    """`left.T @ right`. The operator's first operand must be contiguous, so one side is copied."""
    rows, (height, width) = len(left), (left.shape[1], right.shape[1])
    if (rows + height) * width < rows * height:
        return _transposed(_product(_transposed(right), left.contiguous().T))
    return _product(_transposed(left), right.contiguous().T)


def _transposed(matrix: Tensor) -> Tensor:
    transposed = matrix.new_empty(matrix.shape[::-1])
    cpu.kernels().transpose_matrix(matrix, transposed)
    return transposed
