"""Train a model on a table, on one process or under torchrun."""

import argparse
import ast
import os
import sys
from dataclasses import fields
from typing import Any

from .._files import check_writable
from ..bench.settings import flag
from ..tables import read
from ..tables.options import Reading
from ..training import TrainConfig, train
from ..training.checkpoint import load_checkpoint
from ..training.config import CHOICES
from ..training.ranks import Ranks, choose_device, join_group
from ..training.splits import NAMED_SPLITS
from ._data import (
    add_data_arguments,
    check_distinct,
    memory_advice,
    names,
    plain_messages,
    reading_options,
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
        "--columns", type=names, metavar="A,B", help="the variables (default: all number columns)"
    )
    parser.add_argument(
        "--no-cuda-graph",
        action="store_true",
        help="on a GPU, run each step eagerly instead of replaying it as a CUDA graph",
    )
    # A flag that is not given stays out of `args`, so that TrainConfig knows it to be unset.
    group = parser.add_argument_group("training", argument_default=argparse.SUPPRESS)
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
        help="training, validation and test rows, as fractions or counts, or "
        f"{' or '.join(NAMED_SPLITS)} (default: {','.join(map(str, TrainConfig.split))})",
    )


def run(args: argparse.Namespace) -> int:
    settings = {s.name: getattr(args, s.name) for s in fields(TrainConfig) if s.name in args}
    config = TrainConfig(model_args=dict(args.set), **settings)
    check_distinct(args.output, [args.data])
    if args.output == "-":
        raise ValueError("a checkpoint is written after every epoch: give -o the name of a file")
    with join_group(choose_device(args.device)) as ranks, plain_messages(silent=ranks.rank > 0):
        try:
            _train(args, config, ranks)
        except KeyboardInterrupt:
            print("\ninterrupted: --resume continues from the last whole epoch", file=sys.stderr)
            return 130
        if ranks.rank == 0:
            print(f"\nwrote {args.output}")
    return 0


def _train(args: argparse.Namespace, config: TrainConfig, ranks: Ranks) -> None:
    def earlier_reading() -> dict[str, Any]:
        check_writable(args.output)
        resumes = args.resume and os.path.isfile(args.output)
        return load_checkpoint(args.output)["reading"] if resumes else {}

    reading = Reading(
        columns=args.columns,
        inputs=config.future + config.static,
        target=config.target,
        earlier=ranks.on_rank_zero(earlier_reading),
        **reading_options(args),
    )
    with memory_advice("read fewer --columns, or fewer rows"):
        series = read(args.data, reading)
    with memory_advice(
        "lower --batch-size (--accumulate keeps the step's size), --lookback, --horizon, or the "
        "model's size with --set"
    ):
        train(
            series,
            config,
            args.output,
            resume=args.resume,
            overwrite=args.overwrite,
            device=ranks.device,
            verbose=True,
            cuda_graph=not args.no_cuda_graph,
        )


def _options(name: str, default: Any, description: str) -> dict[str, Any]:
    if default is False:
        return {"action": "store_true", "help": description}
    if default is None:
        return {"metavar": "NAME", "help": description}
    if default == ():
        return {"type": names, "metavar": "A,B", "help": description}
    description += f" (default: {default})"
    if name in CHOICES:
        return {"choices": CHOICES[name], "help": description}
    metavar = "N" if isinstance(default, int) else "X"
    return {"type": type(default), "metavar": metavar, "help": description}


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
