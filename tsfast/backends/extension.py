"""Imports a compiled extension, or explains its absence."""

import importlib
from pathlib import Path
from typing import Any


def load(name: str, compiler: str) -> tuple[Any, str | None]:
    """The module `tsfast.<name>` and None, or None and the cause with its cure."""
    try:
        return importlib.import_module(f"tsfast.{name}"), None
    except ModuleNotFoundError:
        root = Path(__file__).resolve().parents[2]
        if (root / "csrc").is_dir():
            return None, (
                f"tsfast was imported from the checkout {root}, where tsfast.{name} is not built "
                f"(run `pip install -e .` there, with {compiler} on PATH, or start Python in "
                "another folder to use an installed tsfast)"
            )
        return None, f"tsfast.{name} was not built (put {compiler} on PATH and reinstall tsfast)"
    except ImportError as error:
        return None, f"tsfast.{name} does not load ({error}; reinstall tsfast on this machine)"
