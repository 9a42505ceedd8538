"""`nn.GRU`, and `nn.RNN` with tanh. `nn.LSTM` already runs on oneDNN."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.fx import Node

from ... import functional
from ...functional._recurrence import recurrence
from ..graph.calls import is_tensor, name, require
from ..graph.pattern import NO_DROPOUT, Dropout, Match, Pattern


class _Stack(NamedTuple):
    layers: int
    directions: int
    batch_first: bool
    dropout: Dropout


def recurrent_network(pattern: Pattern, node: Node) -> Iterator[Match]:
    require(name(node) in ("gru", "rnn_tanh") and len(node.args) == 9 and not node.kwargs)
    given: tuple[Any, ...] = node.args
    x, initial, weights, _, layers, rate, training, bidirectional, batch_first = given
    require(not is_tensor(weights))  # For a packed sequence, the initial state stands there.
    pattern.add(node)
    dropout = pattern.take_rate(node, rate) if training and layers > 1 else NO_DROPOUT
    outputs = pattern.take_results(node, 2)
    stack = _Stack(layers, 2 if bidirectional else 1, batch_first, dropout)
    replacement = functools.partial(_call, stack, [output.args[1] for output in outputs])
    yield pattern.match(recurrent_layers, outputs, (x, initial, *weights), replacement)


def _call(stack: _Stack, used: list[Any], op: Callable[..., Any], *inputs: Tensor) -> Any:
    results = op(*inputs, stack=stack)
    return tuple(results[index] for index in used)


def recurrent_layers(x: Tensor, initial: Tensor, *weights: Tensor, stack: _Stack) -> Any:
    """The last layer's states at every step, and every layer's last state."""
    x = x.transpose(0, 1).contiguous() if stack.batch_first else x
    count, last_states = len(weights) // len(initial), list[Tensor]()
    for layer in range(stack.layers):
        if layer:
            x = functional.dropout(x, stack.dropout.rate, stock_mask=stack.dropout.stock_mask)
        outputs = []
        for is_reversed in range(stack.directions):
            index = len(last_states)
            weight_ih, weight_hh, *biases = weights[index * count : (index + 1) * count]
            bias_ih, bias_hh = biases or (None, None)
            inputs = functional.linear(x.flip(0) if is_reversed else x, weight_ih, bias_ih)
            states = recurrence(inputs, initial[index], weight_hh, bias_hh)
            last_states.append(states[-1])
            outputs.append(states.flip(0) if is_reversed else states)
        x = torch.cat(outputs, 2) if len(outputs) > 1 else outputs[0]
    return x.transpose(0, 1) if stack.batch_first else x, torch.stack(last_states)
