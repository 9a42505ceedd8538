"""Ordinary parts of a model, each from `[batch, time, WIDTH]` to the same shape.

A part passes its inner values through `self.tap`, which does something odd to one of them.
"""

import torch
import torch.nn.functional as F
from torch import nn

WIDTH = 8


class Reversed(torch.autograd.Function):
    @staticmethod
    def forward(ctx, h):
        ctx.save_for_backward(h)
        return h.sin()

    @staticmethod
    def backward(ctx, grad):
        return -grad * ctx.saved_tensors[0].cos()


def _keep(part, h, x, kept):
    kept.append(h)
    return h


def _store(part, h, x, kept):
    part.stored = h
    return h


def _scale_in_place(part, h, x, kept):
    h.mul_(1.5)
    return h


def _write_through_a_view(part, h, x, kept):
    h[0] = 0.5
    return h


def _overwrite_the_input(part, h, x, kept):
    x[:, 0] += 1
    return h


def _read_without_gradients(part, h, x, kept):
    with torch.no_grad():
        kept.append(h.abs().mean())
    return h


def _assign_data(part, h, x, kept):
    h.data = h.data * 0.5
    return h


def _hook_the_gradient(part, h, x, kept):
    if h.requires_grad:
        h.register_hook(lambda grad: None if grad is None else 2 * grad)
    return h


def _draw(part, h, x, kept):
    kept.append(torch.rand(3, dtype=torch.float32))
    return h


ODDITIES = [
    *(_keep, _store, _scale_in_place, _write_through_a_view, _overwrite_the_input),
    *(_read_without_gradients, _assign_data, _hook_the_gradient, _draw),
    lambda part, h, x, kept: h.detach(),
    lambda part, h, x, kept: Reversed.apply(h),
    lambda part, h, x, kept: h.mT.contiguous().mT,
    lambda part, h, x, kept: h if h.abs().sum() >= 0 else -h,
    lambda part, h, x, kept: h * part.rate,
]


class Part(nn.Module):
    taps = 1

    def __init__(self, choose):
        super().__init__()
        self.place = choose(range(2 * self.taps))  # Half of the parts do nothing odd.
        self.oddity, self.is_optional = choose(ODDITIES), choose([False, True])
        self.rate, self.style, self.stored = choose([0.0, 0.0, 0.3]), choose(range(60)), None
        self.build(choose)

    def build(self, choose):
        pass

    def forward(self, x, kept, branch=False):
        def tap(place, h):
            is_on = place == self.place and (branch or not self.is_optional)
            return self.oddity(self, h, x, kept) if is_on else h

        return self.compute(x, tap)

    def drop(self, h):
        return F.dropout(h, self.rate, self.training)


def _vector():
    return nn.Parameter(0.5 + torch.rand(WIDTH))


class Normalised(Part):
    taps = 6

    def build(self, choose):
        self.weight, self.bias, self.eps = _vector(), _vector(), choose([1e-5, 0.1])
        self.detaches = choose([(True, True), (True, False), (False, False), (False, True)])
        self.affine, self.from_last, self.in_place = (choose([False, True]) for _ in range(3))

    def spread(self, x, centred):
        if self.style % 5 == 0:
            return torch.sqrt(torch.var(centred, dim=1, keepdim=True, unbiased=False) + self.eps)
        if self.style % 5 == 1:
            return (x.var(1, keepdim=True) + self.eps) ** 0.5
        if self.style % 5 == 2:
            return x.std(1, keepdim=True) + self.eps
        if self.style % 5 == 3:
            return (centred.pow(2).mean(1, True) + self.eps).sqrt()
        return (self.eps + torch.var_mean(x, 1, correction=0, keepdim=True)[0]).sqrt()

    def compute(self, x, tap):
        centre = x[:, -1:] if self.from_last else x.mean(1, keepdim=True)
        centre = tap(0, centre.detach() if self.detaches[0] else centre)
        overwrites = self.in_place and self.style % 2 and not self.from_last
        centred = tap(1, x.sub_(centre) if overwrites else x - centre)
        spread = self.spread(x, centred)
        spread = tap(2, spread.detach() if self.detaches[1] else spread)
        z = tap(3, centred.div_(spread) if self.in_place else centred / spread)
        y = (z * self.weight + self.bias if self.affine else z).tanh()
        y = tap(4, (y - self.bias) / (self.weight + 1e-10) if self.affine else y * 1)
        if self.style % 3 == 0:
            spread, centre = (
                s[:, 0].unsqueeze(1).repeat(1, x.shape[1], 1) for s in (spread, centre)
            )
        if self.in_place:
            y *= spread
            y += centre
            return y
        return tap(5, y * spread) + centre


