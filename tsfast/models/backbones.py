"""PatchMixer backbones that summarise a window `[B, L, C]` as one vector `[B, out_features]`."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ..functional._checks import check_positive
from ..nn import PatchEmbed, PatchMixerLayer, RevIN
from ..nn._base import Layer
from ._checks import check_choice, check_window
from ._normalizing import call_on_normalized, normalize
from .patchers import Patcher


class PooledBackbone(Layer):
    """A PatchMixer backbone that summarises a window `[B, L, C]` as `[B, out_features]`.

    It patches each variable, mixes its tokens along time and `d_model`, and averages the variables.

    Args:
        lookback: L, the number of steps in a window.
        patcher: A `PatchEmbed`, `StrideMixturePatcher` or `OffsetPatcher`.
        kernel_size: The width of each mixer block's depthwise convolution.
        depth: The number of mixer blocks.

    Attributes:
        out_features: The patcher's `d_model` times its number of patches.

    Raises:
        TypeError: A size is not an integer.
        ValueError: A size is under 1, or the patcher does not fit the lookback.
    """

    def __init__(
        self, lookback: int, patcher: Patcher, kernel_size: int = 5, depth: int = 3
    ) -> None:
        super().__init__()
        check_positive(lookback=lookback, depth=depth)
        self.lookback = lookback
        self.out_features = patcher.d_model * patcher.num_patches(lookback)
        self.patcher = patcher
        self.blocks = nn.Sequential(
            *(PatchMixerLayer(patcher.d_model, kernel_size=kernel_size) for _ in range(depth))
        )

    def forward(
        self, x: Tensor, *, revin: RevIN | None = None, mask: Tensor | None = None
    ) -> Tensor:
        """Summarise each window as one vector.

        Args:
            x: `[B, L, C]`, with the oldest step first.
            revin: A layer that normalises x first, and keeps the statistics for its "denorm".
            mask: With `revin`: `[B, L, C]`, true where a value counts. Sizes of 1 are repeated.

        Returns:
            The summaries `[B, out_features]`.

        Raises:
            TypeError: x is not a floating-point tensor, or `mask` is not a tensor.
            ValueError: The shapes or devices disagree, or there is a `mask` but no `revin`.
        """
        mask = check_window(x, mask, self.lookback)
        tokens = call_on_normalized(self.patcher, (PatchEmbed,), x, revin, mask)
        mixed = self.blocks(tokens.flatten(0, 1).transpose(1, 2))
        return mixed.unflatten(0, (x.shape[0], x.shape[2])).mean(1).flatten(1)


class MultiScaleBackbone(Layer):
    """Several pooled backbones, fused into one summary `[B, fused_dim]` of a window `[B, L, C]`.

    Args:
        branches: One or more backbones of the same lookback, usually with different patch lengths.
        branch_dim: The size to which each branch's summary is projected.
        fused_dim: The size of the result, which is also `out_features`.
        fusion: "concat" joins the branches, and "gated" averages them with softmax weights that
            depend on the window.

    Raises:
        TypeError: A size is not an integer.
        ValueError: A size is under 1, `fusion` is unknown, there is no branch, or their lookbacks
            differ.
    """

    def __init__(
        self,
        branches: Sequence[PooledBackbone],
        branch_dim: int = 128,
        fused_dim: int = 256,
        fusion: str = "concat",
    ) -> None:
        super().__init__()
        check_positive(branch_dim=branch_dim, fused_dim=fused_dim)
        check_choice("fusion", fusion, "concat", "gated")
        lookbacks = sorted({branch.lookback for branch in branches})
        if len(lookbacks) != 1:
            raise ValueError(f"Give one or more branches of one lookback, not of {lookbacks}.")
        self.lookback, self.out_features = lookbacks[0], fused_dim
        self.branches = nn.ModuleList(branches)
        self.projections = nn.ModuleList(nn.Linear(b.out_features, branch_dim) for b in branches)
        joined = len(branches) * branch_dim
        self.gate = nn.Linear(joined, len(branches)) if fusion == "gated" else None
        self.fuse = nn.Linear(joined if self.gate is None else branch_dim, fused_dim)

    def forward(
        self, x: Tensor, *, revin: RevIN | None = None, mask: Tensor | None = None
    ) -> Tensor:
        """Summarise each window as one vector.

        Args:
            x: `[B, L, C]`, with the oldest step first.
            revin: A layer that normalises x first, and keeps the statistics for its "denorm".
            mask: With `revin`: `[B, L, C]`, true where a value counts. Sizes of 1 are repeated.

        Returns:
            The summaries `[B, fused_dim]`.

        Raises:
            TypeError: x is not a floating-point tensor, or `mask` is not a tensor.
            ValueError: The shapes or devices disagree, or there is a `mask` but no `revin`.
        """
        x = normalize(x, revin, mask)  # once for all branches
        pairs = zip(self.branches, self.projections, strict=True)
        summaries = torch.stack([project(branch(x)) for branch, project in pairs], dim=1)
        if self.gate is None:
            return self.fuse(summaries.flatten(1))
        shares = self.gate(summaries.flatten(1)).softmax(1)
        return self.fuse((shares[..., None] * summaries).sum(1))
