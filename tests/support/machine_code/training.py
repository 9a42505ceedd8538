"""A PatchMixer training step that uses every op, on inputs that stay at the same addresses."""

import torch

import tsfast
from tsfast.models import PatchMixer

STEPS = 200


class Training:
    def __init__(self, device="cpu", batch=2, lookback=32, horizon=8, variables=3, **options):
        torch.manual_seed(0)
        options = {"d_model": 16, "dropout": 0.25} | options
        self.model = PatchMixer(variables, lookback, horizon, **options).to(device)
        self.loss = tsfast.SelectiveLoss(STEPS, variables, 0.25, 0.25).to(device)
        self.loss.uncertain.copy_(torch.rand(STEPS, variables) < 0.25)
        self.optimizer = torch.optim.SGD(self.model.parameters(), 0.05, foreach=False)
        self.x = torch.zeros(batch, lookback, variables, device=device)
        self.target, self.estimate = torch.zeros(2, batch, horizon, variables, device=device)
        self.start = torch.zeros(batch, dtype=torch.int64, device=device)

    def load(self, seed):
        """Copies a random batch in, and seeds the dropout."""
        torch.manual_seed(seed)
        for tensor in (self.x, self.target, self.estimate):
            tensor.copy_(torch.randn(tensor.shape))
        self.start.copy_(torch.randint(STEPS - self.target.shape[1], self.start.shape))

    def step(self):
        self.optimizer.zero_grad()
        loss = self.loss(self.model(self.x), self.target, self.start, self.estimate)
        loss.backward()
        self.optimizer.step()
        return loss.detach()

    def state(self):
        grads = {f"d{name}": weight.grad for name, weight in self.model.named_parameters()}
        found = self.model.state_dict() | self.loss.state_dict() | grads
        return {name: tensor.clone() for name, tensor in found.items()}
