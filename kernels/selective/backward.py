"""The gradient of the masked and the selective mean squared error."""

import triton
import triton.language as tl
from torch import Tensor

from ..common.launch import launch
from ..common.memory import View
from ..common.series import Tiling, elementwise_config, own_chunk, read, series_view, write
from .windows import Windows, error_of, flattened


@triton.jit(do_not_specialize=["batch"])
def loss_backward_kernel(
    windows: Windows,
    kept: tl.tensor,
    dloss: tl.tensor,
    dprediction: View,
    batch: tl.tensor,
    tiling: Tiling,
) -> None:
    series, chunk = own_chunk(tiling, batch, tl.program_id(0), windows.mask)
    count = tl.load(kept)
    scale = tl.where(count < 0, 0.0, 2 * tl.load(dloss) / tl.maximum(count, 1).to(tl.float32))
    if windows.target is None:
        error = read(windows.prediction, series, chunk)
        counts = error != 0
    else:
        error, counts = error_of(windows, series, chunk), chunk.valid
    write(dprediction, series, chunk, tl.where(counts, scale * error, 0.0))


def selective_backward(
    prediction: Tensor,
    target: Tensor | None,
    keep: Tensor | None,
    kept: Tensor,
    dloss: Tensor,
    dprediction: Tensor,
) -> None:
    prediction, target, keep, dprediction = flattened(prediction, target, keep, dprediction)
    batch, config = prediction.shape[0], elementwise_config(prediction)
    programs = config.tiles(batch) * config.tiling.chunks
    windows = Windows(series_view(prediction), series_view(target), series_view(keep))
    args = windows, kept, dloss, series_view(dprediction), batch, config.tiling
    launch(loss_backward_kernel, programs, *args, warps=config.warps)
