"""Whether a kernel is worth running on a call. Every size limit is here, or for Triton beside it.

Each limit takes the arguments of its function, in `tsfast.functional` or beside its rule. An op
whose kernel gains on the reference at any size has none. In a captured graph the rival is the
model's own calls, which check nothing, so the lightest ops have a further limit there.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from .. import _compat
from . import onednn, triton_limits
from .reference.batch_norm import BatchNormState
from .selection import FUSED, STORAGE_DTYPES, decide, requested


def wants_gradient(*tensors: Tensor | None) -> bool:
    return torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in tensors)


def _always(*arguments: Any, **options: Any) -> bool:
    return True


def _has_native_half_products(x: Tensor) -> bool:
    """Whether PyTorch multiplies in half precision here. The kernels always do so in float32."""
    dtype = torch.get_autocast_dtype("cpu") if torch.is_autocast_enabled("cpu") else x.dtype
    return dtype in _compat.NATIVE_HALF_DTYPES


def _most_weights(x: Tensor, in_float32: int) -> int:
    """Against native half precision, a kernel gains only where memory takes most of the time."""
    return 2**12 if _has_native_half_products(x) else in_float32


def _dropout(x: Tensor, p: float, *, activation: str | None = None, **_: Any) -> bool:
    return x.numel() >= 2**13 and (p > 0 or activation == "gelu")


def _batch_norm(
    x: Tensor, norm: BatchNormState, dim: int = 1, *, activation: str | None = None, **_: Any
) -> bool:
    """PyTorch is slow at transposing and at a batch's statistics, and quick at the rest."""
    if x.numel() < max(2**16, 128 * x.shape[dim]):
        return False
    if not x.movedim(dim, 1).is_contiguous():
        return True
    has_slow_statistics = norm._uses_batch() and x.dtype == torch.float32
    return x.numel() >= 2**17 and (has_slow_statistics or activation == "gelu")


def _layer_norm(x: Tensor, *_: Any) -> bool:
    """PyTorch spends more on starting a short row than on its values."""
    widest, fewest = (96, 2048) if torch.is_grad_enabled() else (256, 1024)
    return x.shape[-1] <= widest and x.numel() >= fewest * x.shape[-1]


def _pointwise_conv1d(x: Tensor, weight: Tensor, bias: Tensor | None, groups: int) -> bool:
    """While a group's weights stay in cache. PyTorch is slower with groups than without."""
    if x.shape[0] * x.shape[2] < 64:
        return False
    if groups > 1:
        return weight.numel() <= groups * 2**16
    is_narrow = weight.numel() <= _most_weights(x, 2**14)
    return is_narrow and x.numel() >= 2**15 and 4 <= x.shape[2] <= 4096


def _conv1d(x: Tensor, weight: Tensor, *_: Any) -> bool:
    """While the weights stay in cache, and the rows are long enough to fill the vectors."""
    rows, width = x.shape[0], x.shape[2]
    is_narrow = weight.numel() <= _most_weights(x, 2**16)
    return is_narrow and 16 <= width <= 2**15 and rows * width >= 1024


def _depthwise_conv1d(x: Tensor, weight: Tensor, *_: Any, **__: Any) -> bool:
    """PyTorch is quick at short filters. A long row leaves the cache, and fills only one lane."""
    (rows, channels, width), taps = x.shape, weight.shape[2]
    if width > 2**15:
        return taps > 12 and rows * channels * taps >= 48
    return width >= 32 or taps > (3 if wants_gradient(x, weight) else 12)


def _linear_over_channels(x: Tensor, weight: Tensor, bias: Tensor | None) -> bool:
    """Where a convolution's products, one for each sample, would have very few columns."""
    return _is_float32(x) and x.shape[2] <= 16 <= x.shape[0] and weight.numel() >= 2**16


def _attention(query: Tensor, key: Tensor, value: Tensor, *, dropout: float, **_: Any) -> bool:
    """While there are heads for all lanes and threads, and their keys and values stay cached."""
    batch, heads, queries, features = query.shape
    widest = 256 if dropout else 8 if _has_native_half_products(query) else 64
    fits = features <= widest and value.shape[2] * (features + value.shape[3]) <= 2**18
    return batch * heads >= 16 and queries >= 4 and fits


def _softmax_gate(x: Tensor, logits: Tensor) -> bool:
    fewest = 2**18 if wants_gradient(x, logits) else 2**14
    return x.shape[-1] <= 512 and x.numel() >= fewest


def goes_to_onednn(x: Tensor, weight: Tensor) -> bool:
    return onednn.is_faster(x, weight) and not torch.is_autocast_enabled("cpu")


