"""Speed up a model that was written without tsfast, and check that it trains as before."""

import copy
import time

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import tsfast


class PatchTransformer(nn.Module):
    """A small PatchTST in plain PyTorch. It maps [batch, 336, variables] to 96 further steps."""

    def __init__(self, width: int = 16, patches: int = 41) -> None:
        super().__init__()
        self.embed = nn.Linear(16, width)
        self.position = nn.Parameter(0.02 * torch.randn(patches, width))
        self.encoder = nn.TransformerEncoderLayer(width, 4, 128, dropout=0.2, batch_first=True)
        self.head = nn.Linear(patches * width, 96)

    def forward(self, x: Tensor) -> Tensor:
        mean = x.mean(1, keepdim=True)
        stdev = (x.var(1, keepdim=True, correction=0) + 1e-5).sqrt()
        patches = ((x - mean) / stdev).mT.unfold(2, 16, 8)
        tokens = self.encoder((self.embed(patches) + self.position).flatten(0, 1))
        return self.head(tokens.reshape(*patches.shape[:2], -1)).mT * stdev + mean


def train(model: nn.Module, batches: list[Tensor]) -> tuple[float, float]:
    """Returns the last loss, and the median seconds of a step."""
    torch.manual_seed(0)  # One seed gives both models the same dropout masks.
    optimizer, seconds = torch.optim.AdamW(model.parameters()), []
    for windows in batches:
        start = time.perf_counter()
        loss = F.mse_loss(model(windows[:, :336]), windows[:, 336:])
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        seconds.append(time.perf_counter() - start)
    # The median leaves out the first step, in which tsfast captures the model.
    return loss.item(), torch.tensor(seconds).median().item()


torch.manual_seed(0)
series = (torch.arange(2000.0) / 4).sin()[:, None] + 0.3 * torch.randn(2000, 7)
windows = series.unfold(0, 336 + 96, 1).mT
batches = [windows[torch.randint(len(windows), (32,))] for _ in range(15)]

stock = PatchTransformer()
fast = tsfast.accelerate(copy.deepcopy(stock))

stock_loss, stock_seconds = train(stock, batches)
fast_loss, fast_seconds = train(fast, batches)

print(tsfast.explain(fast))
print(f"\nstock loss {stock_loss:.5f}, accelerated loss {fast_loss:.5f}")
print(f"A training step is {stock_seconds / fast_seconds:.1f} times as fast.")
