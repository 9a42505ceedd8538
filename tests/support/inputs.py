"""Seeded tensors with hard values, in awkward layouts."""

import math

import torch

DTYPES = (torch.float32, torch.bfloat16, torch.float16)
LAYOUTS = ("contiguous", "transposed", "reversed", "sliced", "padded", "misaligned")
ALIASED_LAYOUTS = ("overlapping", "broadcast", "scalar")
FINITE_VALUES = ("normal", "level", "tiny", "narrow", "large", "constant", "ties", "outlier")
VALUES = (*FINITE_VALUES, "nan", "inf")
MASKS = ("random", "sparse", "variable", "steps", "all", "nothing")


def arrange(tensor, layout):
    """The tensor with other strides. The gaps hold NaN, and aliased layouts change the values."""
    dims, shape = tensor.dim(), tensor.shape
    if layout == "contiguous" or dims < 2:
        return tensor.contiguous()
    if layout == "transposed":
        return tensor.mT.contiguous().mT
    if layout == "reversed":
        order = tuple(reversed(range(dims)))
        return tensor.permute(order).contiguous().permute(order)
    if layout == "overlapping":  # Sliding windows, as a data loader cuts them.
        strides = tensor.contiguous().stride()
        return tensor.contiguous().as_strided(shape, (strides[1], *strides[1:]))
    if layout == "broadcast":
        return tensor[:, :1].clone().expand(shape)
    if layout == "scalar":  # The gradient of a sum.
        return tensor.flatten()[0].clone().expand(shape)
    filler = math.nan if tensor.is_floating_point() else 1
    if layout == "misaligned":
        return tensor.new_full((tensor.numel() + 1,), filler)[1:].view(shape).copy_(tensor)
    step = {"sliced": 2, "padded": 1}[layout]
    room = tensor.new_full([step * size + 1 for size in shape], filler)
    return room[(slice(1, None, step),) * dims].copy_(tensor)


class Source:
    """Makes the same values on every device."""

    def __init__(self, seed, device):
        self.generator = torch.Generator().manual_seed(seed)
        self.device = device

    def _normal(self, shape):
        return torch.randn(shape, generator=self.generator)

    def _chance(self, shape, probability):
        return torch.rand(shape, generator=self.generator) < probability

    def integers(self, shape, stop):
        return torch.randint(stop, shape, generator=self.generator).to(self.device)

    def flags(self, shape, probability):
        return self._chance(shape, probability).to(self.device)

    def parameter(self, *shape, scale=1.0, dtype=torch.float32):
        return (self._normal(shape) * scale).to(self.device, dtype)

    def positive(self, *shape, dtype=torch.float32):
        return (0.5 + torch.rand(shape, generator=self.generator)).to(self.device, dtype)

    def activation(self, shape, dtype, layout="contiguous", values="normal", mask=None):
        """What lies under a false mask is NaN, unless the layout shares it with a valid place."""
        tensor = self._values(shape, values, dtype).to(self.device, dtype)
        if mask is not None and layout not in ALIASED_LAYOUTS:
            tensor = torch.where(mask, tensor, math.nan)
        return arrange(tensor, layout)

    def _values(self, shape, kind, dtype):
        noise = self._normal(shape)
        if kind == "level":  # As high as leaves the noise a few bits.
            return noise + 0.125 / torch.finfo(dtype).eps
        if kind == "narrow":
            return 1 + 1e-6 * noise
        if kind in ("normal", "tiny", "large"):
            return noise * {"normal": 1, "tiny": 1e-5, "large": 1e3}[kind]
        if kind == "constant":
            return torch.full(shape, noise.flatten()[0].item())
        if kind == "ties":
            return noise.round()
        if kind == "outlier":  # Where a one-pass variance would take its shift from.
            noise[:, 0] += 1e3
            return noise
        special = {"nan": math.nan, "inf": math.inf}[kind] * noise.sign()
        return torch.where(self._chance(shape, 1.5 / noise.numel()), special, noise)

    def mask(self, shape, kind, layout="contiguous"):
        if kind is None:
            return None
        if kind == "steps":
            return self.flags((*shape[:-1], 1), 0.7)
        share = {"random": 0.7, "sparse": 0.1, "variable": 0.7, "all": 1, "nothing": 0}[kind]
        mask = self.flags(shape, share)
        if kind == "variable":
            mask[..., 0] = False
        return arrange(mask, layout)
