"""The layers: parameters and state around `tsfast.functional`."""

from .patch_embed import PatchEmbed
from .patch_mixer import PatchMixerLayer
from .revin import RevIN
from .selective import SelectiveLoss

__all__ = ["PatchEmbed", "PatchMixerLayer", "RevIN", "SelectiveLoss"]