def _transposes_in_cache(x: Tensor, weight: Tensor) -> bool:
    is_strided = x.dim() > 2 and not x.is_contiguous()
    return (
        is_strided and weight.numel() <= _most_weights(x, 2**15) and x.numel() >= 2048 * x.shape[-1]
    )


def linear_copies_input(x: Tensor, weight: Tensor) -> bool:
    """Whether an `x` that is not contiguous should be copied for oneDNN."""
    return goes_to_onednn(x, weight) and not _transposes_in_cache(x, weight)


def _linear(x: Tensor, weight: Tensor, bias: Tensor | None) -> bool:
    """PyTorch's products are quick, unless they are narrow or need their input copied first."""
    if goes_to_onednn(x, weight) or _transposes_in_cache(x, weight):
        return True
    outputs, inputs = weight.shape
    if x.numel() < 8192 * inputs or outputs == 1:
        return False
    if min(inputs, outputs) <= 32 and weight.numel() <= 2**11 and wants_gradient(x, weight):
        return True
    return outputs <= 8 and inputs <= 128


def _batched_product(left: Tensor, right: Tensor) -> bool:
    """Where PyTorch would copy `right` for each matrix that shares it, or oneDNN is faster."""
    *batch, inputs, outputs = right.shape
    products = math.prod(torch.broadcast_shapes(left.shape[:-2], batch))
    sharing = products // math.prod(batch)
    rows = sharing * left.shape[-2]
    if sharing > 1 and inputs >= left.shape[-2] and sharing * inputs * outputs >= 2**19:
        return True
    # The results are copied once more, which only a long sum repays.
    is_wide = inputs >= 256 and onednn.is_wide(rows, outputs, inputs)
    return is_wide and onednn.outruns_mkl() and _is_float32(left)


def _is_float32(x: Tensor) -> bool:
    return x.dtype == torch.float32 and not torch.is_autocast_enabled("cpu")


def _conv_feed_forward(tokens: Tensor, *layers: Any, **_: Any) -> bool:
    return _is_float32(tokens) and tokens.numel() >= 2**14


def _summed_convolutions(x: Tensor, weights: tuple[Tensor, ...], *_: Any, **__: Any) -> bool:
    """A 1x7 and a 7x1 kernel together would have more taps than they have apart."""
    merged = math.prod(map(max, *[weight.shape[2:] for weight in weights]))
    is_smaller = merged <= sum(math.prod(weight.shape[2:]) for weight in weights)
    return is_smaller and x.numel() >= 128 * x.shape[1]


def _multi_head_attention(query: Tensor, *_: Any, **__: Any) -> bool:
    return _is_float32(query) and query.numel() >= 2**14


def _recurrent_layers(x: Tensor, initial: Tensor, *_: Any, **__: Any) -> bool:
    """While the recurrent weights stay in cache."""
    return _is_float32(x) and initial.shape[2] <= 256


