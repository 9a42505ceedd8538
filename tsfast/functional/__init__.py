"""Stateless forms of the layers. Each checks its arguments and chooses a back end per call."""

from ..backends.reference import BatchNormState, RevINStats
from ._patch_embed import num_patches, patch_embed, revin_patch_embed
from ._patch_mixer import patch_mixer
from ._revin import revin_denorm, revin_norm
from ._selective import SelectiveResult, masked_mse, selective_mse, uncertain_steps

__all__ = [
    "BatchNormState",
    "RevINStats",
    "SelectiveResult",
    "masked_mse",
    "num_patches",
    "patch_embed",
    "patch_mixer",
    "revin_denorm",
    "revin_norm",
    "revin_patch_embed",
    "selective_mse",
    "uncertain_steps",
]
