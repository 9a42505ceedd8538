"""What is stored of a release, and how it is run. Written against the oldest release's API."""

import argparse
import dataclasses
import importlib
import inspect

import torch

import tsfast
from tsfast import models

_SIZES = 3, 24, 6
_SMALL = {"d_model": 4, "depth": 1, "width": 4}
_BRANCHES = {"branches": ((4, 2, 3), (8, 4, 3)), "branch_dim": 4, "fused_dim": 4, **_SMALL}

MODULES = {
    "revin": lambda: tsfast.RevIN(3, subtract_last=True),
    "embed": lambda: tsfast.PatchEmbed(8, 4, 5, dropout=0.1),
    "mixer": lambda: tsfast.PatchMixerLayer(24, 4, kernel_size=3),
    "loss": lambda: tsfast.SelectiveLoss(40, 3, uncertainty_ratio=0.3),
    "patchmixer": lambda: models.PatchMixer(*_SIZES, patch_len=8, stride=4, d_model=4),
    "nbeats": lambda: models.NBeats(*_SIZES, blocks=2, width=4, revin=True),
    "nbeats-interpretable": lambda: models.NBeats(*_SIZES, ("trend", "seasonality"), width=4),
    "dlinear": lambda: models.DLinear(*_SIZES, kernel_size=5, individual=True),
    "demand": lambda: models.DemandPointForecaster(*_SIZES, patcher="offsets", season=6, **_SMALL),
    "demand-quantile": lambda: models.DemandQuantileForecaster(
        *_SIZES, patcher="strides", season=6, **_BRANCHES
    ),
    "ensemble": lambda: models.MedianEnsemble([models.DLinear(3, n, 6) for n in (12, 24)]),
}

# The flags with which `tsfast train` made each checkpoint from table.csv.
CHECKPOINTS = {
    "patchmixer": "--set d_model=4 --uncertainty-ratio 0.2 --anomaly-ratio 0.1",
    "nbeats-interpretable": "--set width=4",
    "demand-quantile": "--target load --set d_model=2 --set depth=1 --set width=2"
    " --set branch_dim=2 --set fused_dim=2",
}

PUBLIC_MODULES = (
    "",
    ".functional",
    ".losses",
    ".models",
    ".nn",
    ".adapters",
    ".training",
    ".selective",
)


def train_command(name, table, checkpoint):
    sizes = "--lookback 24 --horizon 4 --device cpu"
    flags = f"--model {name} {sizes} {CHECKPOINTS[name]}".split()
    return ["train", str(table), "-o", str(checkpoint), *flags]


def call(module, x):
    if isinstance(module, tsfast.RevIN):
        return module(module(x, "norm").tanh(), "denorm")
    if isinstance(module, tsfast.SelectiveLoss):
        return module.train()(x, x.flip(1), torch.arange(len(x)) * 3)
    output = module(x)
    return output[0] if isinstance(output, tuple) else output


def _parameters(function):
    try:
        found = inspect.signature(function).parameters.values()
    except ValueError:  # An exception class has none.
        return []
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def public_names():
    """Each public name's dotted path, and its value."""
    for suffix in PUBLIC_MODULES:
        module = importlib.import_module("tsfast" + suffix)
        own = [n for n, v in vars(module).items() if getattr(v, "__module__", 0) == module.__name__]
        for name in getattr(module, "__all__", [n for n in own if n[0] != "_"]):
            yield f"tsfast{suffix}.{name}", getattr(module, name)


def signatures():
    """Each public function, class and method, with its parameters' names, kinds and defaults."""
    found = {}
    for path, value in public_names():
        found[path] = _parameters(value) if callable(value) else []
        if inspect.isclass(value):
            found.update({f"{path}.{key}": one for key, one in _members(value).items()})
    return found


def _members(cls):
    owners = [base for base in cls.__mro__ if base.__module__.startswith("tsfast")]
    names = {name for owner in owners for name in vars(owner) if name[0] != "_"}
    members = {name: getattr(cls, name) for name in names}
    if issubclass(cls, torch.nn.Module):  # Buffers are declared, and exist only on instances.
        declared = [name for owner in owners for name in inspect.get_annotations(owner)]
        members = dict.fromkeys(name for name in declared if name[0] != "_") | members
    if dataclasses.is_dataclass(cls):
        members |= dict.fromkeys(f.name for f in dataclasses.fields(cls) if f.name[0] != "_")
    return {n: _parameters(m) if inspect.isroutine(m) else [] for n, m in sorted(members.items())}


def flags():
    """Each command's flags and positional arguments, with their choices."""
    found = {}
    for command in ("bench", "check", "export", "forecast", "info", "train"):
        parser = argparse.ArgumentParser()
        importlib.import_module(f"tsfast.cli.{command}").add_arguments(parser)
        for action in parser._actions:
            for flag in action.option_strings or [action.dest]:
                found[f"{command} {flag}"] = action.choices and sorted(action.choices)
    return found
