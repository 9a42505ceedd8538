"""The kernels' GELU, read off a mixer whose other steps are exact. `-s` prints its errors."""

import torch
import torch.nn.functional as F

from tsfast import functional

EPS = torch.finfo(torch.float32).eps


def gelu_and_derivative(points):
    """The first branch is scaled by 0, and the second is `(gelu(1 x) - 0) / sqrt(1 + 0)`."""
    x = points.view(-1, 1, min(len(points), 1024)).requires_grad_()
    one, zero = points.new_ones(1), points.new_zeros(1)
    off = functional.BatchNormState(zero, zero, zero, one, training=False, eps=0.0)
    weights = zero.view(1, 1, 1), one.view(1, 1, 1)
    y = functional.patch_mixer(x, weights[0], None, off, weights[1], None, off._replace(weight=one))
    return y.detach().flatten().cpu(), torch.autograd.grad(y.sum(), x)[0].flatten().cpu()


def test_greatest_error(fused):
    count = fused.sweep(2**21, 2**12)
    magnitudes = torch.logspace(-30, 30, 512)
    points = torch.cat((torch.linspace(-12, 12, count), magnitudes, -magnitudes))
    value, derivative = gelu_and_derivative(points.to(fused.device))
    x = points.double().requires_grad_()
    exact = F.gelu(x)
    (exact_derivative,) = torch.autograd.grad(exact.sum(), x)
    value_error = ((value - exact).abs() / x.abs().clamp(min=1)).max().item()
    derivative_error = (derivative - exact_derivative).abs().max().item()
    print(f" value / max(1, |x|): {value_error:.2e}, derivative: {derivative_error:.2e}")
    assert value_error <= 2 * EPS
    assert derivative_error <= 3 * EPS


def test_error_near_the_minimum(cpu):
    """The GELU is flat there, so a batch norm after it magnifies its error most."""
    points = torch.linspace(-1, -0.5, 2**16)
    error = gelu_and_derivative(points)[0] - F.gelu(points.double())
    print(f" root mean square: {error.square().mean().sqrt():.2e}")
    assert error.square().mean().sqrt() <= EPS / 8  # One ulp of the minimum.


def test_the_derivatives_errors_cancel_in_a_sum(cpu):
    """Rounding errors do. The fit's own error is alike for neighbouring points."""
    points = torch.linspace(-4, 4, 2**19)
    x = points.double().requires_grad_()
    (exact,) = torch.autograd.grad(F.gelu(x).sum(), x)
    bias = (gelu_and_derivative(points)[1] - exact).view(64, -1).mean(1).abs().max()
    print(f" greatest mean over an interval of 1/8: {bias:.2e}")
    assert bias <= EPS / 4


def test_nan_is_not_swallowed(backend):
    value, derivative = gelu_and_derivative(torch.tensor([torch.nan], device=backend.device))
    assert value.isnan().all()
    assert derivative.isnan().all()
