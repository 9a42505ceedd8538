"""Enter your own RevIN in tsfast's benchmark, beside tsfast's kernel and stock PyTorch.

The benchmark checks your function's output and gradients before it times anything.
"""

import torch
from torch import Tensor

import tsfast


def my_revin(x: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """Replace this body with a call to your kernel. x is [batch, time, variables]."""
    centred = x - x.detach().mean(1, keepdim=True)
    variance = centred.detach().square().mean(1, keepdim=True)
    return torch.addcmul(bias, centred, weight * (variance + 1e-5).rsqrt())


# Without compile=False, the stock forms are also timed under torch.compile, which takes longer.
report = tsfast.benchmark("revin", rival=my_revin, shape=(256, 336, 7), compile=False)
print(report)
