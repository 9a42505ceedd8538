"""Selective learning in a plain training loop. The five numbered lines are all that it adds."""

import torch
from torch.utils.data import DataLoader, TensorDataset

import tsfast

STEPS, LOOKBACK, HORIZON, VARIABLES = 1000, 96, 24, 7

torch.manual_seed(0)
series = (torch.arange(1500.0) / 4).sin()[:, None] + 0.3 * torch.randn(1500, VARIABLES)
history, future = series.split(STEPS)
windows, validation = (part.unfold(0, LOOKBACK + HORIZON, 1).mT for part in (history, future))
loader = DataLoader(TensorDataset(windows[:, :LOOKBACK], windows[:, LOOKBACK:]), 32, shuffle=True)

model = tsfast.models.PatchMixer(VARIABLES, LOOKBACK, HORIZON, d_model=16)
optimizer = torch.optim.Adam(model.parameters())

criterion = tsfast.SelectiveLoss(STEPS, VARIABLES, uncertainty_ratio=0.2, anomaly_ratio=0.2)  # 1
estimator = tsfast.selective.fit_estimator(loader)  # 2

for epoch in range(1, 6):
    model.train()
    kept = 0
    for x, y, start in tsfast.selective.with_starts(loader):  # 3
        loss = criterion(model(x), y, start, estimator(x))  # 4
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        kept += int(criterion.kept)
    criterion.end_epoch()  # 5

    with torch.no_grad():
        forecast = model.eval()(validation[:, :LOOKBACK])
    error = (forecast - validation[:, LOOKBACK:]).square().mean()
    share = kept / windows[:, LOOKBACK:].numel()
    print(f"epoch {epoch}: learnt from {share:.0%} of the targets, validation MSE {error:.4f}")
