"""Late imports of the packages in the `train` extra."""

import importlib
from typing import Any


def require(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{module.partition('.')[0]} is needed here and is part of the `train` extra: "
            'run `pip install ".[train]"` in a clone of tsfast'
        ) from error
