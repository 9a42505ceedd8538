"""The median of several models' forecasts."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn

from ..functional._checks import check_floating, full_mask
from ..nn._base import Layer


class MedianEnsemble(Layer):
    """The median forecast of models, trained apart, that may differ in their lookback.

    The input spans the longest lookback, and each member sees as many of its newest steps as its
    own `lookback` attribute says.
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
        """Further inputs, such as `future_exog`, go to every member."""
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
