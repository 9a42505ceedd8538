"""PatchMixer (Gong et al., arXiv 2310.00655)."""

from torch import Tensor, nn

from ..functional._checks import check_layout, check_positive
from ..nn import PatchEmbed, PatchMixerLayer, RevIN


class PatchMixer(nn.Module):
    """Forecasts `[B, horizon, C]` from `[B, lookback, C]`, each variable on its own.

    The state dict has the official checkpoint's keys, which is why the layers sit under `.model`.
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
    ) -> None:
        super().__init__()
        check_positive(lookback=lookback, horizon=horizon, depth=depth)
        self.num_features, self.lookback, self.horizon = num_features, lookback, horizon
        embed = PatchEmbed(patch_len, stride, d_model, dropout=dropout)
        patches = embed.num_patches(lookback)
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
        check_layout("x", x, 3, "[batch, lookback, variables]")
        if x.shape[1] != self.lookback:
            raise ValueError(
                f"PatchMixer was built with lookback={self.lookback}, but x has {x.shape[1]} steps "
                f"(shape {list(x.shape)}): pass the last {self.lookback} steps of each series."
            )
        layers = self.model
        tokens = layers["W_P"](x, revin=layers["revin_layer"], mask=mask).flatten(0, 1)
        forecast = layers["head0"](tokens) + layers["head1"](layers["PatchMixer_blocks"](tokens))
        forecast = forecast.view(x.shape[0], self.num_features, self.horizon).transpose(1, 2)
        return layers["revin_layer"](forecast, "denorm")
