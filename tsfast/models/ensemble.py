"""The median of several models' forecasts."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn

from ..functional._checks import check_floating, full_mask
from ..nn._base import Layer


class MedianEnsemble(Layer):
    """The median forecast of models that were trained apart, and may differ in their lookback.

    Args:
        members: Models that are called as `member(x, mask)`, give forecasts of one shape, and have
            the attributes `lookback`, `horizon` and `num_features`.

    Attributes:
        lookback: L, the longest of the members' lookbacks.

    Raises:
        TypeError: A member is not a module, or lacks one of the attributes.
        ValueError: There is no member, or they disagree on `horizon` or `num_features`.

    Examples:
        >>> members = [tsfast.models.DLinear(3, lookback, 6) for lookback in (12, 24, 36)]
        >>> ensemble = tsfast.models.MedianEnsemble(members)
        >>> ensemble(torch.randn(4, ensemble.lookback, 3)).shape
        torch.Size([4, 6, 3])
    """

    def __init__(self, members: Iterable[nn.Module]) -> None:
        super().__init__()
        self.members = nn.ModuleList(members)
        if not self.members:
            raise ValueError("An ensemble needs at least one member.")
        self._lookbacks = [_size(member, "lookback") for member in self.members]
        self.lookback = max(self._lookbacks)
        self.horizon = _common_size(self.members, "horizon")
        self.num_features = _common_size(self.members, "num_features")

    def forward(self, x: Tensor, mask: Tensor | None = None, **inputs: Tensor) -> Tensor:
        """Forecast with every member, and take the median.

        Args:
            x: `[B, L, ...]`. Each member sees as many of the newest steps as its own lookback.
            mask: Shaped like x, and true where a value counts. Sizes of 1 are repeated.
            **inputs: Further inputs for every member, such as `future_exog`.

        Returns:
            A tensor shaped like one member's forecast. Of an even number of members it is the mean
            of the middle two, and it is NaN wherever any member's is.

        Raises:
            TypeError: x is not a floating-point tensor, or `mask` is not a tensor.
            ValueError: x does not have L steps, or the mask's shape or device disagrees with it.
        """
        check_floating("x", x)
        if x.dim() < 2 or x.shape[1] != self.lookback:
            raise ValueError(
                f"x must span the longest lookback, {self.lookback} steps, but its shape is "
                f"{list(x.shape)}: pad a short history on the left and mask the padding."
            )
        mask = full_mask(mask, x)
        outputs = [
            member(x[:, -steps:], None if mask is None else mask[:, -steps:], **inputs)
            for member, steps in zip(self.members, self._lookbacks, strict=True)
        ]
        forecasts = torch.stack(outputs)
        # torch.median takes the lower of two middle values, which would bias the forecast.
        ordered, count = forecasts.sort(dim=0).values, len(self.members)
        median = ordered[(count - 1) // 2] / 2 + ordered[count // 2] / 2
        return median.masked_fill(forecasts.isnan().any(0), torch.nan)


def _size(member: nn.Module, name: str) -> int:
    if not hasattr(member, name):
        raise TypeError(
            f"An ensemble member needs a .{name}, but {type(member).__name__} has none."
        )
    return int(getattr(member, name))


def _common_size(members: nn.ModuleList, name: str) -> int:
    sizes = {_size(member, name) for member in members}
    if len(sizes) > 1:
        raise ValueError(f"The members must agree on {name}, but they have {sorted(sizes)}.")
    return sizes.pop()
