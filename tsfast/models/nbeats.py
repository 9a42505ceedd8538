"""N-BEATS (Oreshkin et al., arXiv 1905.10437)."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from ..functional._checks import check_floating, check_positive, full_mask
from ..nn import RevIN
from ..nn._base import Layer
from ._checks import check_window
from ._nbeats_blocks import Block, seasonality_bases, trend_bases

T = TypeVar("T")


class _Stack(NamedTuple):
    blocks: int
    width: int
    share_weights: bool


_PAPER_STACKS = {
    "generic": _Stack(blocks=30, width=512, share_weights=False),
    "trend": _Stack(blocks=3, width=256, share_weights=True),
    "seasonality": _Stack(blocks=3, width=2048, share_weights=True),
}


class NBeats(Layer):
    """N-BEATS: doubly residual stacks that forecast `[B, H, C]` from `[B, L, C]`.

    This is the model of Oreshkin et al. (arXiv 1905.10437). Each variable is forecast on its own,
    with the same weights.

    `blocks`, `width` and `share_weights` take one value or one for each stack, and default to the
    paper's. A generic stack has 30 blocks of width 512. A trend stack has 3 that share weights of
    width 256, and a seasonality stack has 3 that share weights of width 2048. The seasonality basis
    is a constant and the horizon's harmonics below the Nyquist frequency.

    `load_state_dict` accepts the official implementation's checkpoints, if they use its default
    harmonics. Build the model with the checkpoint's sizes and `revin=False`.

    Args:
        num_features: C, the number of variables.
        lookback: L, the number of steps that the model sees.
        horizon: H, the number of steps that it forecasts.
        stacks: Each stack's basis: "generic", "trend" or "seasonality". `("generic",)` is the
            paper's generic model, and `("trend", "seasonality")` its interpretable one.
        blocks: The number of blocks in a stack.
        width: The size of a block's hidden layers.
        layers: The number of hidden layers in a block.
        degree: The highest power of time in the trend basis.
        share_weights: Whether the blocks of a stack share their weights.
        revin: Normalise each window with RevIN, and undo that on the forecast.

    Raises:
        TypeError: A size is not an integer.
        ValueError: A size is under 1, `degree` is not an integer of at least 0, a basis is unknown,
            or a sequence does not have one value for each stack.

    Examples:
        >>> model = tsfast.models.NBeats(1, 18, 6, stacks=("trend", "seasonality"), width=32)
        >>> x = torch.randn(4, 18)  # With one variable, its dimension may be left out.
        >>> model(x).shape
        torch.Size([4, 6])
        >>> list(model.decompose(x))
        ['level', 'trend', 'seasonality']
    """

    def __init__(
        self,
        num_features: int,
        lookback: int,
        horizon: int,
        stacks: Sequence[str] = ("generic",),
        blocks: int | Sequence[int] | None = None,
        width: int | Sequence[int] | None = None,
        layers: int = 4,
        degree: int = 2,
        share_weights: bool | Sequence[bool] | None = None,
        revin: bool = False,
    ) -> None:
        super().__init__()
        check_positive(num_features=num_features, lookback=lookback, horizon=horizon, layers=layers)
        if not isinstance(degree, int) or degree < 0:
            raise ValueError(f"degree must be an integer of at least 0, not {degree!r}.")
        stacks = [stacks] if isinstance(stacks, str) else list(stacks)
        if not stacks or not all(kind in _PAPER_STACKS for kind in stacks):
            raise ValueError(f"stacks must be one or more of {list(_PAPER_STACKS)}, not {stacks}.")
        self.num_features, self.lookback, self.horizon = num_features, lookback, horizon
        self.revin = RevIN(num_features) if revin else None

        paper = [_PAPER_STACKS[kind] for kind in stacks]
        settings = zip(
            _per_stack("blocks", blocks, [stack.blocks for stack in paper]),
            _per_stack("width", width, [stack.width for stack in paper]),
            _per_stack("share_weights", share_weights, [stack.share_weights for stack in paper]),
            strict=True,
        )
        bases = {
            "trend": trend_bases(lookback, horizon, degree),
            "seasonality": seasonality_bases(lookback, horizon),
        }
        self.blocks = nn.ModuleList()
        self._stack_of_block: list[str] = []
        for index, (count, units, shared) in enumerate(settings):
            check_positive(blocks=count, width=units)
            kind = stacks[index]
            name = kind if stacks.count(kind) == 1 else f"{kind}_{stacks[: index + 1].count(kind)}"
            distinct = [
                Block(lookback, horizon, units, layers, bases.get(kind))
                for _ in range(1 if shared else count)
            ]
            self.blocks.extend(distinct * count if shared else distinct)
            self._stack_of_block += [name] * count
        self.register_load_state_dict_pre_hook(_prepare_checkpoint)

    def forward(self, x: Tensor, mask: Tensor | None = None) -> Tensor:
        """Forecast the steps that follow each window.

        Args:
            x: `[B, L, C]` with the oldest step first, or `[B, L]` if there is one variable.
            mask: Shaped like x, and false at missing values and at the padding before a short
                history. Sizes of 1 are repeated.

        Returns:
            The forecast `[B, H, C]`, or `[B, H]` for an x of `[B, L]`, in x's units.

        Raises:
            TypeError: x is not a floating-point tensor, or `mask` is not a tensor.
            ValueError: A shape is not what the model was built for, or the devices disagree.
        """
        level, parts = self._run_stacks(x, mask)
        forecast = sum(parts.values(), level)
        if self.revin is not None:
            forecast = self.revin(forecast, "denorm")
        return forecast.squeeze(2) if x.dim() == 2 else forecast

    def decompose(self, x: Tensor, mask: Tensor | None = None) -> dict[str, Tensor]:
        """Split the forecast into parts that sum to it.

        Args:
            x: `[B, L, C]` with the oldest step first, or `[B, L]` if there is one variable.
            mask: Shaped like x, and false at missing values and at the padding before a short
                history. Sizes of 1 are repeated.

        Returns:
            Tensors of the forecast's shape: "level", the last observed value, and then each
            stack's. A stack is named by its basis, numbered if that repeats: "generic_1".

        Raises:
            TypeError: x is not a floating-point tensor, or `mask` is not a tensor.
            ValueError: A shape is not what the model was built for, or the devices disagree.
        """
        level, parts = self._run_stacks(x, mask)
        if self.revin is not None:
            # Only the level takes RevIN's shift, or the sum would hold it once for each part.
            scale = _denormalizing_scale(self.revin, level)
            level = self.revin(level, "denorm")
            parts = {name: part * scale for name, part in parts.items()}
        parts = {"level": level.repeat(1, self.horizon, 1), **parts}
        return {name: part.squeeze(2) if x.dim() == 2 else part for name, part in parts.items()}

    def _run_stacks(self, x: Tensor, mask: Tensor | None) -> tuple[Tensor, dict[str, Tensor]]:
        """The level `[B, 1, C]` and each stack's forecast `[B, H, C]`, still normalised."""
        check_floating("x", x)
        if x.dim() == 2 and self.num_features == 1:
            mask = full_mask(mask, x)
            x, mask = x.unsqueeze(2), None if mask is None else mask.unsqueeze(2)
        mask = check_window(x, mask, self.lookback, self.num_features)
        if self.revin is not None:
            x = self.revin(x, "norm", mask=mask)

        residual = _newest_first(x)
        observed = None if mask is None else _newest_first(mask)
        if observed is None:
            level = residual[:, :1]
        else:
            residual = residual.where(observed, 0)
            level = residual.gather(1, observed.int().argmax(1, keepdim=True))

        parts: dict[str, Tensor] = {}
        for index, (name, block) in enumerate(zip(self._stack_of_block, self.blocks, strict=True)):
            backcast, forecast = block(residual, backcast=index + 1 < len(self.blocks))
            forecast = forecast.to(level.dtype)  # under autocast, sum in the input's precision
            parts[name] = parts[name] + forecast if name in parts else forecast
            if backcast is not None:
                residual = residual - backcast
                residual = residual if observed is None else residual.where(observed, 0)

        def by_variable(rows: Tensor) -> Tensor:
            return rows.unflatten(0, (x.shape[0], self.num_features)).transpose(1, 2)

        return by_variable(level), {name: by_variable(part) for name, part in parts.items()}


