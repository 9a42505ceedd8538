"""The steps of a GRU or a tanh RNN, from inputs that have already been projected."""

import torch
from torch import Tensor

from .linear import linear


def recurrence(inputs: Tensor, initial: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    states = [initial.to(inputs.dtype)]
    for step in inputs:
        product = linear(states[-1], weight, bias)
        is_gru = weight.shape[0] != weight.shape[1]
        states.append(_gru(step, product, states[-1]) if is_gru else (step + product).tanh())
    return torch.stack(states[1:])


def _gru(step: Tensor, product: Tensor, state: Tensor) -> Tensor:
    gated = 2 * state.shape[1]
    reset, update = (step[:, :gated] + product[:, :gated]).sigmoid().chunk(2, 1)
    fresh = (step[:, gated:] + reset * product[:, gated:]).tanh()
    return (state - fresh) * update + fresh
