"""A depthwise convolution on `[N, C, W]`."""

import torch.nn.functional as F
from torch import Tensor

from .precision import cast


def depthwise_conv1d(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    stride: int,
    padding: tuple[int, int],
    dilation: int,
) -> Tensor:
    left, right = padding
    if left != right:
        x, left = F.pad(x, padding), 0
    return F.conv1d(x, weight.to(x.dtype), cast(bias, x.dtype), stride, left, dilation, x.shape[1])
