"""The ops in plain PyTorch: the specification, the test oracle and the fallback."""

from .dropout import dropout_factors
from .patch_embed import patch_embed
from .patch_mixer import BatchNormState, patch_mixer
from .precision import arithmetic_dtype
from .revin import RevINStats, revin_denorm, revin_norm
from .selective import below_quantile, fixed_point, masked_mse, selective_keep, update_moments

__all__ = [
    "BatchNormState",
    "RevINStats",
    "arithmetic_dtype",
    "below_quantile",
    "dropout_factors",
    "fixed_point",
    "masked_mse",
    "patch_embed",
    "patch_mixer",
    "revin_denorm",
    "revin_norm",
    "selective_keep",
    "update_moments",
]
