"""Layer norm over the last dimension."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .precision import arithmetic_dtype, cast


def layer_norm(x: Tensor, weight: Tensor | None, bias: Tensor | None, eps: float) -> Tensor:
    # Only on the CPU may the parameters be wider than the input.
    dtype = arithmetic_dtype(x.dtype) if x.is_cpu else x.dtype
    if dtype != x.dtype and weight is None and bias is not None:  # Or torch's backward raises.
        weight = torch.ones_like(bias)
    return F.layer_norm(x, x.shape[-1:], cast(weight, dtype), cast(bias, dtype), eps)
