"""What is measured: an op, a shape and its settings."""

from dataclasses import dataclass, field

import torch

from .. import backends

_PATCHING = ("patch_len", "stride", "d_model", "dropout")
_SETTINGS = {
    "patch_embed": _PATCHING,
    "revin_patch_embed": _PATCHING,
    "patch_mixer": ("kernel_size",),
    "step": (*_PATCHING, "kernel_size", "horizon"),
    "dropout": ("dropout",),
    "attention": ("head_features",),
    **dict.fromkeys(("depthwise_conv1d", "decompose"), ("kernel_size",)),
    **dict.fromkeys(("pointwise_conv1d", "linear", "feed_forward"), ("d_model",)),
}
# The op that stands for a case which combines several, or names its op otherwise.
_MAIN_OPS = {
    "revin_patch_embed": "patch_embed",
    "selective": "selective_mse",
    "step": "patch_mixer",
}
_SYMBOLS = {
    "patch_len": "P",
    "stride": "S",
    "d_model": "D",
    "kernel_size": "K",
    "horizon": "H",
    "head_features": "F",
}


@dataclass(frozen=True)
class Case:
    """`shape` is the input's. A case that is not `training` runs in eval mode without autograd.

    In training, the input needs a gradient if `input_grad` says so. A first layer's does not.
    """

    name: str = field(compare=False)
    op: str
    shape: tuple[int, int, int]
    training: bool = True
    patch_len: int = 16
    stride: int = 8
    d_model: int = 256
    dropout: float = 0.0
    kernel_size: int = 8
    horizon: int = 96
    transposed: bool = False
    dtype: torch.dtype = torch.float32
    device: str = "cpu"
    input_grad: bool = True
    tf32: bool = False
    head_features: int = 4  # PatchTST's, on the ETT data.

    def has_kernel(self, backend: str) -> bool:
        return backends.has_kernel(_MAIN_OPS.get(self.op, self.op), backend)

    def describe(self) -> str:
        words = [str(list(self.shape)).replace(" ", "")]
        for setting in _SETTINGS.get(self.op, ()):
            if value := getattr(self, setting):
                words.append(f"{_SYMBOLS.get(setting, 'p=')}{value}")
        if self.op == "patch_embed" and self.input_grad:
            words.append("dx")
        if self.tf32:
            words.append("tf32")
        if self.transposed:
            words.append("transposed")
        if self.dtype != torch.float32:
            words.append(str(self.dtype).removeprefix("torch."))
        return " ".join(words)


CASES = {
    case.name: case
    for case in (
        Case("revin-eval", "revin_norm", (1024, 336, 7), training=False),
        Case("revin", "revin_norm", (1024, 336, 7)),
        Case("revin-wide", "revin_norm", (32, 336, 321)),
        Case("revin-small", "revin_norm", (32, 336, 7)),
        Case("denorm", "revin_denorm", (1024, 336, 7)),
        Case("embed", "patch_embed", (128, 336, 7), input_grad=False),
        Case("embed-16", "patch_embed", (512, 336, 7), d_model=16, input_grad=False),
        Case("embed-24", "patch_embed", (512, 336, 7), d_model=24, input_grad=False),
        Case("embed-dropout", "patch_embed", (128, 336, 7), dropout=0.2, input_grad=False),
        Case("embed-dropout-dx", "patch_embed", (128, 336, 7), dropout=0.2),
        Case("revin-embed", "revin_patch_embed", (128, 336, 7), input_grad=False),
        Case("mixer", "patch_mixer", (896, 42, 256)),
        Case("mixer-eval", "patch_mixer", (896, 42, 256), training=False),
        Case("mixer-demand", "patch_mixer", (1024, 64, 13), kernel_size=5),
        Case("mixer-demand-eval", "patch_mixer", (1024, 64, 13), training=False, kernel_size=5),
        Case("masked-mse", "masked_mse", (32, 336, 321)),
        Case("selective", "selective", (32, 336, 321)),
        Case("dropout", "dropout", (896, 42, 128), dropout=0.2),
        Case("batch-norm", "batch_norm", (896, 42, 16)),
        Case("layer-norm", "layer_norm", (896, 42, 16)),
        Case("softmax-gate", "softmax_gate", (896, 42, 16)),
        Case("depthwise", "depthwise_conv1d", (128, 448, 84), kernel_size=51),
        Case("pointwise", "pointwise_conv1d", (128, 448, 84), d_model=64),
        Case("decompose", "decompose", (896, 96, 16), kernel_size=25),
        Case("decompose-exponential", "decompose_exponential", (2048, 96, 7)),
        Case("attention", "attention", (896, 42, 16)),
        Case("linear", "linear", (896, 42, 16), d_model=16),
        Case("feed-forward", "feed_forward", (896, 42, 16), d_model=128),
        Case("step", "step", (128, 336, 7), dropout=0.2, input_grad=False),
    )
}
