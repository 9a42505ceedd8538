"""The mixer's output, computed again from z."""

import pytest
import torch

from tests.support.compare import same_bits


def forward(shape, dtype, frozen):
    """Returns y, and the arguments that compute it again."""
    dim = shape[1]
    x, pointwise = torch.randn(shape).to(dtype), torch.randn(dim, dim, 1)
    gamma, beta, bias = torch.randn(3, dim)
    bias[0] = 100  # This channel's mean is subtracted before the product, unlike the others'.
    stats = torch.rand(2, dim) if frozen else None
    parameters = torch.randn(dim, 1, 5), beta, gamma, beta, pointwise, bias, gamma, beta
    y, z, _, batch = torch.ops.tsfast.patch_mixer_forward(
        x, *parameters, None, stats, 1e-5, 1e-3, True, "cpu"
    )
    return y, [z, gamma, beta, stats if frozen else batch, 1e-3, "cpu"]


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=["fp32", "bf16"])
def test_it_has_the_same_bits(cpu, dtype):
    for shape in [(37, 5, 11), (3, 7, 77), (2, 3, 1100), (5, 1, 1)]:
        for frozen in (False, True):
            y, arguments = forward(shape, dtype, frozen)
            assert same_bits(torch.ops.tsfast.patch_mixer_output(*arguments), y), shape


def test_its_contract():
    _, arguments = forward((2, 3, 4), torch.float32, False)
    operator = torch.ops.tsfast.patch_mixer_output.default
    torch.library.opcheck(operator, arguments, test_utils=("test_schema", "test_faketensor"))
    for index, tensor in enumerate(arguments[:4]):
        shorter = tensor[:, :2] if index == 0 else tensor[..., :2].contiguous()
        for wrong in (tensor.double(), tensor[None], tensor.to("meta"), tensor[:0], shorter):
            with pytest.raises((TypeError, ValueError)):
                operator(*arguments[:index], wrong, *arguments[index + 1 :])
