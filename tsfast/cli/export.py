"""Write a checkpoint's forecaster as a graph for ONNX Runtime or torch.export.

The graph maps `history`, [batch, lookback, columns] in the table's own units with NaN for a missing
value, to `forecast` in those units. Covariates and a long table's scales are further inputs, and
the file's metadata names the columns. The file appears only once it has agreed with `forecast`.

example:
  tsfast export model.pt -o model.onnx
"""

import argparse

from ..training import Forecaster
from ._data import check_distinct, memory_advice, plain_messages


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("checkpoint", help="a file from `tsfast train`")
    add("-o", "--output", default="model.onnx", help=".onnx or .pt2 (default: %(default)s)")
    add(
        "--dtype",
        choices=("float32", "float64"),
        default="float32",
        help="of the inputs and outputs; float64 if a level is large beside its changes",
    )
    add("--non-negative", action="store_true", help="keep the forecast at 0 or above")


def run(args: argparse.Namespace) -> int:
    check_distinct(args.output, [args.checkpoint])
    with plain_messages(), memory_advice("export on a machine with more of it"):
        forecaster = Forecaster.load(args.checkpoint, "cpu")
        shapes = forecaster.export(args.output, dtype=args.dtype, non_negative=args.non_negative)
    print(f"wrote {args.output}, which agrees with `tsfast forecast`. In {args.dtype}:")
    for name, shape in shapes.items():
        print(f"  {name:<12}[{', '.join(map(str, ('batch', *shape)))}]")
    return 0
