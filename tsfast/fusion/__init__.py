"""Swap the fused ops into models that were written without tsfast."""

from .adapters.base import Adapter
from .adapters.registry import register_adapter, unregister_adapter
from .api import accelerate, explain, restore

__all__ = [
    "Adapter",
    "accelerate",
    "explain",
    "register_adapter",
    "restore",
    "unregister_adapter",
]
