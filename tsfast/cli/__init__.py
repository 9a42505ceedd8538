"""The `tsfast` command.

Each public module here is a subcommand, with `add_arguments(parser)`, `run(args) -> int` and its
help as the docstring.
"""

import argparse
import importlib
import os
import pkgutil
import sys
from collections.abc import Sequence

from .. import BackendError, __version__


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="tsfast", description="Fused kernels for PyTorch time-series models."
    )
    parser.add_argument("--version", action="version", version=f"tsfast {__version__}")
    commands = parser.add_subparsers(title="commands", dest="command", required=True)
    for name in [found.name for found in pkgutil.iter_modules(__path__) if found.name[0] != "_"]:
        module = importlib.import_module(f"{__name__}.{name}")
        text = module.__doc__ or ""
        command = commands.add_parser(
            name,
            help=text.partition("\n")[0],
            description=text,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        module.add_arguments(command)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    args = _parser().parse_args(argv)
    try:
        status = importlib.import_module(f"{__name__}.{args.command}").run(args)
        sys.stdout.flush()
        return status
    except BrokenPipeError:
        # The reader has gone, as `head` does. Spare Python's last flush the same error.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (ValueError, OSError, ImportError, BackendError) as error:
        print(f"tsfast {args.command}: error: {' '.join(str(error).splitlines())}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print(f"tsfast {args.command}: interrupted", file=sys.stderr)
        return 130
