"""Swap the fused ops into models that were written without tsfast."""

from .api import accelerate, explain, restore
from .base import Adapter
from .registry import register_adapter, unregister_adapter

__all__ = [
    "Adapter",
    "accelerate",
    "explain",
    "register_adapter",
    "restore",
    "unregister_adapter",
]
