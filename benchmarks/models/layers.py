"""Check that `accelerate` slows no stock layer down, over dtypes and extreme shapes.

Set TSFAST_MAX_ISA, with ATEN_CPU_CAPABILITY, ONEDNN_MAX_CPU_ISA and MKL_ENABLE_INSTRUCTIONS for the
stock side, to try a narrower instruction set.
"""

import argparse
import contextlib
import copy
import statistics
from collections.abc import Callable, Iterator
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import tsfast
from tsfast._timing import time_in_turns

Layer = tuple[str, Callable[[], nn.Module], tuple[int, ...]]
PRECISIONS = "float32", "autocast", "bfloat16", "float16"
# Checking a graph's guards takes a fixed time, which only a very short call would show.
FLOOR, GUARD_SECONDS = 0.9, 100e-6


class Attention(nn.Module):
    def __init__(self, written_out: bool, rate: float) -> None:
        super().__init__()
        self.written_out, self.dropout = written_out, nn.Dropout(rate)

    def forward(self, x: Tensor) -> Tensor:
        x = x.transpose(1, 2)
        if self.written_out:
            return self.dropout((x @ x.mT * 0.1).softmax(-1)) @ x
        return F.scaled_dot_product_attention(x, x, x, dropout_p=self.dropout.p * self.training)


class Inception(nn.Module):
    def __init__(self, channels: int, branches: int) -> None:
        super().__init__()
        sizes = range(branches)
        self.branches = nn.ModuleList(nn.Conv2d(channels, channels, 2 * i + 1, 1, i) for i in sizes)

    def forward(self, x: Tensor) -> Tensor:
        return torch.stack([branch(x) for branch in self.branches], -1).mean(-1)


class ConvFeedForward(nn.Module):
    def __init__(self, features: int, hidden: int) -> None:
        super().__init__()
        self.first, self.second = nn.Conv1d(features, hidden, 1), nn.Conv1d(hidden, features, 1)

    def forward(self, x: Tensor) -> Tensor:
        return self.second(F.gelu(self.first(x.mT))).mT


class SelfAttention(nn.Module):
    def __init__(self, features: int, heads: int) -> None:
        super().__init__()
        self.attention = nn.MultiheadAttention(features, heads, batch_first=True)

    def forward(self, x: Tensor) -> Tensor:
        return self.attention(x, x, x, need_weights=False)[0]


class SharedProduct(nn.Module):
    def __init__(self, *shape: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.randn(shape))

    def forward(self, x: Tensor) -> Tensor:
        return x @ self.weight


def feed_forward(features: int, hidden: int) -> nn.Module:
    return nn.Sequential(nn.Linear(features, hidden), nn.GELU(), nn.Linear(hidden, features))


def attentions() -> Iterator[Layer]:
    for shape in [
        *((256, 12, 4, 8), (64, 42, 4, 4), (64, 42, 8, 16), (16, 96, 4, 16), (16, 96, 4, 32)),
        *((32, 12, 8, 64), (8, 64, 8, 64), (2, 336, 8, 64), (1, 200, 4, 128), (1, 1024, 2, 16)),
        (1, 2048, 1, 64),
    ]:
        yield "attention, written out", partial(Attention, True, 0.0), shape
        yield "attention, in one call", partial(Attention, False, 0.0), shape
        yield "attention with dropout", partial(Attention, False, 0.1), shape
    for batch, tokens, features, heads in (64, 42, 16, 4), (16, 96, 128, 8), (2, 256, 512, 8):
        shape = batch, tokens, features
        yield "MultiheadAttention", partial(SelfAttention, features, heads), shape
        sizes = features, heads, 2 * features
        yield "encoder layer", partial(nn.TransformerEncoderLayer, *sizes, batch_first=True), shape


def convolutions() -> Iterator[Layer]:
    for shape in (1, 2, 100_000), (1, 1, 500_000), (4, 16, 20_000), (256, 1, 720), (512, 64, 8):
        for taps in 3, 25:
            sizes = shape[1], shape[1], taps, 1, taps // 2, 1, shape[1]
            yield f"depthwise, {taps} taps", partial(nn.Conv1d, *sizes), shape
    for shape, outputs in [
        *(((256, 1, 96), 16), ((32, 7, 96), 512), ((256, 16, 96), 16), ((64, 64, 96), 1)),
        *(((32, 64, 96), 64), ((16, 128, 96), 128), ((4, 256, 96), 256), ((2, 512, 96), 512)),
        *(((32, 512, 7), 512), ((512, 32, 4), 32), ((1, 32, 20_000), 32), ((1, 32, 96), 32)),
    ]:
        for taps in 1, 3, 9:
            sizes = shape[1], outputs, taps, 1, taps // 2
            yield f"Conv1d to {outputs}, {taps} taps", partial(nn.Conv1d, *sizes), shape
    for shape, branches in ((4, 32, 8, 24), 6), ((16, 32, 96, 2), 6), ((1, 128, 4, 4), 2):
        yield f"Inception of {branches}", partial(Inception, shape[1], branches), shape


