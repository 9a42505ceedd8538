"""Helpers that bring `SelectiveLoss` into a training loop.

`tsfast.selective.trainer` has a `Trainer` for transformers.
"""

from ._estimator import fit_estimator
from ._starts import with_starts

__all__ = ["fit_estimator", "with_starts"]
