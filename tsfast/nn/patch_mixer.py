"""The PatchMixer block as a layer."""

from typing import Any

from torch import Tensor, nn

from .. import backends, functional
from .._compat import has_global_hooks, has_hooks
from ..functional._checks import check_floating, check_positive
from ._base import Layer

_STOCK_BRANCH = [nn.Conv1d, nn.GELU, nn.BatchNorm1d]


class PatchMixerLayer(Layer):
    """The block of PatchMixer (Gong et al., 2023): depthwise, then pointwise mixing.

    It computes `h = x + BatchNorm(GELU(depthwise(x)))`, then `BatchNorm(GELU(pointwise(h)))`.
    Both convolutions have a bias, and the GELU is the erf form. The backward pass needs two saved
    activations, which are the input and the pointwise convolution's output.

    Args:
        dim: The input's channels. In PatchMixer, the number of patches.
        a: The output's channels. By default, `dim`.
        kernel_size: That of the depthwise convolution. It keeps the width by padding with
            `(kernel_size - 1) // 2` zeros on the left and `kernel_size // 2` on the right.

    Attributes:
        Resnet: The stock depthwise `Conv1d`, `GELU` and `BatchNorm1d`. They hold the state, under
            the official checkpoint's keys. The norm's settings apply, so `Resnet[2].eval()`
            freezes it.
        Conv_1x1: The same for the pointwise half. If a module of either is replaced or has hooks
            (SyncBatchNorm, pruning), they are all called one by one, unfused.

    Raises:
        TypeError: A size is not an integer.
        ValueError: A size is under 1.

    Examples:
        >>> tokens = torch.randn(56, 12, 32)  # batch * variables, patches, d_model
        >>> tsfast.PatchMixerLayer(12)(tokens).shape
        torch.Size([56, 12, 32])
    """

    def __init__(self, dim: int, a: int | None = None, kernel_size: int = 8) -> None:
        super().__init__()
        out = dim if a is None else a
        check_positive(dim=dim, a=out, kernel_size=kernel_size)
        depthwise = nn.Conv1d(dim, dim, kernel_size, groups=dim, padding="same")
        self.Resnet = nn.Sequential(depthwise, nn.GELU(), nn.BatchNorm1d(dim))
        self.Conv_1x1 = nn.Sequential(nn.Conv1d(dim, out, 1), nn.GELU(), nn.BatchNorm1d(out))

    def forward(self, x: Tensor) -> Tensor:
        """Mix a batch. In training mode, this updates the norms' running statistics.

        Args:
            x: `[N, dim, W]`.

        Returns:
            `[N, a or dim, W]`, in x's dtype or in autocast's.

        Raises:
            TypeError: x is not a floating-point tensor.
            ValueError: Its shape or device is wrong, or in training it has one value a channel.
        """
        first, second = self.Resnet, self.Conv_1x1
        obstacle = self._obstacle()
        if obstacle is None:
            return functional.patch_mixer(x, *_operands(first), *_operands(second))
        check_floating("x", x)
        backends.decide((x,), obstacle)  # Raises if a fused back end was forced.
        return second(x + first(x))

    def _obstacle(self) -> str | None:
        if has_global_hooks():
            return "global module hooks are registered, and would miss its submodules"
        if _is_stock(self.Resnet, "same") and _is_stock(self.Conv_1x1, (0,)):
            return None
        return "a submodule of this PatchMixerLayer is replaced or has hooks"


def _is_stock(branch: Any, padding: str | tuple[int]) -> bool:
    if type(branch) is not nn.Sequential or [type(part) for part in branch] != _STOCK_BRANCH:
        return False
    parts: list[Any] = list(branch)
    conv, gelu, _ = parts
    geometry = conv.padding, conv.padding_mode, conv.stride, conv.dilation
    return (
        geometry == (padding, "zeros", (1,), (1,))
        and (padding == "same" or (conv.kernel_size == (1,) and conv.groups == 1))
        and (padding != "same" or conv.groups == conv.in_channels == conv.out_channels)
        and gelu.approximate == "none"
        and not any([has_hooks(module) for module in (branch, *parts)])  # noqa: C419
    )


def _operands(branch: Any) -> tuple[Tensor, Tensor | None, functional.BatchNormState]:
    conv, _, norm = branch
    return conv.weight, conv.bias, norm_state(norm)


def norm_state(norm: Any) -> functional.BatchNormState:
    """The state of a stock `BatchNorm1d`, as its next call would use it. Internal."""
    # BatchNorm1d ignores the buffers in training, but not in eval, once tracking is turned off.
    buffers = norm.running_mean, norm.running_var, norm.num_batches_tracked
    if norm.training and not norm.track_running_stats:
        buffers = None, None, None
    return functional.BatchNormState(
        norm.weight, norm.bias, *buffers, norm.training, norm.momentum, norm.eps
    )
