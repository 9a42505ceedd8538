"""Checkpoints: versioned, made of tensors and plain values only, and written atomically."""

import io
import os
import zipfile
from typing import Any

import torch

from .._files import FilePath, atomic_write
from ..tables.options import FORMAT1_READING

# Format 2 adds how the table was read, each series' own scaling, and future and static inputs.
# Format 3 adds the sheet and the layout, and scales labels alike in every series.
FORMAT_VERSION = 3
_VERSION_KEY = "tsfast_format"
_CONTENT = {"model", "columns", "mean", "std", "step_seconds", "weights"}


def save_checkpoint(path: FilePath, content: dict[str, Any]) -> None:
    # torch.save reports a full disk as an obscure RuntimeError; a plain write, as an OSError.
    buffer = io.BytesIO()
    torch.save({_VERSION_KEY: FORMAT_VERSION, **content}, buffer)
    with atomic_write(path) as file:
        file.write(buffer.getbuffer())


def load_checkpoint(path: FilePath) -> dict[str, Any]:
    unreadable = f"{path} is damaged, or is not a checkpoint written by `tsfast train`"
    with open(path, "rb") as file:
        try:
            _verify_checksums(zipfile.ZipFile(file))
            file.seek(0)
            # No mmap, whatever torch's settings say: the next epoch replaces the file.
            content = torch.load(file, map_location="cpu", weights_only=True, mmap=False)
        except Exception as error:  # a foreign file can fail in a dozen ways
            raise ValueError(unreadable) from error
    if not isinstance(content, dict) or _VERSION_KEY not in content:
        raise ValueError(unreadable)
    if content[_VERSION_KEY] not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"{path} has checkpoint format {content[_VERSION_KEY]}, but this tsfast reads up to "
            f"{FORMAT_VERSION}: upgrade tsfast"
        )
    if not content.keys() >= _CONTENT:
        raise ValueError(unreadable)
    return {"reading": FORMAT1_READING} | content


def check_not_checkpoint(path: FilePath) -> None:
    """Refuses to let other output replace an archive of torch's, even a damaged one."""
    if os.path.isfile(path) and os.access(path, os.R_OK):
        with open(path, "rb") as file:
            head = file.read(512)
        if head.startswith(b"PK\x03\x04") and b"/data.pkl" in head:
            raise FileExistsError(f"writing {path} would destroy a checkpoint: choose another name")


def _verify_checksums(archive: zipfile.ZipFile) -> None:
    """torch.load ignores the CRCs. A file saved under `set_crc32_options(False)` has all alike."""
    has_checksums = len({record.CRC for record in archive.infolist() if record.file_size}) > 1
    if has_checksums and (damaged := archive.testzip()):
        raise zipfile.BadZipFile(f"wrong checksum for {damaged}")