def perceptrons() -> Iterator[Layer]:
    for shape, hidden in [
        *(((128, 42, 16), 128), ((64, 64, 64), 256), ((32, 64, 128), 512)),
        *(((32, 7, 512), 512), ((1, 2000, 256), 256), ((100_000, 1, 2), 4)),
    ]:
        yield f"feed-forward by {hidden}", partial(feed_forward, shape[2], hidden), shape
        yield f"1-tap feed-forward by {hidden}", partial(ConvFeedForward, shape[2], hidden), shape
    for shape, outputs in ((50_000, 16), 16), ((20_000, 128), 4), ((512, 512), 512):
        yield f"Linear to {outputs}", partial(nn.Linear, shape[1], outputs), shape
    for shape, weight in ((64, 7, 1, 96), (7, 96, 96)), ((16, 4, 64, 128), (4, 128, 128)):
        yield f"product by {list(weight)}", partial(SharedProduct, *weight), shape


def others() -> Iterator[Layer]:
    for shape in (96, 128, 16), (48, 32, 128), (24, 32, 512), (500, 1, 64), (96, 2, 512):
        for cls in nn.GRU, nn.RNN:
            yield cls.__name__, partial(cls, shape[2], shape[2]), shape
    for shape in (1, 2, 500_000), (50_000, 8, 2), (128, 42, 96):
        yield "Dropout", nn.Dropout, shape
        yield "GELU", nn.GELU, shape
        yield "LayerNorm", partial(nn.LayerNorm, shape[2]), shape
        yield "BatchNorm1d", partial(nn.BatchNorm1d, shape[1]), shape


def step(model: nn.Module, x: Tensor, autocast: bool) -> None:
    with torch.set_grad_enabled(model.training), torch.autocast("cpu", enabled=autocast):
        y = model(x)
    if model.training:
        y = y[0] if isinstance(y, tuple) else y
        torch.autograd.grad(y, [x, *model.parameters()], y.detach())


def compare(stock: nn.Module, x: Tensor, autocast: bool, seconds: float) -> tuple[float, bool]:
    """The speed-up, and whether that is too low."""
    models = {"stock": stock, "accelerated": tsfast.accelerate(copy.deepcopy(stock))}
    calls = {name: partial(step, model, x, autocast) for name, model in models.items()}
    for call in (*calls.values(), *calls.values()):
        call()
    pairs = list(zip(*time_in_turns(calls, seconds).values(), strict=True))
    allowed = statistics.median((before + GUARD_SECONDS) / after for before, after in pairs)
    return statistics.median(before / after for before, after in pairs), allowed < FLOOR


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--layer", action="append", help="only the layers whose names hold this; repeatable")
    add("--precision", action="append", choices=PRECISIONS, help="the default is all; repeatable")
    add("--no-limits", action="store_true", help="run the kernels at any size, to find the limits")
    add("--seconds", type=float, default=0.15, help="time for each figure")
    options = parser.parse_args()
    precisions, slower = options.precision or PRECISIONS, 0
    print(f"Training and inference, in {', '.join(precisions)}. A star marks a loss.")
    for name, build, shape in (*attentions(), *convolutions(), *perceptrons(), *others()):
        if not any(word in name for word in options.layer or [""]):
            continue
        print(f"{name:28} {list(shape)!s:20}", end="")
        for precision in precisions:
            dtype = getattr(torch, precision.replace("autocast", "float32"))
            x = torch.randn(shape, dtype=dtype, requires_grad=True)
            for training in True, False:
                stock = build().to(dtype).train(training)
                with tsfast.use_backend("cpu") if options.no_limits else contextlib.nullcontext():
                    speedup, is_loss = compare(stock, x, precision == "autocast", options.seconds)
                slower += is_loss
                print(f"{speedup:7.2f}{'*' if is_loss else ' '}", end="")
        print(flush=True)
    if slower:
        raise SystemExit(f"{slower} figures are under {FLOOR}x.")


if __name__ == "__main__":
    main()
