"""Every op as a function without state. Each checks its arguments and chooses a back end.

Inputs may have any strides. The kernels store float32, bfloat16 and float16, and compute in
float32; any other call runs in plain PyTorch. Under `tsfast.use_backend`, every function raises
`tsfast.BackendError` if the back end has its kernel but cannot serve the call.

The functions are safe to call from several threads. "gelu" is the erf form. A kernel's result is
contiguous unless its function says otherwise. No kernel saves its main output, its own dropout mask
or attention weights for backward. The decompositions and plain dropout do not save their input.
"""

from ..backends.reference.batch_norm import BatchNormState
from ..backends.reference.decompose import Decomposition
from ..backends.reference.revin import RevINStats
from ._attention import attention
from ._batch_norm import batch_norm
from ._decompose import decompose, decompose_exponential
from ._depthwise_conv1d import depthwise_conv1d
from ._dropout import dropout
from ._feed_forward import feed_forward
from ._layer_norm import layer_norm
from ._linear import linear
from ._patch_embed import num_patches, patch_embed, revin_patch_embed
from ._patch_mixer import patch_mixer
from ._pointwise_conv1d import pointwise_conv1d
from ._revin import revin_denorm, revin_norm
from ._selective import SelectiveResult, masked_mse, selective_mse, uncertain_steps
from ._softmax_gate import softmax_gate

__all__ = [
    "BatchNormState",
    "Decomposition",
    "RevINStats",
    "SelectiveResult",
    "attention",
    "batch_norm",
    "decompose",
    "decompose_exponential",
    "depthwise_conv1d",
    "dropout",
    "feed_forward",
    "layer_norm",
    "linear",
    "masked_mse",
    "num_patches",
    "patch_embed",
    "patch_mixer",
    "pointwise_conv1d",
    "revin_denorm",
    "revin_norm",
    "revin_patch_embed",
    "selective_mse",
    "softmax_gate",
    "uncertain_steps",
]