class Patched(Part):
    taps = 4

    def build(self, choose):
        self.padding = choose([(0, 0), (0, 2), (1, 3)])
        self.mode = choose(["replicate", "replicate", "constant"])
        self.project = nn.Linear(4, 6, bias=choose([False, True]))
        self.position = nn.Parameter(torch.randn(1, 20, choose([1, 6])))

    def compute(self, x, tap):
        patches = tap(1, tap(0, F.pad(x.mT, self.padding, self.mode)).unfold(-1, 4, 2))
        tokens = tap(2, self.project(patches.flatten(0, 1) if self.style % 2 else patches))
        if self.style % 3:
            tokens = tap(3, tokens + self.position[:, : tokens.size(-2)])
        return x + self.drop(tokens).sin().reshape(len(x), WIDTH, -1).mean(2)[:, None]


class Mixed(Part):
    taps = 4

    def build(self, choose):
        taps, dilation = choose([3, 4]), choose([1, 1, 2])
        self.along = nn.Conv1d(WIDTH, WIDTH, taps, padding="same", dilation=dilation, groups=WIDTH)
        self.across = nn.Conv1d(WIDTH, WIDTH, 1, groups=choose([1, 1, 2]))
        self.norm = nn.BatchNorm1d(WIDTH, affine=choose([True, False]))
        self.other_norm = choose([self.norm, nn.BatchNorm1d(WIDTH, momentum=choose([0.3, None]))])

    def compute(self, x, tap):
        rows = x.mT
        if self.style % 3 == 0:
            return F.relu(tap(1, self.norm(tap(0, self.along(rows)))), self.style % 2 == 0).mT
        h = tap(1, self.norm(F.gelu(tap(0, self.along(rows)))))
        h = tap(2, h.add_(rows) if self.style % 2 else rows + h)
        return self.other_norm(tap(3, F.gelu(self.across(h)))).mT


class Attended(Part):
    taps = 5

    def build(self, choose):
        self.qkv, self.out = nn.Linear(WIDTH, 3 * WIDTH), nn.Linear(WIDTH, WIDTH)
        self.scale = choose([0.4, nn.Parameter(torch.tensor(0.4), choose([False, True]))])
        self.register_buffer("mask", choose([None, torch.full((30, 30), -torch.inf).triu(1)]))

    def compute(self, x, tap):
        q, k, v = self.qkv(x).unflatten(2, (3, 2, -1)).permute(2, 0, 3, 1, 4)
        if self.style % 5 == 0:
            y = F.scaled_dot_product_attention(q, k, v, dropout_p=self.rate * self.training)
        else:
            product = q @ k.mT if self.style % 2 else torch.einsum("bhle,bhse->bhls", q, k)
            scores = tap(1, tap(0, product) * self.scale)
            if self.mask is not None:
                scores = scores + self.mask[: x.shape[1], : x.shape[1]]
            y = tap(3, self.drop(tap(2, scores.softmax(-1)))) @ v
        if self.style % 3 == 0:
            y = self.drop(y)
        return self.out(tap(4, y).transpose(1, 2).reshape(x.shape))


