"""Comparing a model with its accelerated twin. The tests of the real packages use this too."""

import copy
import functools
from contextlib import ExitStack, contextmanager
from unittest import mock

import torch

import tsfast
from tsfast import functional
from tsfast.fusion.graph import dry_run
from tsfast.fusion.graph.site import Site

_OPS = (
    *("revin_norm", "revin_denorm", "patch_embed", "patch_mixer", "attention", "feed_forward"),
    *("batch_norm", "depthwise_conv1d", "pointwise_conv1d", "dropout"),
    *("decompose", "decompose_exponential", "layer_norm", "softmax_gate"),
)
_IN_ANY_MODEL = "linear", "batched_product"


def twins(model, **options):
    return model, tsfast.accelerate(copy.deepcopy(model), **options)


def statuses(model):
    return {entry.path: entry.status for entry in tsfast.explain(model)}


@contextmanager
def fused_ops():
    """Collect the names of the tsfast ops that run. Those of probes and dry runs do not count."""
    ran, find_corrections, call_site = set(), dry_run.find_corrections, Site.__call__

    def spy(name, op):
        @functools.wraps(op)
        def record(*args, **kwargs):
            if tsfast.backends.requested() != "reference":
                ran.add(name)
            return op(*args, **kwargs)

        return record

    def record_site(site, *args):
        outputs = call_site(site, *args)
        if site.latest.backend != "reference" and site.match.op not in _IN_ANY_MODEL:
            ran.add(site.match.op)
        return outputs

    def uncounted(*args):
        before = set(ran)
        try:
            return find_corrections(*args)
        finally:
            ran.intersection_update(before)

    with ExitStack() as stack:
        stack.enter_context(mock.patch.object(dry_run, "find_corrections", uncounted))
        stack.enter_context(mock.patch.object(Site, "__call__", record_site))
        for name in _OPS:
            replacement = spy(name, getattr(functional, name))
            stack.enter_context(mock.patch.object(functional, name, replacement))
        yield ran


def step(model, x, call=None):
    """Everything that one seeded forward and backward pass gives or changes."""
    torch.manual_seed(1)
    model.zero_grad()
    x = x.clone().requires_grad_()
    output = call(model, x) if call else model(x)
    y = output[0] if isinstance(output, tuple) else output
    (y * torch.randn(y.shape)).mean().backward()
    gradients = {name: p.grad for name, p in model.named_parameters()}
    return {"output": output, "dx": x.grad, "grads": gradients, "state": model.state_dict()}


def assert_same_step(own, fused, x, ops, call=None, *, and_others=False):
    with fused_ops() as ran:
        actual = step(fused, x, call)
    assert ran >= set(ops) if and_others else ran == set(ops), ran
    torch.testing.assert_close(actual, step(own, x, call), rtol=1e-4, atol=1e-5)


def assert_as_accurate(own, fused, x, exact, ops):
    """In low precision the two round differently, so each is compared with the `exact` output."""
    with fused_ops() as ran:
        actual = fused(x)
    assert ran == set(ops)
    actual, stock, exact = (y[0] if isinstance(y, tuple) else y for y in (actual, own(x), exact))
    assert (actual.dtype, actual.stride()) == (stock.dtype, stock.stride())
    assert (actual - exact).norm() <= 1.5 * (stock - exact).norm() + 1e-6 * exact.norm()
