"""Forecast the steps that follow a table, with a checkpoint from `tsfast train`."""

import argparse
import os
import sys

from ..training import Forecast, Forecaster
from ..training.forecasting.output import STANDARD_OUTPUT, check_output, file_format
from ._data import (
    add_data_arguments,
    check_distinct,
    memory_advice,
    plain_messages,
    reading_options,
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("checkpoint", nargs="+", help="several give the median of their forecasts")
    add_data_arguments(parser)
    parser.add_argument(
        "-o",
        "--output",
        default="forecast.csv",
        help=".csv, .tsv, .parquet, .xlsx, .json, or - for standard output (default: %(default)s)",
    )
    parser.add_argument("--plot", metavar="FILE", help="also draw it, as .png, .svg or .pdf")
    parser.add_argument("--non-negative", action="store_true", help="keep it at 0 or above")


def run(args: argparse.Namespace) -> int:
    outputs = [args.output, args.plot] if args.plot else [args.output]
    for index, output in enumerate(outputs):
        check_distinct(output, [args.data, *args.checkpoint, *outputs[:index]])
        check_output(output)
    file_format(args.output)
    with plain_messages(), memory_advice("forecast fewer rows or series, or try --device cpu"):
        members = [Forecaster.load(path, args.device) for path in args.checkpoint]
        series = members[0].read(args.data, **_columns_of(members), **reading_options(args))
        forecast = Forecast.median(
            [m.forecast(series, non_negative=args.non_negative) for m in members]
        )
        if args.plot:
            forecast.plot(args.plot)
        forecast.write(args.output)
        if args.output != STANDARD_OUTPUT:
            count = f" of {len(forecast.groups.bounds) - 1:,} series" if forecast.groups else ""
            report = f"wrote {len(forecast.values):,} steps{count} to {' and '.join(outputs)}"
            print(report, file=sys.stdout if os.path.isfile(args.output) else sys.stderr)
    return 0


def _columns_of(members: list[Forecaster]) -> dict[str, list[str]]:
    columns = (name for member in members for name in member.columns)
    inputs = (name for member in members for name in member._inputs.future + member._inputs.static)
    text = (name for member in members for name in member._inputs.labels)
    found = {"columns": columns, "inputs": inputs, "text_inputs": text}
    return {key: list(dict.fromkeys(names)) for key, names in found.items()}
