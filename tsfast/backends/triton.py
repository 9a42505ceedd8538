"""The triton back end."""

from typing import Any

import torch

missing: str | None = "this release has no triton kernels"


def decline(device: torch.device) -> str | None:
    return missing


def kernels() -> Any:
    raise NotImplementedError(missing)
