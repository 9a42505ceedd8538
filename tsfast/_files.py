"""Writing files so that a reader, or a run that was killed, never finds half of one."""

import glob
import os
import stat
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

FilePath = str | os.PathLike[str]


def check_writable(path: FilePath) -> None:
    """Fails now, rather than after the work whose result was to go to `path`."""
    target = Path(path)
    if target.is_dir() or os.path.basename(path) in ("", "."):
        raise IsADirectoryError(f"{os.fspath(path)} is a folder: give the name of a file")
    folder = Path(os.path.realpath(target)).parent
    if not _is_stream(target) and not folder.is_dir():
        raise FileNotFoundError(f"cannot write {target}: create the folder {folder} first")
    # Check the mode too: a rename needs no permission on the file, and root passes `os.access`.
    if target.is_file() and not (os.access(target, os.W_OK) and target.stat().st_mode & 0o222):
        raise PermissionError(f"{target} is read-only: make it writable, or choose another name")
    if not os.access(target if _is_stream(target) else folder, os.W_OK):
        raise PermissionError(f"no permission to write {target}: choose another place")


@contextmanager
def atomic_write(path: FilePath) -> Iterator[BinaryIO]:
    """Opens a file that takes the place of `path`, and its mode, once it is whole and on disk."""
    check_writable(path)
    try:
        with open(path, "wb") if _is_stream(Path(path)) else _replacing(path) as file:
            yield file
    except BrokenPipeError:
        raise
    except OSError as error:
        named = type(error)(f"cannot write {path}: {error.strerror or error}")
        named.errno = error.errno
        raise named from error


@contextmanager
def _replacing(path: FilePath) -> Iterator[BinaryIO]:
    target = Path(path).resolve()
    partial = target.with_name(f"{_partial_stem(target)}.{os.getpid()}.partial")
    old = target.stat() if target.exists() else None
    mode = stat.S_IMODE(old.st_mode) if old else 0o666
    try:
        with open(partial, "wb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if old:
                with suppress(OSError, AttributeError):  # Needs privilege; Windows has no chown.
                    os.chown(partial, old.st_uid if os.geteuid() == 0 else -1, old.st_gid)
                with suppress(OSError):
                    os.chmod(partial, mode)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def _partial_stem(target: Path) -> str:
    """Short enough for any name that the file system takes."""
    name = os.fsencode(target.name)
    return f".{target.name if len(name) < 200 else zlib.crc32(name)}"


def remove_partial_files(path: FilePath) -> None:
    """Clears what a process that was killed inside `atomic_write(path)` left behind."""
    target = Path(path).resolve()
    for partial in target.parent.glob(f"{glob.escape(_partial_stem(target))}.[0-9]*.partial"):
        partial.unlink(missing_ok=True)


def _is_stream(path: Path) -> bool:
    """Pipes and devices are written to, never replaced."""
    return path.exists() and not path.is_file()
