"""Pickle accelerated models: `python -m tests.released.record_accelerated NEW_FILE`.

Run it once whenever what an accelerated model's pickle holds has changed.
"""

import sys
from pathlib import Path

import torch
from torch import nn

import tsfast
from tests.fusion import blocks, layers, revins

from . import program, subjects

MODELS = {
    **{name: family[:2] for name, family in (layers.FAMILIES | blocks.BLOCKS).items()},
    **{v.__name__: (lambda v=v: v().round_trip(), layers.series) for v in revins.VARIANTS},
    "batch-norm": (lambda: nn.BatchNorm1d(6), blocks.rows),
    "linear": (lambda: nn.Linear(blocks.WIDTH, 4), blocks.tokens),
    "dropout": (lambda: nn.Sequential(nn.Dropout(0.25), nn.GELU()), blocks.tokens),
    "dropout-call": (lambda: nn.Sequential(blocks.Sampling(0.25), nn.GELU()), blocks.tokens),
    "own-adapter": (program.forecaster, lambda: torch.randn(2, 24, 8)),
}


def record(file):
    """Each model with its input, and the stock model's output in eval mode from seed 0."""
    tsfast.register_adapter(program.StandardiseAdapter)
    stored = {}
    for name, (build, make_input) in MODELS.items():
        for fuse_dropout in (False, True):
            model, x = build().eval(), make_input()
            torch.manual_seed(0)
            output = subjects.call(model, x).detach()
            tsfast.accelerate(model, fuse_dropout=fuse_dropout)(x)
            stored[name, fuse_dropout] = model, x, output
    with file.open("xb") as stream:
        torch.save(stored, stream)


if __name__ == "__main__":
    torch.manual_seed(0)
    record(Path(sys.argv[1]))
