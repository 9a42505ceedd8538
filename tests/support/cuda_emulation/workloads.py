"""Small calls that between them launch every kernel, each with several blocks and rounds."""

import torch

import tsfast
from tsfast import functional
from tsfast.functional import BatchNormState


def _leaves(*shapes):
    return [torch.randn(shape, requires_grad=True) for shape in shapes]


def _with_gradients(output, leaves):
    return [output.detach(), *torch.autograd.grad(output, leaves, torch.randn(output.shape))]


def revin(shape=(3, 70, 5)):
    x, weight, bias = leaves = _leaves(shape, shape[2:], shape[2:])
    y, stats = functional.revin_norm(x, weight, bias, detach_stats=False)
    return _with_gradients(functional.revin_denorm(y.sin(), stats), leaves)


def patch_embed(shape=(2, 90, 3), patch_len=20, width=40):
    patches = functional.num_patches(shape[1], patch_len, 4)
    leaves = _leaves(shape, (width, patch_len), (width,), (patches, width))
    return _with_gradients(functional.patch_embed(*leaves, stride=4), leaves)


def first_patch_embed(shape=(3, 90, 7), patch_len=20, width=72):
    """The series of a first layer need no gradient, which takes another kernel."""
    leaves = _leaves((width, patch_len), (width,))
    return _with_gradients(functional.patch_embed(torch.randn(shape), *leaves, stride=4), leaves)


def patch_mixer(shape=(5, 20, 70), out=18, taps=8):
    dim = shape[1]
    leaves = _leaves(shape, (dim, 1, taps), (out, dim, 1), (dim,), (dim,), (out,), (out,))
    x, depthwise, pointwise, *affine = leaves
    norm1, norm2 = BatchNormState(*affine[:2]), BatchNormState(*affine[2:])
    y = functional.patch_mixer(x, depthwise, None, norm1, pointwise, None, norm2)
    return _with_gradients(y, leaves)


def selective(shape=(3, 70, 7)):
    (prediction,) = leaves = _leaves(shape)
    target, estimate = torch.randn(2, *shape)
    moments, start = torch.zeros(3, shape[1] + 9, shape[2]), torch.randint(10, shape[:1])
    result = functional.selective_mse(
        prediction, target, start, estimate, anomaly_ratio=0.3, moments=moments
    )
    return [*_with_gradients(result.loss, leaves), result.keep.float(), moments]


ALL = revin, patch_embed, first_patch_embed, patch_mixer, selective


def agrees_with_the_reference(workload, tolerance=1e-4, **sizes):
    pairs = zip(run(workload, **sizes), run(workload, "reference", **sizes), strict=True)
    return all((ours - exact).abs().max() <= tolerance * exact.abs().max() for ours, exact in pairs)


def run(workload, backend="cuda", **sizes):
    torch.manual_seed(0)
    with tsfast.use_backend(backend):
        return workload(**sizes)
