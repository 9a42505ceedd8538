"""Train a model on a CSV file, on one process or under torchrun."""

import argparse
import ast
import csv
import os
import sys
from dataclasses import fields
from typing import Any

from ..training import TrainConfig, train
from ..training.config import CHOICES
from ..training.data import NAMED_SPLITS
from ._data import (
    add_data_arguments,
    check_distinct,
    flag,
    plain_messages,
    read_data,
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_data_arguments(parser)
    parser.add_argument(
        "-o", "--output", default="model.pt", help="the checkpoint (default: %(default)s)"
    )
    existing = parser.add_mutually_exclusive_group()
    existing.add_argument("--resume", action="store_true", help="continue it, if it exists")
    existing.add_argument("--overwrite", action="store_true", help="replace it, if it exists")
    parser.add_argument(
        "--columns", type=_names, metavar="A,B", help="the variables (default: all number columns)"
    )
    group = parser.add_argument_group("training")
    for setting in fields(TrainConfig):
        if "help" in setting.metadata:
            options = _options(setting.name, setting.default, setting.metadata["help"])
            group.add_argument(flag(setting.name), **options)
    group.add_argument(
        "--set",
        type=_model_argument,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="an argument of the model, such as d_model=64; may be repeated",
    )
    group.add_argument(
        "--split",
        type=_split,
        default=TrainConfig.split,
        help="training, validation and test rows, as fractions or counts, or "
        f"{' or '.join(NAMED_SPLITS)} (default: {','.join(map(str, TrainConfig.split))})",
    )


def run(args: argparse.Namespace) -> int:
    settings = {s.name: getattr(args, s.name) for s in fields(TrainConfig) if "help" in s.metadata}
    config = TrainConfig(model_args=dict(args.set), split=args.split, **settings)
    check_distinct(args.output, [args.data])
    with plain_messages():
        series = read_data(args, args.columns)
        try:
            train(
                series,
                config,
                args.output,
                resume=args.resume,
                overwrite=args.overwrite,
                device=args.device,
                verbose=True,
            )
        except KeyboardInterrupt:
            print("\ninterrupted: --resume continues from the last whole epoch", file=sys.stderr)
            return 130
        if os.environ.get("RANK", "0") == "0":
            print(f"\nwrote {args.output}")
    return 0


def _options(name: str, default: Any, description: str) -> dict[str, Any]:
    if default is False:
        return {"action": "store_true", "help": description}
    if default is None:
        return {"metavar": "NAME", "help": description}
    options = {"default": default, "help": f"{description} (default: %(default)s)"}
    if name in CHOICES:
        return options | {"choices": CHOICES[name]}
    return options | {"type": type(default), "metavar": "N" if type(default) is int else "X"}


def _names(text: str) -> list[str]:
    return next(csv.reader([text], skipinitialspace=True))


def _model_argument(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, such as d_model=64, got {text!r}")
    literal = value.capitalize() if value.lower() in ("true", "false", "none") else value
    try:
        return name.replace("-", "_"), ast.literal_eval(literal)
    except (ValueError, SyntaxError):
        return name.replace("-", "_"), tuple(value.split(",")) if "," in value else value


def _split(text: str) -> str | tuple[float, ...]:
    try:
        return tuple(map(float, text.replace("/", ",").split(",")))
    except ValueError:
        return text.lower()
