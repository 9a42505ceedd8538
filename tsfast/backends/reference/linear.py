"""A linear layer."""

import torch.nn.functional as F
from torch import Tensor

from .precision import cast


def linear(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    return F.linear(x, weight.to(x.dtype), cast(bias, x.dtype))
