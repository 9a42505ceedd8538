"""The gated attention of TSMixer and TinyTimeMixer."""

from torch import Tensor


def softmax_gate(x: Tensor, logits: Tensor) -> Tensor:
    return x * logits.softmax(-1)
