"""Runs a case on a back end, and holds every output and gradient against the float64 reference.

A tensor may err by twice as much as stock PyTorch does in float32, plus `ulps(reduction)` of its
largest value, plus its rounding to a half dtype. Where terms cancel, PyTorch's error on one input
is a matter of luck, so it is taken as the worst over that input and `NEIGHBOURS` others, each at
most one ulp away in every element. Their incoming gradients move by up to `ulps(reduction)`, which
counts those ulps on the terms of a gradient's sum as well as on its total.
"""

import dataclasses
import math

import torch

import tsfast

from .backends import using_threads
from .cases import Denorm, Embed, Norm, NormEmbed
from .inputs import Source
from .loss_cases import Moments, Mse, Selective
from .mixer_case import Mixer

CASES = (Norm, Denorm, Embed, NormEmbed, Mixer, Mse, Selective, Moments)
NEIGHBOURS = 32

_FLOAT32 = torch.finfo(torch.float32)


def ulps(reduction):
    """The rounding errors of a sum add up like a random walk."""
    return max(4, math.sqrt(reduction) / 4)


def _convert(tensors, function):
    return {
        name: tensor if tensor is None or not tensor.is_floating_point() else function(tensor)
        for name, tensor in tensors.items()
    }


def _on_cpu(tensors):
    return {name: None if tensor is None else tensor.cpu() for name, tensor in tensors.items()}


def same_bits(a, b):
    if a.is_floating_point() and a.dtype == b.dtype:
        integer = {2: torch.int16, 4: torch.int32, 8: torch.int64}[a.element_size()]
        a, b = a.view(integer), b.view(integer)
    return a.dtype == b.dtype and torch.equal(a, b)


class Trial:
    """A case's tensors on one back end, and each way of computing its results from them."""

    def __init__(self, case, backend):
        self.case, self.backend = case, backend
        self.source = Source(case.seed, backend.device)
        self.inputs = case.inputs(self.source)
        self.incoming, self.originals = {}, []
        floating = [
            name
            for name, tensor in self.inputs.items()
            if tensor is not None and tensor.is_floating_point() and name not in case.constants
        ]
        choices = {"all": floating, "first": floating[:1], "rest": floating[1:], "none": []}
        self.wanted = choices[case.gradients]

    def run(self):
        with using_threads(self.case.threads):
            return self._evaluate(self.case.tsfast, self.inputs, self._incoming_gradient)

    def exact(self):
        with tsfast.use_backend("reference"):
            return self._evaluate_on_cpu(self.case.exact, torch.Tensor.double)

    def stock(self, convert=torch.Tensor.float):
        return self._evaluate_on_cpu(self.case.stock, convert)

    def stock_on_a_neighbour(self):
        eps = torch.finfo(self.case.precision).eps
        gradient_eps = max(eps, ulps(self.case.reduction) * _FLOAT32.eps)
        return self._evaluate_on_cpu(self.case.stock, self._nudge(eps), self._nudge(gradient_eps))

    def _nudge(self, eps):
        def nudge(tensor):
            step = torch.rand(tensor.shape, generator=self.source.generator, dtype=torch.float64)
            return (tensor * (1 + eps * (1.5 * step - 0.75))).float()

        return nudge

    def direct_term(self):
        """The size of RevIN's `dy * weight / stdev`, which the statistics' share of dx can cancel
        to nothing. PyTorch then rounds both alike, and a fused multiply-add does not."""
        case = self.case
        if not isinstance(case, Norm) or (case.detach_stats and not case.subtract_last):
            return 0
        direct = dataclasses.replace(case, detach_stats=True, subtract_last=False)
        return _largest(self._evaluate_on_cpu(direct.stock, torch.Tensor.float)["dx"])

    def remember(self, name, tensor):
        if tensor is not None:
            self.originals.append((name, tensor, tensor.clone()))

    def _incoming_gradient(self, name, output):
        if name not in self.incoming:
            layout = self.case.gradient_layout
            self.incoming[name] = self.source.activation(output.shape, output.dtype, layout)
            self.remember(f"the gradient of {name}", self.incoming[name])
        return self.incoming[name]

    def _evaluate_on_cpu(self, function, convert, convert_gradient=None):
        inputs = _on_cpu(self.inputs) | self.case.given(self.inputs, self.backend)
        incoming = _convert(_on_cpu(self.incoming), convert_gradient or convert)
        return self._evaluate(function, _convert(inputs, convert), lambda name, _: incoming[name])

    def _evaluate(self, function, inputs, incoming):
        leaves = {name: inputs[name].detach().requires_grad_() for name in self.wanted}
        outputs = {k: v for k, v in function(**inputs | leaves).items() if v is not None}
        results = {name: output.detach() for name, output in outputs.items()}
        roots = {name: output for name, output in outputs.items() if output.requires_grad}
        if roots:
            grads = [incoming(name, output) for name, output in roots.items()]
            found = torch.autograd.grad(list(roots.values()), list(leaves.values()), grads)
            results |= {f"d{name}": grad for name, grad in zip(leaves, found, strict=True)}
        return results


