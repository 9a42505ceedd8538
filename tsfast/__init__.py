"""Fused kernels that make PyTorch time-series models faster with no change to their results."""

from . import _moved, functional, losses, models, selective
from .backends import BackendError, use_backend
from .bench.run import benchmark
from .fusion import Adapter, accelerate, explain, register_adapter, restore, unregister_adapter
from .nn import PatchEmbed, PatchMixerLayer, RevIN, SelectiveLoss

__version__ = "0.1.0"

_moved.install()

__all__ = [
    "Adapter",
    "BackendError",
    "PatchEmbed",
    "PatchMixerLayer",
    "RevIN",
    "SelectiveLoss",
    "accelerate",
    "benchmark",
    "explain",
    "functional",
    "losses",
    "models",
    "register_adapter",
    "restore",
    "selective",
    "unregister_adapter",
    "use_backend",
]
