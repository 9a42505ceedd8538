"""Patchers that adapt to their input. Like `PatchEmbed`, they map `[B, L, C]` to `[B, C, A, D]`."""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..functional import num_patches
from ..functional._checks import check_positive
from ..nn import PatchEmbed
from ..nn._base import Layer
from ._checks import check_window


class _DynamicPatcher(Layer):
    """A patcher with a linear layer over the whole window, which fixes its lookback."""

    def __init__(self, lookback: int, patches: int, d_model: int) -> None:
        super().__init__()
        self.lookback, self._patches, self.d_model = lookback, patches, d_model

    def num_patches(self, length: int) -> int:
        """How many tokens each variable's series becomes.

        Args:
            length: The series' number of steps.

        Returns:
            A, the size of the result's third dimension.

        Raises:
            ValueError: `length` is not the patcher's lookback.
        """
        if length != self.lookback:
            raise ValueError(f"The patcher was built with lookback={self.lookback}, not {length}.")
        return self._patches


class StrideMixturePatcher(_DynamicPatcher):
    """Embeds each series at several scales, and blends them by a softmax gate on that series.

    Scales with fewer patches than the finest are padded with zero tokens at the end.

    Args:
        lookback: L, the number of steps in a window.
        scales: The `(patch_len, stride)` of each embedding.
        d_model: D, the size of a token.
        dropout: The dropout rate of each scale's tokens.

    Raises:
        TypeError: A size is not an integer.
        ValueError: A size is under 1, `scales` is not one or more pairs, no patch of a scale fits
            the lookback, or `dropout` is out of range.
    """

    def __init__(
        self,
        lookback: int,
        scales: Sequence[Sequence[int]] = ((4, 2), (8, 4), (12, 6)),
        d_model: int = 64,
        dropout: float = 0.0,
    ) -> None:
        check_positive(lookback=lookback)
        if not scales or not all(isinstance(s, Sequence) and len(s) == 2 for s in scales):
            raise ValueError(f"scales must be one or more (patch_len, stride), not {scales!r}.")
        embeds = [PatchEmbed(length, step, d_model, dropout=dropout) for length, step in scales]
        super().__init__(lookback, max(embed.num_patches(lookback) for embed in embeds), d_model)
        self.embeds = nn.ModuleList(embeds)
        self.gate = nn.Sequential(
            nn.Linear(lookback, d_model), nn.GELU(), nn.Linear(d_model, len(scales)), nn.Softmax(-1)
        )

    def forward(self, x: Tensor) -> Tensor:
        """Embed each variable's series at every scale, and blend the tokens.

        Args:
            x: `[B, L, C]`, with the oldest step first.

        Returns:
            The tokens `[B, C, A, D]`, where A is `num_patches(L)`.

        Raises:
            TypeError: x is not a floating-point tensor.
            ValueError: x is not `[B, L, C]` with the patcher's lookback as L.
        """
        check_window(x, None, self.lookback)
        shares = self.gate(x.transpose(1, 2))[..., None, None].unbind(2)
        weighted = [share * embed(x) for share, embed in zip(shares, self.embeds, strict=True)]
        padded = [F.pad(tokens, (0, 0, 0, self._patches - tokens.shape[2])) for tokens in weighted]
        return sum(padded[1:], padded[0])


class OffsetPatcher(_DynamicPatcher):
    """A patch embedding that moves each patch by a learned, fractional offset.

    A window's variables share the offsets. These start at 0, where the patches are those of
    `PatchEmbed` with `padding="end"`. Beyond the window its first or last value repeats.

    Args:
        lookback: L, the number of steps in a window.
        patch_len: The steps in a patch.
        stride: The steps from the start of one patch to the next, before the offsets.
        d_model: D, the size of a token.
        max_offset: The most steps that a patch can move, either way.
        dropout: The dropout rate of the tokens.

    Raises:
        TypeError: A size is not an integer.
        ValueError: A size is under 1, no patch fits the lookback, or `max_offset` or `dropout` is
            out of range.
    """

    def __init__(
        self,
        lookback: int,
        patch_len: int = 12,
        stride: int = 8,
        d_model: int = 64,
        max_offset: float = 4.0,
        dropout: float = 0.0,
    ) -> None:
        check_positive(lookback=lookback)
        if not 0 < max_offset < math.inf:
            raise ValueError(f"max_offset must be a positive number of steps, not {max_offset!r}.")
        super().__init__(lookback, num_patches(lookback, patch_len, stride), d_model)
        self.patch_len, self.stride, self.max_offset = patch_len, stride, max_offset
        self.offset_head = nn.Linear(lookback, self._patches)
        nn.init.zeros_(self.offset_head.weight)
        nn.init.zeros_(self.offset_head.bias)
        # The sampled patches are laid end to end, so the fused projection cuts them apart again.
        self.embed = PatchEmbed(patch_len, patch_len, d_model, padding="none", dropout=dropout)

    def offsets(self, x: Tensor) -> Tensor:
        """Compute how far each patch moves.

        Args:
            x: `[B, L, C]`, with the oldest step first.

        Returns:
            `[B, A]`: how many steps after `index * stride` each patch starts.

        Raises:
            TypeError: x is not a floating-point tensor.
            ValueError: x is not `[B, L, C]` with the patcher's lookback as L.
        """
        check_window(x, None, self.lookback)
        return self.max_offset * self.offset_head(x.mean(2)).tanh()

    def forward(self, x: Tensor) -> Tensor:
        """Sample each patch at its offset by linear interpolation, and embed it.

        Args:
            x: `[B, L, C]`, with the oldest step first.

        Returns:
            The tokens `[B, C, A, D]`, where A is `num_patches(L)`.

        Raises:
            TypeError: x is not a floating-point tensor.
            ValueError: x is not `[B, L, C]` with the patcher's lookback as L.
        """
        offsets = self.offsets(x).to(x.dtype)
        whole = offsets.detach().floor()
        starts = self.stride * torch.arange(self._patches, device=x.device) + whole.long()
        steps = starts[..., None] + torch.arange(self.patch_len + 1, device=x.device)
        index = steps.clamp(0, self.lookback - 1).flatten(1)[..., None].expand(-1, -1, x.shape[2])
        values = x.gather(1, index).unflatten(1, (self._patches, self.patch_len + 1))
        patches = values[:, :, :-1].lerp(values[:, :, 1:], (offsets - whole)[..., None, None])
        return self.embed(patches.flatten(1, 2))


Patcher = PatchEmbed | StrideMixturePatcher | OffsetPatcher