def _denormalizing_scale(revin: RevIN, level: Tensor) -> Tensor:
    """The slope of "denorm", measured by calling it, as a hook or wrapper may own the weights."""
    # The step is large, so that rounding at the series' own level does not swamp the difference.
    step = torch.full_like(level, 2.0**24, dtype=torch.promote_types(level.dtype, torch.float32))
    return ((revin(step, "denorm") - revin(-step, "denorm")) / (2 * step)).to(level.dtype)


def _newest_first(window: Tensor) -> Tensor:
    return window.transpose(1, 2).flatten(0, 1).flip(1)


def _per_stack(name: str, value: T | Sequence[T] | None, defaults: list[T]) -> list[T]:
    if value is None:
        return defaults
    if not isinstance(value, Sequence):
        return [value] * len(defaults)
    if len(value) != len(defaults):
        raise ValueError(
            f"{name} needs one value, or one for each of the {len(defaults)} stacks, not {value}."
        )
    return list(value)


def _prepare_checkpoint(model: NBeats, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    """Drops the fixed bases that official checkpoints store, and refuses to merge unlike blocks."""
    for key in [k for k in state if k.startswith(f"{prefix}blocks.") and ".basis_function." in k]:
        del state[key]
    first_key: dict[Tensor, str] = {}
    for key, parameter in model.named_parameters(prefix.rstrip("."), remove_duplicate=False):
        if key not in state:
            continue
        first = first_key.setdefault(parameter, key)
        saved, other = state[key], state[first]
        if first == key or saved.is_meta:
            continue
        if saved.shape != other.shape or not torch.allclose(saved, other, 0, 0, equal_nan=True):
            raise RuntimeError(
                f"the checkpoint's {first} and {key} differ, but this model shares them: "
                "build it with the checkpoint's blocks and share_weights."
            )
