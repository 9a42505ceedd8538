"""Writing files so that a reader, or a run that was killed, never finds half of one."""

import glob
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

FilePath = str | os.PathLike[str]


def check_writable(path: FilePath) -> None:
    """Fails now, rather than after the work whose result was to go to `path`."""
    target = Path(path)
    if target.is_dir():
        raise IsADirectoryError(f"{target} is a folder: give the name of a file")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {target}: create the folder {target.parent} first")
    if not os.access(target if _is_stream(target) else target.parent, os.W_OK):
        raise PermissionError(f"no permission to write {target}: choose another place")


@contextmanager
def atomic_write(path: FilePath) -> Iterator[BinaryIO]:
    """Opens a file that takes the place of `path` once it is complete and on disk."""
    check_writable(path)
    if _is_stream(Path(path)):
        with open(path, "wb") as stream:
            yield stream
        return
    target = Path(path).resolve()
    partial = target.with_name(f".{target.name}.{os.getpid()}.partial")
    try:
        with open(partial, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def remove_partial_files(path: FilePath) -> None:
    """Clears what a process that was killed inside `atomic_write(path)` left behind."""
    target = Path(path).resolve()
    for partial in target.parent.glob(f".{glob.escape(target.name)}.[0-9]*.partial"):
        partial.unlink(missing_ok=True)


def _is_stream(path: Path) -> bool:
    """Pipes and devices are written to, never replaced."""
    return path.exists() and not path.is_file()
