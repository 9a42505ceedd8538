"""Forecast the steps that follow a CSV file, with a checkpoint from `tsfast train`."""

import argparse

from ..training import Forecast, Forecaster
from ..training.files import check_writable
from ..training.series import MissingColumnError, quote_names
from ._data import add_data_arguments, check_distinct, plain_messages, read_data


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("checkpoint", nargs="+", help="several give the median of their forecasts")
    add_data_arguments(parser)
    parser.add_argument(
        "-o", "--output", default="forecast.csv", help="the CSV to write (default: %(default)s)"
    )
    parser.add_argument("--plot", metavar="FILE", help="also draw it, as .png, .svg or .pdf")


def run(args: argparse.Namespace) -> int:
    outputs = [args.output, args.plot] if args.plot else [args.output]
    for index, output in enumerate(outputs):
        check_distinct(output, [args.data, *args.checkpoint, *outputs[:index]])
        check_writable(output)
    with plain_messages():
        members = [Forecaster.load(path, args.device) for path in args.checkpoint]
        columns = list(dict.fromkeys(name for member in members for name in member.columns))
        try:
            series = read_data(args, columns)
        except MissingColumnError as error:
            raise ValueError(f"{error}; the checkpoint needs {quote_names(columns)}") from None
        forecast = Forecast.median([member.forecast(series) for member in members])
        if args.plot:
            forecast.plot(args.plot)
        forecast.to_csv(args.output)
        print(f"wrote {len(forecast.values)} steps to {' and '.join(outputs)}")
    return 0
