"""Runs a case on a back end, and holds every output and gradient against the float64 reference.

The bound is twice stock PyTorch's own error plus a few ulps. See docs/internals/testing.md.
"""

import math

import torch

import tsfast

from .backends import using_threads
from .cases.patch_embed import Embed, NormEmbed
from .cases.patch_mixer import Mixer
from .cases.revin import Denorm, Norm
from .cases.selective import Moments, Mse, Selective
from .inputs import Source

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
    """A case's tensors on one back end, and each way of computing its results from them.

    A case that is beyond the back end's kernel becomes the nearest that is not.
    """

    def __init__(self, case, backend):
        case = case.within_limits_of(backend)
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

    def stock_on_a_neighbour(self, index):
        eps = torch.finfo(self.case.precision).eps
        gradient_eps = max(eps, ulps(self.case.reduction) * _FLOAT32.eps)
        nudges = self._nudge(eps), self._nudge(gradient_eps)
        # PyTorch has two GELUs: oneDNN's, and its own, whose formula it also uses on a GPU.
        with torch.backends.mkldnn.flags(enabled=index % 2 == 0, allow_tf32=None):
            return self._evaluate_on_cpu(self.case.stock, *nudges)

    def _nudge(self, eps):
        def nudge(tensor):
            step = torch.rand(tensor.shape, generator=self.source.generator, dtype=torch.float64)
            return (tensor * (1 + eps * (1.5 * step - 0.75))).float()

        return nudge

    def direct_gradients(self):
        """The gradients with the statistics held constant, whose own share can cancel these."""
        results = self._evaluate_on_cpu(self.case.holding_statistics().stock, torch.Tensor.float)
        return {f"d{name}": results[f"d{name}"] for name in self.wanted if f"d{name}" in results}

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


def _rounding(case, tensor):
    return ulps(case.reduction) * _FLOAT32.eps * _largest(tensor) + case.resolution


def _worst_excess(case, name, got, exact, eager):
    assert got.shape == exact.shape, f"{case}: {name} is {got.shape}, not {exact.shape}"
    if not got.is_floating_point():
        assert torch.equal(got, exact), f"{case}: {name} differs"
        return 0
    excess = _excess(got, exact, _rounding(case, exact))
    if not math.isfinite(exact.sum().item() + eager.sum().item()):
        finite, eager_finite = exact.isfinite(), eager.isfinite()
        swallowed = got.isfinite() & ~finite & ~eager_finite
        assert not swallowed.any(), f"{case}: {name} hides a NaN or an infinity"
        excess = torch.where(finite & eager_finite, excess, 0)
    worst = excess.max().item()
    assert math.isfinite(worst), f"{case}: {name} is not finite where it should be"
    return worst


def check(case, backend, strict=False):
    """Returns whether the case is within the `strict` bound, which allows nothing for cancelling.

    The rest of the bound is computed only as far as it is needed, to save time.
    """
    trial = Trial(case, backend)
    case, got = trial.case, _run_checked(trial)
    exact, eager = trial.exact(), trial.stock()
    assert got.keys() == exact.keys(), f"{case}: {list(got)} instead of {list(exact)}"
    excess = {k: _worst_excess(case, k, got[k], exact[k], eager[k]) for k in got}
    eager_error = dict.fromkeys(got, 0.0)

    def beyond(eager):
        names = [name for name in got if excess[name] > 2 * eager_error[name]]
        for name in names:
            eager_error[name] = max(eager_error[name], _largest(eager[name] - exact[name]))
        return [name for name in names if excess[name] > 2 * eager_error[name]]

    if not beyond(eager):
        return True
    if not strict:
        for name, direct in trial.direct_gradients().items():
            excess[name] -= max(0, _rounding(case, direct) - _rounding(case, exact[name]))
        if any(not beyond(trial.stock_on_a_neighbour(i)) for i in range(NEIGHBOURS)):
            return False
    report = [f"{k} errs by {excess[k]:.3g}, eager by {eager_error[k]:.3g}" for k in beyond(eager)]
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
