"""The running statistics of batch norms. One launch serves two norms, since the mixer has two."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import increment_version

from .core.arguments import INT64, STORAGE, empty, expect, expect_parameters, require, sizes
from .core.registry import primitive


def _check_running(like: Tensor, mean: Tensor | None, variance: Tensor | None, norm: int) -> int:
    """Returns the channels of a norm's running statistics, or 0 if it has none."""
    require((mean is None) == (variance is None), "a running mean and variance come together")
    if mean is None:
        return 0
    shape = sizes(f"mean{norm}", mean, 1)
    expect(
        like, shape, STORAGE, contiguous=True, **{f"mean{norm}": mean, f"variance{norm}": variance}
    )
    return shape[0]


def _frozen(mean1: Tensor, variance1: Tensor, mean2: Any, variance2: Any, _: str) -> Any:
    second = None if mean2 is None else torch.stack((mean2, variance2))
    return torch.stack((mean1, variance1)), second


@primitive(reference=_frozen)
def running_stats_freeze(
    mean1: Tensor, variance1: Tensor, mean2: Tensor | None, variance2: Tensor | None, backend: str
) -> tuple[Tensor, Tensor | None]:
    """Outputs the running statistics of one or two norms, each as `[2, n]` float32."""
    first = _check_running(mean1, mean1, variance1, 1)
    second = _check_running(mean1, mean2, variance2, 2)
    return empty(mean1, (2, first)), None if mean2 is None else empty(mean1, (2, second))


def _run_update(kernels: Any, *operands: Any) -> None:
    kernels.running_stats_update(*operands)
    # BatchNorm1d's statistics keep their version, so that graphs which saved them stay valid.
    count1, count2 = operands[3], operands[8]
    increment_version([count for count in (count1, count2) if count is not None])


def _update(*args: Any) -> None:
    correction = args[10]
    for batch, mean, variance, count, momentum in (args[:5], args[5:10]):
        if count is not None:
            count += 1
        if batch is not None:
            weight = 1 / count.item() if momentum < 0 else momentum
            mean.lerp_(batch[0], weight)
            variance.lerp_(batch[1] * correction, weight)


@primitive(
    mutates=["mean1", "variance1", "count1", "mean2", "variance2", "count2"],
    run=_run_update,
    reference=_update,
)
def running_stats_update(
    batch1: Tensor,
    mean1: Tensor,
    variance1: Tensor,
    count1: Tensor | None,
    momentum1: float,
    batch2: Tensor | None,
    mean2: Tensor | None,
    variance2: Tensor | None,
    count2: Tensor | None,
    momentum2: float,
    correction: float,
    backend: str,
) -> None:
    """Moves the running statistics of one or two norms towards a batch's, one after the other.

    Each count gains 1, and a negative momentum stands for `1 / count`. `correction` multiplies the
    batch's variance.
    """
    require((batch2 is None) == (mean2 is None), "batch2 and mean2 come together")
    expect_parameters(batch1, (2, _check_running(batch1, mean1, variance1, 1)), batch1=batch1)
    expect_parameters(batch1, (2, _check_running(batch1, mean2, variance2, 2)), batch2=batch2)
    expect(batch1, (), INT64, count1=count1, count2=count2)
