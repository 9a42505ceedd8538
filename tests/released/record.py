"""Store what this release writes and offers: `python -m tests.released.record NEW_FOLDER`.

Run it once for each new format. A folder that exists is never made again.
"""

import json
import sys
from pathlib import Path

import numpy as np
import torch

import tsfast
from tests.fusion.layers import FAMILIES
from tsfast.cli import main

from . import subjects


def _trained(module, x):
    optimizer = torch.optim.SGD([torch.zeros(()), *module.parameters()], lr=0.05)
    if isinstance(module, tsfast.SelectiveLoss):
        subjects.call(module, x)
        module.end_epoch()
    else:
        subjects.call(module, x).sin().mean().backward()
    optimizer.step()
    optimizer.zero_grad()
    return module.eval()


def record_modules(folder):
    x = torch.randn(4, 24, 3)
    modules = {name: _trained(build(), x) for name, build in subjects.MODULES.items()}
    outputs = {name: subjects.call(module, x).detach() for name, module in modules.items()}
    torch.save({"x": x, **outputs}, folder / "outputs.pt")
    torch.save(
        {name: module.state_dict() for name, module in modules.items()}, folder / "states.pt"
    )
    torch.save(modules, folder / "pickled.pt")


def record_accelerated(folder):
    stored = {}
    for name, (build, make_input, _) in FAMILIES.items():
        model, x = tsfast.accelerate(build(), fuse_dropout=True).eval(), make_input()
        stored[name] = model, x, subjects.call(model, x).detach()
    torch.save(stored, folder / "accelerated.pt")


def record_checkpoints(folder):
    table, hours = folder / "table.csv", np.arange(120)
    times = np.datetime64("2024-03-01T00:00") + hours.astype("timedelta64[h]")
    noise = np.random.default_rng(0).normal(size=(2, len(hours)))
    values = 10 + 3 * np.sin(hours / 4) + noise[0], hours / 10 + noise[1]
    rows = [f"{t},{a:.2f},{b:.2f}\n" for t, a, b in zip(times, *values, strict=True)]
    table.write_text("date,load,price\n" + "".join(rows))
    for name in subjects.CHECKPOINTS:
        checkpoint = folder / f"{name}.pt"
        assert main([*subjects.train_command(name, table, checkpoint), "--epochs", "2"]) == 0
        assert main(["forecast", str(checkpoint), str(table), "-o", f"{folder}/{name}.csv"]) == 0


def record_interface(folder):
    for name, entries in (("signatures", subjects.signatures()), ("flags", subjects.flags())):
        lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items()]
        (folder / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    destination = Path(sys.argv[1])
    destination.mkdir()
    torch.manual_seed(0)
    for record in (record_modules, record_accelerated, record_checkpoints, record_interface):
        record(destination)