class FedForward(Part):
    taps = 3

    def build(self, choose):
        self.up, self.down = nn.Linear(WIDTH, 12), nn.Linear(12, WIDTH, bias=choose([False, True]))
        self.activation = choose([nn.GELU(), nn.GELU("tanh"), nn.ReLU(), nn.ReLU(inplace=True)])

    def compute(self, x, tap):
        y = self.down(tap(2, self.drop(tap(1, self.activation(tap(0, self.up(x)))))))
        return x.add_(y) if self.style % 3 == 0 else x + y


class Decomposed(Part):
    taps = 3

    def build(self, choose):
        self.window = choose([3, 4, 5])

    def compute(self, x, tap):
        left, right = (self.window - 1) // 2, self.window // 2
        if self.style % 2:
            padded = F.pad(x.mT, (left, right), "replicate")
        else:
            padded = torch.cat(
                [x[:, :1].repeat(1, left, 1), x, x[:, -1:].repeat(1, right, 1)], 1
            ).mT
        trend = tap(1, F.avg_pool1d(tap(0, padded), self.window, 1).mT)
        remainder = tap(2, x.sub_(trend) if self.style % 3 == 0 else x - trend)
        return self.drop(remainder).tanh() + self.drop(trend)


class Gated(Part):
    taps = 3

    def build(self, choose):
        self.norm, self.logits = nn.LayerNorm(WIDTH), nn.Linear(WIDTH, WIDTH)

    def compute(self, x, tap):
        h = tap(0, self.norm(x))
        gate = tap(2, tap(1, self.logits(h)).softmax(-1 if self.style % 4 else 1))
        return self.drop(F.gelu(h * gate if self.style % 2 else gate * x)) + x


class Convolved(Part):
    taps = 3

    def build(self, choose):
        self.branches = nn.ModuleList(nn.Conv1d(WIDTH, WIDTH, n, padding=n // 2) for n in (1, 3, 9))
        self.causal = nn.Conv1d(WIDTH, WIDTH, 2, padding=3 * (self.style % 2), dilation=3)

    def compute(self, x, tap):
        rows = x.mT
        parts = [tap(0, branch(rows)) for branch in self.branches]
        h = sum(parts) if self.style % 3 else tap(1, torch.stack(parts, -1)).mean(-1)
        if self.style % 2:
            return self.drop(tap(2, self.causal(h))[:, :, :-3].contiguous()).mT
        return self.drop(self.causal(tap(2, F.pad(h, (3, 0))))).mT


class FedForwardByConvolutions(Part):
    taps = 4

    def build(self, choose):
        self.up, self.down = nn.Conv1d(WIDTH, 12, 1), nn.Conv1d(12, WIDTH, 1)

    def compute(self, x, tap):
        y = tap(2, self.down(tap(1, self.drop(F.gelu(tap(0, self.up(x.mT)))))))
        return x + tap(3, self.drop(y.mT) if self.style % 2 else self.drop(y).mT)


class TorchsOwn(Part):
    taps = 2

    def build(self, choose):
        options = {"dropout": self.rate, "batch_first": choose([False, True])}
        self.attention = nn.MultiheadAttention(WIDTH, 2, **options)
        self.recurrent = choose([nn.GRU, nn.RNN])(WIDTH, WIDTH, 2, **options)

    def compute(self, x, tap):
        if self.style % 2:
            states, last = self.recurrent(x)
            return self.drop(tap(0, states)) + tap(1, last).mean()
        memory = x if self.style % 3 else tap(1, x.sin())
        y, _ = self.attention(x, memory, memory, need_weights=self.style % 4 == 0)
        return self.drop(tap(0, y))


PARTS = (
    *(Normalised, Normalised, Patched, Mixed, Attended, FedForward, Decomposed, Gated),
    *(Convolved, FedForwardByConvolutions, TorchsOwn),
)
