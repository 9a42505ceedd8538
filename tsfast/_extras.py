"""Late imports of the packages in the extras."""

import importlib
from typing import Any


def require(module: str, extra: str = "train") -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{module.partition('.')[0]} is needed here and is part of the `{extra}` extra: "
            f'run `pip install ".[{extra}]"` in a clone of tsfast'
        ) from error
