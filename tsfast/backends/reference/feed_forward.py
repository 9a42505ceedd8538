"""The two-layer perceptron of a transformer or a mixer."""

import torch.nn.functional as F
from torch import Tensor

from .dropout import dropout, is_mask
from .linear import linear

_HIDDEN_UNIT = 8
"""The kernels hash a seed for hidden rows that are padded to a multiple of this."""


def feed_forward(
    x: Tensor,
    weight1: Tensor,
    bias1: Tensor | None,
    weight2: Tensor,
    bias2: Tensor | None,
    activation: str | None,
    rate: float,
    draws: Tensor | None,
) -> Tensor:
    width = weight1.shape[0]
    hidden = F.pad(linear(x, weight1, bias1), (0, 0 if is_mask(draws) else -width % _HIDDEN_UNIT))
    return linear(dropout(hidden, rate, activation, draws=draws)[..., :width], weight2, bias2)
