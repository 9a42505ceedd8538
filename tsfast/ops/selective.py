"""The masked and the selective MSE on `[B, H, C]`, and the residuals' running moments.

`start` is contiguous int64 on the device, and its values are not checked here, since that would
stall a GPU. A window that does not lie inside the table has no uncertain steps and no moments.
"""

from typing import Any

import torch
from torch import Tensor

from ..backends import reference
from .arguments import BOOL, FLOAT32, INT64, STORAGE, empty, expect, require, sizes
from .autograd import Differentiable
from .registry import Tensors, primitive


def _check_windows(prediction: Tensor, target: Tensor, mask: Tensor | None) -> Any:
    shape = sizes("prediction", prediction, 3)
    expect(prediction, shape, STORAGE, prediction=prediction, target=target)
    expect(prediction, shape, BOOL, mask=mask)
    return shape


@primitive(
    "(Tensor prediction, Tensor target, Tensor? mask, Tensor? estimate, Tensor? start,"
    " Tensor? uncertain, SymInt anomaly_ratio, str backend) -> (Tensor, Tensor, Tensor?)"
)
def selective_forward(
    prediction: Tensor,
    target: Tensor,
    mask: Tensor | None,
    estimate: Tensor | None,
    start: Tensor | None,
    uncertain: Tensor | None,
    anomaly_ratio: int,
) -> Tensors:
    """Outputs `loss` (float32), `kept` (int64) and `keep`, as `reference.selective_keep`.

    There is a `keep` only with an `estimate` or an `uncertain` table; else the mask is what counts.
    """
    batch, _, variables = shape = _check_windows(prediction, target, mask)
    expect(prediction, shape, STORAGE, estimate=estimate)
    expect(prediction, (batch,), INT64, dense=True, start=start)
    require(0 <= anomaly_ratio < 2**32, "anomaly_ratio is in units of 2**-32, and under 1")
    if uncertain is not None:
        require(start is not None, "an uncertain table needs start")
        steps = sizes("uncertain", uncertain, 2)[0]
        expect(prediction, (steps, variables), BOOL, dense=True, uncertain=uncertain)
    selects = estimate is not None or uncertain is not None
    keep = empty(prediction, shape, torch.bool) if selects else None
    return empty(prediction, ()), empty(prediction, (), torch.int64), keep


@primitive(
    "(Tensor prediction, Tensor target, Tensor? keep, Tensor kept, Tensor dloss, str backend)"
    " -> Tensor"
)
def selective_backward(
    prediction: Tensor, target: Tensor, keep: Tensor | None, kept: Tensor, dloss: Tensor
) -> Tensor:
    """Outputs `where(keep, 2 * dloss * (prediction - target) / max(kept, 1), 0)`."""
    shape = _check_windows(prediction, target, keep)
    expect(prediction, (), INT64, kept=kept)
    expect(prediction, (), FLOAT32, dloss=dloss)
    return empty(prediction, shape, prediction.dtype)


@primitive(
    "(Tensor(a!) moments, Tensor prediction, Tensor target, Tensor? mask, Tensor start,"
    " bool absolute, str backend) -> ()"
)
def selective_moments(
    moments: Tensor,
    prediction: Tensor,
    target: Tensor,
    mask: Tensor | None,
    start: Tensor,
    absolute: bool,
) -> None:
    """Updates `moments`, `[3, num_steps, C]`, as `reference.update_moments` does."""
    batch, _, variables = _check_windows(prediction, target, mask)
    steps = sizes("moments", moments, 3)[1]
    expect(prediction, (3, steps, variables), FLOAT32, dense=True, moments=moments)
    expect(prediction, (batch,), INT64, dense=True, start=start)


def _save(ctx: Any, inputs: tuple[Any, ...], outputs: tuple[Any, ...]) -> None:
    prediction, target, mask = inputs[:3]
    _, kept, keep = outputs
    ctx.save_for_backward(prediction, target, mask if keep is None else keep, kept)


def _backward(ctx: Any, saved: Any, dloss: Tensor, *_: Tensor | None) -> Tensors:
    prediction, target, keep, kept = saved
    rest = keep, kept, dloss, ctx.backend
    wanted = ctx.needs_input_grad
    return (
        selective_backward(prediction, target, *rest) if wanted[0] else None,
        selective_backward(target, prediction, *rest) if wanted[1] else None,
    )


def _twin(ctx: Any, saved: Any) -> Tensors:
    return reference.masked_mse(*saved[:3])[:1]


mse = Differentiable(selective_forward, _save, _backward, _twin)
