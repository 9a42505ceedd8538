"""PatchMixer (Gong et al., arXiv 2310.00655)."""

import torch
from torch import Tensor, nn

from .. import backends
from .._compat import has_hooks
from ..functional._checks import check_layout, check_positive
from ..nn import PatchEmbed, PatchMixerLayer, RevIN
from ..nn._base import Layer, is_bare
from ..ops.core import recompute
from . import _linear_head, _wide_linear
from ._normalizing import call_on_normalized

# With fewer token values, recomputing or folding saves less than its Python overhead.
_LARGE_BATCH = 2**20


class PatchMixer(Layer):
    """PatchMixer, which forecasts `[B, H, C]` from `[B, L, C]`, each variable on its own.

    This is the model of Gong et al. (arXiv 2310.00655). It applies RevIN, a patch embedding and
    mixer blocks, and adds a linear head to an MLP head.
    The state dict has the official checkpoint's keys, which is why the layers sit under `.model`.

    Args:
        num_features: C, the number of variables.
        lookback: L, the number of steps that the model sees.
        horizon: H, the number of steps that it forecasts.
        patch_len: The steps in a patch.
        stride: The steps from the start of one patch to the next.
        kernel_size: The width of each mixer block's depthwise convolution.
        d_model: The size of a token.
        depth: The number of mixer blocks.
        dropout: The dropout rate of the tokens.
        head_dropout: The dropout rate in both heads.
        recompute_tokens: In backward, compute the tokens of a large batch again instead of keeping
            them: the embedding's and, on the CPU, the mixer blocks'. Less memory is held between
            the passes, but the step's peak stays the same. It has no effect under `torch.compile`,
            or if a layer has hooks.

    Raises:
        TypeError: A size is not an integer.
        ValueError: A size is under 1, no patch fits the lookback, or a rate is out of range.

    Examples:
        >>> model = tsfast.models.PatchMixer(7, lookback=96, horizon=24, d_model=32)
        >>> model(torch.randn(8, 96, 7)).shape
        torch.Size([8, 24, 7])
    """

    def __init__(
        self,
        num_features: int,
        lookback: int,
        horizon: int,
        patch_len: int = 16,
        stride: int = 8,
        kernel_size: int = 8,
        d_model: int = 256,
        depth: int = 1,
        dropout: float = 0.2,
        head_dropout: float = 0.0,
        recompute_tokens: bool = True,
    ) -> None:
        super().__init__()
        check_positive(lookback=lookback, horizon=horizon, depth=depth)
        self.num_features, self.lookback, self.horizon = num_features, lookback, horizon
        embed = PatchEmbed(patch_len, stride, d_model, dropout=dropout)
        patches = embed.num_patches(lookback)
        self.recompute_tokens = recompute_tokens
        self._token_values_per_window = num_features * patches * d_model
        blocks = [PatchMixerLayer(patches, kernel_size=kernel_size) for _ in range(depth)]
        self.model = nn.ModuleDict(
            {
                "PatchMixer_blocks": nn.Sequential(*blocks),
                "W_P": embed,
                "head0": nn.Sequential(
                    nn.Flatten(-2), nn.Linear(patches * d_model, horizon), nn.Dropout(head_dropout)
                ),
                "head1": nn.Sequential(
                    nn.Flatten(-2),
                    nn.Linear(patches * d_model, 2 * horizon),
                    nn.GELU(),
                    nn.Dropout(head_dropout),
                    nn.Linear(2 * horizon, horizon),
                    nn.Dropout(head_dropout),
                ),
                "revin_layer": RevIN(num_features),
            }
        )

    def forward(self, x: Tensor, mask: Tensor | None = None) -> Tensor:
        """Forecast the steps that follow each window.

        Args:
            x: `[B, L, C]`, with the oldest step first.
            mask: `[B, L, C]`, true where a value counts. Sizes of 1 are repeated. A masked value
                has no effect, even if it is NaN.

        Returns:
            The forecast `[B, H, C]`, in x's units.

        Raises:
            TypeError: x is not a floating-point tensor, or `mask` is not a tensor.
            ValueError: A shape is not what the model was built for, or the devices disagree.
        """
        check_layout("x", x, 3, "[batch, lookback, variables]")
        if x.shape[1] != self.lookback:
            raise ValueError(
                f"PatchMixer was built with lookback={self.lookback}, but x has {x.shape[1]} steps "
                f"(shape {list(x.shape)}): pass the last {self.lookback} steps of each series."
            )
        # torch.compile decides what to recompute itself, and would guard on the batch size.
        large = (
            not torch.compiler.is_compiling()
            and not backends.transform_in_effect()
            and x.shape[0] * self._token_values_per_window >= _LARGE_BATCH
        )
        if large and self._recomputes():
            with recompute.instead_of_saving():
                forecast = self._forecast_each_series(x, mask, large)
        else:
            forecast = self._forecast_each_series(x, mask, large)
        forecast = forecast.view(x.shape[0], self.num_features, self.horizon).transpose(1, 2)
        return self.model["revin_layer"](forecast, "denorm")

    def _forecast_each_series(self, x: Tensor, mask: Tensor | None, large: bool) -> Tensor:
        layers = self.model
        revin, embed, linear_head = layers["revin_layer"], layers["W_P"], layers["head0"]
        if large and is_bare(revin, RevIN) and _linear_head.should_fold(linear_head, embed, x):
            series = revin(x, "norm", mask)
            tokens = embed(series).flatten(0, 1)
            linear_forecast = _linear_head.folded_forward(linear_head, embed, series)
        else:
            tokens = call_on_normalized(embed, (PatchEmbed,), x, revin, mask).flatten(0, 1)
            linear_forecast = _wide_linear.call(linear_head, tokens)
        return linear_forecast + _wide_linear.call(
            layers["head1"], layers["PatchMixer_blocks"](tokens)
        )

    def _recomputes(self) -> bool:
        return (
            self.recompute_tokens
            and recompute.is_possible()
            # A wrapper or a hook may edit the tokens unseen, or shard the weights before backward.
            and type(self.model["W_P"]) is PatchEmbed
            and not any(map(has_hooks, self.model.modules()))
        )
