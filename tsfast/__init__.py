"""Fused kernels that make PyTorch time-series models faster with no change to their results."""

from . import functional, models
from .backends import BackendError, use_backend
from .nn import PatchEmbed, PatchMixerLayer, RevIN, SelectiveLoss

__version__ = "0.1.0"

__all__ = [
    "BackendError",
    "PatchEmbed",
    "PatchMixerLayer",
    "RevIN",
    "SelectiveLoss",
    "functional",
    "models",
    "use_backend",
]
