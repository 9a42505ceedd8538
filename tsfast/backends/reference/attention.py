"""Attention whose scores may be passed from layer to layer."""

from torch import Tensor

from .dropout import dropout


def attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    previous: Tensor | None,
    scale: float,
    rate: float,
    draws: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """The output, and the scores before the softmax."""
    scores = (query * scale) @ key.transpose(2, 3)
    if previous is not None:
        scores = scores + previous
    return dropout(scores.softmax(3), rate, draws=draws).to(value.dtype) @ value, scores
