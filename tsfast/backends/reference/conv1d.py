"""A grouped convolution of stride 1 on `[N, C, W]`."""

import torch.nn.functional as F
from torch import Tensor

from .precision import cast


def conv1d(
    x: Tensor, weight: Tensor, bias: Tensor | None, padding: tuple[int, int], dilation: int
) -> Tensor:
    left, right = padding
    if left != right:
        x, left = F.pad(x, padding), 0
    groups = x.shape[1] // weight.shape[1]
    return F.conv1d(x, weight.to(x.dtype), cast(bias, x.dtype), 1, left, dilation, groups)
