"""A grouped convolution of one tap on `[N, C, W]`."""

import torch.nn.functional as F
from torch import Tensor

from .precision import cast


def pointwise_conv1d(x: Tensor, weight: Tensor, bias: Tensor | None, groups: int) -> Tensor:
    return F.conv1d(x, weight.to(x.dtype), cast(bias, x.dtype), groups=groups)
