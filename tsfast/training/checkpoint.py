"""Checkpoints: versioned, made of tensors and plain values only, and written atomically."""

import io
import zipfile
from typing import Any

import torch

from .files import FilePath, atomic_write

FORMAT_VERSION = 1
_VERSION_KEY = "tsfast_format"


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
            # torch.load does not look at the archive's checksums.
            intact = zipfile.ZipFile(file).testzip() is None
            file.seek(0)
            content = torch.load(file, map_location="cpu", weights_only=True) if intact else None
        except Exception as error:  # a foreign file can fail in a dozen ways
            raise ValueError(unreadable) from error
    if not isinstance(content, dict) or _VERSION_KEY not in content:
        raise ValueError(unreadable)
    if content[_VERSION_KEY] != FORMAT_VERSION:
        raise ValueError(
            f"{path} has checkpoint format {content[_VERSION_KEY]}, but this tsfast reads format "
            f"{FORMAT_VERSION}: upgrade tsfast"
        )
    return content
