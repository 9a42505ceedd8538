"""Loads a user's function from a file, and reports its errors in one line."""

import contextlib
import importlib.machinery
import importlib.util
import sys
import sysconfig
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch

# The frames in here are not the user's.
_LIBRARIES = (*map(sysconfig.get_path, ("stdlib", "purelib")), str(Path(__file__).parents[2]), "<")


class UserCodeError(ValueError):
    """The code that a user gave has raised."""


@contextlib.contextmanager
def blaming(what: str) -> Iterator[None]:
    """Turns an error into one that says `what` failed, and on which of the user's lines."""
    try:
        yield
    except (UserCodeError, torch.OutOfMemoryError):
        raise
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        own = [frame for frame in frames if not frame.filename.startswith(_LIBRARIES)]
        where = f" ({own[-1].filename}, line {own[-1].lineno})" if own else ""
        cause = str(error).strip().partition("\n")[0]
        if isinstance(error, SystemExit):
            cause = 'put the script\'s own work under `if __name__ == "__main__":`'
        raise UserCodeError(f"{what} raised {type(error).__name__}{where}: {cause}") from error


def file_of(target: str) -> str:
    return target.rpartition(":")[0]


def load(target: str) -> Callable[..., Any]:
    """The function that `FILE:FUNCTION` names. The file can import its neighbours."""
    path, name = Path(file_of(target)), target.rpartition(":")[2]
    if not file_of(target) or not name.isidentifier():
        raise ValueError(f"expected FILE:FUNCTION, such as mine.py:build, not {target!r}")
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}: give the path of a Python file")
    # TorchDynamo finds a function's globals by its module's name, so that must be a free one.
    module_name = "_tsfast_user_" + "".join(filter(str.isalnum, path.stem))
    loader = importlib.machinery.SourceFileLoader(module_name, str(path))
    spec: Any = importlib.util.spec_from_loader(module_name, loader)
    module = sys.modules[module_name] = importlib.util.module_from_spec(spec)
    if (folder := str(path.resolve().parent)) not in sys.path:
        sys.path.insert(0, folder)
    with blaming(f"importing {path}"):
        loader.exec_module(module)
    if not callable(function := getattr(module, name, None)):
        own = [k for k, v in vars(module).items() if getattr(v, "__module__", 0) == module_name]
        raise ValueError(f"{path} has no function {name!r}: it defines {', '.join(own) or 'none'}")
    return function
