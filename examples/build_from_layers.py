"""Build a forecaster from tsfast's layers, and train it on series with missing values."""

import torch
from torch import Tensor, nn

import tsfast

LOOKBACK, HORIZON, VARIABLES, WIDTH = 96, 24, 7, 32


class Mixer(nn.Module):
    """Maps [batch, LOOKBACK, VARIABLES], with NaN for a missing value, to HORIZON further steps."""

    def __init__(self) -> None:
        super().__init__()
        self.revin = tsfast.RevIN(VARIABLES)
        self.embed = tsfast.PatchEmbed(patch_len=16, stride=8, d_model=WIDTH, dropout=0.1)
        patches = self.embed.num_patches(LOOKBACK)
        self.mixer = tsfast.PatchMixerLayer(patches)
        self.head = nn.Linear(patches * WIDTH, HORIZON)

    def forward(self, x: Tensor) -> Tensor:
        tokens = self.embed(x, revin=self.revin, mask=~x.isnan())  # [B, variables, patches, WIDTH]
        mixed = self.mixer(tokens.flatten(0, 1)).view_as(tokens)
        return self.revin(self.head(mixed.flatten(2)).mT, "denorm")


def error(model: nn.Module, windows: Tensor) -> Tensor:
    x, y = windows[:, :LOOKBACK], windows[:, LOOKBACK:]
    return tsfast.functional.masked_mse(model(x), y, ~y.isnan())


torch.manual_seed(0)
series = 50 + 10 * (torch.arange(3000.0) / 4).sin()[:, None] + torch.randn(3000, VARIABLES)
series[torch.rand_like(series) < 0.05] = torch.nan
training, test = (part.unfold(0, LOOKBACK + HORIZON, 1).mT for part in series.split(2500))

model = Mixer()
optimizer = torch.optim.AdamW(model.parameters())
print(f"test MSE before training {error(model.eval(), test):.2f}")

model.train()
for _ in range(200):
    loss = error(model, training[torch.randint(len(training), (64,))])
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()

print(f"test MSE after training {error(model.eval(), test):.2f}; the noise alone gives 1")
