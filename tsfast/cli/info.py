"""Show versions, back ends, the instruction set and threads."""

import argparse
import warnings
from pathlib import Path

import torch

from .. import backends
from ..bench.environment import availability, devices, environment
from ..bench.table import align


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The command has no options."""


def run(args: argparse.Namespace) -> int:
    rows = [[name, str(value)] for name, value in environment().items()]
    rows.insert(1, ["location", str(Path(__file__).parents[1])])
    rows += [["", ""], ["back end reference", "available"]]
    for name in backends.FUSED:
        usable, reason = availability(name)
        where = " and ".join(map(str, usable))
        state = f"available for {where} tensors" if usable else f"unavailable: {reason}"
        rows.append([f"back end {name}", state])
    rows += [["", ""], ["requested", backends.requested()]]
    rows += [[f"{device} tensors run on", _choice(device)] for device in devices()]
    print(align(rows, 2))
    return 0


def _choice(device: torch.device) -> str:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The same reason is printed.
            return "{}: {}".format(*backends.decide([torch.ones(1, device=device)]))
    except backends.BackendError as error:
        return f"nothing. {error}"
