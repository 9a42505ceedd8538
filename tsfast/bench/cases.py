"""What is measured: an op, a shape and its settings."""

import math
from dataclasses import dataclass, field
from typing import Any

import torch

from .. import backends

_PATCHING = ("patch_len", "stride", "d_model", "dropout")
_LAYER = ("training", "input_grad")  # An op with parameters has a gradient without the input's.
_SETTINGS = {
    **dict.fromkeys(("revin_norm", "revin_denorm"), _LAYER),
    **dict.fromkeys(("batch_norm", "layer_norm", "softmax_gate"), _LAYER),
    **dict.fromkeys(("patch_embed", "revin_patch_embed"), (*_PATCHING, *_LAYER)),
    **dict.fromkeys(("patch_mixer", "depthwise_conv1d"), ("kernel_size", *_LAYER)),
    **dict.fromkeys(("pointwise_conv1d", "linear", "feed_forward"), ("d_model", *_LAYER)),
    "masked_mse": ("masked", "training"),
    "selective": ("ratio", "num_steps"),
    "step": (*_PATCHING, "kernel_size", "horizon", "training"),
    "dropout": ("dropout", "training"),
    "attention": ("head_features", "training"),
    "decompose": ("kernel_size", "training"),
    "decompose_exponential": ("alpha", "training"),
}
# The op that stands for a case which combines several, or names its op otherwise.
_MAIN_OPS = {
    "revin_patch_embed": "patch_embed",
    "selective": "selective_mse",
    "step": "patch_mixer",
}
_SYMBOLS = {
    "dropout": "p=",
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
    masked: float = 0.1
    ratio: float = 0.25
    num_steps: int = 8640
    alpha: float = 0.3  # xPatch's.

    def __post_init__(self) -> None:
        """Makes the settings those that will run, so that none is shown and not used."""
        fitted = {}
        if self.op == "attention":
            fitted["head_features"] = math.gcd(self.shape[2], self.head_features)
        elif self.op == "pointwise_conv1d":
            fitted["d_model"] = math.gcd(self.shape[1], self.d_model)
        elif self.op == "selective":
            fitted["num_steps"] = max(self.num_steps, self.shape[1])
        vars(self).update(fitted)

    @property
    def settings(self) -> dict[str, Any]:
        """Those that this op has, beside the shape, the layout and the precision."""
        return {name: getattr(self, name) for name in _SETTINGS[self.op]}

    @property
    def precision(self) -> str:
        return "tf32" if self.tf32 else str(self.dtype).removeprefix("torch.")

    def has_kernel(self, backend: str) -> bool:
        return backends.has_kernel(_MAIN_OPS.get(self.op, self.op), backend)

    def describe(self) -> str:
        """In short, as the manual's tables and the results' files name the case."""
        words = [str(list(self.shape)).replace(" ", "")]
        for setting, value in self.settings.items():
            if value and setting in _SYMBOLS:
                words.append(f"{_SYMBOLS[setting]}{value}")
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
