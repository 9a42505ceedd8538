"""Triton kernels, installed as `tsfast.kernels`.

Each exported function fills the outputs of the primitive of that name in `tsfast.ops`, which checks
the arguments. Names in capitals are known when a kernel is compiled.
"""

from .launch import INTERPRETED, CompileFailure
from .patch_embed import patch_embed_forward
from .patch_embed_grad import patch_embed_backward
from .patch_mixer import patch_mixer_forward
from .patch_mixer_grad import patch_mixer_backward
from .revin import revin_denorm_forward, revin_norm_forward
from .revin_grad import revin_denorm_backward, revin_norm_backward
from .selective import selective_backward, selective_forward
from .selective_moments import selective_moments

__all__ = [
    "INTERPRETED",
    "CompileFailure",
    "patch_embed_backward",
    "patch_embed_forward",
    "patch_mixer_backward",
    "patch_mixer_forward",
    "revin_denorm_backward",
    "revin_denorm_forward",
    "revin_norm_backward",
    "revin_norm_forward",
    "selective_backward",
    "selective_forward",
    "selective_moments",
]