def _largest(tensor):
    return tensor.nan_to_num(0, 0, 0).abs().max().item()


def _excess(got, exact, allowed):
    """Each element's error, less `allowed` and its rounding to a half dtype."""
    if got.dtype == torch.float32:
        return (got - exact).abs() - allowed
    half = torch.finfo(got.dtype)
    allowed = allowed + half.eps / 2 * got.double().abs().clamp(half.tiny, half.max)
    # An overflow is right for any value that is out of range.
    within = exact.clamp(-half.max, half.max)
    error = torch.where(got.isinf(), got.clamp(-half.max, half.max) - within, got - exact)
    return error.abs() - allowed


def check(case, backend, neighbours=NEIGHBOURS):
    """Returns whether any neighbour was needed. They are computed only then, to save time."""
    trial = Trial(case, backend)
    got = _run_checked(trial)
    exact, eager = trial.exact(), trial.stock()
    assert got.keys() == exact.keys(), f"{case}: {list(got)} instead of {list(exact)}"
    pending = {}
    for name, value in got.items():
        want = exact[name]
        assert value.shape == want.shape, f"{case}: {name} is {value.shape}, not {want.shape}"
        if not value.is_floating_point():
            assert torch.equal(value, want), f"{case}: {name} differs"
            continue
        scale = max(_largest(want), trial.direct_term() if name == "dx" else 0)
        excess = _excess(value, want, ulps(case.reduction) * _FLOAT32.eps * scale + _FLOAT32.tiny)
        if not want.sum().isfinite() or not eager[name].sum().isfinite():
            finite, eager_finite = want.isfinite(), eager[name].isfinite()
            swallowed = value.isfinite() & ~finite & ~eager_finite
            assert not swallowed.any(), f"{case}: {name} hides a NaN or an infinity"
            excess = torch.where(finite & eager_finite, excess, 0)
        pending[name] = excess.max().item()
        assert math.isfinite(pending[name]), f"{case}: {name} is not finite where it should be"
    worst = dict.fromkeys(pending, 0.0)
    for neighbour in range(neighbours + 1):
        eager = trial.stock_on_a_neighbour() if neighbour else eager
        worst = {name: max(worst[name], _largest(eager[name] - exact[name])) for name in pending}
        pending = {name: excess for name, excess in pending.items() if excess > 2 * worst[name]}
        if not pending:
            return neighbour > 0
    report = [f"{name} errs by {pending[name]:.3g}, eager by {worst[name]:.3g}" for name in pending]
    raise AssertionError(f"{case}: beyond rounding, {'; '.join(report)}")


def _run_checked(trial):
    """The back end's results, having seen that its kernels ran and left their inputs alone."""
    case, backend = trial.case, trial.backend
    before = backend.launches.copy()
    for name, tensor in trial.inputs.items():
        trial.remember(name, tensor)
    got = trial.run()
    if backend.fused:
        expected = set(case.kernels[: 2 if trial.incoming else 1])
        assert expected <= set(backend.launches - before), f"{case}: not all of {expected} ran"
    for name, tensor, original in trial.originals:
        assert same_bits(tensor, original), f"{case}: {name} was changed"
    for name, value in got.items():
        assert value.device == backend.device, f"{case}: {name} is on {value.device}"
    if "y" in got:
        assert got["y"].dtype == case.dtype, f"{case}: y is {got['y'].dtype}"
    for name in got.keys() & {"mean", "stdev", "last", "loss"}:
        assert got[name].dtype == torch.float32, f"{case}: {name} is {got[name].dtype}"
    return _on_cpu(got)
