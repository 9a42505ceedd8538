"""Builds a model from a seed, and holds it to its stock twin through a few calls and edits."""

import copy
import random
import warnings
from unittest import mock

import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import tsfast
from tests.fusion.comparing import fused_ops
from tsfast.fusion import fused_graph

from .parts import PARTS, WIDTH


class Model(nn.Module):
    def __init__(self, choose):
        super().__init__()
        self.parts = nn.ModuleList(choose(PARTS)(choose) for _ in range(choose([1, 1, 2, 3])))
        self.checkpoints = [choose([None] * 10 + [False, True]) for _ in self.parts]
        self.copies_input = choose([False, True])

    def forward(self, x, kept, branch=False):
        x = x * 1 if self.copies_input else x
        for part, reentrant in zip(self.parts, self.checkpoints, strict=True):
            if reentrant is None:
                x = part(x, kept, branch=branch)
            else:
                x = checkpoint(lambda x, part=part: part(x.clone(), []), x, use_reentrant=reentrant)
        return x


def _leaves(model):
    return [module for module in model.modules() if not list(module.children())]


def _add_hook(model, choose):
    choose(_leaves(model)).register_forward_hook(lambda module, args, y: 0.5 * y)


def _add_pre_hook(model, choose):
    choose(_leaves(model)).register_forward_pre_hook(lambda module, args: (-args[0], *args[1:]))


def _change_settings(model, choose):
    part = choose(model.parts)
    part.rate, part.style, part.eps = 0.2, part.style + 1, 0.01


def _replace_a_part(model, choose):
    dtype = model.dtype
    model.parts[0] = choose(PARTS)(choose).to(dtype)


def _freeze(model, choose):
    for parameter in model.parameters():
        parameter.requires_grad_(choose([False, True]))


def _step(model, choose):
    with torch.no_grad():
        for parameter in model.parameters():
            parameter.mul_(0.9)


EDITS = [
    *(_add_hook, _add_pre_hook, _change_settings, _replace_a_part, _freeze, _step),
    lambda model, choose: choose(_leaves(model)).eval(),
    lambda model, choose: None,
]
LAYOUTS = [
    lambda x: x,
    lambda x: x.mT.contiguous().mT,
    lambda x: x.transpose(0, 1).contiguous().transpose(0, 1),
    lambda x: x.repeat_interleave(2, 2)[..., ::2],
]


def _described(tensor):
    strides = [s for s, size in zip(tensor.stride(), tensor.shape, strict=True) if size > 1]
    return tuple(tensor.shape), strides, tensor.requires_grad


def _observe(model, seed, found):
    """One call, which `seed` describes. Fills `found` as far as it gets."""
    choose = random.Random(seed).choice
    torch.manual_seed(seed)
    model.train(choose([True, True, False]))
    choose(EDITS)(model, choose)
    source = (1 + torch.randn(choose([1, 3, 3, 4]), choose([9, 9, 14]), WIDTH)).to(model.dtype)
    source.requires_grad_(choose([False, True]))
    order, overwrites = choose([0, 1, 1, 2, 2]), choose([False, False, True])
    kept = []
    with torch.set_grad_enabled(order > 0):
        x = choose(LAYOUTS)(source.clone())
        y = model(x, kept, branch=choose([False, True]))
    tensors = [y, x, *kept, *(part.stored for part in model.parts if part.stored is not None)]
    found["layouts"] = list(map(_described, tensors))
    found["values"] = [tensor.detach().clone().nan_to_num(0, 0, 0) for tensor in tensors]
    found["buffers"] = [buffer.nan_to_num(0, 0, 0) for buffer in model.buffers()]
    found["generator"] = torch.get_rng_state().tolist()
    if not y.requires_grad:
        return
    loss = (y * torch.randn(y.shape)).sum() + sum(h.tanh().sum() for h in kept)
    if overwrites:
        x.detach().zero_()
    leaves = [leaf for leaf in (source, *model.parameters()) if leaf.requires_grad]
    if order == 2:
        first = torch.autograd.grad(loss, leaves, create_graph=True, materialize_grads=True)
        found["gradients"] = [gradient.detach() for gradient in first]
        loss = sum(gradient.square().sum() for gradient in first) + 0 * loss
    model.zero_grad()
    loss.backward()
    last = [torch.zeros_like(leaf) if leaf.grad is None else leaf.grad for leaf in leaves]
    found["second derivatives" if order == 2 else "gradients"] = last
    found["generator after backward"] = torch.get_rng_state().tolist()


def _assert_as_close(label, ours, stock, exact):
    """No further from float64 than rounding explains, by the measure of the stock model's own."""
    assert len(ours) == len(stock), label
    scale = max([float(tensor.double().norm()) for tensor in exact], default=0)
    for place, (a, b, c) in enumerate(zip(ours, stock, exact, strict=True)):
        error, allowed = (a - c.double()).norm(), 10 * (b - c.double()).norm() + 1e-4 * scale + 1e-6
        assert a.dtype == b.dtype, (label, place)
        assert error <= allowed or not allowed.isfinite(), (label, place, error, allowed)


def check(seed):
    """Returns the names of the fused ops that ran."""
    torch.manual_seed(seed)
    stock = Model(random.Random(seed).choice)
    exact, ours = copy.deepcopy(stock).double(), tsfast.accelerate(copy.deepcopy(stock))
    stock.dtype, ours.dtype, exact.dtype = torch.float32, torch.float32, torch.float64
    # A graph's first runs are interpreted, to time them. Every other model gets the later path.
    timing = mock.patch.object(fused_graph, "_TIMED_RUNS", 0 if seed % 2 else 2)
    with timing, warnings.catch_warnings(), tsfast.use_backend("cpu"), fused_ops() as ran:
        warnings.simplefilter("ignore")
        for call in range(3 * seed, 3 * seed + 3):
            expected, precise, actual, refused = {}, {}, {}, False
            try:
                _observe(stock, call, expected)
            except (RuntimeError, ValueError):  # Many models write over what backward needs.
                refused = True
            for model, found in ((exact, precise), (ours, actual)):
                try:
                    _observe(model, call, found)
                except (RuntimeError, ValueError):
                    if not refused:
                        raise
            for label, theirs in expected.items():
                if label == "layouts" or label.startswith("generator"):
                    assert actual[label] == theirs, label
                else:
                    _assert_as_close(label, actual[label], theirs, precise[label])
            if refused:  # How far a failed call got is not promised.
                for model in (exact, ours):
                    model.load_state_dict(stock.state_dict())
                for part in (*stock.parts, *exact.parts, *ours.parts):
                    part.stored = None
    return ran