def _feed_forward(x: Tensor, *layers: Any, dropout: float, **_: Any) -> bool:
    """While the weights stay in cache, and packing them and repeating a product cost little."""
    weight1, weight2 = layers[0], layers[2]
    # The mask depends on the choice, so with one it must not matter whether autograd is on.
    training = dropout > 0 or wants_gradient(x, weight1, weight2)
    rows, weights = x.numel() // x.shape[-1], weight1.numel() + weight2.numel()
    most = _most_weights(x, 40_000 if training else 160_000)
    return weights <= most and rows >= max(512, weights // 64)


def _revin_in_graph(x: Tensor, *_: Any, **options: Any) -> bool:
    return x.numel() >= (2**15 if torch.is_grad_enabled() else 2**13)


def _patch_embed_in_graph(
    x: Tensor, weight: Tensor, *_: Any, stride: int, dropout: float, **options: Any
) -> bool:
    fewest = 2**15 if torch.is_grad_enabled() and not dropout else 2**13
    return x.numel() * weight.shape[0] >= fewest * stride


def _dropout_in_graph(x: Tensor, p: float, **_: Any) -> bool:
    return p > 0 or x.numel() >= 2**17


# Only on a CPU. On a GPU, a small call gains by its fewer launches.
_LIMITS_IN_GRAPH: dict[str, Callable[..., bool]] = {
    "dropout": _dropout_in_graph,
    "patch_embed": _patch_embed_in_graph,
    "revin_denorm": _revin_in_graph,
    "revin_norm": _revin_in_graph,
}
_CPU_AT_ANY_SIZE = {"cpu": _always}
_EVERY_BACKEND_AT_ANY_SIZE = dict.fromkeys(FUSED, _always)
# The back ends that have each op's kernel, with their limits. Any other op is _CPU_AT_ANY_SIZE.
_LIMITS: dict[str, Mapping[str, Callable[..., bool]]] = {
    "attention": {"cpu": _attention, "triton": triton_limits.attention},
    "batch_norm": {"cpu": _batch_norm, "triton": triton_limits.batch_norm},
    "batched_product": {"cpu": _batched_product},
    "conv1d": {"cpu": _conv1d},
    "conv_feed_forward": {"cpu": _conv_feed_forward},
    "decompose": {"cpu": _always, "triton": triton_limits.decompose},
    "depthwise_conv1d": {"cpu": _depthwise_conv1d, "triton": triton_limits.depthwise_conv1d},
    "dropout": {"cpu": _dropout},
    "encoder_layer": {"cpu": _multi_head_attention},
    "feed_forward": {"cpu": _feed_forward, "triton": triton_limits.feed_forward},
    "layer_norm": {"cpu": _layer_norm},
    "linear": {"cpu": _linear},
    "linear_over_channels": {"cpu": _linear_over_channels},
    "masked_mse": _EVERY_BACKEND_AT_ANY_SIZE,
    "multi_head_attention": {"cpu": _multi_head_attention},
    "patch_embed": _EVERY_BACKEND_AT_ANY_SIZE,
    "patch_mixer": _EVERY_BACKEND_AT_ANY_SIZE,
    "pointwise_conv1d": {"cpu": _pointwise_conv1d},
    "recurrent_layers": {"cpu": _recurrent_layers},
    "revin_denorm": _EVERY_BACKEND_AT_ANY_SIZE,
    "revin_norm": _EVERY_BACKEND_AT_ANY_SIZE,
    "selective_mse": _EVERY_BACKEND_AT_ANY_SIZE,
    "softmax_gate": {"cpu": _softmax_gate},
    "summed_convolutions": {"cpu": _summed_convolutions},
}
# These promote their operands to one dtype. The others convert theirs to the first tensor's.
_PROMOTING = ("attention", "dropout", "masked_mse", "selective_mse", "softmax_gate")

_NO_KERNEL = "reference", "it has no kernel on this back end"
_TOO_SMALL = "reference", "the stock operators are as fast at this size"


def _is_traced() -> bool:
    return torch.compiler.is_compiling() or _compat.in_dispatch_mode()


def has_kernel(op: str, backend: str) -> bool:
    """Whether a back end has a kernel for `functional.<op>`, at some size."""
    return backend in _LIMITS.get(op, _CPU_AT_ANY_SIZE)


def tensors_among(values: tuple[Any, ...]) -> list[Tensor]:
    """The tensors among a call's arguments, those of a norm's state too."""
    found = []
    for value in values:
        if isinstance(value, Tensor):
            found.append(value)
        elif isinstance(value, tuple):
            found += [item for item in value if isinstance(item, Tensor)]
    return found


def worth_running(
    op: str, *arguments: Any, obstacle: str | None = None, in_graph: bool = False, **options: Any
) -> tuple[str, str]:
    """The back end whose kernel should serve `functional.<op>(*arguments, **options)`, and why.

    It is "reference" if stock operators should. A back end that was asked for has no size limits.
    `obstacle` is the caller's own reason why no kernel applies. `in_graph` is for the rules.
    """
    tensors = tensors_among((*arguments, *options.values()))
    asked, limits, dtype = requested(), _LIMITS.get(op, _CPU_AT_ANY_SIZE), tensors[0].dtype
    if asked != "reference":
        likely = ("cpu" if tensors[0].is_cpu else "triton") if asked == "auto" else asked
        if likely not in limits:
            return _NO_KERNEL
    if op in _PROMOTING:
        for tensor in tensors:
            if tensor.is_floating_point() and tensor.dtype not in STORAGE_DTYPES:
                dtype = tensor.dtype
    backend, reason = decide(tensors, obstacle, dtype)
    is_on_cpu_in_graph = in_graph and (asked, backend) == ("auto", "cpu")
    if is_on_cpu_in_graph and not _LIMITS_IN_GRAPH.get(op, _always)(*arguments, **options):
        return _TOO_SMALL
    if backend == "reference":
        return backend, reason
    if backend not in limits:
        return _NO_KERNEL
    if options.get("stock_mask") and (backend != "cpu" or _is_traced()):
        return "reference", "only the CPU's kernels take torch's own masks, and only eagerly"
    if backend == "triton" and triton_limits.is_beyond(op, *arguments, **options):
        return "reference", "its GPU kernel does not take these sizes (docs/reference/backends.md)"
    # Asked last, since it would tie an exported graph to the example's sizes.
    if asked == "auto" and not limits[backend](*arguments, **options):
        return _TOO_SMALL
    is_chosen = (asked, backend) == ("auto", "triton")
    if is_chosen and (drawback := triton_limits.drawback(op, *arguments, **options)):
        return "reference", drawback
    return backend, reason
